"""Covariances of the shape, intervals for it, and the test of isotropy."""
