"""Turning what users pass into checked, read-only arrays and numbers."""

from collections.abc import Collection
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bayesinv._core.units import split
from bayesinv.errors import InputError

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

EPS = float(np.finfo(float).eps)


def frozen(array: Any) -> Array:
    """Mark an array that the library owns as read-only."""
    result = np.asarray(array)
    result.flags.writeable = False
    return result


def _first(bad: Array) -> tuple[tuple[int, ...], str]:
    index = tuple(int(i) for i in np.argwhere(bad)[0])
    place = f" at index {index[0] if len(index) == 1 else index}" if index else ""
    others = int(bad.sum()) - 1
    return index, place + (f" (and {others} more)" if others else "")


def as_array(value: Any, name: str, *, allow_complex: bool = False, remedy: str = "Correct or remove it.") -> Array:
    """A finite, read-only, double-precision copy of `value`. A caller that cares for its unit converts it first."""
    value = split(value)[0]
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries, and only the data may be masked. Fill them in.")
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufcO" or value is None:
            raise TypeError(f"it holds {array.dtype.name} values")
        array = np.array(array, dtype=complex if array.dtype.kind == "c" else float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}. Pass a rectangular numeric array.") from None
    if array.dtype.kind == "c" and not allow_complex:
        raise InputError(f"{name} is complex, and must be real. Pass the part that you mean.")
    if not np.isfinite(array).all():
        index, place = _first(~np.isfinite(array))
        raise InputError(f"{name} is not finite: it has {'NaN' if np.isnan(array[index]) else 'inf'}{place}. {remedy}")
    return frozen(array)


def as_positive(value: Any, name: str, *, remedy: str = "Correct it.") -> Array:
    """As `as_array`, with every entry above zero."""
    array = as_array(value, name, remedy=remedy)
    if (array <= 0).any():
        index, place = _first(array <= 0)
        raise InputError(f"{name} must be positive, and is {array[index]:g}{place}. {remedy}")
    return array


def as_bound(value: Any, infinity: float, name: str) -> Array:
    """As `as_array`, where None and the entries equal to `infinity` stand for no bound."""
    value = split(value)[0]
    absent = np.asarray(infinity if value is None else value) == infinity
    return frozen(np.where(absent, infinity, as_array(np.where(absent, 0.0, 0.0 if value is None else value), name)))


def as_matrix(value: Any, name: str, *, allow_complex: bool = False) -> Any:
    """A finite 2-D copy of `value`: a CSR array if it is sparse, else a read-only dense one."""
    if not sparse.issparse(value):
        matrix = as_array(value, name, allow_complex=allow_complex)
    else:
        dtype = as_array(np.zeros(0, value.dtype), name, allow_complex=allow_complex).dtype
        matrix = sparse.csr_array(value, dtype=dtype, copy=True)
        if not np.isfinite(matrix.data).all():
            entries = matrix.tocoo()
            first = np.argmin(np.isfinite(entries.data))
            index = tuple(int(axis[first]) for axis in entries.coords)
            raise InputError(f"{name} is not finite: it has {entries.data[first]} at index {index}. Correct it.")
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InputError(f"{name} has shape {matrix.shape}, and must be a matrix with at least one row and column.")
    return matrix


def dense(matrix: Any) -> Array:
    """A sparse or dense matrix as a dense one."""
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def as_number(value: Any, name: str, *, positive: bool = False) -> float:
    """One finite real number."""
    array = as_positive(value, name) if positive else as_array(value, name)
    if array.ndim:
        raise InputError(f"{name} must be one number, and has shape {array.shape}.")
    return float(array)


def as_count(value: Any, name: str, *, least: int = 1) -> int:
    """A whole number, `least` or more."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    return int(value)


def as_probability(value: Any, name: str = "prob") -> float:
    """A number strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie between 0 and 1, such as 0.95; got {value!r}.")
    return float(value)


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    """`value`, if it is among `choices`. A misspelling is answered with the nearest choice."""
    if isinstance(value, str) and value in choices:
        return value
    near = get_close_matches(str(value), list(choices), n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise InputError(f"Unknown {name} {value!r}. Choose from {', '.join(map(repr, choices))}.{hint}")


def central_interval(draws: Array, prob: float) -> Array:
    """Its two ends, from draws along the first axis.

    A new draw falls below the k-th of N with probability k / (N + 1), so these positions cover `prob` on average.
    NumPy's default ones would give a 95% band from 100 draws a coverage of 93%.
    """
    return np.asarray(np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0, method="weibull"))


def rms(values: Array) -> float:
    """The root mean square, safe from overflow and underflow."""
    top = float(np.abs(values).max(initial=0))
    return top * float(np.sqrt(np.mean((values / top) ** 2))) if top else 0.0


def row_rms(values: Array) -> Array:
    """The same along the last axis, which is kept."""
    with np.errstate(over="ignore", under="ignore"):
        squares = np.vecdot(values, values)[..., None] if values.dtype == float else np.zeros(())
    if ((squares > 1e-280) & (squares < np.inf)).all():  # one pass, in place of five
        return np.asarray(np.sqrt(squares / values.shape[-1]))
    top = np.abs(values).max(axis=-1, keepdims=True)
    return np.asarray(top * np.sqrt(np.mean((values / np.where(top, top, 1)) ** 2, axis=-1, keepdims=True)))


def corner(shape: tuple[int, ...]) -> Any:
    """The index of the first `shape` entries along the last axes."""
    return (..., *map(slice, shape))
