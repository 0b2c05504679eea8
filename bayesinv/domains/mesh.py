"""Meshes of triangles and tetrahedra."""

import contextlib
import io
import itertools
import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from bayesinv._core.adapters.extras import require
from bayesinv._core.arrays import Array, as_array, frozen, one_of
from bayesinv.domains import simplices
from bayesinv.domains.base import weighted_rows
from bayesinv.domains.irregular import Irregular, fitted_planes, read_coordinates, unique_pairs, written
from bayesinv.errors import InputError, warn

KINDS = {3: "triangle", 4: "tetra"}
"""meshio's name for a cell with this many corners."""


class Mesh(Irregular):
    """Triangles in a plane, or tetrahedra, with a flat `x` on their nodes or their cells.

    Parameters
    ----------
    points : the nodes, as an (n, 2) or (n, 3) array. They may carry a Pint or Astropy unit.
    cells : for each cell, the numbers of its 3 or 4 nodes, counted from 0 and in any order.
    on : `"nodes"`, where `x` is linear within each cell, or `"cells"`, where it is constant.
    names : the name of each coordinate. By default x, y and z.

    Attributes
    ----------
    nodes, cells, on : as given.
    points, weights : the place of each value of `x` (a node, or a cell's centre), and the area or volume that it has.

    Examples
    --------
    >>> mesh = bi.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]])
    >>> readings = bi.operators.Interpolation([[0.2, 0.1], [0.5, 0.9]], mesh)
    """

    nodes: Array
    cells: Array
    on: str

    def __init__(self, points: Any, cells: Any, on: str = "nodes", *, names: Any = None) -> None:
        nodes, names, unit = read_coordinates(points, "points", names)
        cells = _read_cells(cells, len(nodes))
        if cells.shape[1] == nodes.shape[1] == 3 and (varies := np.ptp(nodes, axis=0) > 0).sum() == 2:
            # Mesh files store a map or a vertical section with three coordinates.
            nodes, names = frozen(nodes[:, varies]), tuple(itertools.compress(names, varies))
        if nodes.shape[1] != cells.shape[1] - 1:
            raise InputError(
                f"The cells have {cells.shape[1]} corners, and the points {nodes.shape[1]} coordinates. A mesh is "
                "triangles in a plane, or tetrahedra in space. For a curved surface, use Points."
            )
        self._set(nodes=nodes, cells=cells, on=one_of(on, "on", ("nodes", "cells")), counted=on[:-1])
        self._set(_names=names, _units=(unit,) * len(names))
        self._set(_locations=nodes if on == "nodes" else frozen(nodes[cells].mean(axis=1)))
        self._check()

    @classmethod
    def read(cls, path: str | os.PathLike[str], on: str = "nodes", *, file_format: str | None = None) -> "Mesh":
        """The tetrahedra, or else the triangles, of any file that meshio reads: Gmsh, VTK, XDMF, Abaqus and more.

        Parameters
        ----------
        path : the file. Its facets, edges and data are passed over.
        on : `"nodes"` or `"cells"`. On nodes, those in no cell are left out with a warning.
        file_format : meshio's name for the format, where the suffix does not tell it.

        Returns
        -------
        The mesh, with its nodes and cells in the file's order.
        """
        stored = _read_file(Path(path), file_format)
        top = max((block.dim for block in stored.cells), default=0)
        blocks = [block for block in stored.cells if block.dim == top]
        if not blocks or (others := {block.type for block in blocks} - set(KINDS.values())):
            held = f"cells of the kind {', '.join(sorted(others))}" if blocks else "no cells"
            raise InputError(
                f"{path} holds {held}. Mesh it with linear triangles or tetrahedra, or pass its places to Points."
            )
        points, cells = stored.points, np.concatenate([block.data for block in blocks])
        used, renumbered = np.unique(cells, return_inverse=True)
        if on == "nodes" and len(used) < len(points):
            first = np.setdiff1d(np.arange(len(points)), used)[0]
            warn(
                f"{len(points) - len(used)} of the nodes of {path} are in no cell, the first being node {first} at "
                f"{written(points[first])}. They are left out, so x follows mesh.points, and not the file's numbers."
            )
            points, cells = points[used], renumbered.reshape(cells.shape)
        return cls(points, cells, on)

    def _check(self) -> None:
        corners = self.nodes[self.cells]

        def named(cell: Any) -> str:
            return f"Cell {cell} (nodes {self.cells[cell].tolist()}, at {written(corners[cell].mean(axis=0))})"

        if (flat := np.flatnonzero(simplices.rounding(corners) >= 1)).size:
            raise InputError(
                f"{named(flat[0])} is degenerate: it has no {'area' if self.dimension == 2 else 'volume'}. "
                f"Remove such cells ({len(flat)} in all), or mesh the region again."
            )
        _, first, owner = np.unique(np.sort(self.cells, axis=1), axis=0, return_index=True, return_inverse=True)
        if (again := np.flatnonzero(first[owner] != np.arange(len(owner)))).size:
            raise InputError(
                f"{named(again[0])} repeats cell {first[owner[again[0]]]}, so that region would count twice. "
                f"Remove the repeats ({len(again)} in all)."
            )
        if self.on == "nodes" and (unused := np.flatnonzero(self.weights == 0)).size:
            raise InputError(
                f"Node {unused[0]}, at {written(self.nodes[unused[0]])}, is in no cell, so x has no meaning there. "
                f"Remove such nodes ({len(unused)} in all), and number the cells' corners again."
            )
        owners, faces = self._faces
        left, right = owners[faces], owners[faces + 1]
        sides = [self._side(cells, other) for cells, other in ((left, right), (right, left))]
        if (folded := np.flatnonzero(sides[0] == sides[1])).size:
            raise InputError(
                f"{named(left[folded[0]])} overlaps cell {right[folded[0]]}: both lie on one side of the face that "
                "they share. Check the numbers of their nodes, or mesh the region again."
            )

    @cached_property
    def _faces(self) -> tuple[Array, Array]:
        """The cell of each face, with equal faces side by side; and the first of each such pair."""
        faces = simplices.subsets(self.cells, self.dimension)
        order = np.lexsort(faces.T)
        return order // self.cells.shape[1], np.flatnonzero((faces[order[1:]] == faces[order[:-1]]).all(axis=1))

    def _side(self, cells: Array, others: Array) -> Array:
        """On which side each cell lies of the face that it shares with another."""
        own = np.sort(self.cells[cells], axis=1)
        apart = (own[:, :, None] != self.cells[others][:, None, :]).all(axis=2)
        corners = self.nodes[np.take_along_axis(own, np.argsort(apart, axis=1, kind="stable"), axis=1)]
        return np.asarray(np.linalg.det(corners[:, 1:] - corners[:, :1]) > 0)

    @cached_property
    def volumes(self) -> Array:
        """The area or volume of each cell."""
        return frozen(simplices.volumes(self.nodes[self.cells]))

    @cached_property
    def weights(self) -> Array:
        return self.volumes if self.on == "cells" else frozen(simplices.lumped(self.cells, self.volumes, self.size))

    @cached_property
    def extents(self) -> Array:
        return frozen(np.ptp(self.nodes[np.unique(self.cells)], axis=0))

    @cached_property
    def links(self) -> Array:
        owners, faces = self._faces
        shared = np.column_stack([owners[faces], owners[faces + 1]])
        return unique_pairs(simplices.subsets(self.cells, 2) if self.on == "nodes" else shared)

    @cached_property
    def _slopes(self) -> Array:
        """The gradients of the linear finite elements, shaped (coordinate, cell, corner)."""
        fem = require("skfem", "mesh", "The gradient on a mesh")
        kind = fem.MeshTri if self.dimension == 2 else fem.MeshTet
        shifted = self.nodes - self.nodes[self.cells[0, 0]]
        mesh = kind(np.ascontiguousarray(shifted.T), np.ascontiguousarray(self.cells.T), sort_t=False)
        basis = fem.Basis(mesh, mesh.elem(), intorder=1)
        return np.stack([function[0].grad[..., 0] for function in basis.basis], axis=-1)

    @cached_property
    def _gradient(self) -> Any:
        if self.on == "cells":
            return self._cell_gradient()
        return sparse.vstack([weighted_rows(self.cells, slope, self.size) for slope in self._slopes], format="csr")

    def _cell_gradient(self) -> Any:
        """The finite-volume gradient of Eymard, Gallouët and Herbin's SUSHI scheme, on the part of a cell by each face.

        It is the cell's gradient by Gauss's theorem, plus a term along the face's normal for how far the cell's value
        lies from the mean of its faces'. A face's value is the mean of the planes that are fitted about its cells.
        """
        count = self.dimension + 1
        faces, numbers = np.unique(simplices.subsets(self.cells, self.dimension), axis=0, return_inverse=True)
        opposite = numbers.reshape(-1, count)[:, ::-1]  # the face across from each corner
        incident = weighted_rows(opposite, np.ones(opposite.shape), len(faces))
        mean = sparse.diags_array(1 / incident.sum(axis=0)) @ incident.T
        centres = self.locations - self.locations[0]
        offsets = (self.nodes - self.locations[0])[faces].mean(axis=1) - mean @ centres
        fitted = fitted_planes(centres, centres, incident @ incident.T)[1:]
        values = mean + sum(sparse.diags_array(t) @ mean @ slope for t, slope in zip(offsets.T, fitted, strict=True))
        parts = np.repeat(np.arange(self.size), count)
        excess = sparse.csr_array(count * sparse.eye_array(self.size) - incident @ values)[parts]
        blocks = [
            (weighted_rows(opposite, -self.dimension * slope, len(faces)) @ values)[parts]
            + sparse.diags_array(slope.reshape(-1)) @ excess
            for slope in self._slopes
        ]
        return sparse.vstack(blocks, format="csr")

    def on_nodes(self) -> tuple["Mesh", Any]:
        """For `x` on the cells: the mesh of their corners, and the matrix that fits its values to the cells about each.

        Pieces that only touch get a node each.
        """
        pairs = np.column_stack([self.cells.reshape(-1), np.repeat(self.pieces, self.dimension + 1)])
        used, numbers = np.unique(pairs, axis=0, return_inverse=True)
        mesh = Mesh(self.nodes[used[:, 0]], numbers.reshape(self.cells.shape))
        incident = weighted_rows(mesh.cells, np.ones(mesh.cells.shape), mesh.size).T
        return mesh, fitted_planes(mesh.nodes, self.locations, incident)[0]

    @property
    def gradient_weights(self) -> Array:
        return (
            self.volumes if self.on == "nodes" else np.repeat(self.volumes / (self.dimension + 1), self.dimension + 1)
        )

    def interpolation(self, places: Any) -> Any:
        """Linear within each cell for `x` on the nodes, and else the value of the cell that holds the place."""
        rows = self.locate(places)
        cells, weights = simplices.find(self.nodes[self.cells], rows)
        if (cells < 0).any():
            first = int(np.argmin(cells))
            nearest = int(np.argmin(((self.locations - rows[first]) ** 2).sum(axis=1)))
            raise InputError(
                f"Point {first}, at {written(rows[first])}, lies outside the mesh, whose nearest {self.counted} is at "
                f"{written(self.locations[nearest])}. Check its units and the order of its coordinates, extend the "
                "mesh, or leave the point out."
            )
        if self.on == "cells":
            return weighted_rows(cells[:, None], np.ones((len(cells), 1)), self.size)
        return weighted_rows(self.cells[cells], weights, self.size)

    def geometry(self) -> dict[str, Any]:
        cells = (("domain_cell", "domain_corner"), self.cells, {"on": self.on})
        return self._stored_points(self.nodes) | {"domain_cells": cells}

    def _arrays(self) -> list[Array]:
        return [self.nodes, self.cells]

    def __repr__(self) -> str:
        kind = "triangles" if self.dimension == 2 else "tetrahedra"
        return f"Mesh({len(self.nodes)} nodes, {len(self.cells)} {kind}, x on the {self.on})"


def _read_cells(value: Any, count: int) -> Array:
    cells = as_array(value, "cells")
    if cells.ndim != 2 or cells.shape[1] not in KINDS or not len(cells):
        raise InputError(
            f"cells has shape {cells.shape}. Give a row for each cell, with the 3 nodes of a triangle or the 4 of a "
            "tetrahedron. If they are columns, transpose them."
        )
    if (wrong := np.flatnonzero(((cells < 0) | (cells >= count) | (cells % 1 != 0)).any(axis=1))).size:
        way = "They seem to count from 1: subtract 1." if (cells.min(), cells.max()) == (1, count) else "Correct it."
        raise InputError(
            f"Cell {wrong[0]} has the nodes {written(cells[wrong[0]])}, but nodes are numbered 0 to {count - 1}. {way}"
        )
    return frozen(cells.astype(np.int64))


def _read_file(path: Path, file_format: str | None) -> Any:
    meshio = require("meshio", "mesh", "Reading a mesh")
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        # meshio prints why each reader of that suffix fails, and exits if they all do.
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            return meshio.read(path, file_format)
    except (Exception, SystemExit) as error:  # its readers raise whatever their parsing meets
        cause = "" if isinstance(error, SystemExit) else f" ({error})"
        raise InputError(
            f"{path} cannot be read as a mesh{cause}. It is damaged, or of another kind: name that with file_format."
        ) from None
