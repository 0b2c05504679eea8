"""A Gaussian approximation of a posterior under linear inequalities, by expectation propagation.

It only chooses the coordinates of a sampler, and has no part in the density that is sampled.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from bayesinv._core.arrays import EPS, Array, dense
from bayesinv.priors.constraints import Constraints

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
DAMPING = 0.5


class Coordinates:
    """Dense coordinates `z` of a prior: `x = origin + basis @ z` meets its equalities.

    Its inequalities are `lower ≤ rows @ z ≤ upper`, with a row for each cell first. `penalty` is the `[P p]` of its
    coefficients `P z - p`, whose spread is `prior_std`. For a Gaussian prior they are the first `rank` entries of `z`,
    and the rest are improper. For a prior that is neither Gaussian nor sparse, they are `x` less its centre.
    """

    def __init__(self, prior: Any) -> None:
        base, n = prior.underlying, prior.grid.size
        self.constraints = prior.constraints or Constraints.none(n)
        self.origin = np.array(base.center)
        if base.gaussian is not None:
            self.root = prior.root
            self.basis, self.rank = np.hstack([self.root.matrix, self.root.null]), self.root.basis.shape[-1]
            self.penalty = np.eye(self.rank, self.basis.shape[1] + 1)
        else:
            rows, levels = self.constraints.equalities
            shift = (levels - rows @ self.origin) @ rows
            self.origin += shift
            self.basis = linalg.null_space(rows) if len(rows) else np.eye(n)
            matrix, self.rank = (np.eye(n), n) if base.scale_mixture is None else (base.penalty, base.rank)
            self.penalty = dense(matrix @ np.column_stack([self.basis, -shift]))
        matrix, low, high = self.constraints.ranges
        self.rows, self.offsets = matrix @ self.basis, matrix @ self.origin
        self.lower, self.upper = low - self.offsets, high - self.offsets


class Approximation(NamedTuple):
    """`z = mean + root @ u` with `u` standard normal. `is_singular` if some direction is left free, to rounding."""

    mean: Array
    root: Array
    log_evidence: float
    is_singular: bool


class Sites:
    """For each inequality on `t = row @ z`, the factor `exp(natural · t - precision · t² / 2)` that stands for it."""

    def __init__(self, coordinates: Coordinates) -> None:
        rows, lower, upper = coordinates.rows, coordinates.lower, coordinates.upper
        self.used = rows.any(axis=1) & (np.isfinite(lower) | np.isfinite(upper))
        self.rows, self.lower, self.upper = rows[self.used], lower[self.used], upper[self.used]
        self.precision, self.natural = np.zeros((2, len(self.rows)))

    def solve(self, terms: list[Array]) -> Approximation:
        """The product of the sites and `exp(-½ ‖J z - r‖²)` for each term `[J r]`."""
        size, weights = self.rows.shape[1], np.sqrt(self.precision)
        sites = np.column_stack([self.rows * weights[:, None], self.natural / np.where(weights > 0, weights, 1)])
        stack = np.vstack([*terms, sites[weights > 0]])
        stack = np.pad(stack, [(0, max(size + 1 - len(stack), 0)), (0, 0)])
        triangle = linalg.qr(stack, mode="r", overwrite_a=True, check_finite=False)[0][: size + 1]
        pivots = np.abs(triangle.diagonal()[:size])
        root = linalg.lapack.dtrtri(triangle[:size, :size])[0]
        with np.errstate(divide="ignore"):
            log_evidence = -0.5 * triangle[size, size] ** 2 - np.log(pivots).sum()
        is_singular = not (pivots > 1e-14 * np.linalg.norm(triangle[:, :size], axis=0)).all()
        return Approximation(root @ triangle[:size, size], root, float(log_evidence), is_singular)

    def marginals(self, found: Approximation) -> tuple[Array, Array]:
        """The mean and the variance of each row."""
        return self.rows @ found.mean, ((self.rows @ found.root) ** 2).sum(axis=1)

    def update(self, mean: Array, variance: Array) -> None:
        """One damped, parallel round: take each site out, put the inequality in, and match the two moments."""
        cavity = variance / np.maximum(1 - self.precision * variance, 1e-12)
        middle, std = mean + cavity * (self.precision * mean - self.natural), np.sqrt(cavity)
        shift, shrink = _moments((self.lower - middle) / std, (self.upper - middle) / std)
        precision = np.maximum(1 / shrink - 1, 0) / cavity
        natural = precision * (middle + std * shift) + shift / std
        self.precision = self.precision + DAMPING * (precision - self.precision)
        self.natural = self.natural + DAMPING * (natural - self.natural)


def _moments(a: Array, b: Array) -> tuple[Array, Array]:
    """The mean and variance of a standard normal truncated to `(a, b)`. The formulas would cancel in a tail."""
    peak = np.clip(0, a, b)
    reach = 36 / (np.sqrt(peak**2 + 36) + np.abs(peak))  # where the density has fallen by e¹⁸
    first, last = np.maximum(a - peak, -reach), np.minimum(b - peak, reach)
    t = first[:, None] + np.outer(last - first, (_NODES + 1) / 2)
    weights = _WEIGHTS * np.exp(-t * (peak[:, None] + t / 2))
    weights /= weights.sum(axis=1, keepdims=True)
    mean = (weights * t).sum(axis=1)
    return peak + mean, np.maximum((weights * (t - mean[:, None]) ** 2).sum(axis=1), EPS**2)
