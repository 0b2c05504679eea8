"""Gibbs and reflective Hamiltonian samplers, for linear problems with Gaussian noise and a bounded or sparse prior."""
