"""Groundwater: when a contaminant was released, from its plume in boreholes downstream.

Equation: u(w) = ∫ w / √(4πD(T - t)³) · exp(-(w - V(T - t))² / 4D(T - t)) x(t) dt over [0, duration].
Columns: the borehole's distance w from the source, the concentration u at time T, and optionally its error bar.
Settings: the `velocity` V, the `dispersion` D, the time `elapsed` T, the `duration` of the release, and `cells`.
Derived: `released`, the integral of x.
Reference: section 4.1 of Polydorides, Wang and Bertsekas (2009), whose five pulses are simulated. They release 74.05.

`build` states the problem on a few hundred cells. `solve_large(build(), basis=100)` solves it on a billion.
"""

from functools import partial
from typing import Any

import numpy as np

import bayesinv as bi


def plume(w: np.ndarray, t: np.ndarray, velocity: float, dispersion: float, elapsed: float) -> np.ndarray:
    spread = 4 * dispersion * (elapsed - t)
    return w / (np.sqrt(np.pi * spread) * (elapsed - t)) * np.exp(-((w - velocity * (elapsed - t)) ** 2) / spread)


def build(
    path: str | None = None,
    velocity: float = 1,
    dispersion: float = 0.8,
    elapsed: float = 300,
    duration: float = 250,
    cells: int = 250,
) -> bi.Problem:
    if min(dispersion, duration) <= 0 or duration > elapsed:
        raise bi.errors.InputError("dispersion and duration must be positive, and duration at most elapsed.")
    columns = [np.linspace(6, 300, 50)] if path is None else list(bi.read_table(path).to_numpy().T)
    if path is not None and len(columns) < 2:
        raise bi.errors.InputError(f"{path} has one column. It needs the distance and the concentration.")
    grid = bi.Grid.uniform(0, duration, cells, name="time of release")
    kernel = partial(plume, velocity=velocity, dispersion=dispersion, elapsed=elapsed)
    forward, truth = bi.operators.Fredholm(kernel, at=columns[0], grid=grid), None
    if path is None:
        truth = bi.gallery.contaminant_release.solution(grid.points)
        columns = [columns[0], forward @ truth + 0.002 * np.random.default_rng(0).standard_normal(50)]
    return bi.Problem(
        forward,
        columns[1],
        noise=bi.noise.Gaussian(std=columns[2] if len(columns) > 2 else None),
        truth=truth,
        derived={"released": lambda x: x @ grid.weights},
        labels={"x": "concentration at the source", "data": "concentration", "at": "distance"},
    )


def solve_large(problem: bi.Problem, n: int = 10**9, **options: Any) -> bi.subspace.Solution:
    """The same readings on `n` cells, whose matrix is never stored. The options are those of `subspace.solve`."""
    forward, weights = problem.stated["forward"], problem.weighting().precisions
    step = problem.grid.weights.sum() / n

    def entry(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return forward.kernel(forward.at[i], (j + 0.5) * step) * step

    return bi.subspace.solve(
        entry,
        lambda i: problem.data[i],
        shape=(len(problem.data), n),
        weights=lambda i: weights[i],
        noise_std=problem.known.get("noise_std"),
        grid=problem.grid,
        **options,
    )
