"""Catalogues of objects, measured against catalogues of randoms."""
