"""Groundwater: when a contaminant was released, from its plume in boreholes downstream.

Equation: u(w) = ∫ w / √(4πD(T - t)³) · exp(-(w - V(T - t))² / 4D(T - t)) x(t) dt over [0, duration].
Columns: the borehole's distance w from the source, the concentration u at time T, and optionally its error bar.
Settings: the `velocity` V, the `dispersion` D, the time `elapsed` T, the `duration` of the release; `cells`;
and `positive=True` for pulses on a floor of zero, which halves the error but needs a long run of the sampler.
Derived: `released`, the integral of x.
Reference: section 4.1 of Polydorides, Wang and Bertsekas (2009), whose five pulses are simulated. They release 74.05.

`build` states the problem on a few hundred cells. `solve_large` solves it on a billion.
"""

from functools import partial
from typing import Any

import numpy as np

import bayesinv as bi


def plume(w: np.ndarray, t: np.ndarray, velocity: float, dispersion: float, elapsed: float) -> np.ndarray:
    spread = 4 * dispersion * (elapsed - t)
    return w / (np.sqrt(np.pi * spread) * (elapsed - t)) * np.exp(-((w - velocity * (elapsed - t)) ** 2) / spread)


def boreholes(path: str | None) -> list[Any]:
    """The distances, the concentrations and their error bars, with None for what is not given."""
    columns = [np.linspace(6, 300, 50)] if path is None else list(bi.read_table(path).to_numpy().T)
    if path is not None and len(columns) < 2:
        raise bi.errors.InputError(f"{path} has one column. It needs the distance and the concentration.")
    return [*columns, None, None][:3]


def build(
    path: str | None = None,
    velocity: float = 1,
    dispersion: float = 0.8,
    elapsed: float = 300,
    duration: float = 250,
    cells: int = 250,
    positive: bool = False,
) -> bi.Problem:
    if min(dispersion, duration) <= 0 or duration > elapsed:
        raise bi.errors.InputError("dispersion and duration must be positive, and duration at most elapsed.")
    distances, readings, errors = boreholes(path)
    grid = bi.Grid.uniform(0, duration, cells, name="time of release")
    kernel = partial(plume, velocity=velocity, dispersion=dispersion, elapsed=elapsed)
    forward, truth = bi.operators.Fredholm(kernel, at=distances, grid=grid), None
    if readings is None:
        truth = bi.gallery.contaminant_release.truth(grid.points)
        readings = forward @ truth + 0.002 * np.random.default_rng(0).standard_normal(len(distances))
    return bi.Problem(
        forward,
        readings,
        noise=bi.noise.Gaussian(std=errors),
        prior=bi.priors.Adaptive(lower=0) if positive else None,
        truth=truth,
        derived={"released": lambda x: x @ grid.weights},
        labels={"x": "concentration at the source", "data": "concentration", "at": "distance"},
    )


def solve_large(
    path: str | None = None, n: int = 10**9, settings: dict[str, Any] | None = None, **options: Any
) -> bi.subspace.Solution:
    """On `n` cells, whose matrix is never stored. `settings` go to `build`, and the options to `subspace.solve`."""
    problem, errors = build(path, **(settings or {})), boreholes(path)[2]
    step = problem.grid.weights.sum() / n

    def entry(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return problem.forward.kernel(problem.at[i], (j + 0.5) * step) * step

    if errors is not None:
        options |= {"weights": lambda i: errors[i] ** -2.0, "noise_std": 1}
    shape = (len(problem.data), n)
    return bi.subspace.solve(entry, lambda i: problem.data[i], shape=shape, grid=problem.grid, **options)
