"""Penalties, each given by its shrinkage."""
