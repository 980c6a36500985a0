"""Edges, the membership d_ij(p) of a pair in a bin, and functions of a pair."""
