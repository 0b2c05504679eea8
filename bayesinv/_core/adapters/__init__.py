"""Lazy access to PyMC, PyTensor, ArviZ and the optional packages. Differences between their versions stay here."""
