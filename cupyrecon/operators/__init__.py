"""Linear operators: how data is measured, and the transforms in which images are sparse."""
