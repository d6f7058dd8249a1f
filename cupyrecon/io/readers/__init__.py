"""One file for each format. A reader reports what the file says, and nothing more."""
