"""`Adaptive` on curves that it did not draw: `python -m benchmarks.curves [accuracy] [more] [speed] [--repeats 2]`

Each truth is seen through five kernels at 0.3% and 3% noise, whose level is not stated. "Error" is that of the mean
over that of Tikhonov with the order (0, 1 or 2) and λ that are best given the truth, or over 1% of the truth if that is
more. "Covers" is the fraction of cells inside the 95% band, give or take 1% of the truth's range. "Interval" is
Winkler's score of the band over that Tikhonov's rms error. Errors and scores are geometric means.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import bayesinv as bi
from bayesinv._core.adapters.arviz import ess_and_rhat

Rng = np.random.Generator
Shape = Callable[[np.ndarray, Rng], np.ndarray]
KERNELS = ("blur", "gravity", "decay", "abel", "integral")


def kernel(name: str, n: int) -> np.ndarray:
    edges = np.linspace(0, 1, n + 1)
    t = (edges[1:] + edges[:-1]) / 2
    if name == "abel":
        return 2 * np.diff(np.sqrt(np.clip(edges**2 - t[:, None] ** 2, 0, None)))
    of_gap = {
        "blur": lambda gap: np.exp(-0.5 * (gap / 0.04) ** 2),
        "gravity": lambda gap: 0.15 * np.hypot(0.15, gap) ** -3,
        "decay": lambda gap: np.exp(-(1e4**gap)),
        "integral": lambda gap: np.heaviside(gap, 1),
    }
    return of_gap[name](np.subtract.outer(t, t))


def _lopsided(t: np.ndarray, rng: Rng, widths: tuple[float, float] = (0.04, 0.15)) -> np.ndarray:
    """A raised cosine, a triangle or a sech², with unequal sides."""
    offset = (t - rng.uniform(0.2, 0.8)) / np.exp(rng.uniform(*np.log(widths)))
    u = np.maximum(-offset, offset * rng.uniform(0.6, 1.4))
    profiles = [(1 + np.cos(np.pi * np.minimum(u / 1.5, 1))) / 2, np.clip(1 - u / 1.5, 0, 1), 1 - np.tanh(1.5 * u) ** 2]
    return rng.uniform(0.4, 1) * rng.choice(profiles)


def _waves(t: np.ndarray, rng: Rng) -> np.ndarray:
    orders = np.arange(1, 5)
    return rng.normal() + np.sin(np.pi * np.outer(t, orders) + rng.uniform(0, 2 * np.pi, 4)) @ rng.normal(0, 1 / orders)


def _steps(t: np.ndarray, rng: Rng) -> np.ndarray:
    count = rng.integers(2, 5)
    jumps = rng.uniform(0.5, 1.5, count) * rng.choice([-1, 1], count)
    return rng.normal() + (t[:, None] > rng.uniform(0.1, 0.9, count)) @ jumps


def _lines(t: np.ndarray, rng: Rng, profile: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    count = rng.integers(2, 6)
    offsets = (t[:, None] - rng.uniform(0.1, 0.9, count)) / rng.uniform(0.015, 0.06, count)
    return profile(offsets) @ rng.uniform(0.2, 1, count)


SHAPES: dict[str, Shape] = {
    "smooth": _waves,
    "peaks": lambda t, rng: np.sum([_lopsided(t, rng) for _ in range(rng.integers(1, 4))], axis=0),
    "steps": _steps,
    "mixed": lambda t, rng: (
        _waves(t, rng) / 2 + 1.5 * _lopsided(t, rng, (0.02, 0.05)) + rng.choice([-1, 1]) * (t > rng.uniform(0.15, 0.85))
    ),
    "fading": lambda t, rng: np.cos(rng.uniform(0, 10) * t) ** 2 / np.exp(t / rng.uniform(0.1, 0.3)),
    "plateau": lambda t, rng: np.heaviside(rng.uniform(0.08, 0.25) - abs(t - rng.uniform(0.35, 0.65)), 0),
    "raised": lambda t, rng: np.exp(_waves(t, rng) / 2),
    "Gaussians": lambda t, rng: _lines(t, rng, lambda u: np.exp(-(u**2) / 2)),
    "Lorentzians": lambda t, rng: _lines(t, rng, lambda u: 1 / (1 + u**2)),
    "lognormal": lambda t, rng: np.exp(-0.5 * (np.log(t / rng.uniform(0.1, 0.4)) / rng.uniform(0.3, 0.7)) ** 2),
    "dome": lambda t, rng: np.sqrt(np.clip(1 - ((t - rng.uniform(0.4, 0.6)) / rng.uniform(0.15, 0.35)) ** 2, 0, 1)),
    "ramps": lambda t, rng: np.interp(t, np.r_[0, np.sort(rng.random(4)), 1], rng.normal(size=6)),
    "chirp": lambda t, rng: np.sin(rng.uniform(10, 25) * t**2 + rng.uniform(0, 6)),
    "cubic": lambda t, rng: np.polyval(rng.normal(size=4), 2 * t - 1),
    "random walk": lambda t, rng: rng.normal(size=len(t)).cumsum(),
}
SIGNED, NONNEGATIVE = ("smooth", "peaks", "steps", "mixed", "fading"), ("peaks", "fading", "plateau", "raised")
MORE_SIGNED, MORE_NONNEGATIVE = (
    ("ramps", "chirp", "cubic", "random walk"),
    ("Gaussians", "Lorentzians", "lognormal", "dome"),
)


def cases(shapes: tuple[str, ...], repeats: int, n: int = 64) -> Iterator[tuple[str, bi.Problem]]:
    for name, shape, repeat in product(KERNELS, shapes, range(repeats)):
        rng = np.random.default_rng([KERNELS.index(name), list(SHAPES).index(shape), repeat])
        matrix, truth = kernel(name, n), SHAPES[shape]((np.arange(n) + 0.5) / n, rng)
        clean = matrix @ truth
        is_noisy = (repeat + KERNELS.index(name) + shapes.index(shape)) % 2
        level = (0.03 if is_noisy else 0.003) * np.linalg.norm(clean) / n**0.5
        yield shape, bi.Problem(matrix, rng.normal(clean, level), truth=truth)


def spectrum(rng: int = 0) -> bi.Problem:
    """Two lines that the instrument merges, and a weak third, on a floor of zero."""
    grid, at = bi.Grid.uniform(580, 600, 120, name="wavelength (nm)"), np.linspace(580, 600, 150)
    truth = np.exp(-0.5 * ((grid.points[:, None] - [587.0, 588.8, 595.0]) / [0.4, 0.4, 0.6]) ** 2) @ [1.0, 0.6, 0.2]
    forward = bi.operators.Fredholm(lambda s, t: 0.5 * np.exp(-0.5 * ((s - t) / 0.8) ** 2), at=at, grid=grid)
    data = np.random.default_rng(rng).normal(forward @ truth, 0.005)
    return bi.Problem(forward, data, prior=bi.priors.Adaptive(lower=0), truth=truth)


def best_tikhonov_error(problem: bi.Problem) -> float:
    matrix, truth = problem.forward.to_dense(), np.asarray(problem.truth)
    normal, squares = matrix.T @ matrix, np.linalg.norm(matrix, 2) ** 2 * np.logspace(-10, 6, 49)
    roughness = [np.diff(np.eye(len(truth)), order) for order in range(3)]
    fits = [np.linalg.solve(normal + s * d @ d.T, problem.data @ matrix) for d, s in product(roughness, squares)]
    return float(max(np.linalg.norm(fits - truth, axis=1).min(), np.linalg.norm(truth) / 100))


def timed(problem: bi.Problem, draws: int = 1000, chains: int = 4) -> tuple[np.ndarray, float]:
    began = time.process_time()
    idata = bi.sample(problem, draws, chains=chains, rng=0, executor=1, progress=False)
    return np.asarray(idata.posterior["x"]), time.process_time() - began


def least_ess(x: np.ndarray) -> float:
    return float(np.nanmin(ess_and_rhat(x[..., np.ptp(x, axis=(0, 1)) > 0])[0]))


def accuracy(shapes: tuple[str, ...], prior: Any, repeats: int) -> None:
    rows = []
    for shape, problem in cases(shapes, repeats):
        x, seconds = timed(problem.replace(prior=prior), 500, 2)
        truth, best = np.asarray(problem.truth), best_tikhonov_error(problem)
        low, high = np.quantile(x, [0.025, 0.975], axis=(0, 1))
        outside = np.maximum(np.maximum(low - truth, truth - high), 0)
        covers = np.mean(outside <= np.ptp(truth) / 100)
        error = np.linalg.norm(x.mean(axis=(0, 1)) - truth) / best
        interval = np.mean(high - low + outside / 0.025) * len(truth) ** 0.5 / best
        rows.append((shape, np.log(error), covers, covers < 0.8, np.log(interval), seconds, least_ess(x) / seconds))
    runs = pd.DataFrame(rows, columns=["truth", "error", "covers", "under 80%", "interval", "seconds", "least ESS/s"])
    groups = pd.concat([runs, runs.assign(truth="all")]).groupby("truth", sort=False)
    table = groups.mean().assign(**groups[["seconds", "least ESS/s"]].median())
    table[["error", "interval"]] = np.exp(table[["error", "interval"]])
    print(f"\n| `{prior!r}` | Error | Covers | Runs under 80% | Interval | Seconds | Least ESS/s |\n{'|---' * 7}|")
    for shape, row in table.iterrows():
        print("| {} | {:.2f} | {:.0%} | {:.0%} | {:.2f} | {:.1f} | {:.0f} |".format(shape, *row), flush=True)


def horseshoe(problem: bi.Problem, draws: int) -> tuple[np.ndarray, float]:
    """PyMC's NUTS under a non-centred horseshoe on first differences. Compilation is not counted."""
    import pymc as pm

    matrix, unit = problem.forward.to_dense(), np.abs(np.asarray(problem.truth)).max()
    n = matrix.shape[1]
    with pm.Model():
        scales = pm.HalfCauchy("global", 0.05) * pm.HalfCauchy("local", 1, shape=n - 1)
        jumps = pm.math.concatenate([pm.Normal("first", 0, 1, shape=1), scales * pm.Normal("z", 0, 1, shape=n - 1)])
        x = pm.Deterministic("x", unit * jumps.cumsum())
        noise = pm.LogNormal("noise", np.log(0.03 * np.std(problem.data)), 3)
        pm.Normal("y", pm.math.dot(matrix, x), noise, observed=problem.data)
        options = {"progressbar": False, "compute_convergence_checks": False, "nuts_sampler": "pymc"}
        began = time.process_time(), time.perf_counter()
        idata = pm.sample(draws, tune=draws, chains=2, cores=1, random_seed=0, **options)
    busy = (time.process_time() - began[0]) / (time.perf_counter() - began[1])
    return np.asarray(idata.posterior["x"]), busy * idata.posterior.attrs["sampling_time"]


def speed() -> None:
    prior = bi.priors.Adaptive()
    print("\n| Truth | Adaptive: least ESS/s | NUTS, horseshoe | Ratio |\n|---|---|---|---|")
    for shape, problem in list(cases(SIGNED, 1))[6:13:6]:  # peaks and steps
        ours, theirs = (
            least_ess(x) / seconds
            for x, seconds in (timed(problem.replace(prior=prior), 500, 2), horseshoe(problem, 150))
        )
        print(f"| {shape} | {ours:.0f} | {theirs:.2f} | {ours / theirs:.0f} |", flush=True)
    print("\n| Kernel | 64 cells (s) | 640 cells (s) | Ratio |\n|---|---|---|---|")
    for name, *pair in zip(KERNELS, cases(("mixed",), 1), cases(("mixed",), 1, 640), strict=True):
        if name not in ("blur", "abel"):  # one of low rank, and one of full rank
            continue
        coarse, fine = (timed(problem.replace(prior=prior), 200, 1)[1] for _, problem in pair)
        print(f"| {name} | {coarse:.2f} | {fine:.1f} | {fine / coarse:.1f} |", flush=True)
    grid, times = bi.Grid.log(0.1, 3000, 100), 0.108 * np.arange(1, 23149)
    forward = bi.operators.Fredholm(lambda t, t2: np.exp(-t / t2), at=times, grid=grid)
    truth = np.exp(-(np.log(grid.points[:, None] / [3, 80]) ** 2)) @ [1, 2]
    data = np.random.default_rng(0).normal(forward @ truth, 0.02)
    x, seconds = timed(bi.Problem(forward, data, prior=bi.priors.Adaptive(lower=0)))
    error = np.linalg.norm(x.mean(axis=(0, 1)) - truth) / np.linalg.norm(truth)
    print(f"\nA decay of 23,148 readings: {seconds:.1f} s, least ESS {least_ess(x):.0f}, error {error:.1%}")


def main() -> None:
    warnings.simplefilter("ignore", bi.errors.BayesinvWarning)  # the tables show the ESS
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["accuracy", "speed"])
    parser.add_argument("--repeats", type=int, default=2)
    arguments = parser.parse_args()
    timed(spectrum(), 10, 1)  # compiles
    tables = {"accuracy": (SIGNED, NONNEGATIVE), "more": (MORE_SIGNED, MORE_NONNEGATIVE)}
    for part in arguments.parts:
        if part == "speed":
            speed()
            continue
        for shapes, lower in zip(tables[part], (None, 0), strict=True):
            for prior in (bi.priors.Adaptive(lower), bi.priors.Matern()):
                accuracy(shapes, prior, arguments.repeats)


if __name__ == "__main__":
    main()
