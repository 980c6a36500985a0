"""Weights that lower the estimate's variance: on pixels, or on pairs."""
