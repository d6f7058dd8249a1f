"""One file for each output format. A writer takes a `Series`."""
