"""Linear systems in the generator."""
