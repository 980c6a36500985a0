"""The covariance that a model implies for a catalogue.

Landy–Szalay is a quadratic form in the density. What varies on the scale of the footprint is taken
on a hundred or so `cells`, edges and templates included. What varies within a cell is taken in
Fourier `modes`, as if the field had no edge. A periodic box is the case of one cell.
"""
