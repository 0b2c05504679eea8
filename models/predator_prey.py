"""Predator and prey: the rates of the Lotka-Volterra equations, from yearly counts of two species.

Equation: u' = (α - β v) u and v' = (-γ + δ u) v, for the prey u and the predator v. The counts are lognormal about
them, with one unknown level for each species. The priors suit times in years and counts in thousands.
Columns: time, prey, predator. Or posteriordb's hudson_lynx_hare.json, which may be zipped.
Settings: `step`, the longest step of the Runge-Kutta solver.
Derived: `period` = 2π / √(α γ), that of small oscillations.
Reference: the Hudson's Bay Company's hare and lynx pelts of 1900 to 1920, with the model and the reference posterior of
posteriordb (stan-dev/posteriordb): α = 0.547 ± 0.063, β = 0.0277 ± 0.0042, γ = 0.800 ± 0.089, δ = 0.0241 ± 0.0035.
"""

import json
import zipfile
from functools import lru_cache
from pathlib import Path

import numba
import numpy as np
from scipy import stats

import bayesinv as bi

START = [0.5, 0.03, 0.8, 0.03, 30, 5]  # for the search, since cycles of other periods make lesser modes


def build(path: str | None = None, step: float = 0.1) -> bi.Problem:
    times, counts = (np.arange(21.0), None) if path is None else _read(Path(path))
    if not (step > 0 and (np.diff(times) > 0).all()):
        raise bi.errors.InputError("The times must rise from row to row, and step must be positive.")
    truth = None
    if counts is None:
        truth = np.array([0.55, 0.028, 0.8, 0.024, 34, 6])
        counts = _solve(truth, times, step)[:, 0] * np.random.default_rng(0).lognormal(0, 0.25, (2, len(times)))
    rate, coupling = stats.truncnorm(-2, np.inf, 1, 0.5), stats.truncnorm(-1, np.inf, 0.05, 0.05)
    size = stats.lognorm(1, scale=10)
    prior = bi.priors.Parameters(alpha=rate, beta=coupling, gamma=rate, delta=coupling, u0=size, v0=size, start=START)

    solve = lru_cache(1)(lambda *x: _solve(np.array(x), times, step))  # both species and their slopes come at once

    def species(i: int) -> bi.Problem:
        forward = bi.operators.Nonlinear(lambda x: solve(*x)[i, 0], 6, lambda x: solve(*x)[i, 1:].T, at=times)
        return bi.Problem(
            forward,
            counts[i],
            noise=bi.noise.LogNormal(std=stats.lognorm(1, scale=np.exp(-1))),
            prior=prior,
            truth=truth,
            labels={"data": "count", "at": "time"},
            derived={"period": lambda x: 2 * np.pi / np.sqrt(x[0] * x[2])},
        )

    return bi.joint(prey=species(0), predator=species(1))


@numba.njit
def _solve(x: np.ndarray, times: np.ndarray, step: float) -> np.ndarray:
    """For each species, rows over time: its numbers, and then their derivatives in each of `x`.

    A tiny imaginary step in one unknown carries the derivative in it through the solver, exactly.
    """
    found = np.empty((2, 7, len(times)))
    for k in range(6):
        alpha, beta, gamma, delta, u, v = [x[j] + 1e-30j * (j == k) for j in range(6)]
        for i in range(len(times)):
            span = times[i] - times[max(i - 1, 0)]
            count = int(np.ceil(span / step))
            for _ in range(count):
                h, du, dv, sum_u, sum_v = span / count, 0j, 0j, 0j, 0j
                for ahead, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
                    a, b = u + ahead * h * du, v + ahead * h * dv
                    du, dv = (alpha - beta * b) * a, (delta * a - gamma) * b
                    sum_u, sum_v = sum_u + weight * du, sum_v + weight * dv
                u, v = u + h * sum_u, v + h * sum_v
            found[0, 0, i], found[0, 1 + k, i] = u.real, u.imag * 1e30
            found[1, 0, i], found[1, 1 + k, i] = v.real, v.imag * 1e30
    return found


def _read(path: Path) -> tuple[np.ndarray, np.ndarray]:
    if path.suffix not in (".json", ".zip"):
        columns = bi.read_table(path).to_numpy(float).T
        if len(columns) != 3:
            raise bi.errors.InputError(f"{path} has {len(columns)} columns. It needs the time, prey and predator.")
        return np.array(columns[0]), columns[1:]
    try:
        data = json.loads((next(zipfile.Path(path).iterdir()) if path.suffix == ".zip" else path).read_bytes())
        return np.array([0, *data["ts"]], dtype=float), np.array([data["y_init"], *data["y"]], dtype=float).T
    except (OSError, ValueError, KeyError, TypeError, StopIteration, zipfile.BadZipFile) as error:
        raise bi.errors.InputError(f"{path} is not posteriordb's file with ts, y_init and y: {error!r}.") from None
