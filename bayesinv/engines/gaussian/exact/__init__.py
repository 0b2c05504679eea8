"""Closed forms of linear-Gaussian problems."""
