"""Bayesian inversion: posteriors for indirect, noisy measurements, beside the classical regularizers."""

__version__ = "0.1.0"
