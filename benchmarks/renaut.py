"""Tables 1 to 4 of Renaut, Horst, Wang, Cochran and Hansen: gravity at 3,000 points, with λ from n of them.

`python -m benchmarks.renaut [--draws N] [--posteriors N]` takes about four minutes. Each cell is the mean relative
error over the draws, with the paper's mean over its 25 draws in brackets. The paper's rules hold the coarsest
level's variance fixed, which is the true variance times n/50. The last columns and rows use the true variance.
"""

import argparse
from dataclasses import replace

import numpy as np

import bayesinv as bi
from bayesinv.regularize import UPRE, Chi2, Discrepancy
from bayesinv.regularize.downsampling import Levels
from bayesinv.regularize.system import LeastSquares

N = 3000
SIZES = (100, 200, 500, 1000, 1500, 3000)
RULES = {"ADP": Chi2, "MDP": Discrepancy, "UPRE": UPRE}
# By depth and noise: a row for each rule, and a column for each size.
PRINTED = {
    (0.25, 0.001): [
        [0.0992, 0.0606, 0.0354, 0.0242, 0.0196, 0.0141],
        [0.0104, 0.0129, 0.0169, 0.0208, 0.0234, 0.0289],
        [0.0156, 0.0109, 0.0097, 0.0108, 0.0119, 0.0142],
    ],
    (0.25, 0.1): [
        [0.0981, 0.0608, 0.0511, 0.0606, 0.0705, 0.0949],
        [0.0512, 0.0642, 0.0978, 0.1376, 0.1689, 0.2429],
        [0.1040, 0.0714, 0.0522, 0.0525, 0.0579, 0.0742],
    ],
    (0.5, 0.001): [
        [0.1046, 0.0628, 0.0351, 0.0237, 0.0194, 0.0148],
        [0.0147, 0.0199, 0.0282, 0.0352, 0.0395, 0.0487],
        [0.0234, 0.0145, 0.0131, 0.0154, 0.0176, 0.0226],
    ],
    (0.5, 0.1): [
        [0.0974, 0.0843, 0.1077, 0.1397, 0.1591, 0.1932],
        [0.1212, 0.1623, 0.2142, 0.2555, 0.2809, 0.3295],
        [0.1056, 0.0845, 0.0965, 0.1222, 0.1399, 0.1723],
    ],
}


def errors(estimates: list[np.ndarray], truth: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.array(estimates) - truth, axis=1) / np.linalg.norm(truth)


def table(depth: float, noise: float, draws: int, posteriors: int) -> list[float]:
    """Print one table, and return each of our means over the paper's, from n = 500 up."""
    clean = bi.gallery.gravity(N, 0, depth=depth)
    std = noise * clean.data.max()
    data = clean.data + std * np.random.default_rng(0).standard_normal((draws, N))
    problem = clean.replace(noise=bi.noise.Gaussian(std=std))
    systems, ratios = [replace(LeastSquares.of(problem), data=y) for y in data], []
    print(f"\n**Depth {depth}, {noise:.1%} noise**\n")
    print(f"| n | {' | '.join(RULES)} | Default: mean, worst | UPRE at safety 1: mean |\n|---|---|---|---|---|---|")
    for n, printed in zip(SIZES, np.transpose(PRINTED[depth, noise]), strict=True):
        levels = Levels(systems[0], N // n, 1e-15)  # as regularize.downsampled, with one factorization for all draws
        rules = [*(rule(safety=np.sqrt(n / 50)) for rule in RULES.values()), None, UPRE()]
        *paper, safe, plain = (errors([levels.solve(s, rule)[0] for s in systems], clean.truth) for rule in rules)
        cells = [f"{ours.mean():.4f} ({theirs:.4f})" for ours, theirs in zip(paper, printed, strict=True)]
        print(f"| {n} | {' | '.join(cells)} | {safe.mean():.4f}, {safe.max():.3f} | {plain.mean():.3g} |", flush=True)
        ratios += list(np.mean(paper, axis=1) / printed) if n >= 500 else []
    if posteriors:
        means = errors([bi.posterior(problem.replace(data=y)).mean for y in data[:posteriors]], clean.truth)
        print(f"| posterior mean | | | | {means.mean():.4f}, {means.max():.3f} | |")
    return ratios


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--posteriors", type=int, default=25, help="how many of the draws the posterior is given")
    arguments = parser.parse_args()
    ratios = np.concatenate([table(*case, arguments.draws, arguments.posteriors) for case in PRINTED])
    within = np.sum(np.abs(ratios - 1) <= 0.2)
    print(f"\nFor n ≥ 500, ours over the paper's is {ratios.min():.2f} to {ratios.max():.2f}: ", end="")
    print(f"{within} of {len(ratios)} means are within 20%.")


if __name__ == "__main__":
    main()
