"""How close `Problem(A, y)`, with every default, comes to the best that Tikhonov's method could do.

    python -m benchmarks.accuracy

The oracle is Tikhonov with the identity penalty and the `λ` that is best given the truth.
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


def oracle_error(matrix: np.ndarray, data: np.ndarray, truth: np.ndarray) -> float:
    u, s, vt = np.linalg.svd(matrix)
    lam = s[0] * np.logspace(-12, 1, 2000)[:, None]
    return np.linalg.norm(s * (u.T @ data) / (s**2 + lam**2) - vt @ truth, axis=1).min()


def experiment(matrix: np.ndarray, truth: np.ndarray, level: float, seed: int) -> dict[str, float]:
    exact, noise = matrix @ truth, np.random.default_rng(seed).standard_normal(len(matrix))
    problem = bi.Problem(matrix, exact + level * np.linalg.norm(exact) * noise / np.linalg.norm(noise))
    posterior, best = bi.posterior(problem), oracle_error(matrix, problem.data, truth)
    lo, hi = posterior.interval(0.95)
    with warnings.catch_warnings(action="ignore", category=bi.errors.BayesinvWarning):
        gcv = bi.regularize.tikhonov(problem, lam="gcv")
    return {
        "default": np.linalg.norm(posterior.mean - truth) / best,
        "gcv": np.linalg.norm(gcv.x - truth) / best,
        "covered": np.mean((lo <= truth) & (truth <= hi)),
    }


def row(label: str, ratios: pd.Series, covered: str) -> str:
    return (
        f"| {label} | {np.exp(np.log(ratios).mean()):.2f} | {ratios.median():.2f} | {(ratios > 10).mean():.1%} "
        f"| {covered} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=32)
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    runs = []
    for name, make in sorted(PROBLEMS.items()):
        case = make(arguments.cells, rng=0)
        for level in LEVELS:
            for seed in range(arguments.seeds):
                runs.append({"problem": name} | experiment(case.forward.to_dense(), case.truth, level, seed))
    table = pd.DataFrame(runs)
    print("| Error / oracle's | Geometric mean | Median | Runs over 10× | 95% band covers |\n|---|---|---|---|---|")
    print(row("**All: every default**", table["default"], f"{table['covered'].mean():.1%}"))
    print(row("All: Tikhonov by GCV", table["gcv"], "no band"))
    for name, own in table.groupby("problem"):
        print(row(f"{name}: every default", own["default"], f"{own['covered'].mean():.1%}"))


if __name__ == "__main__":
    main()
