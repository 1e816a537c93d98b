"""Steps for any system. They are written once, as routines that are printed as C++ or run on NumPy arrays."""
