"""Dates and time spans of NumPy, pandas and the standard library."""

import datetime
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array, frozen
from bayesinv._core.units import is_quantity
from bayesinv.errors import InputError

DAY = np.timedelta64(1, "D")


def _first(value: Any) -> Any:
    """The first item of a number, a list or an array; None if there is none, or it has a unit."""
    while isinstance(value, list | tuple) and value:
        value = value[0]
    return None if is_quantity(value) else next(np.asarray(value).flat, None)


def as_dates(value: Any, *, text: bool = False) -> Array | None:
    """`value` as `datetime64`, in UTC if it has a time zone; or None if it holds no dates. `text` may spell them."""
    first = _first(value)
    is_period = hasattr(first, "start_time")
    if not (isinstance(first, datetime.date | np.datetime64) or is_period or (text and isinstance(first, str))):
        return None
    import pandas

    items = np.asarray(value)
    flat = [period.start_time for period in items.flat] if is_period else items.reshape(-1)
    try:
        dates = pandas.to_datetime(flat, utc=True).tz_localize(None).to_numpy()
    except (TypeError, ValueError) as error:
        raise InputError(f"The dates cannot be read: {error}. Write them as in 2020-01-31.") from None
    if np.isnat(dates).any():
        raise InputError(f"The date at index {int(np.argmax(np.isnat(dates)))} is missing. Fill it in, or remove it.")
    return frozen(dates.reshape(items.shape))


def is_span(value: Any) -> bool:
    """Whether `value` holds time spans."""
    return isinstance(_first(value), datetime.timedelta | np.timedelta64)


def in_days(spans: Any) -> Array:
    """Time spans as numbers."""
    import pandas

    items = np.asarray(spans)
    return np.asarray(pandas.to_timedelta(items.reshape(-1)).to_numpy() / DAY).reshape(items.shape)
