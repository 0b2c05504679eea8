"""Correlated noise, outliers and the Abel transform: `python -m benchmarks.noise [--seeds 8] [tables]`

The tables are `correlated`, `scaling`, `outliers` and `abel`; the last needs PyAbel. Unless a table says otherwise, 64
cells are seen through a Gaussian blur at 400 readings, under the default prior. An error is the root mean square over
the cells, and a ratio of errors is the geometric mean over truths and seeds. Times are CPU seconds on one core.
"""

import argparse
import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import signal, stats
from scipy.linalg import toeplitz

import bayesinv as bi
from bayesinv._core.adapters.arviz import ess_and_rhat
from bayesinv._core.parallel import limit_cores
from bayesinv.noise import Correlated, Gaussian, StudentT

GRID = bi.Grid.uniform(0, 1, 64)
T = GRID.points
TRUTHS = [
    np.sin(6 * T),
    np.exp(-(((T - 0.3) / 0.08) ** 2)) + 0.6 * np.exp(-(((T - 0.65) / 0.12) ** 2)),
    1 / (1 + ((T - 0.55) / 0.1) ** 2) + 0.5 * T,
]
LAGS = np.arange(400)
CORRELATIONS = {
    "lag-one correlation 0.8": 0.8**LAGS,
    "white": 1.0 * (LAGS == 0),
    "half white, half drift over 40 readings": 0.5 * (LAGS == 0) + 0.5 * np.exp(-LAGS / 40),
}
NOISE = 0.01


def blur(readings: int = 400) -> Any:
    places = (np.arange(readings) + 0.5) / readings
    return bi.operators.Fredholm(lambda s, t: stats.norm.pdf(s - t, scale=0.04), places, GRID)


def cases(seeds: int) -> Iterator[tuple[np.ndarray, np.random.Generator]]:
    for number, (truth, _) in enumerate(itertools.product(TRUTHS, range(seeds))):
        yield truth, np.random.default_rng(number)


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def error(found: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((found - truth) ** 2)))


def closed_form(problem: bi.Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    found = bi.posterior(problem)
    return found.mean, *found.interval(0.95)


def scores(truth: np.ndarray, mean: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[float, float]:
    return error(mean, truth), float(np.mean((low < truth) & (truth < high)))


def header(*names: str) -> None:
    print(f"\n| {' | '.join(names)} |\n{'|---' * len(names)}|")


def correlated(seeds: int) -> None:
    """Against a fit that is told the correlation, and infers only the level."""
    forward = blur()
    closed_form(bi.Problem(forward, forward @ T + NOISE * np.cos(LAGS**2), noise=Correlated()))  # compiles
    header("The noise is", "Model", "Error / informed", "95% band covers", "Seconds")
    for name, correlation in CORRELATIONS.items():
        matrix = toeplitz(correlation)
        models = {"informed": Gaussian(profile=matrix), "`Gaussian()`": Gaussian(), "`Correlated()`": Correlated()}
        rows: dict[str, list[tuple[float, ...]]] = {model: [] for model in models}
        for truth, rng in cases(seeds):
            data = forward @ truth + NOISE * np.linalg.cholesky(matrix) @ rng.standard_normal(400)
            for model, noise in models.items():
                found, seconds = timed(closed_form, bi.Problem(forward, data, noise=noise))
                rows[model].append((*scores(truth, *found), seconds))
        for model, own in rows.items():
            errors, covered, seconds = np.transpose(own)
            ratio = stats.gmean(errors / np.transpose(rows["informed"])[0])
            print(f"| {name} | {model} | {ratio:.2f} | {covered.mean():.1%} | {np.median(seconds):.2f} |", flush=True)


def scaling(seeds: int) -> None:
    """The posterior under `Correlated()`, with lag-one correlation 0.8."""
    header("Readings", "Seconds", "Milliseconds a reading")
    for warming, readings in enumerate((100, 400, 4_000, 16_000, 32_000)):
        forward = blur(readings)
        noise = signal.lfilter([0.6], [1, -0.8], np.random.default_rng(0).standard_normal(readings + 50))[50:]
        _, seconds = timed(closed_form, bi.Problem(forward, forward @ TRUTHS[1] + NOISE * noise, noise=Correlated()))
        if warming:
            print(f"| {readings:,} | {seconds:.1f} | {1e3 * seconds / readings:.2f} |", flush=True)


def outliers(seeds: int) -> None:
    """`sample` with its defaults. Errors are over that of a Gaussian fit to the readings that were not spoilt."""
    forward = blur()
    sample = partial(bi.sample, rng=0, executor=1)
    sample(bi.Problem(forward, forward @ T + NOISE * np.cos(LAGS**2), noise=StudentT()))  # imports
    header("Outliers", "Model", "Error / informed", "95% band covers", "Least ESS", "Seconds", "Found", "False")
    for count in (0, 20):
        rows: dict[str, list[tuple[float, ...]]] = {"`Gaussian()`": [], "`StudentT()`": []}
        for truth, rng in cases(max(seeds // 4, 1)):
            is_spoilt = rng.permutation(400) < count
            jumps = is_spoilt * rng.choice([-1, 1], 400) * rng.uniform(10, 50, 400)
            data = forward @ truth + NOISE * (rng.standard_normal(400) + jumps)
            informed = error(bi.posterior(bi.Problem(forward, np.ma.masked_array(data, is_spoilt))).mean, truth)
            for own, noise in zip(rows.values(), (Gaussian(), StudentT()), strict=True):
                problem = bi.Problem(forward, data, noise=noise)
                idata, seconds = timed(sample, problem)
                x = idata["posterior"]["x"].to_numpy()
                size, covered = scores(truth, x.mean(axis=(0, 1)), *np.quantile(x, [0.025, 0.975], axis=(0, 1)))
                is_flagged = np.zeros(400, bool) if noise.is_gaussian else bi.assess.outliers(problem, idata) > 0.5
                flagged = (is_flagged & is_spoilt).sum(), (is_flagged & ~is_spoilt).sum()
                own.append((size / informed, covered, ess_and_rhat(x)[0].min(), seconds, *flagged))
        for model, own in rows.items():
            ratios, covered, ess, seconds, found, false = np.transpose(own)
            print(
                f"| {count} | {model} | {stats.gmean(ratios):.2f} | {covered.mean():.1%} | {np.median(ess):.0f} "
                f"| {np.median(seconds):.2f} | {found.mean():.1f} | {false.mean():.1f} |",
                flush=True,
            )


def abel(seeds: int) -> None:
    """PyAbel's profiles 1 to 7, projected analytically on 101 pixels, with noise of 1% of the largest reading.

    Each regularized method of PyAbel takes, for each data set, the strength that comes closest to the truth.
    """
    try:
        import abel as pyabel
    except ImportError:
        print("\nThe Abel table needs PyAbel: pip install pyabel")
        return
    options = {"direction": "inverse", "basis_dir": None}
    basex = partial(pyabel.basex.basex_transform, **options, verbose=False)
    daun = partial(pyabel.daun.daun_transform, **options, verbose=False, degree=1)
    strengths = np.geomspace(0.1, 1e6, 22)
    peers = {
        "PyAbel, three-point": [partial(pyabel.dasch.three_point_transform, **options)],
        "PyAbel, Hansen and Law": [partial(pyabel.hansenlaw.hansenlaw_transform, direction="inverse")],
        "PyAbel, BASEX at its best strength": [partial(basex, reg=strength) for strength in strengths],
        "PyAbel, Daun at its best strength": [partial(daun, reg=("diff", strength)) for strength in strengths],
    }
    pairs = [pyabel.tools.analytical.TransformPair(101, number) for number in range(1, 8)]
    pixels = np.linspace(0, 1, 101)
    truths = np.repeat([pair.func for pair in pairs], seeds, axis=0)
    clean = np.repeat([pair.abel for pair in pairs], seeds, axis=0)
    data = clean + 0.01 * clean.max(axis=1, keepdims=True) * np.random.default_rng(0).standard_normal(clean.shape)
    forward = bi.operators.Abel(pixels, bi.Grid(pixels, name="r"))
    ours, covered = np.transpose(
        [scores(x, *closed_form(bi.Problem(forward, y))) for x, y in zip(truths, data, strict=True)]
    )
    header("Method", "Error / bayesinv's", "95% band covers")
    print(f"| `operators.Abel`, every default | 1 | {covered.mean():.1%} |")
    for name, variants in peers.items():
        errors = [np.sqrt(np.mean((inverse(data, dr=0.01) - truths) ** 2, axis=1)) for inverse in variants]
        print(f"| {name} | {stats.gmean(np.min(errors, axis=0) / ours):.2f} | |")


def main() -> None:
    tables = {table.__name__: table for table in (correlated, scaling, outliers, abel)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables))
    parser.add_argument("--seeds", type=int, default=8)
    arguments = parser.parse_args()
    with limit_cores(1), warnings.catch_warnings(record=True) as caught:
        for name in arguments.tables:
            tables[name](arguments.seeds)
    for warning in caught:
        print(f"\nWarned: {warning.message}")


if __name__ == "__main__":
    main()
