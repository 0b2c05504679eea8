"""The way back from a result, or a file, to its domain."""

from typing import Any

import numpy as np

from bayesinv.domains.active import ActiveCells
from bayesinv.domains.axis import Axis
from bayesinv.domains.base import Domain
from bayesinv.domains.grid import from_axes
from bayesinv.domains.mesh import Mesh
from bayesinv.domains.points import Points
from bayesinv.errors import InputError


def restore(x: Any, constants: Any = None) -> Domain:
    """The domain of the `DataArray` `x`. `constants` is the `Dataset` that holds the domain's `geometry`, if any."""
    dims = [dim for dim in x.dims if dim not in ("chain", "draw")]
    if constants is None or not {"domain_active", "domain_points"} & set(constants):
        return from_axes(*(Axis.restored(x[dim]) for dim in dims))
    domain = _irregular(constants)
    if len(dims) != 1 or not np.array_equal(x[dims[0]], np.arange(domain.size)):
        raise InputError(f"x no longer has one value for each place of {domain!r}, in order. Pass the whole result.")
    return domain


def _irregular(constants: Any) -> Domain:
    if "domain_active" in constants:
        active = constants["domain_active"]
        return ActiveCells(from_axes(*(Axis.restored(active[dim]) for dim in active.dims)), active.values)
    points = constants["domain_points"]
    names = points.attrs["names"]
    if "domain_cells" in constants:
        return Mesh(points, constants["domain_cells"].values, constants["domain_cells"].attrs["on"], names=names)
    return Points(points, weights=constants.get("domain_weights"), names=names)
