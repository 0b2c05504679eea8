"""Krylov processes, which reduce `min ‖Ax - b‖` to a small problem using only products with `A`.

After k steps `A Vᵀ = Uᵀ H`, where the rows of `V` (k × n) and of `U` are orthonormal and `H` is (k+1) × k. Then, for
`x = Vᵀy`, `‖Ax - b‖² = ‖Hy - c‖² + rest`. See Reichel, "Numerical methods for linear discrete ill-posed problems".
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from bayesinv._core.arrays import EPS, Array

# A new direction this small, beside the largest product seen, is rounding error: the Krylov space is exhausted.
BREAKDOWN = 16 * EPS


@dataclass(frozen=True)
class Projection:
    """The small problem after k steps: `basis` is V, `matrix` is H and `data` is c."""

    basis: Array
    matrix: Array
    data: Array
    rest: float


def _orthogonalize(vector: Array, basis: Array) -> tuple[Array, float]:
    """Remove, in place, the part of `vector` in the rows of `basis`. Returns its coefficients and the norm left.

    A second pass is needed only when the first has cancelled most of the vector (Daniel, Gragg, Kaufman and Stewart).
    """
    coefficients = basis @ vector
    vector -= coefficients @ basis
    norm = float(np.linalg.norm(vector))
    if norm < np.linalg.norm(coefficients):
        correction = basis @ vector
        vector -= correction @ basis
        coefficients, norm = coefficients + correction, float(np.linalg.norm(vector))
    return coefficients, norm


def golub_kahan(A: Any, b: Array, steps: int, *, reorthogonalize: bool = True) -> Iterator[Projection]:
    """Bidiagonalization: V spans `{Aᵀb, (AᵀA)Aᵀb, ...}`. Ends early at breakdown.

    Keeping V orthogonal is enough for a backward stable solution (Barlow, 2013), so U is not stored.
    """
    transpose, steps = A.T, min(steps, *A.shape) if reorthogonalize else steps
    V, H, c = np.empty((steps, A.shape[1])), np.zeros((steps + 1, steps)), np.zeros(steps + 1)
    c[0] = beta = float(np.linalg.norm(b))
    u, size = b, 0.0
    for k in range(steps):
        if beta <= BREAKDOWN * size:
            return
        u = u / beta
        v = transpose @ u - (beta * V[k - 1] if k else 0.0)
        alpha = _orthogonalize(v, V[:k])[1] if reorthogonalize else float(np.linalg.norm(v))
        if alpha <= BREAKDOWN * size:
            return
        np.divide(v, alpha, out=V[k])
        u = A @ V[k] - alpha * u
        beta = float(np.linalg.norm(u))
        H[k, k], H[k + 1, k], size = alpha, beta, max(size, alpha, beta)
        yield Projection(V[: k + 1], H[: k + 2, : k + 1], c[: k + 2], 0.0)


def arnoldi(A: Any, b: Array, steps: int, *, shift: int = 0) -> Iterator[Projection]:
    """V spans `{Aʲb, Aʲ⁺¹b, ...}` for `j = shift` and a square `A`. Ends early at breakdown.

    For a symmetric `A` this is the Lanczos process with full reorthogonalization.
    """
    steps = min(steps, len(b))
    V, H, c = np.empty((steps + 1, len(b))), np.zeros((steps + 1, steps)), np.zeros(steps + 1)
    start = b
    for power in range(shift + 1):
        if not start.any():
            return
        start = start / np.linalg.norm(start)
        start = A @ start if power < shift else start
    V[0], c[0] = start, start @ b
    outside, size = b - c[0] * start, 0.0
    for k in range(steps):
        v = np.array(A @ V[k])
        size = max(size, float(np.linalg.norm(v)))
        H[: k + 1, k], norm = _orthogonalize(v, V[: k + 1])
        exhausted = norm <= BREAKDOWN * size
        if not exhausted:
            H[k + 1, k], V[k + 1] = norm, v / norm
            c[k + 1] = V[k + 1] @ outside
            outside -= c[k + 1] * V[k + 1]
        yield Projection(V[: k + 1], H[: k + 2, : k + 1], c[: k + 2], float(outside @ outside))
        if exhausted:
            return


def minimal_residual(process: Iterator[Projection], target: float = 0.0) -> tuple[Array, Array, Array]:
    """Minimize the residual over each space of `process`, until its squared norm is `target` or less.

    Returns `(Y, V, misfits)`: iterate k is `Y[k - 1] @ V`, and its squared residual norm is `misfits[k - 1]`.
    Givens rotations update the QR factors of H. Only their product's last row is needed to follow the residual.
    """
    misfits: list[float] = []
    last, row, size = None, np.ones(1), 0.0
    for projection in process:
        column = projection.matrix[:, -1]
        diagonal, below = row @ column[:-1], column[-1]
        pivot, size = np.hypot(diagonal, below), max(size, np.abs(column).max())
        if pivot <= BREAKDOWN * size:  # H has lost rank, so this step adds nothing.
            break
        last, row = projection, np.append(-below * row, diagonal) / pivot
        misfits.append((row @ projection.data) ** 2 + projection.rest)
        if misfits[-1] <= target:
            break
    if last is None:
        return np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0)
    Q, R = np.linalg.qr(last.matrix)
    directions = solve_triangular(R, np.eye(len(R))).T
    # H can also lose rank with no small pivot, as when rounding hides a breakdown. Later steps are rounding error.
    k = int(np.argmax(np.append(BREAKDOWN * size * np.abs(directions).max(axis=1) >= 1, True)))
    return np.cumsum(directions * (Q.T @ last.data)[:, None], axis=0)[:k, :k], last.basis[:k], np.array(misfits[:k])
