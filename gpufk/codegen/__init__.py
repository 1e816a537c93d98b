"""Arithmetic that is written once, as a Routine, and then printed as C++ or run on NumPy arrays."""
