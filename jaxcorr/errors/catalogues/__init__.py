"""The covariance that a model implies for catalogues, one or several.

Landy–Szalay is a quadratic form in the densities. What varies on the scale of the footprint is
taken on a `division` into a hundred or so cells, edges and templates included. What varies within a
cell is taken in Fourier `modes`, as if the field had no edge. A periodic box has one cell.
"""
