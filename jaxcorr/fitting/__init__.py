"""Likelihoods, and the search for a model's parameters."""
