"""One direction of a grid: numbers, logarithms or dates, rising or falling."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesinv._core.arrays import EPS, Array, as_array, frozen
from bayesinv._core.units import magnitude, split, with_unit
from bayesinv.domains.dates import DAY, as_dates, in_days, is_span
from bayesinv.errors import InputError

_PER_DAY: dict[str | None, float] = {"day": 1, "d": 1, "h": 24, "min": 1440, "s": 86_400, "ms": 86_400e3}


@dataclass(frozen=True, eq=False)
class Axis:
    """`centers` and `edges` are in the coordinate of distances, and always rise.

    That coordinate is `t`, or `ln t` if `is_log`, times `sign`. For dates, `t` is in days since the first point.
    """

    name: str
    centers: Array
    edges: Array
    is_log: bool = False
    labels: tuple[str, ...] | None = None  # where the cells are named parameters
    sign: int = 1  # -1 where the user's points fall
    unit: str | None = None
    dates: Array | None = None  # the points, where they are dates

    @classmethod
    def through(cls, points: Any, name: str, *, is_log: bool = False) -> "Axis":
        """Cells that meet halfway between the points. The two end cells reach as far outward as inward."""
        dates = as_dates(points)
        numbers, unit = split(points) if dates is None else ((dates - dates.reshape(-1)[:1]) / DAY, None)
        if is_span(points):
            numbers, unit = in_days(points), "day"
        values = as_array(numbers, "points")
        if values.ndim != 1 or not values.size:
            raise InputError(f"points has shape {values.shape}, and must be a list. For 2-D, multiply grids: gx * gy.")
        sign = -1 if values[-1] < values[0] else 1
        centers = sign * (np.log(values) if is_log else values)
        steps = np.diff(centers)
        if (steps <= 0).any():
            index = int(np.argmax(steps <= 0)) + 1
            raise InputError(
                f"points must increase, or else decrease, and do not at index {index}. Sort them, and remove repeats."
            )
        first, last = (steps[0], steps[-1]) if steps.size else (1.0, 1.0)
        edges = np.r_[centers[0] - first / 2, centers[:-1] + steps / 2, centers[-1] + last / 2]
        return cls(str(name), frozen(centers), frozen(edges), is_log, sign=sign, unit=unit, dates=dates)

    @classmethod
    def restored(cls, coordinate: Any) -> "Axis":
        """The axis of an xarray coordinate, with the `attrs` of this class if it has them."""
        points, attrs = np.asarray(coordinate), coordinate.attrs
        name = str(attrs.get("long_name", coordinate.name))
        if points.dtype.kind not in "iufM":
            return replace(cls.through(np.arange(len(points)), name), labels=tuple(map(str, points)))
        return cls.through(coordinate, name, is_log=attrs.get("scale") == "log")

    @property
    def attrs(self) -> dict[str, Any]:
        """What an xarray coordinate holds besides the points."""
        unit = {"units": self.unit} if self.unit else {}
        return {"long_name": self.name, "scale": "log" if self.is_log else "linear"} | unit

    @property
    def label(self) -> str:
        return with_unit(self.name, self.unit)

    @property
    def size(self) -> int:
        return len(self.centers)

    @property
    def points(self) -> Array:
        return frozen(self.value(self.centers)) if self.dates is None else self.dates

    @property
    def weights(self) -> Array:
        return np.diff(self.edges)

    @property
    def extent(self) -> float:
        return float(self.edges[-1] - self.edges[0])

    @property
    def is_uniform(self) -> bool:
        """Whether the cells are equal, up to the rounding of their positions."""
        return bool(np.ptp(self.weights) <= 16 * EPS * np.abs(self.edges).max())

    def value(self, coordinate: Array) -> Array:
        """From the coordinate of distances to the user's."""
        return np.exp(self.sign * coordinate) if self.is_log else self.sign * coordinate

    def shown(self, value: Array) -> Array:
        """Numbers in the user's coordinate as a plot takes them, which is as dates if the points are."""
        if self.dates is None:
            return value
        return np.asarray(self.dates[0] + np.rint(value * 86_400e6).astype("timedelta64[us]"))

    def numbers(self, places: Any, name: str) -> Array:
        """Places on this axis, which may be dates or quantities, as numbers in the user's coordinate."""
        dates = as_dates(places, text=self.dates is not None)
        if (dates is None) != (self.dates is None):
            kinds = ("numbers", "dates") if dates is None else ("dates", "numbers")
            raise InputError(f"{name} holds {kinds[0]}, but the axis {self.name!r} has {kinds[1]}. Give {kinds[1]}.")
        if dates is not None and self.dates is not None:
            return as_array((dates - self.dates[0]) / DAY, name)
        return self.length(places) if is_span(places) else as_array(magnitude(places, self.unit, name), name)

    def length(self, value: Any) -> Array:
        """A number, a quantity or a time span, as a distance."""
        unit = "day" if self.dates is not None else None if self.is_log else self.unit
        if not is_span(value):
            return as_array(magnitude(value, unit, "length", power=1), "length")
        if unit not in _PER_DAY:
            raise InputError(f"A time span does not suit the axis {self.label!r}, which has no dates. Give a number.")
        return as_array(in_days(value) * _PER_DAY[unit], "length")

    def coordinate(self, value: Array) -> Array:
        """From the user's coordinate to that of distances."""
        if self.is_log and (value <= 0).any():
            raise InputError(f"{self.name!r} is a logarithmic axis, so its points must be positive.")
        return self.sign * (np.log(value) if self.is_log else value)

    def describe(self, index: int) -> str:
        """One point, for a message or a label."""
        if self.dates is not None:
            return str(np.datetime_as_string(self.dates[index], unit="auto"))
        digits = 4 if self.is_log else 4 + int(np.log10(max(np.abs(self.edges).max() / self.extent, 1)))
        return f"{self.points[index]:.{digits}g}"

    def neighbours(self, t: Array) -> tuple[Array, Array]:
        """For each `t`, two cells and their weights in linear interpolation, extended straight at the ends."""
        if self.size == 1:
            return np.zeros((len(t), 1), dtype=int), np.ones((len(t), 1))
        left = np.clip(np.searchsorted(self.centers, t) - 1, 0, self.size - 2)
        fraction = (t - self.centers[left]) / (self.centers[left + 1] - self.centers[left])
        return np.column_stack([left, left + 1]), np.column_stack([1 - fraction, fraction])
