"""Operators from arrays, sparse matrices, and SciPy or PyLops operators."""

from functools import partial
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array, as_matrix
from bayesinv.domains.grid import unit_grid
from bayesinv.errors import InputError
from bayesinv.operators.base import Matrix, NonlinearOperator, Operator
from bayesinv.operators.faults import persist


def as_operator(value: Any, name: str = "forward") -> Operator:
    """Any linear operator as one of ours. One that is not ours must pass the dot test."""
    if isinstance(value, Operator):
        if not type(value).__module__.startswith("bayesinv."):
            dot_test(value, name)
        return value
    if hasattr(value, "matvec") and hasattr(value, "shape"):
        operator = Wrapped(value)
        dot_test(operator, name)
        return operator
    if callable(value) or isinstance(value, NonlinearOperator):
        raise InputError(
            f"{name} is a function, and a linear operator is needed. Wrap a kernel in operators.Fredholm, a linear "
            "function and its adjoint in a SciPy LinearOperator, or any other forward model in operators.Nonlinear."
        )
    return Matrix(as_matrix(value, name, allow_complex=True))


class Wrapped(Operator):
    """A SciPy `LinearOperator` or a PyLops operator, kept in `.source`."""

    source: Any

    def __init__(self, source: Any) -> None:
        m, n = map(int, source.shape)
        dims = tuple(map(int, getattr(source, "dims", ())))
        self._set(source=source, shape=(m, n), grid=unit_grid(dims) if len(dims) > 1 else None)
        self._set(dtype=np.result_type(source.dtype or float, float))

    @property
    def output_shape(self) -> tuple[int, ...]:
        return tuple(map(int, getattr(self.source, "dimsd", (self.shape[0],))))

    @property
    def _is_users(self) -> bool:
        return True

    def apply(self, x: Array) -> Array:
        return self._each(self.source.matvec, x, self.shape[0])

    def adjoint(self, y: Array) -> Array:
        return self._each(self.source.rmatvec, y, self.shape[1])

    def _each(self, product: Any, vectors: Array, size: int) -> Array:
        def one(row: Array) -> Any:
            # One flat copy at a time: users' functions seldom handle columns, and some write into their argument.
            return product(row.astype(np.result_type(row, float)))

        rows = vectors.reshape(-1, vectors.shape[-1])
        results = [np.array(persist(partial(one, row))).reshape(size) for row in rows]
        stacked = np.array(results).reshape(*vectors.shape[:-1], size)
        return stacked.astype(np.result_type(stacked, self.dtype), copy=False)


def dot_test(operator: Any, name: str = "The operator") -> None:
    """Raise unless `⟨A x, y⟩ = ⟨x, Aᵀ y⟩` for random `x` and `y`, as it is for a linear map and its adjoint.

    Parameters
    ----------
    operator : an `Operator`, a SciPy `LinearOperator`, a PyLops operator or a matrix.
    name : what the error calls it.

    Examples
    --------
    >>> from scipy.sparse.linalg import LinearOperator
    >>> running_sum = LinearOperator((5, 5), np.cumsum, lambda y: np.cumsum(y[::-1])[::-1])
    >>> bi.operators.dot_test(running_sum)
    """
    if not isinstance(operator, Operator):
        operator = Wrapped(operator) if hasattr(operator, "matvec") else as_operator(operator, name)
    rng = np.random.default_rng(0)  # a check must give the same verdict each time
    m, n = operator.shape
    x, y = rng.standard_normal((3, n)), rng.standard_normal((3, m))
    try:
        forward = operator.apply(x)
        if np.iscomplexobj(forward):
            operator._set(dtype=forward.dtype)
            y = y + 1j * rng.standard_normal((3, m))
        backward = operator.adjoint(y)
    except NotImplementedError:
        raise InputError(f"{name} has no adjoint, which inversion needs. Give the LinearOperator an rmatvec.") from None
    except ValueError as error:
        raise InputError(f"{name} failed on vectors that fit its shape {operator.shape}: {error}") from error
    if not (np.isfinite(forward).all() and np.isfinite(backward).all()):
        raise InputError(f"{name} returns NaN or infinity for finite input. Correct its matvec and rmatvec.")
    # Each product is a sum of terms of random sign, so its typical size is the norm of one vector.
    size = max(np.linalg.norm(forward), np.linalg.norm(backward))
    mismatch = np.linalg.norm((y.conj() @ forward.T - backward.conj() @ x.T).real) / size if size else 0.0
    if mismatch > 1e-5:  # loose enough for single precision
        raise InputError(
            f"{name} fails the dot test: ⟨Ax, y⟩ and ⟨x, Aᵀy⟩ differ by {mismatch:.2g} of their size. "
            "Its adjoint (rmatvec) is not the transpose of its matvec, or it is not linear. Correct the adjoint, "
            "or pass the matrix itself."
        )
