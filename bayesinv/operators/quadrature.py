"""A kernel's integrals over the cells of a grid, where it jumps, is weakly singular, or is narrower than a cell.

Each cell is bisected until two null rules show that five Lobatto points in each direction suffice. On a line, the last
sliver around a singularity is integrated as a power law. `scipy.integrate.quad` would take a call for each entry.
"""

from collections.abc import Callable
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from bayesinv._core.arrays import EPS, Array
from bayesinv.domains.grid import Grid, mesh
from bayesinv.errors import InputError

_ROWS = 8  # that are examined closely
_ROUGH = 0.01  # of a row's largest value: a second difference that stays above this, however fine, is no smooth one
_COARSE = 0.1  # of the largest row's integral: an error past this is not left to a smooth kernel
_NOISE = 1e-9  # of the largest row: a smaller one may be rounding error
_BATCH = 2**20  # values of the kernel in one call
_BOXES = 2**22  # that may await bisection at once
_UNRESOLVED = 1e-3  # of a row's integral, that may lie in boxes too small to bisect


def evaluate(kernel: Callable[[Array, Array], Any], s: Array, t: Array) -> Array:
    """The kernel at each `s` and each `t`."""
    try:
        with np.errstate(all="ignore"):  # what is not finite is reported with its place
            return np.broadcast_to(kernel(s[:, None], t[None]), (len(s), len(t)))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The kernel did not give a {len(s)} × {len(t)} array for s of shape {s[:, None].shape} and t of shape "
            f"{t[None].shape}: {error}. Write it with NumPy functions that broadcast, or wrap it in numpy.vectorize."
        ) from error


class _Boxes(NamedTuple):
    """Parts of cells, each for one row. The corners are in the coordinates of distances."""

    row: Array
    cell: Array
    lo: Array
    hi: Array

    def where(self, keep: Any) -> "_Boxes":
        return _Boxes(*(part[keep] for part in self))

    def split(self, axis: int, at: Array) -> "_Boxes":
        lo, hi = self.lo.copy(), self.hi.copy()
        lo[:, axis] = hi[:, axis] = at
        return _joined(self._replace(hi=hi), self._replace(lo=lo))


def _joined(*parts: _Boxes) -> _Boxes:
    return _Boxes(*map(np.concatenate, zip(*parts, strict=True)))


@cache
def _rule(ndim: int) -> tuple[Array, Array, Array]:
    """Nodes in the unit box, their weights, and null rules for the two highest degrees along each axis.

    The nodes reach the box's faces, or a jump could hide there. Off a line they stop just short, since a kernel that
    is infinite along a face would be bisected without end.
    """
    z = np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1]) * (1 if ndim == 1 else 0.998)
    coefficients = np.linalg.inv(legendre.legvander(z, 4))
    nulls = [
        reduce(np.kron, [null if other == axis else coefficients[0] for other in range(ndim)])
        for null in (coefficients[4], coefficients[3] / 30)
        for axis in range(ndim)
    ]
    return mesh([(1 + z) / 2] * ndim), reduce(np.kron, [coefficients[0]] * ndim), np.array(nulls)


def _bends(values: Array) -> Array:
    """The largest second difference at each point, along any axis but the first. At an end, that of its neighbour."""
    found = np.zeros(values.shape)
    for axis in range(1, values.ndim):
        if (size := values.shape[axis]) > 2:
            bends = np.abs(np.diff(values, 2, axis=axis))
            np.maximum(found, bends.take(np.clip(np.arange(size) - 1, 0, size - 3), axis=axis), out=found)
    return found


def _squared_norms(rows: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", rows, rows.conj()).real)


class Integrand:
    """A kernel at the places `at`, as a function on `grid`."""

    def __init__(self, kernel: Callable[[Array, Array], Any], at: Array, grid: Grid) -> None:
        self.kernel = kernel
        self.at = at
        self.grid = grid
        self.is_outer = False  # whether the kernel insists on one set of `t` for all `s`

    def _t(self, coordinates: Array) -> Array:
        values = [axis.value(coordinates[..., i]) for i, axis in enumerate(self.grid.axes)]
        return values[0] if len(values) == 1 else np.stack(values, axis=-1)

    def _each(self, rows: Array, coordinates: Array) -> Array:
        """For each of `rows`, the kernel at points of its own: `(k, p, ndim)` to `(k, p)`."""
        s, t = self.at[rows], self._t(coordinates)
        if not self.is_outer:
            last = evaluate(self.kernel, s[-1:], t[-1])[0]
            try:
                with np.errstate(all="ignore"):
                    values = np.broadcast_to(self.kernel(s[:, None], t), t.shape[:2])
                if np.array_equal(values[-1], last) or np.allclose(values[-1], last, 1e-6, 0, equal_nan=True):
                    return values
            except (TypeError, ValueError, IndexError):
                pass
            self.is_outer = True
        parts = [np.flatnonzero(rows == row) for row in np.unique(rows)]
        found = [
            evaluate(self.kernel, s[own[:1]], t[own].reshape(-1, *t.shape[2:])).reshape(len(own), -1) for own in parts
        ]
        return np.concatenate(found)[np.argsort(np.concatenate(parts))]

    def suspects(self, values: Array) -> Array:
        """Rows that show a fixed rule to fail, or none. `values` are its estimates of the kernel's mean in each cell.

        A kernel that is no function of single points, such as a table, or one normalized over the grid, has none.
        """
        try:
            with np.errstate(all="ignore"):
                rows = self._failing(values)
            if len(rows):
                t = self._t(mesh([axis.centers for axis in self.grid.axes]))
                whole = evaluate(self.kernel, self.at, t)[rows, ::2]
                if np.allclose(evaluate(self.kernel, self.at[rows], t[::2]), whole, 1e-6, 0, equal_nan=True):
                    return rows
        except (LookupError, ValueError):
            pass
        return np.zeros(0, dtype=int)

    def _failing(self, values: Array) -> Array:
        """Steep rows, the largest and a few others are sampled finely, and then ever more so where they bend most."""
        grid, m = self.grid, len(values)
        norms = _squared_norms(values)
        if not np.isfinite(norms).all() and not (is_finite := np.isfinite(values).all(axis=1)).all():
            return np.flatnonzero(~is_finite)[:_ROWS]
        rows = np.arange(m)
        if m > _ROWS:
            stride = 1 + m // 128
            steepest = stride * np.argsort(_squared_norms(np.diff(values[::stride])))[-3:]
            worst = np.append(steepest, norms.argmax())
            if grid.ndim == self.at.ndim == 1:  # A singularity most often lies at the reading, if that is on the grid.
                ends = np.sort(grid.axes[0].value(grid.axes[0].edges[[0, -1]]))
                rows = np.flatnonzero((ends[0] <= self.at) & (self.at <= ends[1]))
            rows = rows if len(rows) else np.arange(m)
            rows = np.union1d(worst, rows[np.linspace(0, len(rows) - 1, _ROWS // 2).astype(int)])
        count = {1: 8, 2: 3}.get(grid.ndim, 2)
        fractions = (np.arange(count) + 0.5 + np.pi / 1000) / count  # off the round places where singularities lie
        along = [(axis.edges[:-1, None] + axis.weights[:, None] * fractions).ravel() for axis in grid.axes]
        fine = evaluate(self.kernel, self.at[rows], self._t(mesh(along)))
        if not np.isfinite(fine).all():
            return rows[:0]  # It is defined at the rule's own points alone.
        cells = fine.reshape(len(rows), *(size for cells in grid.shape for size in (cells, count)))
        means = cells.mean(axis=tuple(range(2, cells.ndim, 2))).reshape(len(rows), -1)
        weights = grid.weights.reshape(-1)
        if np.abs((means - values[rows]) @ weights).max() > _COARSE * (np.abs(means) @ weights).max():
            return rows
        sizes = np.abs(fine).max(axis=1)
        floors = _ROUGH * np.maximum(sizes, _NOISE * sizes.max())
        return rows if self._stays_rough(rows, fine, floors, along) else rows[:0]

    def _stays_rough(self, rows: Array, values: Array, floors: Array, along: list[Array]) -> bool:
        """Zoom in on each row's largest second difference, by a million."""
        ndim, count = self.grid.ndim, 64 if self.grid.ndim == 1 else 16
        unit = (np.arange(count) + 0.5) / count
        shape = tuple(map(len, along))
        # The points along each axis, between the ends of their window.
        places = [
            np.tile(np.r_[axis.edges[0], own, axis.edges[-1]], (len(rows), 1))
            for axis, own in zip(self.grid.axes, along, strict=True)
        ]
        for zooms_left in range(5 if ndim == 1 else 10, -1, -1):
            bends = _bends(np.nan_to_num(values, posinf=0, neginf=0).reshape(-1, *shape)).reshape(len(rows), -1)
            rough = np.flatnonzero(bends.max(axis=1) > floors)
            if not len(rough) or not zooms_left:
                break
            worst = np.unravel_index(bends[rough].argmax(axis=1), shape)
            lo, hi = (
                np.column_stack(
                    [own[rough, np.clip(i + k, 0, own.shape[1] - 1)] for own, i in zip(places, worst, strict=True)]
                )
                for k in (-1, 3)
            )
            rows, floors, shape = rows[rough], floors[rough], (count,) * ndim
            places = [lo[:, [i]] + (hi - lo)[:, [i]] * np.r_[0, unit, 1] for i in range(ndim)]
            values = self._each(rows, lo[:, None] + (hi - lo)[:, None] * mesh([unit] * ndim))
        return bool(len(rough))

    def integrals(self, rows: Array) -> Array:
        """The integral over each cell, for these rows."""
        grid = self.grid
        middle = evaluate(self.kernel, self.at[rows], self._t(mesh([axis.centers for axis in grid.axes])))
        finite = np.nan_to_num(middle.astype(np.result_type(middle, float)), posinf=0, neginf=0)
        found = finite * grid.weights.reshape(-1)
        typical = np.median(np.abs(found).sum(axis=1))
        chosen = np.ones(found.shape, dtype=bool)
        if grid.ndim > 1 and min(grid.shape) > 2:  # Far from the trouble, the midpoint will do.
            errors = _bends(finite.reshape(-1, *grid.shape)).reshape(found.shape) * grid.weights.reshape(-1) / 24
            sizes = np.minimum(np.abs(found).sum(axis=1, keepdims=True), typical)
            chosen = (errors > 1e-6 * sizes) | (sizes == 0) | ~np.isfinite(middle)
        found[chosen] = 0
        lo = mesh([axis.edges[:-1] for axis in grid.axes])
        hi = mesh([axis.edges[1:] for axis in grid.axes])
        step = max(1, 2**18 // (grid.size + 16 ** (grid.ndim + 1)))
        for first in range(0, len(rows), step):
            part = slice(first, first + step)
            row, cell = np.nonzero(chosen[part])
            self._bisect(rows[part], _Boxes(row, cell, lo[cell], hi[cell]), found[part], typical)
        return np.asarray(found)

    def _bisect(self, rows: Array, boxes: _Boxes, found: Array, typical: float) -> None:
        """Add the boxes' integrals to `found`."""
        grid = self.grid
        nodes, weights, nulls = _rule(grid.ndim)
        relative, absolute = (1e-5, 1e-9) if grid.ndim == 1 else (1e-3, 3e-6)
        # For each cell and axis, the spacing of the floats, and the width at which bisection stops.
        spacing = EPS * mesh([np.maximum(np.abs(a.centers) + a.weights, a.is_log) for a in grid.axes])
        least = np.minimum(2**20 * spacing, mesh([axis.weights / 64 for axis in grid.axes]))
        if grid.ndim == 1 and self.at.ndim == 1 and (self.at.min() > 0 or not grid.axes[0].is_log):
            # A narrow kernel is most often centred on its reading, and could fall between the nodes.
            s = grid.axes[0].coordinate(self.at[rows])[boxes.row]
            holds = np.minimum(s - boxes.lo[:, 0], boxes.hi[:, 0] - s) > least[boxes.cell, 0]
            boxes = _joined(boxes.where(~holds), boxes.where(holds).split(0, s[holds]))
        sizes = np.abs(found).sum(axis=1)
        unresolved = np.zeros(len(rows))
        while len(boxes.row):
            widths = boxes.hi - boxes.lo
            volumes = widths.prod(axis=1)
            inset = 4 * spacing[boxes.cell]  # so that a jump on a face belongs to neither side
            starts, spans = boxes.lo + inset, widths - 2 * inset
            parts = np.array_split(np.arange(len(widths)), 1 + len(widths) * len(nodes) // _BATCH)
            values = np.concatenate(
                [self._each(rows[boxes.row[i]], starts[i, None] + spans[i, None] * nodes) for i in parts]
            )
            is_finite = np.isfinite(values)
            if not (has_value := is_finite.any(axis=1)).all():
                raise self._refusal(rows, boxes.where(~has_value), "is not finite", "Give it a value there, such as 0")
            values = np.where(is_finite, values, 0)
            robust = np.median(np.abs(values), axis=1) * volumes  # a node beside a singularity is no guide to the size
            scales = np.maximum(sizes + np.bincount(boxes.row, robust, len(rows)), 1e-6 * typical)
            errors = np.abs(values @ nulls.T).max(axis=1) * volumes
            done = is_finite.all(axis=1) & (errors <= relative * robust + absolute * scales[boxes.row])
            np.add.at(found, (boxes.row[done], boxes.cell[done]), values[done] @ weights * volumes[done])
            sizes += np.bincount(boxes.row[done], robust[done], len(rows))
            if (last := ~done & (widths <= least[boxes.cell]).any(axis=1)).any():
                slivers = boxes.where(last)
                amounts, errors = np.median(values[last], axis=1) * volumes[last], robust[last]
                if grid.ndim == 1:
                    amounts, errors = self._power_law(rows, slivers, spacing[slivers.cell, 0], amounts, errors)
                np.add.at(found, (slivers.row, slivers.cell), amounts)
                unresolved += np.bincount(slivers.row, errors, len(rows))
                if (failed := (unresolved > _UNRESOLVED * scales)[slivers.row]).any():
                    way_out = "Its singularity must be weaker than 1/|s - t| on a line, and 1/r² on a plane"
                    raise self._refusal(rows, slivers.where(failed), "has no integral: it goes to inf", way_out)
            boxes = boxes.where(~done & ~last)
            if len(boxes.row) * 2**grid.ndim * len(nodes) > 5 * _BOXES:
                way_out = "If it is noisy or oscillates fast, integrate it yourself, and pass the matrix to Problem"
                raise self._refusal(rows, boxes, "does not become smooth as the cells are bisected", way_out)
            for axis in range(grid.ndim):
                boxes = boxes.split(axis, (boxes.lo[:, axis] + boxes.hi[:, axis]) / 2)

    def _power_law(
        self, rows: Array, boxes: _Boxes, spacing: Array, amounts: Array, errors: Array
    ) -> tuple[Array, Array]:
        """Integrals over slivers, and their errors, as `a |t - c|^-p` on each side of the largest value nearby.

        `amounts` and `errors` are plain estimates of those, which stay where no such law fits.
        """
        own, a, b = rows[boxes.row], boxes.lo[:, 0], boxes.hi[:, 0]
        width = b - a
        c, reach = (a + b) / 2, 16 * width
        while (reach > spacing / 16).any():
            points = np.clip(c[:, None] + reach[:, None] * np.linspace(-1, 1, 33), *self.grid.axes[0].edges[[0, -1]])
            sizes = np.nan_to_num(np.abs(self._each(own, points[..., None])), nan=-1.0)
            c, reach = points[np.arange(len(c)), sizes.argmax(axis=1)], reach / 16
        for end in (a, b):
            c = np.where(np.abs(c - end) <= 8 * spacing, end, c)
        fitted = np.zeros((2, len(c)), dtype=complex)
        with np.errstate(all="ignore"):
            for side in (-1, 1):
                values = self._each(own, (c[:, None] + side * width[:, None] * [1, 2, 4])[..., None]).T
                near, far = np.sort(np.maximum(side * (np.array([a, b]) - c) / width, 0), axis=0)
                rise = 1 + np.log2(np.abs(values[1:] / values[:-1]))  # 1 - p, from two pairs of points
                part = np.where(rise > 0.01, values[0] * width * (far**rise - near**rise) / rise, np.nan)
                fitted += np.where((far > near) & (values[0] != 0), part, 0)
            fits = np.isfinite(fitted).all(axis=0)
        fitted = fitted if np.iscomplexobj(values) else fitted.real
        return np.where(fits, fitted[0], amounts), np.where(fits, np.abs(fitted[0] - fitted[1]), errors)

    def _refusal(self, rows: Array, boxes: _Boxes, fact: str, way_out: str) -> InputError:
        row, cell = int(rows[boxes.row[0]]), int(boxes.cell[0])
        s, t = (np.array2string(np.asarray(place), precision=6) for place in (self.at[row], self._t(boxes.lo[0])))
        return InputError(f"The kernel {fact} at index ({row}, {cell}), near s = {s} and t = {t}. {way_out}.")
