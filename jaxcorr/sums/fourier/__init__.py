"""Sums on a lattice, where each is an FFT convolution."""
