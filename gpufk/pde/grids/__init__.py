"""The domain, its nodes, and the generator on them."""
