"""Results with their units and settings, and the files that hold them."""
