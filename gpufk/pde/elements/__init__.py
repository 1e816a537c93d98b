"""Spectral elements: where they lie, the polynomials on them, and the generator as a matrix."""
