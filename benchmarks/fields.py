"""Kriging and a gravity survey, with every default, beside plain NumPy, scikit-learn and SimPEG.

`python -m benchmarks.fields` takes about three minutes, and `--quick` a few seconds. Name cases to run only those.
Times are processor seconds, from the arrays to the mean and std. Memory is the peak that NumPy allocates meanwhile.
`--sklearn` and `--simpeg PYTHON` add those peers.
"""

import argparse
import subprocess
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

import bayesinv as bi
from bayesinv._core.arrays import Array

Answer = tuple[Array, Array]


def kriging(readings: int = 2000, side: int = 200) -> bi.Problem:
    """Noisy readings of a smooth surface, at random places of the unit square."""

    def surface(places: Array) -> Array:
        a, b = np.moveaxis(places, -1, 0)
        return np.asarray(np.sin(7 * a) * np.cos(5 * b) + np.sin(15 * a * b) / 2)

    rng = np.random.default_rng(0)
    grid = bi.Grid.uniform(0, 1, side, "north") * bi.Grid.uniform(0, 1, side, "east")
    places = rng.random((readings, 2))
    data = surface(places) + rng.normal(0, 0.1, readings)
    return bi.Problem(bi.operators.Interpolation(places, grid), data, truth=surface(grid.points))


def survey(side: int = 20) -> bi.Problem:
    """A cube of 0.5 g/cm³ under a hill, with a station 30 m above each column of cells, and noise of 1% of the peak."""
    plan = bi.Grid.uniform(0, 1000, side, "north") * bi.Grid.uniform(0, 1000, side, "east")
    depths = bi.Grid.uniform(0, 500, side // 2, "depth")
    ground = 100 * (1 - np.exp(-(((plan.points - 400) / 300) ** 2).sum(axis=-1)))
    rock = (depths * plan).where(depths.points[:, None, None] > ground)
    stations = np.column_stack([ground.reshape(-1) - 30, plan.locations])
    A = 6.674e-3 * rock.weights * np.subtract.outer(rock.points[:, 0], stations[:, 0]).T
    A /= cdist(stations, rock.points) ** 3
    truth = 0.5 * (np.abs(rock.points - [200, 500, 500]).max(axis=1) < 100)
    noise = float((A @ truth).max()) / 100
    data = A @ truth + np.random.default_rng(0).normal(0, noise, len(A))
    return bi.Problem(A, data, grid=rock, noise=bi.noise.Gaussian(std=noise), truth=truth)


def ours(problem: bi.Problem) -> Answer:
    found = bi.posterior(problem, progress=False)
    return found.mean.reshape(-1), found.std.reshape(-1)


def _kernel(a: Array, b: Array, length: float) -> Array:
    z = cdist(a, b) * (5**0.5 / length)
    return np.asarray((1 + z * (1 + z / 3)) * np.exp(-z))


def _conditioned(root: Array, data: Array, cross: Array, variance: float) -> Array:
    white = linalg.solve_triangular(root, cross, lower=True)
    mean = linalg.solve_triangular(root, data, lower=True) @ white
    return np.array([mean, np.sqrt(variance - np.einsum("ij,ij->j", white, white))])


def numpy_kriging(problem: bi.Problem) -> Answer:
    """The length and both scales by maximum likelihood, with a Cholesky factor at each step."""
    places, y = np.asarray(problem.at), problem.data

    def fit(logs: Array) -> tuple[float, Array, float]:
        root = linalg.cholesky(_kernel(places, places, np.exp(logs[0])) + np.exp(logs[1]) * np.eye(len(y)), lower=True)
        variance = float(np.mean(linalg.solve_triangular(root, y, lower=True) ** 2))
        return len(y) * np.log(variance) / 2 + np.log(root.diagonal()).sum(), root, variance

    logs = optimize.minimize(lambda z: fit(z)[0], np.log([0.3, 0.03]), method="COBYLA", options={"tol": 0.05}).x
    (_, root, variance), blocks = fit(logs), np.array_split(problem.grid.locations, 20)
    mean, std = np.hstack([_conditioned(root, y, _kernel(places, cells, np.exp(logs[0])), 1) for cells in blocks])
    return mean, variance**0.5 * std


def sklearn_kriging(problem: bi.Problem) -> Answer:
    """The same model, started from the same values."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    kernel = kernels.ConstantKernel() * kernels.Matern(0.3, nu=2.5) + kernels.WhiteKernel(0.03)
    fitted = GaussianProcessRegressor(kernel).fit(problem.at, problem.data)
    blocks = np.array_split(problem.grid.locations, 20)
    mean, std = np.hstack([fitted.predict(cells, return_std=True) for cells in blocks])
    return mean, np.sqrt(std**2 - fitted.kernel_.k2.noise_level)


def numpy_survey(problem: bi.Problem) -> Answer:
    """One stated std and length, with the covariance in blocks."""
    A, cells = problem.forward.to_dense(), problem.grid.locations
    cross = np.hstack([A @ _kernel(cells, block, 150) for block in np.array_split(cells, 1 + len(cells) // 1000)]) / 100
    root = linalg.cholesky(cross @ A.T + problem.known["noise_std"] ** 2 * np.eye(len(A)), lower=True)
    mean, std = _conditioned(root, problem.data, cross, 0.01)
    return mean, std


def simpeg_survey(problem: bi.Problem, python: str) -> str:
    """The last four columns for SimPEG's smooth inversion, which runs in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        file, grid = Path(folder) / "survey.npz", problem.grid
        arrays = {"A": problem.forward.to_dense(), "data": problem.data, "noise": problem.known["noise_std"]}
        np.savez(file, **arrays, truth=problem.truth, active=grid.active, steps=grid.whole.extents / grid.whole.shape)
        script = Path(__file__).with_name("simpeg_survey.py")
        ran = subprocess.run([python, "-P", script, file], capture_output=True, text=True, check=False)
    if ran.returncode:
        raise SystemExit(f"SimPEG did not run:\n{ran.stderr}")
    return ran.stdout.splitlines()[-1]


def measured(problem: bi.Problem, solve: Callable[[bi.Problem], Answer]) -> str:
    """The last four columns."""
    tracemalloc.start()
    began = time.process_time()
    mean, std = solve(problem)
    seconds, peak = time.process_time() - began, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    errors = mean - np.ravel(problem.truth)
    covers = np.mean(np.abs(errors) < 1.96 * std)
    return f"{seconds:.1f} | {peak / 1e9:.2f} | {np.sqrt(np.mean(errors**2)):.4f} | {covers:.1%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["kriging", "survey20", "survey40"])
    parser.add_argument("--quick", action="store_true", help="small cases")
    parser.add_argument("--sklearn", action="store_true", help="also run scikit-learn")
    parser.add_argument("--simpeg", metavar="PYTHON", help="also run SimPEG, with the Python that has it")
    arguments = parser.parse_args()
    ours(kriging(100, 70))  # so that no time includes an import
    print("| Readings × cells | Method | Time (s) | Memory (GB) | RMS error | 95% band covers |\n" + "|---" * 6 + "|")
    for case in ["kriging", "survey12"] if arguments.quick else arguments.cases:
        rows = {"bayesinv, every default": partial(measured, solve=ours)}
        if case == "kriging":
            problem = kriging(300, 70) if arguments.quick else kriging()
            rows["NumPy, maximum likelihood"] = partial(measured, solve=numpy_kriging)
            if arguments.sklearn:
                rows["scikit-learn"] = partial(measured, solve=sklearn_kriging)
        else:
            problem = survey(int(case.removeprefix("survey")))
            rows["NumPy, one stated std and length"] = partial(measured, solve=numpy_survey)
            if arguments.simpeg:
                rows["SimPEG"] = partial(simpeg_survey, python=arguments.simpeg)
        title = f"{case.rstrip('0123456789')}, {len(problem.data):,} × {problem.grid.size:,}"
        for name, columns in rows.items():
            print(f"| {title} | {name} | {columns(problem)} |", flush=True)


if __name__ == "__main__":
    main()
