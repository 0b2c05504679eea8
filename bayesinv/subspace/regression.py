"""From `Ĝ` and `ĉ` to the posterior of the coefficients.

The model is `ĉ = Ĝr + e`, with `e ~ N(0, Σ(r) + σ²G)`: the simulation error, and the measurement noise as it reaches
`c`. Once whitened this is an ordinary `Problem`, whose closed form integrates out the prior's unknown scales. At fixed
scales its mean is equation 7 of Polydorides, Wang and Bertsekas (2009), and updating `Σ(r)` is their iteration 9.
Unlike theirs, it leaves out the equations in which `Ĝ` is only simulation error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import chdtri

from bayesinv._core.arrays import EPS, Array, rms
from bayesinv.domains.grid import Grid
from bayesinv.engines.gaussian.exact.posterior import Posterior
from bayesinv.errors import InputError, collect_warnings
from bayesinv.noise.gaussian import Gaussian
from bayesinv.priors.base import GaussianPrior
from bayesinv.problem import Problem
from bayesinv.subspace.diagnostics import coarse_basis, missed_diagonal, spike, undersampled
from bayesinv.subspace.equations import check_seen, informative, whitener
from bayesinv.subspace.estimator import Estimator
from bayesinv.subspace.fit import DRAWS, Fit, Spread, noise_level
from bayesinv.subspace.region import Region
from bayesinv.subspace.terms import Terms

_PASSES = 30
_FINEST = 1e-7
# Stand-ins for the error of Ĝ, from which its size in each direction is found.
_ERRORS = 8
# The iteration has settled when no coefficient, or its standard deviation, moves by more than this fraction of that.
_SETTLED = 0.1
# The data contradict the constraints when the nearest point that meets them is this far into the tail.
_IMPLAUSIBLE = 1e-4


@dataclass(frozen=True)
class Regression:
    """The posterior in a basis. `cells` is the grid that the prior sees: one cell for each coefficient."""

    estimator: Estimator
    prior: GaussianPrior
    cells: Grid
    noise_std: float | None
    region: Region | None
    iterate: bool

    def fit(self, batches: Sequence[Terms], rng: np.random.Generator) -> Fit:
        terms = Terms.pool(batches)
        gram, moment = terms.gram(), terms.moment()
        require_signal(gram, "entry")
        # Zeros in the sampled rows do not speak for the others.
        if (
            not scales_are_known(self.prior, self.noise_std)
            or len(np.unique(terms.rows)) < self.estimator.system.shape[0]
        ):
            require_signal(terms.data, "rhs")
        values, vectors = np.linalg.eigh(gram)
        half = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T  # A negative eigenvalue is simulation error.
        few_rows = self.estimator.system.shape[0] <= 10 * terms.size
        noise_std = self._noise_from_rows(terms) if self.noise_std is None and few_rows else self.noise_std

        prior, errors = self.prior.bind(self.cells), terms.gram_errors(_ERRORS, rng)
        flags, equations = {}, informative(gram, errors)
        if "prior_length" not in prior.scales:  # A field with a length is proper.
            check_seen(gram, errors, prior.root().null)
        r, std, sigma = np.array(prior.center), np.zeros(terms.size), noise_std or 0.0
        nominal = r
        for done in range(_PASSES if self.iterate else 2):
            nominal = r if done < 3 else (nominal + r) / 2  # Undamped, the iteration can swing between two points.
            rounding = terms.size * EPS * (np.linalg.norm(np.abs(gram) @ np.abs(r)) + np.linalg.norm(moment))
            # A prior's root has half the digits of its covariance, so r can be known no better than that.
            rest, white = sigma**2 * half.T @ half + _FINEST**2 * (r @ r) * gram @ gram, None
            for _ in range(2):  # The first whitener gives the leverages, which correct the second.
                covariance = terms.covariance(nominal, white) + rest
                white = whitener(equations.T @ covariance @ equations, float(rounding)) @ equations.T
            problem = Problem(white @ gram, white @ moment, noise=Gaussian(std=1), prior=self.prior, grid=self.cells)
            with collect_warnings() as notes:  # Only those of the last pass are of the result.
                result = Posterior(problem)
                before, r, std = (nominal, std), result.mean, result.std
            if noise_std is None:
                sigma = self._noise_from_residual(terms, r)
            if self.region is not None:
                root = _metric(result, half, np.trace(covariance) + rounding**2)
                r = self.region.nearest(r, root)
            if (np.abs(np.subtract(before, (r, std))) <= _SETTLED * std).all():
                break
        else:
            if self.iterate:
                flags["not converged"] = (
                    f"The regression had not settled after {_PASSES} passes, because the simulation error is large. "
                    "The band may be wrong. Extend the run."
                )
        if np.trace(covariance) > max(rounding**2, 2 * np.trace(rest)):  # mostly simulation error
            flags |= spike(terms, r) | undersampled(self.estimator, equations.shape[1])
        flags |= {"prior scales": " ".join(notes)} if notes else {}
        flags |= coarse_basis(self.estimator, terms, result.mean, std) | missed_diagonal(self.estimator, terms)

        if self.region is None:
            spread = Spread(r, result.covariance(), result.draw(DRAWS, rng))
        else:
            r, spread = _constrained(self.region, result, r, root, rng)
        rows = partial(self.estimator.basis.rows, n=self.estimator.system.shape[1])
        return Fit(rows, None, r, spread, gram, moment, sigma, flags)

    def _noise_from_residual(self, terms: Terms, r: Array) -> float:
        """The posterior root mean square of `σ`. A negative estimate of the residual means that none can be seen."""
        return float(np.sqrt(max(terms.squared_residual(r)[0], 0) / (self.estimator.system.shape[0] - terms.size - 2)))

    def _noise_from_rows(self, terms: Terms) -> float:
        """The same where the rows are so few that the fit can absorb the noise, and only the prior tells them apart."""
        matrix, data = terms.by_row()
        if not len(data):
            raise InputError("No row was sampled often enough to estimate the noise. Give noise_std, or more samples.")
        return noise_level(Posterior(Problem(matrix, data, prior=self.prior, grid=self.cells)))


def scales_are_known(prior: GaussianPrior, noise_std: float | None) -> bool:
    """Whether data that are all zero still have a posterior."""
    return bool(noise_std) and isinstance(prior.scales["prior_std"], float)


def require_signal(values: Array, name: str) -> None:
    if not rms(values):
        raise InputError(
            f"{name} was zero at every sampled index, which leaves nothing to estimate. Sampling cannot find the "
            "entries of a sparse matrix or vector: state a sparse system as a Problem."
        )


def _metric(result: Posterior, half: Array, total_variance: float) -> Array:
    """`K` with `(K Kᵀ)⁻¹ = G/τ + Γ⁻¹`, where white noise of variance `τ` would give `ĉ` that total variance.

    The nearest point in this metric minimizes `rᵀGr - 2cᵀr`, regularized, under the constraints: the paper's quadratic
    program. The regression's own metric would weight the rows by their simulation error, and so solve another problem.
    """
    prior, scales = result.problem.prior.gaussian, {**result.problem.known, **result.scales}
    assert prior is not None
    root = prior.root(scales.get("prior_length"))
    modes = np.hstack([scales["prior_std"] * root.matrix, root.null])
    stacked = [half @ modes * np.sqrt(np.sum(half**2) / total_variance), np.eye(root.matrix.shape[1], modes.shape[1])]
    return np.asarray(solve_triangular(np.linalg.qr(np.vstack(stacked), mode="r"), modes.T, trans="T").T)


def _constrained(
    region: Region, result: Posterior, program: Array, metric: Array, rng: np.random.Generator
) -> tuple[Array, Spread]:
    """The solution and its spread, given the solution of the quadratic `program`, found in that `metric`.

    Constraints that the data allow are prior knowledge, and truncate the posterior. Against constraints that the data
    contradict, the truncated posterior would gather at a point set by the simulation error, not at the least-squares
    solution. The spread is then that of the program, solved again for each draw.
    """
    mean = result.mean
    size, limit = float(np.linalg.norm(mean)), chdtri(len(mean), _IMPLAUSIBLE)
    if not region.is_met(program, size):
        raise InputError(
            "The constraints cannot be met by any solution that the prior allows, or only by one that is lost "
            "to rounding. Use a rougher prior, such as priors.Gaussian(), or loosen the constraints."
        )
    white = whitener(result.covariance(), 0)
    root = white.T / np.sum(white**2, axis=1)
    mode = region.nearest(mean, root)
    least, own = (np.sum((white @ (point - mean)) ** 2) for point in (mode, program))
    if region.is_met(mode, size) and min(least, own - least) <= limit:
        r = mode if least <= limit else program
        if (draws := region.truncated(mean, root, r, DRAWS, rng)) is not None:
            return r, Spread.of(draws, "truncated")
    return program, Spread.of(region.projected(result.draw(DRAWS // 4, rng), metric, program, rng), "projected")
