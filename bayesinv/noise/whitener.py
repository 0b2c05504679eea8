"""Whiteners: the `W` with `W Σ Wᵀ = I` for a noise covariance `Σ`, taken at unit scale."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from bayesinv._core.arrays import EPS, Array
from bayesinv._core.linalg.roots import Cholesky, Rotation, pad
from bayesinv.errors import ImproperPosteriorError
from bayesinv.operators.base import Operator


class Whitener(Operator):
    """`log_det` is `ln |det W|`. `diagonal` is that of `W` if it has no other entries, and else None."""

    log_det: float
    diagonal: Array | None = None

    @abstractmethod
    def from_white(self, white: Array) -> Array:
        """`W⁻¹ z`: noise of covariance `Σ` from white noise."""

    @cached_property
    def variances(self) -> Array:
        """The diagonal of `Σ`."""
        return self._row_norms(self.from_white)

    @cached_property
    def precisions(self) -> Array:
        """The diagonal of `Σ⁻¹`."""
        return self._row_norms(self.adjoint)

    @property
    def level(self) -> float:
        """The root of the mean variance: `level · W` is the `W` of Tikhonov's convention."""
        return float(np.sqrt(self.variances.mean()))

    @property
    def nbytes(self) -> int:
        """About the memory that it holds."""
        return 8 * self.shape[1]

    @cached_property
    def uniform(self) -> float | None:
        """The number `c` if `W = c I`, and else None."""
        return float(self.diagonal[0]) if self.diagonal is not None and np.ptp(self.diagonal) == 0 else None

    def _row_norms(self, product: Callable[[Array], Array]) -> Array:
        if self.diagonal is not None:
            return product(np.ones(self.shape[0])) ** 2
        m, total = self.shape[0], np.zeros(self.shape[1])
        block = max(1, 2**21 // m)
        for start in range(0, m, block):
            total += (product(np.eye(min(block, m - start), m, start)) ** 2).sum(axis=0)
        return total


class Diagonal(Whitener):
    """Independent noise with the standard deviations `std`."""

    diagonal: Array

    def __init__(self, std: Array) -> None:
        self._set(diagonal=1 / std, shape=(len(std), len(std)), log_det=-float(np.log(std).sum()))

    def apply(self, x: Array) -> Array:
        return x * self.diagonal

    def adjoint(self, y: Array) -> Array:
        return y * self.diagonal

    def from_white(self, white: Array) -> Array:
        return white / self.diagonal


class Factored(Whitener):
    """Correlated noise, from the Cholesky factor of its covariance or, if `is_precision`, of its precision."""

    factor: Cholesky
    is_precision: bool

    def __init__(self, factor: Cholesky, size: int, *, is_precision: bool) -> None:
        log_det = factor.log_det if is_precision else -factor.log_det
        self._set(factor=factor, is_precision=is_precision, shape=(size, size), log_det=log_det)

    def apply(self, x: Array) -> Array:
        return self.factor.times(x, transpose=True) if self.is_precision else self.factor.solve(x)

    def adjoint(self, y: Array) -> Array:
        return self.factor.times(y) if self.is_precision else self.factor.solve(y, transpose=True)

    def from_white(self, white: Array) -> Array:
        return self.factor.solve(white, transpose=True) if self.is_precision else self.factor.times(white)

    @property
    def nbytes(self) -> int:
        """That of a dense factor."""
        return 8 * self.shape[0] ** 2


class Blockwise(Whitener):
    """Independent data sets end to end, each with its whitener and its scale."""

    parts: tuple[Whitener, ...]
    std: Array

    def __init__(self, parts: Sequence[Whitener], scales: Sequence[float]) -> None:
        std = np.repeat(scales, [part.shape[0] for part in parts])
        diagonals = [part.diagonal for part in parts if part.diagonal is not None]
        self._set(parts=tuple(parts), std=std, shape=(len(std), len(std)))
        self._set(log_det=sum(part.log_det for part in parts) - float(np.log(std).sum()))
        self._set(diagonal=np.concatenate(diagonals) / std if len(diagonals) == len(parts) else None)

    def _each(self, method: str, vectors: Array) -> Array:
        pieces = np.split(vectors, np.cumsum([part.shape[0] for part in self.parts[:-1]], dtype=int), axis=-1)
        return np.concatenate([getattr(p, method)(piece) for p, piece in zip(self.parts, pieces, strict=True)], axis=-1)

    def apply(self, x: Array) -> Array:
        return self._each("apply", x) / self.std

    def adjoint(self, y: Array) -> Array:
        return self._each("adjoint", y / self.std)

    def from_white(self, white: Array) -> Array:
        return self._each("from_white", white) * self.std

    @cached_property
    def variances(self) -> Array:
        return np.asarray(np.concatenate([part.variances for part in self.parts]) * self.std**2)

    @property
    def nbytes(self) -> int:
        return 2 * self.std.nbytes + sum(part.nbytes for part in self.parts)


class Deflated(Whitener):
    """A whitener that is blind to `q` known patterns in the data, and so has `q` fewer rows than columns.

    This integrates out, under flat priors, the coefficients `a` of extra linear terms `patterns.T @ a`.
    """

    inner: Whitener
    rotation: Rotation

    def __init__(self, inner: Whitener, patterns: Array) -> None:
        q, m = patterns.shape
        columns = inner.apply(patterns).T
        norms = np.linalg.norm(columns, axis=0)
        if q >= m or not norms.all() or np.linalg.svd(columns / norms, compute_uv=False)[-1] <= m * EPS:
            raise ImproperPosteriorError(
                "The posterior is improper: the data cannot tell the extra terms apart, since one is zero or a "
                "combination of the others, or there are as many of them as readings. Remove one."
            )
        rotation = Rotation(columns)
        volume = np.log(np.abs(rotation.triangle.diagonal())).sum()
        self._set(inner=inner, rotation=rotation, shape=(m - q, m), log_det=inner.log_det - float(volume))

    def apply(self, x: Array) -> Array:
        return self.rotation.apply(self.inner.apply(x), transpose=True)[..., -self.shape[0] :]

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.rotation.apply(pad(y, self.shape[1] - self.shape[0], 0)))

    def from_white(self, white: Array) -> Array:
        return self.inner.from_white(self.rotation.apply(pad(white, self.shape[1] - self.shape[0], 0)))

    @property
    def level(self) -> float:
        return self.inner.level

    @property
    def nbytes(self) -> int:
        return self.inner.nbytes + 8 * self.shape[1] * (self.shape[1] - self.shape[0])

    def coefficients(self, residual: Array, noise: Array | float = 0.0) -> Array:
        """The `a` that best fits the residual. With `noise` drawn as `σ z`, a draw from its conditional instead."""
        q = len(self.rotation.triangle)
        seen = self.rotation.apply(self.inner.apply(residual), transpose=True)[..., :q] + noise
        return np.asarray(solve_triangular(self.rotation.triangle, seen.reshape(-1, q).T)).T.reshape(seen.shape)


class Weighted(Operator):
    """`level · whitener · operator`."""

    operator: Operator
    whitener: Whitener
    level: float

    def __init__(self, operator: Operator, whitener: Whitener, level: float) -> None:
        self._set(operator=operator, whitener=whitener, level=level, shape=(whitener.shape[0], operator.shape[1]))

    def apply(self, x: Array) -> Array:
        return self.level * self.whitener.apply(self.operator.apply(x))

    def adjoint(self, y: Array) -> Array:
        return self.operator.adjoint(self.whitener.adjoint(self.level * y))

    def to_dense(self) -> Array:
        return self.level * self.whitener.apply(self.operator.to_dense().T).T
