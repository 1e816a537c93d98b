"""Finite differences: the nodes of a domain, and the generator on them."""
