"""The Aristoff-Bangerth benchmark: `sample` with every default, beside plain Metropolis-Hastings on the same solver.

Both run on one core, and the clock is CPU time. `sample` pays for its set-up, compilation and warm-up. The plain chain
starts at a posterior draw and pays for nothing but its steps. BAYESINV_DATA names the folder of public data.
"""

import argparse
import os
import time
from pathlib import Path

import arviz
import numpy as np
import xarray
from scipy.special import softmax

import bayesinv as bi
import bayesinv.bridge  # imports are not timed
from bayesinv._core.adapters.arviz import ess_and_rhat
from bayesinv._core.parallel import limit_cores
from models import poisson_coefficient

STEP = 0.0725  # in ln a; about a third of the proposals are accepted
THIN = 100
MISPRINTED = [1, 8]  # these two published means should be equal by symmetry, and are not
LONG_TAILED = 1e-3  # the published relative error above which a coefficient counts as long-tailed
CENTER, WIDTH = 4, 2  # of the prior of ln a; the tail is what lies above its centre


def log_posterior(problem: bi.Problem, readings: np.ndarray, log_a: np.ndarray) -> np.ndarray:
    """Up to a constant, given the readings that `log_a` predicts. Vectors lie along the last axis."""
    misfit, white = (readings - problem.data) / problem.known["noise_std"], (log_a - CENTER) / WIDTH
    return -0.5 * (np.vecdot(misfit, misfit) + np.vecdot(white, white))


def plain_metropolis(problem: bi.Problem, start: np.ndarray, steps: int) -> tuple[np.ndarray, float]:
    """A random walk in ln a with one step for all cells: the thinned draws of ln a, and the rate of acceptance."""

    def log_density(log_a: np.ndarray) -> float:
        return log_posterior(problem, poisson_coefficient.readings(np.exp(log_a)), log_a)

    rng, here, height, draws, accepted = np.random.default_rng(0), start, log_density(start), [], 0
    for step in range(steps):
        there = here + STEP * rng.standard_normal(len(here))
        if (proposed := log_density(there)) - height > -rng.standard_exponential():
            here, height, accepted = there, proposed, accepted + 1
        if step % THIN == 0:
            draws.append(here)
    return np.array(draws)[None], accepted / steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=4000, help="in each of four chains")
    parser.add_argument("--steps", type=int, default=1_400_000, help="of the plain chain")
    arguments = parser.parse_args()
    folder = Path(os.environ["BAYESINV_DATA"], "aristoff_bangerth")
    _, published, two_sigma = np.loadtxt(folder / "posterior_mean.transcribed.txt").T

    began = time.process_time()
    problem = poisson_coefficient.build(folder / "z_hat.extracted.txt")
    idata = bi.sample(problem, arguments.draws, rng=0, executor=1)
    a = idata.posterior["x"].values.reshape(4, arguments.draws, -1)
    ours = time.process_time() - began
    with limit_cores(1):
        walk, acceptance = plain_metropolis(problem, np.log(a[0, -1]), arguments.steps)
    theirs = time.process_time() - began - ours

    print(
        "| Sampler | CPU seconds | Solves kept | Least ESS | Median ESS | Least ESS/s | Median ESS/s | Largest R-hat |"
    )
    print("|---|---|---|---|---|---|---|---|")
    rows = {
        f"`sample` ({idata.posterior.attrs['engine']})": (np.log(a), ours, int(idata.sample_stats["n_steps"].sum())),
        f"plain Metropolis-Hastings ({acceptance:.0%} accepted)": (walk, theirs, arguments.steps),
    }
    rates = []
    for name, (draws, seconds, solves) in rows.items():
        ess, rhat = ess_and_rhat(draws)
        rates.append(np.array([ess.min(), np.median(ess)]) / seconds)
        print(
            f"| {name} | {seconds:.0f} | {solves:,} | {ess.min():.0f} | {np.median(ess):.0f} | {rates[-1][0]:.3g} | "
            f"{rates[-1][1]:.3g} | {f'{rhat.max():.3f}' if len(draws) > 1 else 'one chain'} |"
        )
    print("| ratio | | | | | {:.0f} | {:.0f} | |".format(*rates[0] / rates[1]))

    with limit_cores(1):
        compare_means(a, average_tails(problem, a), published, two_sigma)


def average_tails(problem: bi.Problem, a: np.ndarray) -> np.ndarray:
    """Each coefficient in the tail, replaced by its mean over the tail given the other coefficients.

    That keeps the expected value and the sampler's visits to the tail, and drops the luck of how far each went. The
    readings are nearly linear in 1 / a there, so a parabola through three solves serves the whole quadrature.
    """
    logs, knots = CENTER + np.arange(0.025, 16, 0.05), np.array([0.067, 0.5, 0.933])
    spread = np.vander(np.exp(CENTER - logs), 3) @ np.linalg.inv(np.vander(knots, 3))
    averaged = a.copy()
    for chain, draw, cell in np.argwhere(a > np.exp(CENTER)):
        trials = np.tile(a[chain, draw], (3, 1))
        trials[:, cell] = np.exp(CENTER) / knots
        readings = spread @ np.array([poisson_coefficient.readings(trial) for trial in trials])
        averaged[chain, draw, cell] = softmax(log_posterior(problem, readings, logs[:, None])) @ np.exp(logs)
    return averaged


def compare_means(a: np.ndarray, averaged: np.ndarray, published: np.ndarray, two_sigma: np.ndarray) -> None:
    """The error of an averaged mean includes one visit to the tail, since a run may well have met none."""
    above = averaged[a > np.exp(CENTER)].mean()
    compared, long = ~np.isin(np.arange(a.shape[-1]), MISPRINTED), two_sigma / published > LONG_TAILED
    print("\n| Coefficients | Count | Within 3 standard errors | Too low | Rms of z | Median relative difference |")
    print("|---|---|---|---|---|---|")
    for name, chosen, draws, visit in [
        ("short-tailed", compared & ~long, a, 0.0),
        ("long-tailed", compared & long, a, 0.0),
        ("long-tailed, tails averaged", compared & long, averaged, above / a[..., 0].size),
    ]:
        mean = draws.mean(axis=(0, 1))
        error = arviz.mcse(xarray.Dataset({"a": (("chain", "draw", "cell"), draws)}))["a"].values
        z = ((mean - published) / np.sqrt(error**2 + visit**2 + (two_sigma / 2) ** 2))[chosen]
        print(
            f"| {name} | {len(z)} | {(np.abs(z) < 3).sum()} | {(z < 0).sum()} | {np.sqrt(np.mean(z**2)):.1f} | "
            f"{np.median(np.abs(mean / published - 1)[chosen]):.1%} |"
        )


if __name__ == "__main__":
    main()
