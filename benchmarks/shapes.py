"""What a true constraint on the shape gains: `python -m benchmarks.shapes [--quick] [--lengths 0.1 1]`

Each truth is seen through three kernels at two noise levels. The error is that of the posterior mean over that of the
unconstrained `Matern()`, as a geometric mean and at its worst. Coverage is that of the 95% band, over all cells.
`--lengths` tries stated lengths beside the default.
"""

import argparse
import itertools
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special, stats

import bayesinv as bi
from bayesinv.priors import Constrained

CELLS = 60
T = (np.arange(CELLS) + 0.5) / CELLS
KERNELS = [
    stats.norm.pdf(T[:, None] - T, scale=0.06) / CELLS,
    np.tril(np.ones((CELLS, CELLS))) / CELLS,
    np.exp(-np.outer(np.geomspace(0.1, 30, CELLS), T)) / CELLS,
]
SHAPES: dict[str, tuple[dict[str, Any], list[np.ndarray]]] = {
    "increasing": (
        {"monotone": "increasing"},
        [special.expit(15 * (T - 0.4)), np.sqrt(T), special.expit(60 * (T - 0.3)) + special.expit(40 * (T - 0.7)) / 2],
    ),
    "convex": ({"convex": True}, [(T - 0.4) ** 2, np.abs(T - 0.6), np.cosh(6 * T - 3)]),
    "positive, decreasing, convex": (
        {"lower": 0, "monotone": "decreasing", "convex": True},
        [np.exp(-5 * T), 1 / (1 + 20 * T), np.maximum(0.6 - T, 0) + 0.1],
    ),
    "positive, total 1": (
        {"lower": 0, "total": 1},
        [x / x.mean() for x in (stats.beta.pdf(T, 3, 6), stats.norm.pdf(T, 0.5, 0.07), 1.3 + np.sin(9 * T))],
    ),
}


def problems(truths: list[np.ndarray], levels: tuple[float, ...]) -> Iterator[bi.Problem]:
    rng = np.random.default_rng(0)
    for x, A, level in itertools.product(truths, KERNELS, levels):
        y = A @ x
        yield bi.Problem(A, y + level * np.sqrt(np.mean(y**2)) * rng.standard_normal(CELLS), truth=x)


def score(problem: bi.Problem, prior: Any) -> list[float]:
    """The error ratio, the coverage with and without the constraint, and the CPU seconds."""
    free, truth = bi.posterior(problem), problem.truth
    began = time.process_time()
    idata = bi.sample(problem.replace(prior=prior), 200, chains=1, tune=100, rng=0, executor=1, progress=False)
    seconds, x = time.process_time() - began, np.asarray(idata.posterior["x"])[0]
    bands = np.quantile(x, [0.025, 0.975], axis=0), free.interval(0.95)
    ratio = np.linalg.norm(x.mean(axis=0) - truth) / np.linalg.norm(free.mean - truth)
    return [float(ratio), *(float(np.mean((low <= truth) & (truth <= high))) for low, high in bands), seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one noise level")
    parser.add_argument("--lengths", type=float, nargs="*", default=[])
    args = parser.parse_args()
    warnings.simplefilter("ignore", bi.errors.BayesinvWarning)  # the runs are short
    print("| Constraint | Length | Error ratio | Worst | Coverage | Unconstrained coverage | CPU seconds, 300 draws |")
    print("|---" * 7 + "|")
    for (name, (shape, truths)), length in itertools.product(SHAPES.items(), [None, *args.lengths]):
        prior = Constrained(None if length is None else bi.priors.Matern(length=length), **shape)
        levels = (0.01,) if args.quick else (0.003, 0.03)
        ratio, ours, theirs, seconds = np.array([score(problem, prior) for problem in problems(truths, levels)]).T
        figures = f"{stats.gmean(ratio):.2f} | {ratio.max():.2f} | {ours.mean():.0%} | {theirs.mean():.0%}"
        print(f"| {name} | {length or 'default'} | {figures} | {np.median(seconds):.2f} |", flush=True)


if __name__ == "__main__":
    main()
