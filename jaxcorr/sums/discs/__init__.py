"""Neighbour sums as differences of discs, for very many points or between two catalogues.

For each edge, the disc of a point is the sum over everything closer. The smallest edges use exact
pairs (`near`), and with a slop the others use coarse cells (`cells`). While the discs are symmetric
and nested, every pair is in exactly one bin, so M is exact for these slightly ragged bins.
"""
