"""The dimensions and indexes of pandas and xarray objects, and putting an array in the order of another's."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.units import split
from bayesinv.errors import InputError


class Dimension(NamedTuple):
    """One axis of an array: its name and the label of each entry, where it has them."""

    name: str | None = None
    labels: Array | None = None


class Labelled(NamedTuple):
    """Bare numbers with their dimensions."""

    values: Any
    dimensions: tuple[Dimension, ...]


def dimensions_of(value: Any) -> tuple[Dimension, ...] | None:
    """None for an array with no labels."""
    if isinstance(value, Labelled):
        return value.dimensions
    library = type(value).__module__.partition(".")[0]
    if library == "xarray" and hasattr(value, "indexes") and hasattr(value, "shape"):
        return tuple(Dimension(str(d), np.array(value.indexes[d]) if d in value.indexes else None) for d in value.dims)
    if library == "pandas" and hasattr(value, "axes"):
        return tuple(Dimension(None if a.name is None else str(a.name), np.array(a)) for a in value.axes)
    return None


def bare(value: Any) -> Any:
    """The numbers of `value`, with no unit and no labels. A mask stays."""
    if isinstance(value, Labelled):
        return value.values
    numbers = split(value)[0]
    return numbers if dimensions_of(numbers) is None else np.asarray(numbers)


def align(value: Labelled, wanted: Sequence[Dimension], name: str, other: str | None = None) -> Labelled:
    """`value` with its last dimensions in the order of `wanted`, and its entries in the order of their indexes.

    Indexes that hold different labels leave the entries paired by position; but if `other` names the array that
    `wanted` describes, they are an error, unless one of them only counts the entries.
    """
    values, own = np.asanyarray(value.values), list(value.dimensions)
    if len(own) < len(wanted):
        return value
    wanted = [Dimension()] * (len(own) - len(wanted)) + list(wanted)
    order = _axis_order([d.name for d in own], [d.name for d in wanted])
    values, own = values.transpose(order), [own[axis] for axis in order]
    for axis, (have, want) in enumerate(zip(own, wanted, strict=True)):
        if have.labels is None or want.labels is None:
            continue
        rows = _positions(have.labels, want.labels)
        if rows is not None:
            values, own[axis] = values.take(rows, axis), Dimension(have.name, have.labels[rows])
        elif other and len(have.labels) == len(want.labels) and not (is_count(have.labels) or is_count(want.labels)):
            at = int(np.argmax(have.labels.astype(object) != want.labels.astype(object)))
            raise InputError(
                f"The labels of {name} and of {other} differ: at position {at} they are {have.labels[at]} and "
                f"{want.labels[at]}, and they cannot be matched one to one. Give both the same index; or, to pair them "
                "by position, pass numpy.asarray of one."
            )
    return Labelled(values, tuple(own))


def is_uneven(value: Any) -> bool:
    """Whether `value` is an array whose order may matter."""
    if isinstance(value, np.ndarray):
        return bool(value.size and (value != value.flat[0]).any())
    return isinstance(value, list | tuple) or hasattr(value, "nnz")


def is_count(index: Array) -> bool:
    """Whether an index is 0, 1, 2 and so on, as pandas gives where there are no labels."""
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _axis_order(have: list[str | None], want: list[str | None]) -> list[int]:
    """Axes that share a name go to its place, and the others fill the rest in their order."""
    named = {i: have.index(n) for i, n in enumerate(want) if n is not None and have.count(n) == want.count(n) == 1}
    rest = (axis for axis in range(len(have)) if axis not in named.values())
    return [named[place] if place in named else next(rest) for place in range(len(want))]


def _positions(have: Array, want: Array) -> Array | None:
    """Where each wanted label stands, if the two hold the same labels and either repeat none or agree in order."""
    if have.shape != want.shape:
        return None
    if _are_equal(have, want):
        return np.arange(len(have))
    try:
        ours, theirs = np.argsort(have), np.argsort(want)
    except TypeError:  # labels of several types
        ours, theirs = np.argsort([str(label) for label in have]), np.argsort([str(label) for label in want])
    if not _are_equal(have[ours], want[theirs]) or (have[ours][1:] == have[ours][:-1]).any():
        return None
    return np.asarray(ours[np.argsort(theirs)])


def _are_equal(a: Array, b: Array) -> bool:
    if a.dtype.kind in "iuf" and b.dtype.kind in "iuf" and len(a) > 1:
        # Coordinates that were computed in two ways, or stored in single precision, agree only to rounding.
        spacing = np.diff(np.unique(b.astype(float))).min(initial=np.ptp(b))
        return bool((np.abs(a.astype(float) - b) <= 0.01 * spacing).all())
    if a.dtype.kind == b.dtype.kind:
        return bool((a == b).all())
    return bool((a.astype(object) == b.astype(object)).all())
