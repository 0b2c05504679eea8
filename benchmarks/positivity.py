"""What `Positive()` gains and loses against the default prior and a smooth one: `python -m benchmarks.positivity`

Each gallery problem has 48 cells and 1% noise, whose level is not stated. Coverage is that of the 95% band, over the
cells where the truth exceeds 2% of its peak: no band of a truncated prior holds an exact zero.
"""

import warnings

import numpy as np

import bayesinv as bi

NAMES = ("gravity", "shaw", "baart", "foxgood", "phillips", "heat", "wing", "i_laplace")
PRIORS = {
    "Matern()": bi.priors.Matern(),
    "Positive()": bi.priors.Positive(),
    "Positive(Matern(length=0.2))": bi.priors.Positive(bi.priors.Matern(length=0.2)),
}
SEEDS = 5


def scores(name: str, seed: int) -> list[float]:
    made, found = getattr(bi.gallery, name)(48, noise=0.01, rng=seed), []
    truth, counted = made.truth, made.truth > 0.02 * made.truth.max()
    for prior in PRIORS.values():
        with warnings.catch_warnings(action="ignore", category=bi.errors.BayesinvWarning):  # the chains are short
            idata = bi.sample(bi.Problem(made.forward.to_dense(), made.data, prior=prior), 500, chains=1, rng=seed)
        x = np.asarray(idata.posterior["x"])[0]
        lo, hi = np.quantile(x, [0.025, 0.975], axis=0)
        found += [
            np.linalg.norm(x.mean(axis=0) - truth) / np.linalg.norm(truth),
            np.mean(((lo <= truth) & (truth <= hi))[counted]),
        ]
    return [1 - counted.mean(), *found]


def main() -> None:
    print(f"| Problem | Cells near zero | {' | '.join(f'`{name}`: error | covers' for name in PRIORS)} |")
    print("|---" * (2 + 2 * len(PRIORS)) + "|")
    for name in NAMES:
        means = np.mean([scores(name, seed) for seed in range(SEEDS)], axis=0)
        print(f"| {name} | {' | '.join(f'{value:.0%}' for value in means)} |", flush=True)


if __name__ == "__main__":
    main()
