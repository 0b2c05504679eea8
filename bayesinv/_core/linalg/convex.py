"""Least squares with bounds, linear inequalities, sums of norms (L1, total variation) or entropy.

Small problems with bounds alone go to SciPy's active-set solvers. SciPy has nothing for the rest that is accurate on
an ill-conditioned operator, so they go to Mehrotra's primal-dual interior-point method, whose count of steps (10 to
40) hardly depends on the conditioning and whose duality gap says how far the answer is from the minimum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, optimize, sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from bayesinv._core.arrays import EPS, Array, dense
from bayesinv._core.linalg.cones import Inequalities, Norms

SMALL_SIZE = 150  # unknowns up to which sparse matrices cost more in overhead than they save
ACTIVE_SET_SIZE = 300  # unknowns up to which an active-set method is the faster
DENSE_SIZE = 1500  # unknowns up to which Newton's equations are solved by Cholesky, not by conjugate gradients


@dataclass(frozen=True)
class Minimum:
    """A minimizer. `gap` estimates how far the objective is above its minimum, as a fraction of the objective."""

    x: Array
    converged: bool
    gap: float


def _as_dense(A: Any) -> Array:
    return dense(A) if isinstance(A, np.ndarray) or sparse.issparse(A) else np.asarray(A @ np.eye(A.shape[1]))


def _active_set(A: Array, b: Array, lower: Array, upper: Array) -> Minimum | None:
    """Lawson and Hanson's NNLS, or Stark and Parker's BVLS. None if it gives up."""
    if np.isfinite(lower).all() and np.isinf(upper).all():
        try:
            return Minimum(lower + optimize.nnls(A, b - A @ lower, maxiter=30 * len(lower))[0], True, 0.0)
        except RuntimeError:
            return None
    result = optimize.lsq_linear(A, b, (lower, upper), method="bvls", tol=EPS, max_iter=10 * len(lower))
    return Minimum(np.clip(result.x, lower, upper), True, 0.0) if result.success else None


def _newton_solver(A: Any, gram: Array | None, extra: Any, typical: float) -> Callable[[Array, float], Array]:
    """Solves `(AᵀA + extra) dx = rhs`, so that the residual's norm is at most `slack`."""
    n = A.shape[1]
    if gram is not None:
        matrix = gram + dense(extra)
        # Damping at the level of rounding lets Cholesky through. It changes the steps, not the point they lead to.
        matrix[np.diag_indices(n)] *= 1 + n * EPS
        factor = linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)
        return lambda rhs, slack: np.asarray(linalg.cho_solve(factor, rhs, check_finite=False))
    nearby = sparse.csc_array(extra + typical * sparse.eye_array(n))
    lu = splu(nearby, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    transpose = A.T
    system = LinearOperator((n, n), lambda v: transpose @ (A @ v) + extra @ v, dtype=float)
    inverse = LinearOperator((n, n), lu.solve, dtype=float)
    return lambda rhs, slack: np.asarray(cg(system, rhs, rtol=EPS, atol=slack, maxiter=500, M=inverse)[0])


def _interior_point(
    A: Any,
    b: Array,
    x: Array,
    R: Any,
    cones: list[Inequalities | Norms],
    equalities: tuple[Array, Array],
    entropy: tuple[float, Array] | None,
    typical: float,
    tolerance: float,
    max_steps: int,
) -> Minimum:
    """Mehrotra's predictor and corrector, on a problem scaled so that `b`, `A` and `x` are of order one."""
    gram = A.T @ A if isinstance(A, np.ndarray) else None
    diagonal = sparse.diags_array if sparse.issparse(R) else np.diag
    penalty, count = R.T @ R, sum(cone.count for cone in cones)
    Q, fixed = equalities
    best = Minimum(x, False, np.inf)
    for _ in range(max_steps):
        residual, rough = A @ x - b, R @ x
        value = (residual @ residual + rough @ rough) / 2 + sum(c.slack[0].sum() for c in cones if isinstance(c, Norms))
        gradient, extra = A.T @ residual + R.T @ rough, penalty
        if entropy is not None:
            weight, level = entropy
            logarithm = np.log(x / level)
            value += weight * (x * logarithm + level / np.e).sum()
            gradient, extra = gradient + weight * (logarithm + 1), extra + diagonal(weight / x)
        descent = sum(cone.force() for cone in cones) - gradient
        descent -= (Q @ descent) @ Q  # the multipliers of the equalities take up the rest
        gap = sum(np.vdot(cone.slack, cone.dual) for cone in cones)
        try:
            with np.errstate(invalid="raise", divide="raise"):
                for cone in cones:
                    extra = extra + cone.curvature(x)
                solve = _within(_newton_solver(A, gram, extra, typical), Q)
                # An inexact step leaves this much in `descent`, and that can cost its product with x.
                slack = 0.1 * max(gap, tolerance * value) / max(float(np.linalg.norm(x)), 1.0)
                dx = solve(descent + sum(cone.right_side(None) for cone in cones), slack, fixed - Q @ x)
                error = (gap + abs(descent @ dx)) / max(value, EPS)
                violations = np.concatenate([fixed - Q @ x, [0.0], *(cone.violation for cone in cones)])
                error = max(error, np.abs(violations).max() / max(np.abs(x).max(), 1))
                stalled = error > 0.8 * best.gap
                if error < best.gap:
                    best = Minimum(x, bool(error <= tolerance), float(error))
                if best.converged and (gram is None or stalled or error < 1e-11):  # Dense steps go on to rounding.
                    break
                length = min([1.0, *(cone.follow(dx) for cone in cones)])
                if cones:
                    left = sum(np.vdot(c.slack + length * c.step[0], c.dual + length * c.step[1]) for c in cones)
                    centre = (left / gap) ** 3 * gap / count
                    right_side = sum(cone.right_side(centre) for cone in cones) + descent
                    dx = dx + solve(right_side - A.T @ (A @ dx) - extra @ dx, slack, 0.0)
                    length = min(1.0, 0.99 * min(cone.follow(dx) for cone in cones))
        except (FloatingPointError, linalg.LinAlgError):  # Rounding has reached a cone's edge: `best` is the answer.
            break
        x = x + length * dx
        for cone in cones:
            cone.slack, cone.dual = cone.slack + length * cone.step[0], cone.dual + length * cone.step[1]
    return best


def minimize(
    A: Any,
    b: Array,
    *,
    R: Any = None,
    L: Any = None,
    parts: int = 1,
    lower: Any = -np.inf,
    upper: Any = np.inf,
    inequalities: tuple[Any, Array] | None = None,
    equalities: tuple[Array, Array] | None = None,
    entropy: tuple[float, Any] | None = None,
    max_steps: int = 100,
) -> Minimum:
    """Minimize `½‖Ax - b‖² + ½‖Rx‖² + Σ_g ‖(Lx)_g‖ + w Σ x ln(x / r)` with `lower ≤ x ≤ upper` and `Gx ≥ h`.

    `A` is anything with `@`, `.T` and `.shape`. `R`, `L` and `G` are dense or sparse matrices, weights included.
    The groups are the columns of `(Lx).reshape(parts, -1)`: `parts=1` gives `‖Lx‖₁`, and two stacked difference
    matrices with `parts=2` give isotropic total variation. `inequalities` is `(G, h)` and `entropy` is `(w, r)`.
    Every lower bound must be below its upper one. `equalities = (Q, e)` adds `Qx = e`, for orthonormal rows.

    Converged means a gap under 1e-6 (it is usually 1e-11), or under 1e-5 above `DENSE_SIZE` unknowns.
    The caller must report a result that has not converged.
    """
    n = A.shape[1]
    lower, upper = (np.broadcast_to(np.asarray(bound, dtype=float), n) for bound in (lower, upper))
    Q, levels = (np.zeros((0, n)), np.zeros(0)) if equalities is None else equalities
    if entropy is not None:
        lower = np.maximum(lower, 0.0)
    if n <= DENSE_SIZE:
        A = _as_dense(A)
        typical = float(np.vdot(A, A)) / n
    else:  # The mean of diag(AᵀA), for scaling and preconditioning only: the minimizer does not depend on the probe.
        A = sparse.linalg.aslinearoperator(A) if isinstance(A, np.ndarray) else A
        typical = float(np.sum((A @ np.random.default_rng(0).choice([-1.0, 1.0], n)) ** 2)) / n

    # Change units so that the data have norm one, and the entries of x are of order one.
    guess = np.clip(0.0 if entropy is None else entropy[1] / np.e, lower, upper)
    height = float(np.linalg.norm(b) or np.linalg.norm(A @ guess))
    direction = A.T @ b
    if direction.any():
        direction = direction / np.abs(direction).max()
        unit = height / float(np.linalg.norm(A @ direction))
    else:
        height = height or 1.0
        unit = float(np.abs(guess).max()) or (height / np.sqrt(n * typical) if typical else 1.0)
    scale = unit / height
    A = A * scale if isinstance(A, np.ndarray) else _scaled(A, scale)
    b, low, high = b / height, lower / unit, upper / unit
    R = sparse.csr_array((1, n)) if R is None else R * scale

    result = None
    if L is None and inequalities is None and not len(Q) and entropy is None and n <= ACTIVE_SET_SIZE:
        result = _active_set(np.vstack([A, dense(R)]), np.append(b, np.zeros(R.shape[0])), low, high)
    if result is None:
        stored: Callable[[Any], Any] = dense if n <= min(SMALL_SIZE, DENSE_SIZE) else lambda matrix: matrix
        margin = np.minimum((high - low) / 2, 0.5)
        x = np.clip(0.0, low + margin, high - margin)
        cones: list[Inequalities | Norms] = [] if L is None else [Norms(stored(L * (scale / height)), parts, x)]
        floors = np.append(low, -high)
        if (finite := np.isfinite(floors)).any():
            sides = sparse.vstack([sparse.eye_array(n), -sparse.eye_array(n)], format="csr")
            cones.append(Inequalities(stored(sides[finite]), floors[finite], x))
        if inequalities is not None and len(inequalities[1]):
            G, h = inequalities
            size = float(abs(G).max())
            cones.append(Inequalities(stored(G / size), h / (size * unit), x, least=0.01))
        scaled = None if entropy is None else (entropy[0] * scale / height, np.broadcast_to(entropy[1] / unit, n))
        tolerance = 1e-6 if n <= DENSE_SIZE else 1e-5
        fixed = Q, levels / unit
        result = _interior_point(A, b, x, stored(R), cones, fixed, scaled, typical * scale**2, tolerance, max_steps)
    # Undoing the units can round a point on a bound to just outside it.
    return Minimum(np.clip(result.x * unit, lower, upper), result.converged, result.gap)


def _within(solve: Callable[[Array, float], Array], Q: Array) -> Callable[[Array, float, Any], Array]:
    """Newton's equations with the equalities `Q dx = change`, by their Schur complement."""
    responses = np.array([solve(row, 0.0) for row in Q]).reshape(Q.shape)

    def constrained(rhs: Array, slack: float, change: Any) -> Array:
        dx = solve(rhs, slack)
        return np.asarray(dx + np.linalg.solve(Q @ responses.T, change - Q @ dx) @ responses) if len(Q) else dx

    return constrained


def _scaled(A: Any, factor: float) -> Any:
    transpose = A.T
    return LinearOperator(A.shape, lambda v: factor * (A @ v), lambda v: factor * (transpose @ v), dtype=float)
