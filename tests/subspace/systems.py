"""Small systems, stored whole, whose exact answers the simulation is held to."""

import numpy as np

import bayesinv as bi


def midpoints(n):
    return (np.arange(n) + 0.5) / n


def constant_basis(n, s):
    return np.eye(s)[np.arange(n) * s // n]


def linear_basis(n, s):
    """Right where `s - 1` divides `n`."""
    return np.column_stack([np.interp(midpoints(n), np.linspace(0, 1, s), unit) for unit in np.eye(s)])


def cosines(n, s):
    def function(j):
        return np.cos(np.pi * ((j + 0.5) / n)[..., None] * np.arange(s))

    return bi.subspace.Basis(function, s), function(np.arange(n))


def blur(m, n, width=0.08):
    return np.exp(-np.abs(midpoints(m)[:, None] - midpoints(n)) / width) / n


def solve(A, b, **options):
    options = {"rng": 0, "samples": 200_000, "executor": 1} | options
    return bi.subspace.solve(lambda i, j: A[i, j], lambda i: b[i], shape=A.shape, **options)
