"""Bringing a problem's labelled arrays into the operator's order, and its quantities into one set of units."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from bayesinv._core.arrays import one_of
from bayesinv._core.labels import Dimension, Labelled, align, bare, dimensions_of, is_uneven
from bayesinv._core.parts import ARRAY_ARGUMENTS, Part
from bayesinv._core.units import is_quantity, magnitude, quotient, split
from bayesinv.domains.base import Domain
from bayesinv.errors import InputError

P = TypeVar("P", bound=Part)


@dataclass(frozen=True, eq=False)
class Layout:
    """The order and the unit of the readings, or of `x`. `source` names the array that gave the labels, if one did.

    If the data were `reordered` to suit the operator, an array with no labels could be in either order.
    """

    dimensions: tuple[Dimension, ...]
    unit: str | None = None
    source: str | None = None
    reordered: bool = False
    shape: tuple[int, ...] = ()

    def in_unit(self, unit: str | None) -> "Layout":
        return replace(self, unit=unit)

    def convert(self, value: Any, name: str, power: int | None = None, *, is_stack: bool = False) -> Any:
        """One value for each entry, or for each pair of entries, as bare numbers in this order and unit.

        A stack is of other data sets, whose labels need not be the same.
        """
        numbers, own = bare(magnitude(value, self.unit, name, power=power)), dimensions_of(value)
        if own is None:
            if is_uneven(numbers) and not is_stack:
                self._check_unlabelled(name)
            return numbers
        wanted = self.dimensions
        if self.source is None and _is_row_numbers(own):
            wanted = tuple(Dimension(dimension.name) for dimension in wanted)
        if not is_stack and len(own) == 2 and len(wanted) == 1 and len(set(np.shape(numbers))) == 1:
            wanted = (Dimension(None, wanted[0].labels),) * 2
        return align(Labelled(numbers, own), wanted, name, None if is_stack else self.source).values

    def convert_places(self, at: Any, unit: str | None) -> Any:
        """The same for `at`, which may have a column for each coordinate."""
        layout = self.in_unit(unit)
        if len(dimensions_of(at) or ()) == 2:
            layout = replace(layout, dimensions=(*self.dimensions[:1], Dimension()))
        return layout.convert(at, "at")

    def _check_unlabelled(self, name: str) -> None:
        if self.reordered:
            raise InputError(
                f"The data were put in the operator's order by their labels, and {name} has none, so its order is not "
                "known. Give it the data's labels too, or pass both as bare arrays in the operator's order."
            )

    def restate(self, part: P) -> P:
        """A prior or a noise model, made again from its arguments in this order and unit."""
        owner = f"of {type(part).__name__}"
        if part.arguments is None:
            for name in part.unlabelled:
                self._check_unlabelled(f"{name} {owner}")
            return part
        layout = self.in_unit(None) if part.is_relative else self

        def converted(name: str, value: Any) -> Any:
            if isinstance(value, Part):
                return layout.restate(value)
            if name == "at" and dimensions_of(value) is not None:
                return self.convert_places(value, split(value)[1])
            if name not in ARRAY_ARGUMENTS or value is None:
                return value
            is_covariance = name == "profile" and len(self.dimensions) == 1 and np.ndim(value) == 2
            return layout.convert(value, f"{name} {owner}", 2 if is_covariance else ARRAY_ARGUMENTS[name])

        return type(part)(**{name: converted(name, value) for name, value in part.arguments.items()})


def choose_units(given: Mapping[str, Any], forward: Any, data: Any, at: Any, of_x: list[Any]) -> dict[str, str]:
    """The units of `x`, the data and their places: those `given`, or else those of the arrays."""
    found = {"data": split(data)[1], "at": split(at)[1]}
    for key, unit in given.items():
        found[one_of(key, "unit", ("x", "data", "at"))] = unit if isinstance(unit, str) else split(1.0 * unit)[1]
    if "x" not in given:
        found["x"] = _unit_of_x(forward, found["data"], next(_quantities(of_x), None))
    return {key: unit for key, unit in found.items() if unit}


def _unit_of_x(forward: Any, data: str | None, stated: Any) -> str | None:
    if data and is_quantity(forward):
        return quotient(data, forward)
    if stated is None:  # a blur keeps the unit; what any other operator does to it is not known
        return data if hasattr(forward, "psf") else None
    try:
        magnitude(stated, data, "x", power=1)
    except InputError:  # the operator's numbers turn one kind of quantity into another
        return split(stated)[1]
    return data


def _quantities(values: Any) -> Iterator[Any]:
    """Among values and the arguments of priors, those with the unit of `x`."""
    for value in values:
        if isinstance(value, Part) and value.arguments is not None and not value.is_relative:
            names = [name for name, power in ARRAY_ARGUMENTS.items() if power in (None, 1)]
            yield from _quantities(own for name, own in value.arguments.items() if name in ("prior", *names))
        elif split(value)[1]:
            yield value


def layout_of_x(forward: Any, grid: Domain, unit: str | None) -> Layout:
    """The order of the cells: the columns of a labelled matrix, or else the grid's coordinates."""
    if (labelled := dimensions_of(forward)) is not None and len(grid.shape) == 1:
        return Layout(labelled[1:], unit, "the matrix's columns")
    return Layout(_dimensions(grid), unit)


def read_data(data: Any, forward: Any, model: Any, grid: Domain, unit: str | None) -> tuple[Any, Layout]:
    """The bare data in the operator's order and in `unit`, and the layout for what goes with them."""
    own = dimensions_of(data)
    numbers = bare(data if isinstance(data, Labelled) else magnitude(data, unit, "data"))
    wanted = _output_dimensions(forward, model, grid, np.ndim(numbers) if own is None else len(own))
    if own is None:
        return numbers, Layout(wanted, unit)
    if dimensions_of(forward) is None:  # row numbers that a sort has shuffled say nothing of places
        wanted = tuple(Dimension(w.name) if _is_row_numbers(own) else w for w in wanted)
    aligned = align(Labelled(numbers, own), wanted, "data")
    positions = np.arange(np.size(numbers)).reshape(np.shape(numbers))
    moved = not np.array_equal(align(Labelled(positions, own), wanted, "data").values, positions)
    return aligned.values, Layout(aligned.dimensions, unit, "the data", moved, aligned.values.shape)


def _is_row_numbers(dimensions: tuple[Dimension, ...]) -> bool:
    return any(d.name is None and d.labels is not None and d.labels.dtype.kind in "iu" for d in dimensions)


def _output_dimensions(forward: Any, model: Any, grid: Domain, ndim: int) -> tuple[Dimension, ...]:
    if (labelled := dimensions_of(forward)) is not None:
        return labelled[:1]
    if len(grid.shape) == ndim > 1:
        return _dimensions(grid)
    places = model.at
    return (Dimension(None, places if places is not None and places.ndim == 1 else None),)


def _dimensions(grid: Domain) -> tuple[Dimension, ...]:
    return tuple(Dimension(attrs["long_name"], np.asarray(points)) for _, points, attrs in grid.coords().values())
