"""NUTS at its default settings on hierarchical problems: divergences, R-hat, and effective draws for the work done.

python -m benchmarks.nuts [--chains 4] [CASE ...]
"""

import argparse
import time

import numpy as np
import pytensor.tensor as pt
from scipy import stats

import bayesinv as bi
from bayesinv._core.adapters.arviz import ess_and_rhat
from bayesinv.errors import collect_warnings

noise, priors = bi.noise, bi.priors


def blur(n):
    """The matrix, a smooth x, a stepped x, and noise."""
    t = (np.arange(n) + 0.5) / n
    matrix = np.exp(-((t[:, None] - t) ** 2) / (2 * 0.03**2)) / (n * 0.03 * np.sqrt(2 * np.pi))
    smooth = np.exp(-((t - 0.3) ** 2) / 0.005) + 0.6 * np.exp(-((t - 0.7) ** 2) / 0.02)
    return matrix, smooth, (t > 0.3) - 0.6 * (t > 0.6), 0.01 * np.random.default_rng(0).standard_normal(n)


def cases():
    A, x, _, errors = blur(128)
    gamma, jumps = stats.gamma(1, scale=1e4), bi.operators.Difference(128, boundary="zero")
    hierarchy = {"noise": noise.Gaussian(precision=gamma), "prior": priors.Penalty(jumps, precision=gamma)}
    yield "blur", "Blur-128, two Gamma precisions", bi.Problem(A, A @ x + errors, **hierarchy)
    yield "defaults", "Blur-128, all defaults", bi.Problem(A, A @ x + errors)
    A, x, steps, errors = blur(48)
    absorption = bi.operators.Symbolic(lambda x: pt.exp(-pt.dot(A, x)), 48)
    yield "nonlinear", "exp(-A x), all defaults", bi.Problem(absorption, np.exp(-A @ x) + errors)
    spoilt = A @ x + errors + (np.arange(48) % 11 == 0)
    yield "outliers", "Student-t noise", bi.Problem(A, spoilt, noise=noise.StudentT())
    counts = np.random.default_rng(0).poisson(50 * A @ x)
    yield "counts", "counts, `Positive()`", bi.Problem(50 * A, counts, noise=noise.Poisson(), prior=priors.Positive())
    yield "edges", "`TotalVariation()`", bi.Problem(A, A @ steps + errors, prior=priors.TotalVariation())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="CASE")
    parser.add_argument("--chains", type=int, default=4)
    arguments = parser.parse_args()
    print(
        "| Problem | Cells | Divergences | Largest R-hat | Least ESS | Gradients a draw | CPU s |\n" + "|---" * 7 + "|"
    )
    for name, label, problem in cases():
        if arguments.names and name not in arguments.names:
            continue
        start = time.process_time()
        with collect_warnings():
            idata = bi.sample(problem, chains=arguments.chains, method="nuts", rng=0)
        seconds, steps = time.process_time() - start, idata.sample_stats
        spread = np.linspace(0, problem.grid.size - 1, 16).astype(int)
        ess, rhat = ess_and_rhat(
            np.dstack(
                [idata.posterior["x"].values[..., spread], *(idata.posterior[k].values for k in problem.unknowns)]
            )
        )
        print(
            f"| {label} | {problem.grid.size} | {int(steps['diverging'].sum())} | {rhat.max():.3f} | {ess.min():.0f} "
            f"| {float(steps['n_steps'].mean()):.0f} | {seconds:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
