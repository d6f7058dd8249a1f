"""The engine's operator and shrinkages, for callers who build their own methods."""
