"""The two kinds of constraint that the interior-point method knows, each with its slack and its multiplier.

A cone adds its `curvature` to the Newton matrix and its term to the right-hand side, and recovers its own step. The
scaling is Nesterov and Todd's; see Vandenberghe, "The CVXOPT linear and quadratic cone program solvers" (2010).
"""

from typing import Any

import numpy as np
from scipy import sparse

from bayesinv._core.arrays import Array


def _scale_rows(weights: Array, M: Any) -> Any:
    return sparse.diags_array(weights) @ M if sparse.issparse(M) else weights[:, None] * M


class Inequalities:
    """`Mx ≥ h`, as `Mx - h = slack ≥ 0` with multipliers `dual ≥ 0`. The start need not be feasible.

    A start with no more than `least` room counts as infeasible: with a slack near zero, no step could leave the edge.
    """

    def __init__(self, M: Any, h: Array, x: Array, least: float = 0.0) -> None:
        self.M, self.transpose, self.h, self.count = M, M.T, h, len(h)
        room = M @ x - h
        self.slack = np.where(room > least, room, 1 - room)
        self.dual = 1 / (self.count * self.slack)
        self.step = (np.zeros(self.count), np.zeros(self.count))

    def force(self) -> Array:
        return np.asarray(self.transpose @ self.dual)

    def curvature(self, x: Array) -> Any:
        self.violation = self.M @ x - self.h - self.slack
        return self.transpose @ _scale_rows(self.dual / self.slack, self.M)

    def right_side(self, centre: float | None) -> Array:
        """The predictor's term when `centre` is None; else the corrector's, aiming at products equal to `centre`."""
        self.aim = -self.slack if centre is None else (centre - self.step[0] * self.step[1]) / self.dual - self.slack
        return np.asarray(self.transpose @ (self.dual / self.slack * (self.aim - self.violation)))

    def follow(self, dx: Array) -> float:
        """Find the step that goes with `dx`, and return the longest multiple of it that stays inside."""
        slack = self.M @ dx + self.violation
        self.step = (slack, self.dual / self.slack * (self.aim - slack))
        fastest = max((-self.step[0] / self.slack).max(), (-self.step[1] / self.dual).max())
        return float(1 / fastest) if fastest > 0 else np.inf


def _dot(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->j", a, b))


def _determinant(a: Array) -> Array:
    length = np.sqrt(_dot(a[1:], a[1:]))
    return np.asarray((a[0] - length) * (a[0] + length))


def _product(a: Array, b: Array) -> Array:
    return np.vstack([_dot(a, b), a[0] * b[1:] + b[0] * a[1:]])


def _boost(w: Array, a: Array, sign: int) -> Array:
    """The hyperbolic rotation that takes (1, 0) to `w`, or its inverse for `sign=-1`, applied to `a`."""
    inner = sign * _dot(w[1:], a[1:])
    return np.vstack([w[0] * a[0] + inner, a[1:] + sign * (a[0] + inner / (1 + w[0])) * w[1:]])


def _reach(a: Array, step: Array) -> float:
    """The largest t for which every column of `a + t·step` stays in the cone."""
    size = np.sqrt(_determinant(a))
    moved = _boost(a / size, step / size, -1)
    fastest = (np.sqrt(_dot(moved[1:], moved[1:])) - moved[0]).max()
    return float(1 / fastest) if fastest > 0 else np.inf


class Norms:
    """The penalty `Σ_g ‖u_g‖`, where the `u_g` are the columns of `(Mx).reshape(parts, -1)`.

    Column g of `slack` is `(t, u_g)` with `t ≥ ‖u_g‖`, and of `dual` is `(1, z)` with `‖z‖ ≤ 1`.
    """

    def __init__(self, M: Any, parts: int, x: Array) -> None:
        self.M, self.transpose, self.parts, self.count = M, M.T, parts, M.shape[0] // parts
        self.pieces = [M[i * self.count : (i + 1) * self.count] for i in range(parts)]
        u = (M @ x).reshape(parts, -1)
        self.slack = np.vstack([2 * np.sqrt(_dot(u, u)) + 1 / self.count, u])
        self.dual = np.vstack([np.ones(self.count), np.zeros_like(u)])
        self.step = (np.zeros_like(self.slack), np.zeros_like(self.dual))
        self.violation = np.zeros(1)

    def force(self) -> Array:
        return np.asarray(self.transpose @ self.dual[1:].ravel())

    def curvature(self, x: Array) -> Any:
        sizes = np.sqrt(_determinant(self.slack)), np.sqrt(_determinant(self.dual))
        s, z = self.slack / sizes[0], self.dual / sizes[1]
        self.w = np.vstack([s[0] + z[0], s[1:] - z[1:]]) / np.sqrt(2 + 2 * _dot(s, z))
        self.eta = np.sqrt(sizes[0] / sizes[1])
        w, axes = self.w[1:], range(self.parts)
        # (I + 2wwᵀ)⁻¹, with its diagonal written so that nothing cancels when w is long.
        others = [np.delete(w**2, i, axis=0).sum(axis=0) for i in axes]
        blocks = [[1 + 2 * others[i] if i == j else -2 * w[i] * w[j] for j in axes] for i in axes]
        scale = self.eta**2 * (1 + 2 * _dot(w, w))
        self.D = np.array(blocks) / scale
        return sum(self.pieces[i].T @ sum(map(_scale_rows, self.D[i], self.pieces)) for i in axes)

    def right_side(self, centre: float | None) -> Array:
        self.aim = -self.slack
        if centre is not None:
            point = self.eta * _boost(self.w, self.dual, 1)
            wanted = -_product(_boost(self.w, self.step[0], -1), _boost(self.w, self.step[1], 1))
            wanted[0] += centre
            head = (point[0] * wanted[0] - _dot(point[1:], wanted[1:])) / _determinant(point)
            quotient = np.vstack([head, (wanted[1:] - head * point[1:]) / point[0]])
            self.aim = self.aim + self.eta * _boost(self.w, quotient, 1)
        return np.asarray(self.transpose @ (self.D * self.aim[1:]).sum(axis=1).ravel())

    def follow(self, dx: Array) -> float:
        du = (self.M @ dx).reshape(self.parts, -1)
        dz = (self.D * (self.aim[1:] - du)).sum(axis=1)
        dt = self.aim[0] - 2 * self.eta**2 * self.w[0] * _dot(self.w[1:], dz)
        self.step = (np.vstack([dt, du]), np.vstack([np.zeros(self.count), dz]))
        return min(_reach(self.slack, self.step[0]), _reach(self.dual, self.step[1]))
