"""A linear system known one entry at a time. Every value that a user's function returns is checked here."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from bayesinv._core.arrays import Array, as_count, frozen
from bayesinv.errors import InputError

Entry: TypeAlias = Callable[[Array, Array], Any]
Vector: TypeAlias = Callable[[Array], Any]

# Entries asked for in one call: enough to hide Python's overhead, few enough that temporaries stay in the cache.
CHUNK = 2**15


def require_function(function: Any, name: str) -> None:
    if not callable(function):
        raise InputError(
            f"{name} must be a function of index arrays, and is a {type(function).__name__}. "
            "For a stored array pass `lambda i, j: A[i, j]` or `lambda i: b[i]`, or state a Problem."
        )


def evaluate(function: Callable[..., Any], name: str, *indices: Array, trailing: tuple[int, ...] = ()) -> Array:
    """`function(*indices)`: real, finite, and shaped like the broadcast indices followed by `trailing`."""
    shape = np.broadcast_shapes(*(index.shape for index in indices))
    result = function(*(frozen(index.view()) for index in indices))
    values = np.asarray(result)
    if values.dtype.kind not in "biuf" or np.ma.is_masked(result):
        found = "masked" if np.ma.is_masked(result) else values.dtype.name
        raise InputError(
            f"{name} returned {found} values, and must return real numbers. "
            "State a complex equation as two rows, its real and its imaginary part."
        )
    if values.shape != shape + trailing:
        given = " and ".join(str(index.shape) for index in indices)
        raise InputError(
            f"{name} returned shape {values.shape} for indices of shape {given}, and must return {shape + trailing}. "
            "Write it with NumPy operations that act on each element and broadcast."
        )
    if not np.isfinite(values).all():
        place = tuple(np.argwhere(~np.isfinite(values))[0])
        where = ", ".join(str(np.broadcast_to(index, shape)[place[: len(shape)]]) for index in indices)
        raise InputError(
            f"{name}({where}) returned {'NaN' if np.isnan(values[place]) else 'inf'}, and every value must be finite. "
            "Indices start at zero: look for a division by zero, or a root or logarithm of a negative number."
        )
    return values.astype(float, copy=False)


def as_shape(shape: Any) -> tuple[int, int]:
    """The counts of rows and columns. A whole number written as a float, such as 1e9, is taken at its word."""
    if np.ndim(shape) != 1 or len(shape) != 2:
        raise InputError(f"shape must be (rows, columns); got {shape!r}.")
    m, n = (as_size(size, "Each size in shape") for size in shape)
    return m, n


def as_size(value: Any, name: str) -> int:
    """A count that a 64-bit index can reach."""
    size = as_count(int(value) if isinstance(value, float) and value.is_integer() else value, name)
    if size >= 2**63:
        raise InputError(f"{name} must be below 2**63, because indices are 64-bit; got {size:.3g}.")
    return size


def as_indices(j: Any, n: int) -> Array:
    """Positions in a vector of length `n`, as int64."""
    index = np.asarray(j)
    if index.size and index.dtype.kind not in "iu":
        raise InputError(f"Indices must be integers, and these are {index.dtype.name}. Use .astype('int64').")
    if (outside := (index < 0) | (index >= n)).any():
        raise InputError(f"Index {index[outside][0]} is outside the unknowns, which run from 0 to {n - 1}.")
    return index.astype(np.int64)


@dataclass(frozen=True)
class EntrySystem:
    """`Z^½ A x = Z^½ b`, with the row weights `Z` folded in so that nothing else need know of them.

    With `offsets`, row `i` is zero outside the columns `i + offsets`.
    """

    entry: Entry
    rhs: Vector | None
    shape: tuple[int, int]
    weights: Vector | None = None
    offsets: Array | None = None
    name: str = "entry"

    def scale(self, i: Array) -> Array | float:
        if self.weights is None:
            return 1.0
        weights = evaluate(self.weights, "weights", i)
        if (bad := weights <= 0).any():
            raise InputError(
                f"weights({i[bad][0]}) returned {weights[bad][0]:g}, and every weight must be positive. "
                "To leave rows out, renumber the rest."
            )
        return np.asarray(np.sqrt(weights))

    def entries(self, i: Array, j: Array) -> Array:
        return np.asarray(evaluate(self.entry, self.name, i, j) * self.scale(i))

    def data(self, i: Array) -> Array:
        if self.rhs is None:
            return np.zeros(i.shape)
        parts = np.array_split(i.ravel(), -(-i.size // CHUNK))
        return np.concatenate([evaluate(self.rhs, "rhs", part) * self.scale(part) for part in parts]).reshape(i.shape)
