"""The experiments of the four papers. Each module has `experiments`, by name."""
