"""Quantities of Pint and Astropy, and xarray's `units` attribute. A unit is kept as its text; nothing is imported."""

from importlib.util import find_spec
from typing import Any

import numpy as np

from bayesinv.errors import InputError


def _quantity(value: Any) -> Any:
    """The Pint or Astropy quantity that `value` is or holds, or None."""
    library = type(value).__module__.partition(".")[0]
    if library == "xarray":
        return _quantity(value.data) if hasattr(value, "data") else None
    if library == "pandas":
        return getattr(getattr(value, "array", None), "quantity", None)
    if library == "astropy":
        return value if getattr(value, "unit", None) is not None else None
    return value if hasattr(value, "magnitude") and hasattr(value, "units") else None


def split(value: Any) -> tuple[Any, str | None]:
    """The bare numbers, and their unit if they have one. What is no quantity comes back as it is."""
    quantity = _quantity(value)
    if quantity is None:
        unit = value.attrs.get("units") if type(value).__module__.startswith("xarray") else None
        return value, str(unit) if unit else None
    if hasattr(quantity, "magnitude"):
        return quantity.magnitude, f"{quantity.units:~P}" or None
    numbers = np.asarray(getattr(quantity, "unmasked", quantity))
    return np.ma.masked_array(numbers, quantity.mask) if hasattr(quantity, "mask") else numbers, str(
        quantity.unit
    ) or None


def magnitude(value: Any, unit: str | None, name: str, *, power: int | None = None) -> Any:
    """The bare numbers of `value` in `unit`. Numbers with no unit are taken to be in it.

    With `power`, the value is a difference, such as an error bar, in that power of `unit`. So a kelvin is a degree.
    """
    numbers, own = split(value)
    is_label = _quantity(value) is None
    if own is None or (unit is None and is_label) or (own == unit and power in (None, 1)):
        return numbers
    try:
        make = _maker(_quantity(value))
        if power is None:
            return split(make(np.asanyarray(numbers), own).to(unit or ""))[0]
        steps = [make(1.0, text) - make(0.0, text) for text in (own, unit or "")]
        return np.asanyarray(numbers) * split((steps[0] / steps[1] ** power).to(""))[0]
    except Exception as error:  # each library has errors of its own
        wanted = unit if power in (None, 1) else f"({unit})^{power}"
        cause = f"cannot be converted to {wanted} ({error})" if unit else "what it goes with has no unit"
        raise InputError(
            f"{name} is in {own}, and {cause}. Give both in units of one kind, or both as bare numbers."
        ) from None


def quotient(unit: str, divisor: Any) -> str | None:
    """`unit` over that of the quantity `divisor`."""
    make = _maker(_quantity(divisor))
    return split(make(1.0, unit) / make(1.0, split(divisor)[1] or ""))[1]


def is_quantity(value: Any) -> bool:
    """Whether `value` has a unit that a library can compute with."""
    return _quantity(value) is not None


def with_unit(label: str, unit: str | None) -> str:
    """A label for an axis."""
    return f"{label} ({unit})" if unit else label


def _maker(quantity: Any) -> Any:
    """What makes quantities from numbers and text: the library of `quantity`, or else whichever is installed."""
    if hasattr(quantity, "magnitude"):
        return type(quantity)
    if quantity is None and find_spec("pint"):
        import pint

        return pint.get_application_registry().Quantity
    if not find_spec("astropy"):
        raise ImportError("that needs Pint or Astropy")
    from astropy.units import Quantity

    return Quantity
