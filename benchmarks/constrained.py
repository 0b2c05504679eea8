"""The NMR and Edges rows of the speed table: `python -m benchmarks.constrained [nmr] [edges]`

Speed is the least bulk ESS over the two log scales and 16 spread components of `x`, over the wall time from the arrays
to the result. bayesinv has its defaults. The peer is nutpie's NUTS on the PyMC model written directly, with the data
reduced by QR, a start at the posterior mean, and a chain on each of two cores. Its speed is given twice: with the time
to build the model from a warm compile cache, and without. CUQIpy is left out: its samplers for these priors, `UGLA`
and `RegularizedLinearRTO`, draw from other distributions.
The NMR row reads the Bunter decay from the folder that BAYESINV_DATA names.
"""

import argparse
import inspect
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

import bayesinv as bi
from bayesinv._core.adapters.arviz import ess_and_rhat
from benchmarks import cases
from models import nmr_t2

SCALES = ("noise_std", "prior_std")


def nmr() -> Callable[[], bi.Problem]:
    read = nmr_t2.build(Path(os.environ["BAYESINV_DATA"], "nmr/NMRInversions/CPMG_bunter.txt"))
    A, prior = read.forward.to_dense(), bi.priors.Positive(bi.priors.Matern(nu=1.5, length=1.5))
    return lambda: bi.Problem(A, read.data, prior=prior, grid=read.grid)


def edges() -> Callable[[], bi.Problem]:
    A, t = cases.blur(128).matrix, (np.arange(128) + 0.5) / 128
    x = np.array([0, 1, 0, 0.5, 0.8, 0])[np.searchsorted([0.15, 0.35, 0.5, 0.65, 0.85], t)]
    y = A @ x + 0.01 * np.random.default_rng(0).standard_normal(128)
    return lambda: bi.Problem(A, y, prior=bi.priors.TotalVariation())


def direct_model(problem: bi.Problem, start: dict[str, np.ndarray], watched: np.ndarray) -> pm.Model:
    m, n = problem.forward.shape
    reduced = np.linalg.qr(np.column_stack([problem.forward.to_dense(), problem.data]), mode="r")
    A, y = np.ascontiguousarray(reduced[:, :-1]), reduced[:, -1]
    with pm.Model() as model:
        noise, std = (
            pm.LogNormal(name, np.log(p.median), p.distribution.width, initval=start[name])
            for name, p in problem.unknowns.items()
        )
        if isinstance(problem.prior, bi.priors.Positive):
            x, whitener = pm.HalfFlat("x", shape=n, initval=start["x"]), np.linalg.inv(problem.prior.root.basis)
            pm.Potential("prior", -((whitener @ x) ** 2).sum() / (2 * std**2) - n * pt.log(std))
        else:
            x = pm.Flat("x", shape=n, initval=start["x"])
            pm.Potential("prior", -np.sqrt(2) * pt.abs(x[1:] - x[:-1]).sum() / std - (n - 1) * pt.log(std))
        pm.Potential("data", -((A @ x - y) ** 2).sum() / (2 * noise**2) - m * pt.log(noise))
        pm.Deterministic("kept", pt.concatenate([pt.log(pt.stack([noise, std])), x[watched]]))
    return model


def compare(make: Callable[[], bi.Problem], budget: float) -> Iterator[list[str]]:
    times = []
    for _ in range(4):  # the first fills the compile cache
        began = time.perf_counter()
        posterior = bi.sample(make(), rng=0, progress=False).posterior
        times.append(time.perf_counter() - began)
    problem, seconds = make(), float(np.median(times[1:]))
    watched = ((np.arange(16) + 0.5) / 16 * problem.grid.size).astype(int)
    logs = np.log(np.stack([posterior[name] for name in SCALES], axis=-1))
    ours = np.concatenate([logs, np.asarray(posterior["x"])[..., watched]], axis=-1)
    ess = ess_and_rhat(ours)[0].min()
    yield ["bayesinv", f"{seconds:.2f}", f"{ess:.0f}", f"{ess / seconds:,.0f}", "", "", "target 10×"]

    start = {name: np.asarray(posterior[name]).mean(axis=(0, 1)) for name in ("x", *SCALES)}
    for _ in range(2):  # likewise
        began = time.perf_counter()
        compiled = nutpie.compile_pymc_model(
            direct_model(problem, start, watched), var_names=["kept"], jitter_rvs=set()
        )
        building = time.perf_counter() - began
    for adaptation in ("diag", "low_rank"):
        options = {"draws": max(round(2000 * budget), 20), "tune": max(round(500 * budget), 50), "seed": 0}
        began = time.perf_counter()
        trace = nutpie.sample(compiled, chains=2, cores=2, progress_bar=False, **options, **_adapted(adaptation))
        sampling, draws = time.perf_counter() - began, np.asarray(trace.posterior["kept"])
        theirs, spread = ess_and_rhat(draws)[0].min(), ours.std(axis=(0, 1))
        yield [
            f"PyMC, nutpie, {adaptation} mass",
            f"{building:.2f} + {sampling:.2f}",
            f"{theirs:.0f}",
            f"{theirs / (building + sampling):.0f} ({theirs / sampling:.0f})",
            f"{(draws.std(axis=(0, 1)) / spread).mean():.2f}",
            f"{np.abs((draws.mean(axis=(0, 1)) - ours.mean(axis=(0, 1))) / spread).max():.2f}",
            f"{ess / seconds * (building + sampling) / theirs:.0f}× ({ess / seconds * sampling / theirs:.0f}×)",
        ]


def _adapted(adaptation: str) -> dict[str, object]:
    """The option of the mass matrix, which nutpie has renamed."""
    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": adaptation}
    return {"low_rank_modified_mass_matrix": adaptation == "low_rank"}


def main() -> None:
    rows = {"nmr": nmr, "edges": edges}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help="nmr or edges (default: both)")
    parser.add_argument("--budget", type=float, default=1.0, help="a factor on the peer's draws; 0.05 is a smoke test")
    args = parser.parse_args()
    if unknown := set(args.rows) - set(rows):
        parser.error(f"there is no row {unknown.pop()!r}; choose from {', '.join(rows)}")
    if "nmr" in (args.rows or rows) and not os.environ.get("BAYESINV_DATA"):
        parser.error("the nmr row needs BAYESINV_DATA to name the folder of public measurements")
    print("\n| Case | Sampler | Seconds | ESS | ESS/s (sampling alone) | Std / ours | Worst mean, in stds | Our lead |")
    print("|---" * 8 + "|")
    for name in args.rows or rows:
        for row in compare(rows[name](), args.budget):
            print(f"| {name} | {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
