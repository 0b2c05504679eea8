"""The simulation-based solver at a billion unknowns: accuracy, time, memory, variance and coverage.

`python -m benchmarks.subspace [PART ...] [--runs N]`. The default parts take about 20 seconds. `variance` and
`coverage` take about 3 seconds for each of `--runs`, and `recovery` about 15. Times are CPU seconds on one core.
"""

import argparse
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

import bayesinv as bi
from bayesinv._core.arrays import Array, rms
from bayesinv.gallery import applications
from bayesinv.gallery.applications import Application, Entries

N = 10**9
SQUARE = ["second_derivative", "fox_goodwin", "inverse_heat", "optical_slit"]
WIDE = ["contaminant_release", "ring_gravity"]
KERNELS: dict[str, Callable[[Array, Array], Array]] = {
    "Gaussian blur": lambda w, t: np.exp(-((w - t) ** 2) / 0.005),
    "integration (a jump)": lambda w, t: 1.0 * (t < w),
    "Abel (a singularity)": lambda w, t: (t < w) / np.sqrt(np.where(t < w, w - t, 1)),
}
CASES = {name: getattr(applications, name) for name in SQUARE + WIDE} | {
    name: Application(kernel, lambda t: np.sin(5 * t) + np.exp(-50 * (t - 0.6) ** 2), (0, 1), "t")
    for name, kernel in KERNELS.items()
}
Row = list[Any]


def table(title: str, header: str, rows: Iterable[Row]) -> None:
    print(f"\n{title}\n\n| {header} |\n|{'---|' * (header.count('|') + 1)}")
    for row in rows:
        print(f"| {' | '.join(f'{x:.3g}' if isinstance(x, float) else str(x) for x in row)} |", flush=True)


def timed(system: Entries, **options: Any) -> tuple[Any, float]:
    start = time.process_time()
    result = bi.subspace.solve(system.entry, system.rhs, shape=system.shape, **({"rng": 0, "executor": 1} | options))
    return result, time.process_time() - start


def peak_megabytes() -> int:
    """Of the whole process so far, and so an upper bound for each solve."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // (2**20 if sys.platform == "darwin" else 2**10)


def spread(count: int, n: int = N) -> Array:
    return ((np.arange(count) + 0.5) / count * n).astype(np.int64)


def relative(estimate: Array, truth: Array) -> float:
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


def errors(result: Any, system: Entries, s: int) -> tuple[float, float]:
    """The relative errors of the solution, and of the best that the subspace holds."""
    j = spread(200 * s, system.shape[1])
    truth = system.truth(j)
    return relative(result.at(j), truth), relative(truth.reshape(s, -1).mean(axis=1).repeat(200), truth)


def square() -> Iterator[Row]:
    for name in SQUARE:
        for s in (50, 100):
            system, papers = CASES[name].system(N), 10**4 * (s * s + 3 * s) // 2
            result, seconds = timed(system, basis=s, samples=min(papers, 2 * 10**7))
            error, best = errors(result, system, s)
            yield [
                name,
                s,
                error,
                f"{error / best:.3f}",
                float(result.samples),
                float(papers),
                seconds,
                peak_megabytes(),
            ]


def wide() -> Iterator[Row]:
    for name in WIDE:
        for m in (50, 100):
            application, j = CASES[name], spread(10**4)
            result, seconds = timed(application.system(N, m), basis=None)
            problem = application(10**4, noise=0, m=m)
            dense = np.linalg.lstsq(problem.forward.to_dense(), problem.data)[0]
            x, truth = result.at(j), problem.truth
            yield [name, m, relative(x, truth), relative(dense, truth), relative(x, dense), seconds, peak_megabytes()]


def sizes() -> Iterator[Row]:
    for power in (6, 9, 12):
        system = applications.second_derivative.system(10**power)
        result, seconds = timed(system)
        error, best = errors(result, system, 50)
        yield [f"1e{power}", f"{error / best:.3f}", seconds]


def variance(runs: int) -> Iterator[Row]:
    """Total variances, relative to uniform sampling. The prior is fixed, to spare the time of inferring it."""
    fitted = bi.subspace.Sampling(density="constant", stratified=False, indices="conditional")
    for name in SQUARE + WIDE:
        options: dict[str, Any] = {"basis": 50 if name in SQUARE else None, "noise_std": 0, "samples": 10**6}
        options |= {"prior": bi.priors.Gaussian(std=1)} | ({"iterate": False} if name in SQUARE else {})
        system, totals = CASES[name].system(N), []
        for sampling in ("uniform", fitted, "importance", "stratified"):
            with warnings.catch_warnings(action="ignore", category=bi.errors.BayesinvWarning):
                grams = [timed(system, sampling=sampling, rng=k, **options)[0].gram for k in range(runs)]
            totals.append(np.var(grams, axis=0, ddof=1).sum() / np.sum(np.mean(grams, axis=0) ** 2))
        yield [name, totals[0], *(total / totals[0] for total in totals[1:])]


def image(system: Entries, i: Array, s: int) -> Array:
    """Rows `i` of `AΦ` for `s` boxes, by quadrature. Nodes crowd towards `t = w`, where a kernel may be singular."""
    app, m = system.application, system.shape[0]
    lo, hi = app.domain
    w = (lo + (i + 0.5) / m * (hi - lo) if app.reach is None else (i + 1) / m * app.reach)[:, None, None]
    edges = np.linspace(lo, hi, s + 1)[:, None]
    nodes, weights = np.polynomial.legendre.leggauss(12)
    nodes, cut = (nodes + 1) / 2, np.clip(w, edges[:-1], edges[1:])
    parts = (np.abs(end - cut) * app.kernel(w, cut + (end - cut) * nodes**2) for end in (edges[:-1], edges[1:]))
    return np.asarray(sum(parts) @ (nodes * weights))


def inside(result: Any, j: Array, target: Array) -> float:
    lo, hi = result.interval(0.95, at=j)
    return float(np.mean((lo <= target) & (target <= hi)))


def share(run: Callable[[int], tuple[float, Any]], runs: int) -> str:
    """The mean coverage with its standard error over the runs, and how many of them were flagged."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bi.errors.BayesinvWarning)
        hits, flags = zip(*(run(k) for k in range(runs)), strict=True)
    flagged = sum(map(bool, flags))
    text = f"{100 * np.mean(hits):.1f} ± {100 * np.std(hits, ddof=1) / np.sqrt(runs):.1f}"
    return text + (f" ({flagged} flagged)" if flagged else "")


def subspace_solution(system: Entries, s: int) -> Array:
    """`G⁻¹c`, by Gauss-Legendre quadrature over the rows."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    i = ((np.arange(s)[:, None] + (nodes + 1) / 2).ravel() / s * N).astype(np.int64)
    root = np.sqrt(np.tile(weights, s))
    return np.asarray(np.linalg.lstsq(root[:, None] * image(system, i, s), root * system.rhs(i))[0])


def least_norm(system: Entries, j: Array) -> Array:
    """`Aᵀ(AAᵀ)⁻¹b` at `j`, with the sum over columns taken at 1e5 midpoints."""
    i = np.arange(system.shape[0])[:, None]
    u, s, _ = np.linalg.svd(system.entry(i, spread(10**5)) * np.sqrt(N / 10**5), full_matrices=False)
    return np.asarray((system.entry(i, j).T @ u / s) @ (u.T @ system.rhs(i[:, 0]) / s))


def coverage(runs: int) -> Iterator[Row]:
    """The band holds simulation error alone. These systems are well enough posed that their solution can be found."""
    cases = [("second_derivative", 50), ("second_derivative", 10), ("Gaussian blur", 10), ("integration (a jump)", 50)]
    for name, s in [*cases, *((name, None) for name in WIDE)]:
        system, j = CASES[name].system(N, N if s else 20), spread(s or 50)
        target = subspace_solution(system, s) if s else least_norm(system, j)

        def run(sampling: str, k: int, case: Any = (system, s, j, target)) -> tuple[float, Any]:
            result = timed(case[0], basis=case[1], noise_std=0, sampling=sampling, samples=10**6, rng=k)[0]
            return inside(result, *case[2:]), result.flags

        shares = [share(partial(run, sampling), runs) for sampling in ("uniform", "importance", "stratified")]
        yield [name, f"s = {s}" if s else "m = 20", *shares]


def recover(case: int, system: Entries, noise: float, from_prior: bool, k: int, s: int = 50) -> tuple[float, Any]:
    """The share of a truth within the subspace that the band holds. The noise level and the scales are not given."""
    m, rng = system.shape[0], np.random.default_rng([case, k])
    r = system.truth(spread(200 * s)).reshape(s, -1).mean(axis=1)
    if from_prior:
        r = bi.priors.Matern(length=0.2).bind(bi.Grid.uniform(0, 1, s)).draw({"prior_std": 1}, 1, rng)[0]
    # Among 1e9 rows few samples meet the same residue twice, so the noise is as good as independent.
    errors = noise * rms(image(system, spread(50, m), s) @ r) * rng.standard_normal(min(m, 1_000_003))

    def rhs(i: Array) -> Array:
        return np.asarray(image(system, i, s) @ r + errors[i % len(errors)])

    result = bi.subspace.solve(system.entry, rhs, shape=system.shape, basis=s, samples=10**6, rng=rng, executor=1)
    return inside(result, spread(s), r), result.flags


def recovery(runs: int) -> Iterator[Row]:
    for case, (name, app) in enumerate(CASES.items(), 1):
        settings = [(N, 0, False), (100, 0.01, False), (N, 0.01, True), (100, 0.01, True)]
        yield [name, *(share(partial(recover, case, app.system(N, m), *rest), runs) for m, *rest in settings)]


def bases() -> Iterator[Row]:
    """What lies outside a coarse subspace also leaks into the coefficients."""
    for name in SQUARE:
        system, row = CASES[name].system(N), [name]
        for basis in (10, 20, 50, bi.subspace.PiecewiseLinear(20)):
            with warnings.catch_warnings(action="ignore", category=bi.errors.BayesinvWarning):
                result = timed(system, basis=basis, samples=4 * 10**6)[0]
            row.append(f"{errors(result, system, 50)[0]:.3f}" + " (flagged)" * ("coarse basis" in result.flags))
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["square", "wide", "sizes", "bases"])
    parser.add_argument("--runs", type=int, default=20)
    arguments = parser.parse_args()
    runs = arguments.runs
    parts = {
        "square": (
            "Square systems at n = 1e9",
            "problem | s | error | over the projection's | entries | paper's samples | seconds | peak MB",
            square(),
        ),
        "wide": (
            "Underdetermined systems at n = 1e9, and dense at n = 1e4",
            "problem | m | error | dense error | difference | seconds | peak MB",
            wide(),
        ),
        "sizes": ("The second derivative as n grows", "n | error over the projection's | seconds", sizes()),
        "bases": ("Relative error by basis", "problem | 10 boxes | 20 boxes | 50 boxes | 20 hats", bases()),
        "variance": (
            "Relative variance of G or F from 1e6 entries; the last three as shares of the first",
            "problem | uniform | importance, constant | importance, linear | stratified",
            variance(runs),
        ),
        "coverage": (
            "Coverage of the subspace solution by the 95% band, in %",
            "problem | size | uniform | importance | stratified",
            coverage(runs),
        ),
        "recovery": (
            "Coverage of a truth within the subspace by the 95% band, in %",
            "problem | fixed, exact data | fixed, 100 noisy rows | drawn, 1e9 noisy rows | drawn, 100 noisy rows",
            recovery(runs),
        ),
    }
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"No part is called {min(unknown)}. Choose from {', '.join(parts)}.")
    for name in arguments.parts:
        table(*parts[name])


if __name__ == "__main__":
    main()
