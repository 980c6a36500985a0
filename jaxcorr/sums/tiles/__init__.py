"""Exact top-hat sums over scattered samples, a pair of tiles at a time."""
