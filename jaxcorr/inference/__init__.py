"""Expectations, covariances, optimal weights and model fits."""
