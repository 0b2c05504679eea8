"""Reversible-jump sampling of curves that are sums of a random number of atoms."""
