"""Fits to a map itself, by its restricted likelihood."""
