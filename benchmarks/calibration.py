"""Simulation-based calibration of every engine, and the false alarms of `check`.

python -m benchmarks.calibration [--runs 300] [--seed 0] [words of the rows to run]
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import stats

import bayesinv as bi

Noise, priors, operators = bi.noise.Gaussian, bi.priors, bi.operators
NOISE, SCALE = Noise(std=stats.lognorm(0.5, scale=0.05)), stats.lognorm(0.5)


def blur(cells: int, width: float = 0.1, readings: int = 16) -> Any:
    grid = bi.Grid.uniform(0, 1, cells)
    return operators.Fredholm(lambda s, t: stats.norm.pdf(s - t, scale=width), np.linspace(0, 1, readings), grid)


def model(forward: Any, prior: Any, noise: Any = NOISE, **more: Any) -> bi.Problem:
    return bi.Problem(
        forward, np.ones(16 if not hasattr(forward, "shape") else forward.shape[0]), noise=noise, prior=prior, **more
    )


def cases() -> Iterator[tuple[str | bi.engines.Engine, str, bi.Problem]]:
    """The engine, a description and the problem. Unless it says otherwise, both scales are unknown."""
    field, small = priors.Matern(std=SCALE, length=0.3), blur(8)
    image = bi.Grid.uniform(0, 1, 9, name="u") * bi.Grid.uniform(0, 1, 8, name="v")
    psf, matrix = np.outer([1, 2, 1], [1, 2, 1]) / 16, small.to_dense()
    black_box = operators.Nonlinear(lambda x: matrix @ np.exp(x / 2), small.grid, lambda x: matrix * np.exp(x / 2) / 2)
    symbolic = operators.Symbolic(lambda x: matrix @ pt.exp(x / 2), small.grid)
    shaw = bi.gallery.shaw(24, rng=0)

    yield "exact", "every default (dense)", bi.Problem(shaw.forward, shaw.data)
    yield "exact", "low rank, 600 cells", model(blur(600, readings=500), field)
    lengths = priors.Matern(std=SCALE, length=stats.lognorm(0.5, scale=0.3))
    yield "exact", "shortcuts for an unknown length, 420 cells", model(np.tri(420) / 420, lengths, Noise(std=1e-3))
    yield "exact", "FFT", model(operators.Convolution(psf, image, "periodic"), field)
    yield "exact", "DCT", model(operators.Convolution(psf, image, "reflect"), field)
    separable = priors.Matern(std=SCALE, length=0.3, separable=True)
    yield "exact", "Kronecker", model(operators.Kronecker(matrix, matrix), separable)
    widths = operators.Parametric(lambda width: blur(8, width), width=stats.uniform(0.06, 0.1))
    yield "exact", "unknown blur width and baseline", model(widths, field, Noise(std=0.05), extras={"baseline": 1})
    yield "exact", "two data sets", bi.joint(a=model(small, field), b=model(blur(8, 0.2), field, Noise(std=0.05)))
    pinned = priors.Smooth(1, std=SCALE, boundary="zero")
    yield "perturbed", "zero boundary", model(operators.Convolution(psf, image, "zero"), pinned)
    jumps = np.eye(8) - np.eye(8, k=-1)
    yield "structured", "Positive", model(small, priors.Positive(field))
    yield (
        "structured",
        "Bounded, scale known",
        model(small, priors.Bounded(priors.Matern(std=1, length=0.3), lower=-0.5, upper=1)),
    )
    yield "structured", "Laplace on jumps (total variation)", model(small, priors.Laplace(jumps, std=SCALE))
    yield "structured", "Horseshoe", model(small, priors.Horseshoe(std=stats.lognorm(0.5, scale=0.1)))
    rising = priors.Constrained(priors.Matern(std=SCALE), monotone="increasing")
    yield "structured", "Constrained, increasing", model(small, rising)
    yield "adaptive", "Adaptive()", model(blur(24), priors.Adaptive())
    yield "adaptive", "Adaptive(lower=0)", model(blur(24), priors.Adaptive(lower=0))
    white, slow = stats.lognorm(0.5, scale=0.03), stats.lognorm(0.5, scale=0.05)
    drift = bi.noise.Correlated(std=white, correlated_std=slow, length=stats.lognorm(0.5, scale=0.2))
    known = bi.noise.Correlated(std=white, correlated_std=slow, length=0.2)
    yield "exact", "Correlated noise of known length", model(blur(8, readings=40), field, known)
    yield "exact", "Correlated noise, all unknown", model(blur(8, readings=40), field, drift)
    tails = bi.noise.StudentT(std=stats.lognorm(0.5, scale=0.05))
    yield "scale_mixture", "Student-t noise, many readings", model(blur(8, readings=100), field, tails)
    yield "scale_mixture", "Student-t noise, few readings", model(small, field, tails)
    yield "nuts", "linear", model(small, field)
    yield "nuts", "nonlinear", model(symbolic, field)
    yield "nuts", "Student-t noise", model(small, field, bi.noise.StudentT(std=0.05))
    yield "nuts", "counts, LogNormal prior", model(50 * matrix, priors.LogNormal(field), bi.noise.Poisson(background=1))
    fixed = {"prior": priors.Matern(std=1, length=0.3), "noise": Noise(std=0.05)}
    yield "mh", "nonlinear", model(black_box, field)
    yield "pcn", "nonlinear", model(black_box, field)
    yield "pcn", "precise data", model(black_box, fixed["prior"], Noise(std=0.003))
    delayed = bi.engines.PCN(cheap=lambda x: matrix @ (1 + x / 2 + x**2 / 8))
    yield delayed, "delayed acceptance", model(black_box, field)
    yield "hmc", "nonlinear", model(black_box, field)
    yield "smc", "nonlinear, scales known", model(black_box, **fixed)
    yield "laplace", "nonlinear (an approximation)", model(black_box, field)


def pass_rate(problem: bi.Problem, runs: int) -> float:
    """The fraction of data sets simulated from the model in which `check` finds no fault."""
    passed = 0
    for rng in map(np.random.default_rng, range(runs)):
        values = problem.known | {name: float(p.draw(1, rng)[0]) for name, p in problem.unknowns.items()}
        data = problem.noise.simulate(problem.predict(problem.prior.draw(values, 1, rng)[0], values), values, rng)
        sound = problem.with_data(data)
        with warnings.catch_warnings(action="ignore", category=bi.errors.BayesinvWarning):
            passed += bi.check(sound, bi.sample(sound, 500, rng=rng, executor=1)).ok
    return passed / runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cores", type=int)
    arguments = parser.parse_args()
    print(
        "| Engine | Problem | 50% covers | 95% covers | Width / right | Least p | Verdict | Seconds | Findings |\n"
        + "|---" * 9
        + "|"
    )
    for method, name, problem in cases():
        engine = getattr(method, "name", method)
        if not arguments.words or any(word in f"{engine} {name}" for word in arguments.words):
            start = time.perf_counter()
            found = bi.calibrate(problem, arguments.runs, method=method, rng=arguments.seed, executor=arguments.cores)
            table = found.table
            print(
                f"| {engine} | {name} | {found.coverage(0.5):.1%} | {found.coverage(0.95):.1%} "
                f"| {table['width'].min():.2f} to {table['width'].max():.2f} | {table['p'].min():.2g} "
                f"| {'passes' if found.ok else 'fails'} | {time.perf_counter() - start:.0f} |",
                *(finding.message for finding in found.findings),
                "|",
                flush=True,
            )
    if not arguments.words or "check" in arguments.words:
        print("\n| Sound problems | Pass `check` |\n|---|---|")
        wide, field = blur(30, readings=100), priors.Matern(std=1, length=0.3)
        sound = {
            "scales known": model(wide, field, Noise(std=0.05)),
            "every default": bi.Problem(wide, wide @ np.sin(5 * wide.grid.points)),
            "Positive": model(wide, priors.Positive(priors.Matern(std=SCALE, length=0.3))),
        }
        for name, problem in sound.items():
            print(f"| {name} | {pass_rate(problem, arguments.runs):.1%} |", flush=True)


if __name__ == "__main__":
    main()
