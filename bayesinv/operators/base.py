"""What a forward model is: a linear `Operator`, or a `NonlinearOperator`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from bayesinv._core import memory
from bayesinv._core.arrays import Array, dense
from bayesinv._core.immutable import Immutable, is_users
from bayesinv._core.linalg.roots import times
from bayesinv._core.parallel.probes import Probed, near
from bayesinv.domains.base import Domain
from bayesinv.errors import InputError
from bayesinv.operators.faults import RETRIES, persist
from bayesinv.operators.faults import attempt as attempt

Result = TypeVar("Result")


class Operator(Immutable, Probed, ABC):
    """A linear map. A subclass sets `shape` and writes `apply` and `adjoint`.

    Those two take flat vectors along the last axis, with any number of leading axes. `@` follows NumPy (a vector, or
    columns), and also takes one `x` shaped like the grid, giving a result shaped like the output.

    Attributes
    ----------
    shape : the numbers of outputs and of unknowns.
    grid : the cells of `x`, where the operator knows them.
    at : the place of each output, likewise.

    Examples
    --------
    >>> class RunningSum(bi.operators.Operator):
    ...     shape = (5, 5)
    ...     def apply(self, x):
    ...         return np.cumsum(x, axis=-1)
    ...     def adjoint(self, y):
    ...         return np.cumsum(y[..., ::-1], axis=-1)[..., ::-1]
    >>> RunningSum() @ np.ones(5)
    """

    shape: tuple[int, int]
    grid: Domain | None = None
    at: Array | None = None
    dtype: Any = np.dtype(float)
    __array_ufunc__ = None  # so that `array @ operator` reaches __rmatmul__

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """`A x`, from `(..., n)` to `(..., m)`."""

    @abstractmethod
    def adjoint(self, y: Array) -> Array:
        """`Aᴴ y`, from `(..., m)` to `(..., n)`."""

    @property
    def input_shape(self) -> tuple[int, ...]:
        return (self.shape[1],) if self.grid is None else self.grid.shape

    @property
    def output_shape(self) -> tuple[int, ...]:
        return (self.shape[0],)

    @property
    def T(self) -> "Operator":
        return Transposed(self)

    def to_dense(self) -> Array:
        """The matrix, from products with the identity on its shorter side."""
        m, n = self.shape
        self._require_dense()
        matrix = np.empty((m, n), dtype=self.dtype)
        block = max(1, 2**22 // max(m, n))
        for start in range(0, min(m, n), block):
            unit = np.eye(min(block, min(m, n) - start), min(m, n), start)
            if n <= m:
                matrix[:, start : start + block] = self.apply(unit).T
            else:
                matrix[start : start + block] = self.adjoint(unit).conj()
        return matrix

    def _require_dense(self) -> None:
        m, n = self.shape
        memory.require(
            self.dtype.itemsize * m * n, f"A dense {m} × {n} matrix", "Use the operator through its products."
        )

    def _probe(self) -> list[Array]:
        return [self.apply(near(np.ones(self.shape[1])))] if self._is_users else []

    @property
    def _is_users(self) -> bool:
        """Whether `apply` runs a user's code."""
        return is_users(type(self))

    def __matmul__(self, x: Any) -> Array:
        x = dense(x)
        if x.ndim > 1 and x.shape == self.input_shape:
            return self.apply(x.reshape(-1)).reshape(self.output_shape)
        if x.ndim not in (1, 2) or len(x) != self.shape[1]:
            raise InputError(f"An operator of shape {self.shape} cannot be applied to an array of shape {x.shape}.")
        return self.apply(x.T).T

    def __rmatmul__(self, y: Any) -> Array:
        return (self.T @ np.asarray(y).T).T

    def matvec(self, x: Array) -> Array:
        """With `rmatvec`, lets SciPy's solvers take the operator."""
        return self.apply(np.ravel(x))

    def rmatvec(self, y: Array) -> Array:
        return self.adjoint(np.ravel(y))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.shape[0]} × {self.shape[1]})"


class Matrix(Operator):
    """An operator that is stored, in `.matrix`, as a dense or sparse array."""

    matrix: Any

    def __init__(self, matrix: Any, grid: Domain | None = None, at: Array | None = None) -> None:
        self._set(matrix=matrix, shape=matrix.shape, dtype=matrix.dtype, grid=grid, at=at)

    def apply(self, x: Array) -> Array:
        return times(self.matrix, x)

    def adjoint(self, y: Array) -> Array:
        return times(self.matrix.T, y.conj()).conj() if self.dtype.kind == "c" else times(self.matrix.T, y)

    def to_dense(self) -> Array:
        if sparse.issparse(self.matrix):
            self._require_dense()
        return dense(self.matrix)


class Transposed(Operator):
    """The transpose, with no conjugation."""

    operator: Operator

    def __init__(self, operator: Operator) -> None:
        self._set(operator=operator, shape=operator.shape[::-1], dtype=operator.dtype)

    def apply(self, x: Array) -> Array:
        return self.operator.adjoint(x.conj()).conj()

    def adjoint(self, y: Array) -> Array:
        return self.operator.apply(y.conj()).conj()

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self.operator.output_shape

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.operator.input_shape

    @property
    def T(self) -> Operator:
        return self.operator

    def to_dense(self) -> Array:
        return self.operator.to_dense().T


class NonlinearOperator(Immutable, Probed, ABC):
    """A forward model that is not linear in `x`. `output_shape` is None where only the data tell it.

    `has_gradient` says that `linearize(x).adjoint` is exact and cheap, and no finite difference.
    """

    grid: Domain
    output_shape: tuple[int, ...] | None = None
    has_gradient: bool = True
    at: Array | None = None
    _retries: int = RETRIES
    _works_at: Array | None = None

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """The flat output for one flat `x`."""

    @abstractmethod
    def linearize(self, x: Array) -> Operator:
        """The Jacobian at one flat `x`."""

    def verify(self, x: Array, outputs: int) -> None:
        """Called when a problem is made, at a typical `x`: raise if the model cannot be used."""
        if (found := self.apply(x).size) != outputs:
            raise InputError(f"The forward model returns {found} values, but the data have {outputs}. Make them agree.")
        self._set(_works_at=np.array(x))

    def _call(self, function: Callable[..., Result], x: Array, *more: Array, derivative: bool = False) -> Result:
        """A user's function of `x`, shaped like the grid, repeated after a fault of the machinery.

        A derivative's control is the output at its own `x`, since simulators keep that state for their adjoint.
        """

        def run() -> Result:  # on copies, as some models write into their arguments
            return function(np.array(x, dtype=float).reshape(self.grid.shape), *map(np.array, more))

        def control() -> None:
            if derivative:
                self.apply(x)
            else:
                function(np.array(self._works_at).reshape(self.grid.shape))

        return persist(run, None if self._works_at is None else control, self._retries)

    def _probe(self) -> list[Array]:
        x = self._works_at
        for point in [] if x is None else [near(x), near(x, 1e-3), x]:
            if (outputs := attempt(self.apply, point)) is not None and np.isfinite(outputs).all():
                return [outputs]
        return []

    def __call__(self, x: Any) -> Array:
        outputs = self.apply(np.asarray(x, dtype=float).reshape(-1))
        return outputs.reshape(self.output_shape or -1)
