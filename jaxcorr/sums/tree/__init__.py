"""Sums over scattered points in one pass, whose cost does not grow with the number of bins.

The points are the leaves of a k-d tree (`nodes`). A tile is a row of neighbouring nodes, and a list
of pairs of tiles holds every pair of points once (`listing`). Near pairs meet as points; with a
slop, farther ones meet as the centres of larger nodes. A pass looks up the bin of each pair of
nodes (`locator`), and adds the pair there (`passes`).
"""
