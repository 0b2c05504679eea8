"""The problems of `convex.minimize`, to a few digits, by the alternating direction method of multipliers.

On a large problem this is far quicker than an interior-point method, and it can start from the solution for a nearby
penalty. The step sizes balance the relative residuals (Wohlberg, 2017), so nothing depends on the units.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from bayesinv._core.arrays import EPS, Array, dense
from bayesinv._core.linalg.convex import Minimum

TOLERANCE = 1e-3
"""Of a step and of the gap between the split variables, relative to the spread of `x` about its mean."""

_MAX_STEPS = 1000
_RELAXATION = 1.6


class _Split:
    """A variable `z = K x` with a proximal map of its own. `dual` is its multiplier over the step size `rho`."""

    def __init__(self, K: Any, prox: Callable[[Array, float], Array], x: Array, rho: float) -> None:
        self.K = sparse.csr_array(K)
        self.gram = sparse.csr_array(self.K.T @ self.K)
        self.prox = prox
        self.rho = rho
        self.z = prox(self.K @ x, rho)
        self.dual = np.zeros(len(self.z))
        self.gap = self.imbalance = 1.0

    def update(self, x: Array) -> None:
        image = self.K @ x
        before = self.z
        self.dual = self.dual + _RELAXATION * image + (1 - _RELAXATION) * before
        self.z = self.prox(self.dual, self.rho)
        self.dual -= self.z
        self.gap = _norm(image - self.z)
        moved = _norm(self.z - before) * max(_norm(image), _norm(self.z))
        self.imbalance = self.gap * _norm(self.dual) / moved if moved and self.dual.any() else 1.0

    def rebalance(self) -> bool:
        """Change the step size if the two residuals are far apart."""
        if 0.2 < self.imbalance < 5:
            return False
        factor = float(np.clip(np.sqrt(self.imbalance), 0.2, 5))
        self.rho *= factor
        self.dual /= factor
        return True


def _norm(vector: Array) -> float:
    return float(np.linalg.norm(vector))


def _shrink(parts: int, v: Array, rho: float) -> Array:
    """The proximal map of a sum of norms."""
    groups = v.reshape(parts, -1)
    sizes = rho * np.sqrt((groups**2).sum(axis=0))
    return np.asarray(groups * (1 - 1 / np.maximum(sizes, 1))).reshape(-1)


def _linear_solver(A: Any, gram: Array | None, extra: Any, is_final: bool) -> Callable[[Array, Array], Array]:
    """Solves `(AᵀA + extra) x = rhs` from a guess. Without `gram` it only improves on the guess."""
    if gram is not None:
        matrix = gram + dense(extra)
        matrix[np.diag_indices_from(matrix)] *= 1 + len(matrix) * EPS  # damping at the level of rounding
        factor = linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)
        return lambda rhs, _: np.asarray(linalg.cho_solve(factor, rhs, check_finite=False))
    transpose = A.T
    system = LinearOperator(extra.shape, lambda v: transpose @ (A @ v) + extra @ v, dtype=float)
    options = {"rtol": 0.01, "maxiter": 200} if is_final else {"rtol": 0.3, "maxiter": 30}
    return lambda rhs, x: np.asarray(x + cg(system, rhs - system @ x, **options)[0])


def minimize(
    A: Any,
    b: Array,
    start: Array,
    *,
    R: Any = None,
    L: Any = None,
    parts: int = 1,
    lower: Any = -np.inf,
    upper: Any = np.inf,
    limits: tuple[Any, Array, Array] | None = None,
) -> Minimum:
    """Minimize `½‖Ax - b‖² + ½‖Rx‖² + Σ_g ‖(Lx)_g‖` with `lower ≤ x ≤ upper` and `low ≤ Gx ≤ high`.

    `limits` is `(G, low, high)` with rows of unit length, and the rest is as in `convex.minimize`. The result's `gap`
    is the last relative step or violation. The bounds hold exactly, and the `limits` to within that.
    """
    n, x = A.shape[1], start
    gram = A.T @ A if isinstance(A, np.ndarray) else None
    penalty = sparse.csr_array((n, n)) if R is None else sparse.csr_array(R.T @ R)
    target = A.T @ b
    splits = []
    if L is not None:
        splits.append(_Split(L, partial(_shrink, parts), x, 1 / (np.abs(L @ x).mean() or _norm(b) ** 2 / n)))
    probe = np.random.default_rng(0).choice([-1.0, 1.0], n)  # it sets only the first step size
    curvature = _norm(A @ probe) ** 2 / n
    if np.isfinite(lower).any() or np.isfinite(upper).any():
        splits.append(_Split(sparse.eye_array(n), lambda v, _: v.clip(lower, upper), x, curvature))
    if limits is not None:
        G, low, high = limits
        splits.append(_Split(G, lambda v, _: v.clip(low, high), x, curvature))
    widths = [np.sqrt(split.gram.diagonal().max()) for split in splits]
    solve, error = None, np.inf
    for step in range(1, _MAX_STEPS):
        solve = solve or _linear_solver(A, gram, sum((s.rho * s.gram for s in splits), penalty), not splits)
        before = x
        x = solve(target + sum(s.rho * (s.K.T @ (s.z - s.dual)) for s in splits), x)
        for split in splits:
            split.update(x)
        gaps = [split.gap / width for split, width in zip(splits, widths, strict=True)]
        error = max([_norm(x - before), *gaps]) / (max(_norm(x - x.mean()), 0.01 * _norm(x)) or 1.0)
        if error <= (TOLERANCE if gram is None else TOLERANCE / 3) and step > 5 * len(splits):
            return Minimum(x.clip(lower, upper), True, error)
        if step % 5 == 0 and step < 200 and sum(split.rebalance() for split in splits):
            solve = None
    return Minimum(x.clip(lower, upper), False, error)
