"""Nonlinear models, by their count of solves: steady flow with an adjoint, and a sounding with no derivative.

`python -m benchmarks.nonlinear` takes about five minutes, and `--quick` a few seconds. Name tables (laplace, draws33,
draws65, sounding) to print only those. A solve is one forward or one adjoint call. Times are processor seconds.
"""

import argparse
import resource
import time
import warnings
from typing import Any

import numpy as np

import bayesinv as bi
from bayesinv._core.adapters.arviz import ess_and_rhat
from bayesinv._core.arrays import Array
from bayesinv._core.solves import count_solves
from models import magnetotellurics
from models.groundwater import Aquifer, triangles


def flow(side: int) -> bi.Problem:
    """ln T on `side²` nodes of the unit square, between heads of 0 and 1, from 50 wells that are read to 0.01."""
    rng = np.random.default_rng(0)
    mesh = bi.Mesh(np.indices((side, side)).reshape(2, -1).T / (side - 1), triangles(side, side))
    wells = np.rint(32 * rng.uniform(0.1, 0.9, (50, 2))) / 32
    north = mesh.points[:, 1]
    aquifer = Aquifer(mesh, np.where((north == 0) | (north == 1), north, np.nan), wells)
    # Waves from the prior's spectral density, so that every mesh has the same truth.
    frequencies = rng.standard_normal((500, 2)) * np.sqrt(2 / rng.chisquare(2, (500, 1))) / 0.3
    phases = rng.uniform(0, 2 * np.pi, 500)
    truth = sum(np.cos(mesh.points @ wave + phase) for wave, phase in zip(frequencies, phases, strict=True)) / 250**0.5
    return bi.Problem(
        bi.operators.Nonlinear(aquifer.readings, mesh, adjoint=aquifer.adjoint),
        aquifer.readings(truth) + rng.normal(0, 0.01, 50),
        noise=bi.noise.Gaussian(std=0.01),
        prior=bi.priors.Matern(nu=1, std=1, length=0.3),
        truth=truth,
    )


def row(*cells: Any) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def laplace(sides: list[int]) -> None:
    """The solves include the check of the adjoint and the importance weights. The memory is the whole process's."""
    header("Nodes", "Solves", "Seconds", "Peak memory", "Covers", "Pareto k", "Warns")
    for side in sides:
        began = time.process_time()
        with count_solves() as solves:
            problem = flow(side)
            found = bi.posterior(problem)
        covers = np.mean(np.abs(found.mean - problem.truth) < 1.96 * found.std)
        costs = (
            f"{time.process_time() - began:.1f}",
            f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB",
        )
        verdict = f"{found.pareto_k:.2f}", "yes" if np.isnan(found.tolerance) else "no"
        row(f"{side**2:,}", solves.total(), *costs, f"{covers:.0%}", *verdict)


def best_of_plain_pcn(problem: bi.Problem, draws: Array, proposals: int) -> float:
    """An upper bound on the least ESS a solve of pCN about the prior, at the best of several steps, with no warm-up.

    No reversible chain has more than `(1 - ρ) / (1 + ρ)`, for the correlation `ρ` of successive draws. That is measured
    by single proposals from posterior draws, where a run that is long enough for an ESS would take hours.
    """
    rng, bounds = np.random.default_rng(0), []
    starts = draws[rng.integers(len(draws), size=proposals)]
    noise = problem.prior.draw(problem.known, proposals, rng)

    def heights(x: Array) -> Array:
        return np.asarray(problem.noise.log_density(problem.data, problem.predict(x), problem.known))

    before = heights(starts)
    for beta in (0.02, 0.04, 0.08, 0.16, 0.32):
        ends = np.sqrt(1 - beta**2) * starts + beta * noise
        chances = np.exp(np.minimum(heights(ends) - before, 0))
        # Cells are pooled by tenths of their variance, since the least of many noisy estimates would be too low.
        lost = chances @ (ends - starts) ** 2 / proposals / (2 * draws.var(axis=0))
        least = min(lost[cells].mean() for cells in np.array_split(np.argsort(draws.var(axis=0)), 10))
        bounds.append(least / (2 - least))
    return float(max(bounds))


def exact_draws(side: int, draws: int, tune: int) -> None:
    problem, began = flow(side), time.process_time()
    with count_solves() as solves:
        x = bi.sample(problem, draws, chains=1, tune=tune, rng=0, executor=1).posterior["x"].values
    seconds, least = time.process_time() - began, ess_and_rhat(x[..., :: 1 + side**2 // 400])[0].min()
    covers = np.mean(np.abs(x[0].mean(axis=0) - problem.truth) < 1.96 * x[0].std(axis=0))
    ours, plain = solves.total() / least, 1 / best_of_plain_pcn(problem, x[0], draws)
    header("Nodes", "Solves", "Seconds", "Covers", "Least ESS", "Solves an ESS", "Plain pCN's", "Ratio")
    rates = f"{ours:,.0f}", f"≥ {plain:,.0f}", f"≥ {plain / ours:.0f}"
    row(f"{side**2:,}", f"{solves.total():,}", f"{seconds:.0f}", f"{covers:.0%}", f"{least:.0f}", *rates)


def sounding(draws: int, tune: int) -> None:
    problem, inside = magnetotellurics.build(), [0.0]
    model = problem.forward.function

    def timed(x: Array) -> Any:
        began = time.perf_counter()
        found = model(x)
        inside[0] += time.perf_counter() - began
        return found

    problem = problem.replace(forward=bi.operators.Nonlinear(timed, problem.grid))
    began = time.perf_counter()
    posterior = bi.sample(problem, draws, tune=tune, rng=0, executor=1).posterior
    own = time.perf_counter() - began - inside[0]
    x = posterior["x"].values
    ess, rhat = ess_and_rhat(np.dstack([x, *(posterior[name].values for name in problem.unknowns)]))
    covers = np.mean(np.abs(x.mean(axis=(0, 1)) - problem.truth) < 1.96 * x.std(axis=(0, 1)))
    header("Calls", "Least ESS", "Greatest R-hat", "Covers", "Wall seconds in the model", "In bayesinv")
    quality = f"{ess.min():.0f}", f"{rhat.max():.3f}", f"{covers:.0%}"
    row(f"{posterior.attrs['forward_solves']:,}", *quality, f"{inside[0]:.0f}", f"{own:.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["laplace", "draws33", "draws65", "sounding"])
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bi.errors.BayesinvWarning)  # the tables hold what they would say
    for table in arguments.tables:
        if table == "laplace":
            laplace([21] if arguments.quick else [33, 65, 129])
        elif table == "sounding":
            sounding(*((10, 10) if arguments.quick else (600, 100)))
        else:
            exact_draws(*((21, 20, 10) if arguments.quick else (int(table.removeprefix("draws")), 600, 100)))


if __name__ == "__main__":
    main()
