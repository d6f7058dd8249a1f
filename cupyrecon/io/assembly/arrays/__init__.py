"""From files of plain arrays to acquisitions: which array is what, and what its axes are."""
