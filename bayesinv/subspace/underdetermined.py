"""Few rows and no basis: `x = x̄ + Aᵀ(F + βI)⁻¹d`, with `F = AAᵀ` and `d = b - Ax̄` estimated from sampled columns.

This is section 2.3.1 of Polydorides, Wang and Bertsekas (2009), but for one misprint: a term of `F̂` uses one column
twice. With `F̂ = U S² Uᵀ`, the functions `Ψ = √n AᵀU S⁻¹` are orthogonal with unit mean square, and span all that the
data can see. Their coefficients `r` obey `d = √n U S r + noise`, an ordinary `Problem`; with independent `r` of
standard deviation `γ` its mean is the formula above, at `β = noise_std² / nγ²`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayesinv._core import memory
from bayesinv._core.arrays import EPS, Array
from bayesinv._core.linalg.roots import svd
from bayesinv.engines.gaussian.exact.posterior import Posterior
from bayesinv.errors import InputError
from bayesinv.noise.gaussian import Gaussian
from bayesinv.priors.base import GaussianPrior
from bayesinv.problem import Problem
from bayesinv.subspace.densities import Density, Even, Fitted, quantiles, to_index, trial_positions
from bayesinv.subspace.fit import DRAWS, Fit, Spread, noise_level
from bayesinv.subspace.regression import require_signal, scales_are_known
from bayesinv.subspace.sampling import TRIAL, Sampling
from bayesinv.subspace.system import EntrySystem, Vector, evaluate
from bayesinv.subspace.terms import errors_of_mean

# Entries in a batch, and the fewest batches: their spread is the measure of the simulation error.
_BATCH, _REPLICATES = 500_000, 20


class ColumnEstimator:
    """A plan for estimating `F` and `Ax̄` from whole columns."""

    def __init__(self, system: EntrySystem, guess: Vector | None, sampling: Sampling, samples: int) -> None:
        self.system, self.guess, self.sampling = system, guess, sampling
        m, n = system.shape
        if (sampling.sequences, sampling.columns) != ("shared", None) or sampling.indices == "markov":
            raise InputError(
                "With basis=None whole columns are drawn, in one sequence, so sequences=, columns= and "
                "indices='markov' have no meaning. Leave them out."
            )
        # Each replicate must have a column for each row, or it says little of the error in the others.
        if samples < (least := _REPLICATES * m * (m + m % 2)):
            raise InputError(
                f"{samples:,} samples are too few to estimate the {m} × {m} matrix AAᵀ and its error. "
                f"basis=None is for few rows: use a basis, or samples={least:_} or more."
            )
        self.columns = max(min(samples // _REPLICATES, _BATCH) // m // 2 * 2, m + m % 2)
        self.batch_cost, self.trial_cost = self.columns * m, 0
        lo, hi = np.zeros(1), np.full(1, float(n))
        self.density: Density = Even(np.column_stack([lo, hi]))
        if sampling.density != "uniform":
            trial = self.entries(trial_positions(lo, hi, sampling.trial or TRIAL, sampling.density)[0])
            self.density, self.trial_cost = Fitted(lo, hi, np.sum(trial**2, axis=1), sampling.density), trial.size

    def entries(self, j: Array) -> Array:
        """`Aᵀ[j]`."""
        return self.system.entries(np.arange(self.system.shape[0])[None, :], j[:, None])

    def require_memory(self, batches: int) -> None:
        m = self.system.shape[0]
        memory.require(32 * batches * m * m, f"{batches} estimates of AAᵀ for {m} rows", "Use a basis.")

    def batch(self, rng: np.random.Generator) -> Array:
        """A triangle `T` for which `TᵀT` estimates `[A; x̄ᵀ][A; x̄ᵀ]ᵀ`. Squaring would lose half the digits of `S`."""
        q = quantiles(rng, 1, self.columns, stratified=self.sampling.stratified, mirrored=True)[0]
        position, weight = self.density.invert(np.zeros(1, dtype=np.intp), q)
        j = to_index(position, self.system.shape[1], rng)
        guess = np.zeros(len(j)) if self.guess is None else evaluate(self.guess, "guess", j)
        sampled = np.column_stack([self.entries(j), guess]) * np.sqrt(weight / self.columns)[:, None]
        return np.asarray(np.linalg.qr(sampled, mode="r"))


@dataclass(frozen=True)
class RowSpace:
    """The posterior of the part of `x - x̄` that lies in the span of the rows of `A`."""

    estimator: ColumnEstimator
    prior: GaussianPrior
    noise_std: float | None

    def fit(self, batches: Sequence[Array], rng: np.random.Generator) -> Fit:
        system = self.estimator.system
        m, n = system.shape
        triangles = np.array(batches)
        pooled = np.linalg.qr(triangles.reshape(-1, m + 1), mode="r") / np.sqrt(len(batches))
        root = pooled[:, :m]
        require_signal(root, "entry")
        misfit = system.data(np.arange(m)) - root.T @ pooled[:, m]
        if not scales_are_known(self.prior, self.noise_std):
            require_signal(misfit, "rhs" if self.estimator.guess is None else "rhs - A @ guess")
        _, s, ut = svd(root)
        # A function of Ψ is a sum that cancels to s/s₁ of its terms. Those kept have at least three digits left.
        resolution = 1e3 * np.sqrt(m) * EPS
        seen = s > resolution * s[0]
        u, s = ut[seen].T, s[seen]

        floor = resolution * float(np.linalg.norm(misfit)) / np.sqrt(m)  # what the dropped functions leave in the data
        noise = Gaussian() if self.noise_std is None else Gaussian(std=np.hypot(self.noise_std, floor))
        problem = Problem(np.sqrt(n) * u * s, misfit, noise=noise, prior=self.prior)
        result = Posterior(problem)

        # To first order, an error δF in F̂ and δd in d̂ moves r by S⁻¹Uᵀ(δF U S⁻¹ r - δd / √n).
        scaled = triangles[..., :m] @ (u / s)
        replicates = np.einsum("kci,kc->ki", scaled, scaled @ result.mean + triangles[..., m] / np.sqrt(n))
        draws = result.draw(DRAWS, rng) + errors_of_mean(replicates, DRAWS, rng)
        k = len(batches)
        simulation = np.cov(replicates, rowvar=False) * (k - 1) / (k * (k - 3))  # the variance of Student's t
        spread = Spread(result.mean, result.covariance() + simulation, draws)
        rows = partial(_functions, self.estimator, np.sqrt(n) * u / s)
        sigma = noise_level(result) if self.noise_std is None else self.noise_std
        return Fit(rows, self.estimator.guess, result.mean, spread, root.T @ root, misfit, sigma)


def _functions(estimator: ColumnEstimator, mixing: Array, j: Array) -> Array:
    return np.asarray(estimator.entries(j) @ mixing)
