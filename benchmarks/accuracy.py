"""How close `Problem(A, y)`, with every default, comes to the best that Tikhonov's method could do.

    python -m benchmarks.accuracy [--quick]

The oracle is Tikhonov's method with the order of the differences (0, 1 or 2) and the `λ` that are best given the truth.
Its error counts as at least 1% of the truth, since a straight line costs the second differences nothing.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd

import bayesinv as bi

PROBLEMS = {
    name: getattr(bi.gallery, name)
    for name in ("baart", "foxgood", "gravity", "heat", "i_laplace", "phillips", "shaw", "spikes", "wing")
} | {f"deriv2_{k}": partial(bi.gallery.deriv2, solution=k) for k in (1, 2, 3)}
LEVELS = (0.001, 0.01, 0.05)
LOSSES = ("foxgood", "i_laplace")


def oracle_errors(matrix: np.ndarray, data: np.ndarray, truth: np.ndarray) -> list[float]:
    """The least error for each order."""
    lams = np.linalg.norm(matrix, 2) * np.logspace(-7, 3, 101)
    errors = []
    for order in range(3):
        L = np.diff(np.eye(len(truth)), order, axis=0)
        q, r = np.linalg.qr(np.array([np.vstack([matrix, lam * L]) for lam in lams]))
        solutions = np.linalg.solve(r, (data @ q[:, : len(data)])[..., None])[..., 0]
        errors.append(np.linalg.norm(solutions - truth, axis=1).min())
    return errors


def experiment(matrix: np.ndarray, truth: np.ndarray, level: float, seed: int) -> dict[str, float]:
    exact, noise = matrix @ truth, np.random.default_rng(seed).standard_normal(len(matrix))
    problem = bi.Problem(matrix, exact + level * np.linalg.norm(exact) * noise / np.linalg.norm(noise))
    errors = oracle_errors(matrix, problem.data, truth)
    best = max(min(errors), 0.01 * np.linalg.norm(truth))
    posterior = bi.posterior(problem)
    lo, hi = posterior.interval(0.95)
    estimates = bi.compare(problem, idata=posterior).estimates
    with warnings.catch_warnings(action="ignore", category=bi.errors.BayesinvWarning):
        gcv = bi.regularize.tikhonov(problem, lam="gcv")
    return {
        "default": np.linalg.norm(posterior.mean - truth) / best,
        "skilled": np.linalg.norm(estimates["tikhonov (evidence)"].x - truth) / best,
        "identity": errors[0] / best,
        "gcv": np.linalg.norm(gcv.x - truth) / best,
        "covered": np.mean((lo <= truth) & (truth <= hi)),
    }


def row(label: str, runs: pd.DataFrame, column: str = "default") -> str:
    ratios = runs[column]
    covered = f"{runs['covered'].mean():.1%}" if column == "default" else "no band"
    return (
        f"| {label} | {np.exp(np.log(ratios).mean()):.2f} | {ratios.median():.2f} | {(ratios > 10).mean():.1%} "
        f"| {covered} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=32)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--quick", action="store_const", const=2, dest="seeds", help="two seeds")
    arguments = parser.parse_args()
    cases = {name: make(arguments.cells, rng=0) for name, make in sorted(PROBLEMS.items())}
    table = pd.DataFrame(
        {"problem": name} | experiment(case.forward.to_dense(), case.truth, level, seed)
        for name, case in cases.items()
        for level in LEVELS
        for seed in range(arguments.seeds)
    )
    print("| Error / oracle's | Geometric mean | Median | Runs over 10× | 95% band covers |\n|---|---|---|---|---|")
    print(row("**All: every default**", table))
    print(row("All: Tikhonov, order and `λ` by evidence", table, "skilled"))
    print(row("All: Tikhonov, identity, `λ` chosen on the truth", table, "identity"))
    print(row("All: Tikhonov, identity, `λ` by GCV", table, "gcv"))
    for name, own in table.groupby("problem"):
        print(row(f"{name}: every default", own))
    # Whether a loss belongs to the kernel, or to the one truth that goes with it.
    for name in LOSSES:
        matrix = cases[name].forward.to_dense()
        runs = [
            experiment(matrix, case.truth, level, seed)
            for seed, (other, case) in enumerate(cases.items())
            for level in LEVELS
            if other != name
        ]
        print(row(f"{name}'s kernel, the other eleven truths", pd.DataFrame(runs)))


if __name__ == "__main__":
    main()
