"""Results on their domains, as files for ParaView."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np

from bayesinv._core.adapters.extras import require
from bayesinv._core.arrays import Array, as_array
from bayesinv._io.files.atomic import atomic_write, check_target
from bayesinv._io.files.source import PathLike
from bayesinv._summary import summarize
from bayesinv.domains.base import Domain, on_grid
from bayesinv.domains.grid import mesh
from bayesinv.domains.mesh import KINDS, Mesh
from bayesinv.errors import InputError

_CORNERS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])


def to_vtk(
    result: Any,
    path: PathLike,
    *,
    prob: float = 0.95,
    arrays: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write the `mean`, `std`, `lower`, `upper` and `truth` of a result, as far as it has them, on its domain.

    VTK's x, y and z are the domain's coordinates in order. Inactive cells are left out.

    Parameters
    ----------
    result : what `sample`, `posterior`, `map_estimate` or a regularizer returned.
    path : a `.vtu` file, or a `.vtk` file for the older format. It appears whole or not at all.
    prob : the probability between `lower` and `upper`.
    arrays : more values to write, by name, each with one for each cell.
    overwrite : whether to replace a file that is there.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     bi.to_vtk(bi.posterior(bi.gallery.gravity(16, rng=0)), f"{folder}/density.vtu")
    """
    meshio = require("meshio", "mesh", "Writing a VTK file")
    check_target(path, overwrite=overwrite)
    if (kind := Path(path).suffix.lower()[1:]) not in ("vtu", "vtk"):
        raise InputError(f"{path} is not the name of a VTK file. End it in .vtu.")
    summary = summarize(result, prob)
    lower, upper = summary.band or (None, None)
    found = {"mean": summary.mean, "std": summary.std, "lower": lower, "upper": upper, "truth": summary.truth}
    values = {
        _name(name, kind): on_grid(as_array(array, name), summary.grid, name)
        for name, array in (found | dict(arrays or {})).items()
        if array is not None
    }
    points, cells, on_points = _cells(summary.grid)
    data = {"point_data": values} if on_points else {"cell_data": {name: [array] for name, array in values.items()}}
    with atomic_write(path, overwrite=overwrite) as draft:
        meshio.write(draft, meshio.Mesh(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), [cells], **data), kind)


def _name(name: str, kind: str) -> str:
    """A name that stays text: meshio writes it as it is, into XML or between spaces."""
    if kind == "vtk":
        return "_".join(str(name).split())
    return escape(str(name), {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()


def _cells(domain: Domain) -> tuple[Array, tuple[str, Array], bool]:
    """The points, the kind and corners of the cells, and whether `x` lies on the points."""
    if domain.dimension > 3:
        raise InputError(f"VTK holds up to 3 dimensions, and {domain!r} has {domain.dimension}. Use save.")
    if isinstance(domain, Mesh):
        return domain.nodes, (KINDS[domain.dimension + 1], domain.cells), domain.on == "nodes"
    if domain.embedding is None:
        return domain.locations, ("vertex", np.arange(domain.size)[:, None]), True
    grid, active = domain.embedding
    corners = np.array(np.unravel_index(active, grid.shape))[..., None] + _CORNERS.T[: grid.ndim, None, : 2**grid.ndim]
    cells = np.array(np.ravel_multi_index(tuple(corners), [n + 1 for n in grid.shape]))
    points = mesh([axis.value(axis.edges) for axis in grid.axes])
    return points, (("line", "quad", "hexahedron")[grid.ndim - 1], cells), False
