"""Preconditioned conjugate gradients for many right-hand sides at once, with error bounds and log-determinants.

Each row has its own coefficients and stops by its own test, so its result does not depend on its companions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from bayesinv._core.arrays import EPS, Array

MOST_STEPS = 20_000

# A probe starts with a squared residual of one along every eigenvector, so none can hide below this.
_PROBE_RESIDUAL = 0.01


class SingularError(np.linalg.LinAlgError):
    """The matrix has a direction in which it is zero, to rounding."""


class Preconditioner(Protocol):
    """A positive definite `M = F Fᵀ` that is close to the matrix and easy to invert."""

    log_det: float

    def solve(self, vectors: Array) -> Array:
        """`M⁻¹ v`."""

    def root(self, vectors: Array) -> Array:
        """`F v`."""


Product = Callable[[Array, Array], Array]
"""`H v` for rows `v`. The second argument holds their numbers in the batch, since `H` may differ between rows."""


def dots(a: Array, b: Array) -> Array:
    """The inner product of each pair of rows."""
    return np.asarray(np.vecdot(a, b))


@dataclass(frozen=True, eq=False)
class _Run:
    """`alphas` and `betas` have a row for each step; column `j` is filled down to `steps[j]`."""

    x: Array
    residual: Array
    sizes: Array
    steps: Array
    alphas: Array
    betas: Array


def _iterate(
    product: Product,
    preconditioner: Preconditioner,
    rhs: Array,
    size: Callable[[Array, Array, Array, Array], Array],
    most: int,
) -> _Run:
    """Iterate each row until `size(rows, r, rᵀM⁻¹r, φ)` is at most one, where `φ = rᵀM⁻¹r / pᵀMp`."""
    count = len(rhs)
    solution, residual, sizes = np.empty(rhs.shape), np.empty(rhs.shape), np.empty(count)
    rows, steps, alphas, betas = np.arange(count), np.zeros(count, dtype=int), [], []
    x, r = np.zeros(rhs.shape), np.array(rhs, order="C")
    p = np.array(preconditioner.solve(r), order="C")
    rz, phi, largest = dots(r, p), np.ones(count), 0.0
    for step in range(most + 1):
        sizes[rows] = size(rows, r, rz, phi)
        if (done := (sizes[rows] <= 1) | (step == most)).any():
            solution[rows[done]], residual[rows[done]], steps[rows[done]] = x[done], r[done], step
            rows = rows[~done]
            x, r, p, rz, phi = (a[~done] for a in (x, r, p, rz, phi))
            if not rows.size:
                break
        q = product(p, rows)
        alpha = dots(p, q) / rz
        largest = max(largest, float((alpha * phi).max()))
        if not (alpha * phi > 16 * EPS * largest).all():  # this is the Rayleigh quotient of p
            raise SingularError
        alpha = 1 / alpha
        x += alpha[:, None] * p
        r -= alpha[:, None] * q
        z = preconditioner.solve(r)
        beta = dots(r, z) / rz
        rz, phi = beta * rz, phi / (phi + beta)
        p *= beta[:, None]
        p += z
        alphas.append(np.bincount(rows, alpha, count))
        betas.append(np.bincount(rows, beta, count))
    return _Run(solution, residual, sizes, steps, np.reshape(alphas, (-1, count)), np.reshape(betas, (-1, count)))


@dataclass(frozen=True, eq=False)
class Solution:
    """Rows `x`, a bound on the error of each, and the steps that each took."""

    x: Array
    errors: Array
    steps: Array


def solve(
    product: Product, preconditioner: Preconditioner, rhs: Array, tolerance: Any, floor: Array | None = None
) -> Solution:
    """Solve `H x = rhs` until the error is at most `tolerance`, or rounding or `MOST_STEPS` prevents that.

    The error is the norm of the residual; or, given for each row a `floor` under the eigenvalues of `M⁻¹H`, Meurant
    and Tichý's bound on `sqrt(eᵀ H e)`. The drift between the true and the updated residual is added to it.
    """
    everyone, goal = np.arange(len(rhs)), np.broadcast_to(0.9 * tolerance, len(rhs)) ** 2

    def size(rows: Array, r: Array, rz: Array, phi: Array) -> Array:
        return np.asarray((dots(r, r) if floor is None else rz * phi / floor[rows]) / goal[rows])

    run = _iterate(product, preconditioner, rhs, size, MOST_STEPS)
    drift = rhs - product(run.x, everyone) - run.residual
    extra = size(everyone, drift, np.abs(dots(drift, preconditioner.solve(drift))), np.ones(len(rhs)))
    return Solution(run.x, np.sqrt(goal) * (np.sqrt(np.abs(run.sizes)) + np.sqrt(extra)), run.steps)


@dataclass(frozen=True, eq=False)
class Probes:
    """Unbiased estimates of `ln det H`, one from each probe, and a `floor` under the eigenvalues of `M⁻¹H`.

    `steps` is the most that a probe took. If that was too few to converge, it is a forecast, and `done` is false.
    """

    log_dets: Array
    floor: float
    steps: float
    done: bool


def probe(product: Product, preconditioner: Preconditioner, signs: Array, most: int | None = None) -> Probes:
    """Stochastic Lanczos quadrature: `ln det H = ln det M + E ξᵀ ln(F⁻¹ H F⁻ᵀ) ξ` for rows `ξ` of random signs."""
    most = MOST_STEPS if most is None else most
    run = _iterate(
        product, preconditioner, preconditioner.root(signs), lambda _, r, rz, phi: rz / _PROBE_RESIDUAL, most
    )
    logs, least = np.empty(len(signs)), np.inf
    for j, steps in enumerate(run.steps):
        alpha, beta = run.alphas[:steps, j], run.betas[: steps - 1, j]
        log, lowest = _quadrature(1 / alpha + np.r_[0, beta / alpha[:-1]], np.sqrt(beta) / alpha[:-1])
        logs[j], least = signs.shape[1] * log, min(least, lowest)
    steps, left = float(run.steps.max()), float(run.sizes.max())
    if left > 1:  # at the rate of the run's second half, but for a run that has hardly begun to converge
        gained = -np.log(run.betas[most // 2 :, np.argmax(run.sizes)]).sum()
        steps += most / 2 * np.log(left) / max(gained, 0.1)
    # Converged Ritz values approach the least eigenvalue from above; a half leaves room for the gap.
    return Probes(preconditioner.log_det + logs, least / 2, steps, left <= 1)


def _quadrature(diagonal: Array, beside: Array) -> tuple[float, float]:
    """The first entry of the logarithm of a tridiagonal matrix, and its least eigenvalue.

    The eigenvectors of a long run would take gigabytes. But `ln x = ∫ 1/(1 + t) - 1/(x + t) dt` over `t > 0`, the first
    entry of an inverse is a continued fraction, and the trapezoid rule in `ln t` is exact to rounding.
    """
    least, most = (
        eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(i, i))[0] for i in (0, len(diagonal) - 1)
    )
    if least <= 16 * EPS * most:
        raise SingularError
    t = np.exp(np.arange(np.log(least / most) - 32, 32, 0.5))
    pivots = diagonal[-1] / most + t
    for entry, link in zip(diagonal[-2::-1] / most, beside[::-1] / most, strict=True):
        pivots = entry + t - link**2 / pivots
    return float(np.log(most) + 0.5 * t @ (1 / (1 + t) - 1 / pivots)), float(least)
