"""The functions that span the subspace: the columns of the n × s matrix `Φ`, which is never formed."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array, as_count
from bayesinv.errors import InputError
from bayesinv.subspace.system import Vector, evaluate, require_function


def _split(n: int, pieces: int) -> Array:
    # Python's integers, because k·n overflows 64 bits long before n does.
    return np.array([-(-k * n // pieces) for k in range(pieces + 1)], dtype=np.int64)


def _piece(edges: Array, j: Array) -> Array:
    return np.searchsorted(edges[1:-1], j, side="right")


def _add_up(index: Array, values: Array, size: int) -> Array:
    rows = size * np.arange(len(index))[:, None]
    return np.bincount((index + rows).ravel(), values.ravel(), len(index) * size).reshape(-1, size)


class Subspace(ABC):
    """What the estimator needs to know of a basis of `size` functions."""

    size: int

    def edges(self, n: int) -> Array:
        """Indices from 0 to `n` between which every function is smooth. Strata do not cross them."""
        return _split(n, self.size)

    @abstractmethod
    def supports(self) -> tuple[Array, Array]:
        """For each function, the edge at which it begins and the edge at which it ends."""

    @abstractmethod
    def combine(self, j: Array, weights: Array, edges: Array) -> Array:
        """`Σ_k weights[:, k] Φ[j[:, k]]`: from two arrays of shape (N, K), one of shape (N, size)."""

    def rows(self, j: Array, n: int) -> Array:
        """`Φ[j]` for a flat array `j`."""
        return self.combine(j[:, None], np.ones((len(j), 1)), self.edges(n))


@dataclass(frozen=True)
class PiecewiseConstant(Subspace):
    """`size` piecewise constant functions. Unknown `j` lies in piece `j·size // n`, whose coefficient is its value.

    Parameters
    ----------
    size : the count of functions.

    Examples
    --------
    >>> basis = bi.subspace.PiecewiseConstant(50)
    """

    size: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", as_count(self.size, "The size of the basis"))

    def supports(self) -> tuple[Array, Array]:
        return np.arange(self.size), np.arange(self.size) + 1

    def combine(self, j: Array, weights: Array, edges: Array) -> Array:
        return _add_up(_piece(edges, j), weights, self.size)


@dataclass(frozen=True)
class PiecewiseLinear(Subspace):
    """`size` piecewise linear functions, each one at its knot. The knots span the domain evenly.

    Parameters
    ----------
    size : the count of functions.

    Examples
    --------
    >>> basis = bi.subspace.PiecewiseLinear(50)
    """

    size: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", as_count(self.size, "The size of the basis", least=2))

    def edges(self, n: int) -> Array:
        return _split(n, self.size - 1)

    def supports(self) -> tuple[Array, Array]:
        knots = np.arange(self.size)
        return np.maximum(knots - 1, 0), np.minimum(knots + 1, self.size - 1)

    def combine(self, j: Array, weights: Array, edges: Array) -> Array:
        piece = _piece(edges, j)
        rising = weights * (j - edges[piece] + 0.5) / np.diff(edges)[piece]
        return np.asarray(_add_up(piece, weights - rising, self.size) + _add_up(piece + 1, rising, self.size))


@dataclass(frozen=True)
class Basis(Subspace):
    """Your own `size` functions: `function(j)` returns `Φ[j]`, with shape `j.shape + (size,)`.

    All of them are evaluated at every sampled column, so a sample costs `size` times what it does in a piecewise basis.

    Parameters
    ----------
    function : of an index array.
    size : the count of functions.

    Examples
    --------
    >>> basis = bi.subspace.Basis(lambda j: np.cos(np.pi * j[..., None] / 1e9 * np.arange(8)), 8)
    """

    function: Vector
    size: int

    def __post_init__(self) -> None:
        require_function(self.function, "The basis")
        object.__setattr__(self, "size", as_count(self.size, "The size of the basis"))

    def supports(self) -> tuple[Array, Array]:
        return np.zeros(self.size, dtype=int), np.full(self.size, self.size)

    def combine(self, j: Array, weights: Array, edges: Array) -> Array:
        values = evaluate(self.function, "basis", j, trailing=(self.size,))
        return np.asarray(weights[:, None, :] @ values)[:, 0]


def as_basis(basis: Any, n: int) -> Subspace:
    """A count stands for that many piecewise constant functions."""
    if callable(basis):
        raise InputError("basis is a bare function, whose count of columns is unknown. Pass Basis(function, size).")
    result = basis if isinstance(basis, Subspace) else PiecewiseConstant(basis)
    if result.size > n:
        raise InputError(f"The basis has {result.size} functions for {n} unknowns. Use at most {n}.")
    return result
