"""The speed table: bayesinv beside CUQIpy, PyMC, pytikhonov and SciPy. `python -m benchmarks.speed [ROW ...]`

A sampler's speed is effective draws a second: the least bulk ESS over the two log scales and 16 spread components of
`x`, over the wall time from the arrays to the result. Beside it stands its posterior std over the exact one. Each peer
runs two chains on two cores for a fixed time; `peers.py` has its model. The whole table takes about 15 minutes.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
import time
import venv
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from scipy import fft
from scipy.sparse.linalg import lsqr

import bayesinv as bi
from bayesinv._core.adapters.arviz import ess_and_rhat
from benchmarks import cases

PINNED = ["cuqipy==1.5.1", "pytikhonov==0.0.1"]  # CUQIpy needs an older NumPy and ArviZ than PyMC does
FEW = 30  # below this, an ESS mostly reflects the count of chains, and is too high


@dataclass(frozen=True)
class Run:
    """Draws of the two log stds and the watched components, as `(chain, draw, 18)`."""

    name: str
    draws: np.ndarray
    seconds: float
    note: str = ""

    @cached_property
    def sizes(self) -> np.ndarray:
        """The bulk ESS of each column."""
        if self.draws.shape[1] < 4:  # too few for ArviZ; each counts in full
            return np.full(18, max(self.draws.shape[0] * self.draws.shape[1], 1))
        return np.nan_to_num(ess_and_rhat(self.draws)[0], nan=1)

    @property
    def ess(self) -> float:
        return float(self.sizes.min())

    def ess_bound(self, variances: np.ndarray) -> float:
        """From the mean squared step and the posterior's `variances`, which a short chain cannot find for itself.

        A reversible chain with the lag-one correlation ρ has an ESS of at most (1 - ρ) / (1 + ρ) for each draw.
        """
        if self.draws.shape[1] < 2:
            return self.ess
        gap = float(((np.diff(self.draws, axis=1) ** 2).mean(axis=(0, 1)) / (2 * variances)).min())
        return min(self.ess, self.draws[..., 0].size * gap / (2 - gap)) if 0 < gap < 1 else self.ess

    def std_ratio(self, exact: np.ndarray) -> float:
        return float((self.draws[..., 2:].std(axis=(0, 1), ddof=1) / exact).mean()) if self.draws.size else np.nan


@dataclass(frozen=True)
class Peers:
    """Runs `peers.py`. `budget` multiplies every time allowed."""

    folder: Path
    budget: float

    def python(self, peer: str) -> Path:
        if peer == "pymc":
            return Path(sys.executable)
        home = self.folder / "cuqipy"
        python, record = home / ("Scripts" if os.name == "nt" else "bin") / "python", home / "pinned.txt"
        if not record.exists() or record.read_text().split() != PINNED:
            venv.create(home, symlinks=os.name != "nt", with_pip=True)
            subprocess.run([python, "-m", "pip", "install", "--quiet", *PINNED], check=True, stdout=sys.stderr)
            record.write_text("\n".join(PINNED))
        return python

    def run(self, peer: str, jobs: list[dict], *, one_thread: bool = True) -> list[dict]:
        """The jobs run side by side."""
        threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
        environment, python = os.environ | (threads if one_thread else {}), self.python(peer)
        with tempfile.TemporaryDirectory() as scratch:
            paths, processes = [Path(scratch, str(i)) for i in range(len(jobs))], []
            for path, job in zip(paths, jobs, strict=True):
                path.write_bytes(pickle.dumps(job | {"peer": peer}))
                with path.with_suffix(".log").open("w") as log:
                    command = [python, "-P", Path(__file__).with_name("peers.py"), path, path.with_suffix(".out")]
                    processes.append(subprocess.Popen(command, env=environment, stdout=log, stderr=log))
            for path, status in zip(paths, [process.wait() for process in processes], strict=True):
                if status:
                    raise RuntimeError(f"{peer} failed:\n{path.with_suffix('.log').read_text()[-3000:]}")
            return [pickle.loads(path.with_suffix(".out").read_bytes()) for path in paths]

    def cuqipy(self, name: str, job: dict, seconds: float, **settings: float) -> Run:
        job = job | {"seconds": self.budget * seconds, "settings": settings}
        chains = self.run("cuqipy", [job | {"chain": chain} for chain in range(2)])
        kept = min(chain["draws"].shape[1] for chain in chains)
        draws = np.concatenate([chain["draws"][:, -kept:] for chain in chains])
        return Run(name, draws, float(np.mean([c["seconds"] * kept / c["draws"].shape[1] for c in chains])))

    def pymc(self, job: dict, seconds: float, tune: int) -> Run:
        draws = min(2000, 10**7 // len(job["starts"][0][0]))  # nutpie sets aside memory for all of them
        (found,) = self.run("pymc", [job | {"seconds": self.budget * seconds, "tune": tune, "draws": draws}])
        return Run("PyMC, nutpie", **found)


def timed(function: Callable[[], object], repeats: int = 1) -> tuple[object, float]:
    """The result, and the median time."""
    times = []
    for _ in range(repeats):
        result = None  # the last one's memory is free before the clock starts
        began = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - began)
    return result, float(np.median(times))


def sampling(make: Callable[[], cases.Case], target: int, seconds: float, draws: int, peers: Peers) -> Iterator[list]:
    case, exact_path = make(), make is not cases.tomography
    draws = draws if exact_path else max(4, round(draws * min(peers.budget, 1)))
    idata, took = timed(lambda: bi.sample(case.problem(), draws, rng=0, progress=False), 3 if exact_path else 1)
    x = np.asarray(idata.posterior["x"]).reshape(4, draws, -1)
    scales = np.stack([idata.posterior["noise_std"], idata.posterior["prior_std"]], axis=-1)
    ours = Run("bayesinv", np.concatenate([np.log(scales), x[..., case.watched]], axis=-1), took)
    if exact_path:
        exact = bi.posterior(case.problem(), progress=False).std.flat[case.watched]
    else:  # by solves, at scales that are known to 1%, which changes a std by less than 0.1%
        units = 1.0 * (case.watched[:, None] == np.arange(x.shape[-1]))
        exact = bi.posterior(case.problem(*scales.mean(axis=(0, 1))), draws=8, progress=False).functional(units).std
    job = {name: getattr(case, name) for name in ("matrix", "data", "shape", "boundary", "watched")}
    job |= {"separable": case.psf is not None, "rate": cases.RATE}
    job["starts"] = [(x[chain, 0].copy(), *scales[chain, 0].tolist()) for chain in range(2)]
    del idata, x
    runs = [
        peers.cuqipy("CUQIpy, default (10 inner steps)", job, seconds),
        peers.cuqipy("CUQIpy, inner solves to 1e-4", job, seconds, maxit=5000, tol=1e-4),
        peers.pymc(job, seconds, tune=300),
    ]
    speed = ours.ess / ours.seconds
    for run in (ours, *runs):
        ratio, notes = run.std_ratio(exact), [run.note] if run.note else []
        ess = run.ess
        if ess < FEW and run is not ours:
            ess = run.ess_bound(ours.draws.var(axis=(0, 1)))
            notes.append(f"bulk ESS of {run.ess:.0f} is too small to trust, so this is a bound from its step sizes")
        if abs(ratio - 1) > 0.05 + 1 / np.sqrt(np.median(run.sizes[2:])):
            notes.append("wrong std")
        rate = ess / run.seconds
        figures = [
            f"{run.seconds:.3g}",
            f"{ess:,.0f}" if ess > 10 else f"{ess:.2g}",
            f"{rate:,.0f}" if rate > 100 else f"{rate:.3g}",
            f"{ratio:.2f}",
        ]
        yield [run.name, *figures, f"target {target:,}×" if run is ours else f"{speed / rate:,.0f}×", "; ".join(notes)]


def _peak_memory() -> float:
    """The gigabytes of a new process that finds the mean and std of Image-1024."""
    code = (
        "import bayesinv as bi, pathlib, re, resource; from benchmarks import cases; "
        "bi.posterior(cases.image(1024).problem()).std; status = pathlib.Path('/proc/self/status'); "
        # On Linux, getrusage would also count the parent's peak.
        "print(1024 * int(re.search(r'VmHWM:\\s*(\\d+)', status.read_text())[1]) if status.exists() "
        "else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    )
    return float(subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.PIPE).stdout) / 1e9


def image_1024(peers: Peers) -> Iterator[list]:
    case, rng, count = cases.image(1024), np.random.default_rng(0), max(2, round(200 * min(peers.budget, 1)))

    def floor() -> None:
        for _ in range(count):
            fft.irfft2(fft.rfft2(rng.standard_normal(case.shape)))

    took = timed(lambda: bi.sample(case.problem(), count, chains=1, rng=0, progress=False))[1]
    least = timed(floor)[1]
    yield [
        f"{count} draws",
        took,
        f"{count} × (normal field, FFT, inverse FFT)",
        least,
        f"{took / least:.2f}× the time",
        "≤ 1.3×",
    ]
    yield ["mean and std", "", "", "", f"{_peak_memory():.2f} GB", "< 1 GB"]


def gravity(peers: Peers) -> Iterator[list]:
    made = bi.gallery.gravity(3000, noise=0.001, rng=0)
    A, prior = made.forward.to_dense(), bi.priors.Matern(length=0.3)
    took = timed(lambda: bi.posterior(bi.Problem(A, made.data, prior=prior), progress=False).std, 3)[1]
    full = timed(partial(np.linalg.svd, A))[1]
    yield ["mean and std", took, "NumPy's full SVD", full, f"{full / took:.0f}× faster", "≥ 20×"]


def tikhonov(peers: Peers) -> Iterator[list]:
    case, L = cases.blur(1024), np.diff(np.eye(1024), 2, axis=0)
    ours, took = timed(lambda: bi.regularize.tikhonov(bi.Problem(case.matrix, case.data), "gcv", L=L), 7)
    (peer,) = peers.run("pytikhonov", [{"matrix": case.matrix, "penalty": L, "data": case.data}], one_thread=False)
    apart = np.linalg.norm(ours.x - peer["x"]) / np.linalg.norm(ours.x)
    verdict = f"{peer['seconds'] / took:.1f}× faster; the solutions differ by {apart:.0e}"
    yield ["GCV, second differences, Blur-1024", took, "pytikhonov", peer["seconds"], verdict, "≥ 3×"]


def iterations(peers: Peers) -> Iterator[list]:
    case = cases.tomography()
    both = (
        lambda: bi.regularize.lsqr(bi.Problem(case.matrix, case.data), 50),
        partial(lsqr, case.matrix, case.data, atol=0, btol=0, conlim=0, iter_lim=50),
    )
    # In turns, since a machine's speed drifts by more than the target allows.
    took, theirs = np.median([[timed(solve)[1] for solve in both] for _ in range(15)], axis=0)
    yield ["50 steps, Tomography", took, "SciPy's lsqr", theirs, f"{took / theirs:.2f}× the time", "≤ 1.1×"]


# After the case: the target, each peer's seconds, and the draws in each of bayesinv's four chains
SAMPLING = {
    "blur-128": partial(sampling, partial(cases.blur, 128), 300, 8, 1000),
    "blur-1024": partial(sampling, partial(cases.blur, 1024), 2000, 20, 1000),
    "image-128": partial(sampling, partial(cases.image, 128), 1000, 20, 1000),
    "tomography": partial(sampling, cases.tomography, 30, 70, 1000),
}
TIMING = {"image-1024": image_1024, "gravity-3000": gravity, "tikhonov": tikhonov, "lsqr": iterations}
CONSTRAINED = ["nmr", "edges"]


def table(header: str, rows: dict[str, Callable[[Peers], Iterator[list]]], chosen: list[str], peers: Peers) -> None:
    if names := [name for name in rows if name in chosen]:
        print(f"\n| {header} |\n|{'---|' * (header.count('|') + 1)}", flush=True)
    for name in names:
        for row in rows[name](peers):
            cells = [f"{cell:.3g}" if isinstance(cell, float) else cell for cell in row]
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    everything = [*SAMPLING, *TIMING, *CONSTRAINED]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"some of {', '.join(everything)} (default: all)")
    parser.add_argument("--peers", type=Path, default=Path(".venv-peers"), help="the folder of the peers' environments")
    parser.add_argument("--budget", type=float, default=1.0, help="a factor on the peers' time; 0.05 is a smoke test")
    args = parser.parse_args()
    if unknown := set(args.rows) - set(everything):
        parser.error(f"there is no row {unknown.pop()!r}; choose from {', '.join(everything)}")
    chosen, peers = args.rows or everything, Peers(args.peers.resolve(), args.budget)
    bi.sample(cases.blur(16).problem(), 4, rng=0)  # imports are not timed
    table("Case | Sampler | Seconds | ESS | ESS/s | Std / exact | bayesinv's lead | Note", SAMPLING, chosen, peers)
    table("Case | Task | Seconds | Beside | Seconds | Result | Target", TIMING, chosen, peers)
    if rows := [name for name in CONSTRAINED if name in chosen]:
        command = [sys.executable, "-m", "benchmarks.constrained", *rows, "--budget", str(args.budget)]
        subprocess.run(command, check=True)


if __name__ == "__main__":
    main()
