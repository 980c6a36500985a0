"""What to leave out of a field: region files, and tables of sources."""
