"""The way back from a result, or a file, to its domain."""

from typing import Any

from bayesinv.domains.axis import Axis
from bayesinv.domains.base import Domain
from bayesinv.domains.grid import from_axes


def restore(x: Any, constants: Any = None) -> Domain:
    """The domain of the `DataArray` `x`. `constants` is the `Dataset` that holds the domain's `geometry`, if any."""
    return from_axes(*(Axis.restored(x[dim]) for dim in x.dims if dim not in ("chain", "draw")))
