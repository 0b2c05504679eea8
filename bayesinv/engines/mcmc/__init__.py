"""Markov chain and sequential Monte Carlo for any posterior, and the driver that all chains share."""
