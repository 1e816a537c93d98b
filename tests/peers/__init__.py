"""Tests beside programs that pin their own dependencies. `make test-floors` installs them."""
