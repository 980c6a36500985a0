"""Sums over scattered points, by walking a k-d tree against itself.

`nodes` makes the tree on the host. A tile is a row of neighbouring nodes. Near pairs meet tile by
tile; pairs of nodes that lie within one bin, or within the slop, meet whole. The walk is one JAX
primitive (`primitive`), which runs in C++ (`native`, `kernel/`) or as XLA operations (`xla`).
`tree` makes the estimator's sums from it, and `engine` puts them behind `Engine`. A large job's
pairs beyond its bins go by `cells`, across a `border`.
"""
