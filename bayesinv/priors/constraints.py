"""Linear constraints on `x`, of which bounds on its cells are the simplest."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayesinv._core.arrays import Array, frozen, rms
from bayesinv._core.linalg.roots import svd, times
from bayesinv.errors import InputError

ROUNDING = 1e-10
"""A row of unit length is met if it is missed by less than this fraction of the size of `x`."""


@dataclass(frozen=True, eq=False)
class Constraints:
    """`lower ≤ x ≤ upper` in each cell, and `low ≤ matrix @ x ≤ high`. Any limit may be infinite.

    `matrix` is sparse with rows of unit length, or None for bounds alone. A row with `low == high` is an equality.
    """

    lower: Array
    upper: Array
    matrix: Any = None
    low: Array = field(default_factory=lambda: np.zeros(0))
    high: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def none(cls, size: int) -> "Constraints":
        """Those that every `x` meets."""
        return cls(np.full(size, -np.inf), np.full(size, np.inf))

    @classmethod
    def of_rows(cls, matrix: Any, low: Any, high: Any) -> "Constraints":
        """`low ≤ matrix @ x ≤ high`, for any rows. One that limits a single cell becomes a bound."""
        matrix = sparse.csr_array(matrix, dtype=float, copy=True)
        matrix.eliminate_zeros()
        count, size = matrix.shape
        low, high = np.broadcast_to(low, count), np.broadcast_to(high, count)
        entries = np.diff(matrix.indptr)
        if (crossed := np.flatnonzero((low > high) | ((entries == 0) & ((low > 0) | (high < 0))))).size:
            raise InputError(
                f"No x meets row {crossed[0]} of the constraints: lower is above upper, or the row is all zero. "
                "Correct it."
            )
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        single = (entries == 1) & (low < high)
        ends = np.sort(np.array([low[single], high[single]]) / matrix[single].data, axis=0)
        np.maximum.at(lower, matrix[single].indices, ends[0])
        np.minimum.at(upper, matrix[single].indices, ends[1])
        rest = ~single & (entries > 0) & (np.isfinite(low) | np.isfinite(high))
        if not rest.any():
            return cls(lower, upper)
        rows = matrix[rest]
        norms = np.hypot.reduceat(np.abs(rows.data), rows.indptr[:-1])
        return cls(lower, upper, sparse.diags_array(1 / norms) @ rows, low[rest] / norms, high[rest] / norms)

    def __and__(self, other: "Constraints") -> "Constraints":
        rows = [own.matrix for own in (self, other) if own.matrix is not None]
        return Constraints(
            np.maximum(self.lower, other.lower),
            np.minimum(self.upper, other.upper),
            sparse.vstack(rows, format="csr") if rows else None,
            np.r_[self.low, other.low],
            np.r_[self.high, other.high],
        )

    def checked(self) -> "Constraints":
        """Without the inequalities that the equalities settle. It raises unless the rest leave room for `x`."""
        if (crossed := np.flatnonzero(self.lower >= self.upper)).size:
            raise InputError(f"lower is not below upper at index {crossed[0]}. Leave room between them.")
        if self.matrix is None:
            return self
        (matrix, low, high), (rows, levels), size = self.ranges, self.equalities, len(self.lower)
        along = matrix @ rows.T
        settled = (along**2).sum(axis=1) > 1 - 1e-14
        found, slack = along @ levels, ROUNDING * np.linalg.norm(levels)
        if (settled & ((found < low - slack) | (found > high + slack))).any():
            raise InputError("No x meets the constraints: an equality lies outside a limit. Remove or widen one.")
        kept = self.low == self.high
        kept[self.low < self.high] = ~settled[size:]
        lower = np.where(settled[:size], -np.inf, self.lower)
        upper = np.where(settled[:size], np.inf, self.upper)
        limits = Constraints(lower, upper, self.matrix[kept], self.low[kept], self.high[kept])
        _ = limits.interior  # it raises if there is none
        return limits

    @property
    def is_box(self) -> bool:
        """Whether there are only bounds on the cells."""
        return self.matrix is None

    @cached_property
    def ranges(self) -> tuple[Any, Array, Array]:
        """The sparse `M`, `a` and `b` of `a ≤ M x ≤ b`: a row for each cell, and then the other inequalities."""
        cells = sparse.eye_array(len(self.lower), format="csr")
        if self.matrix is None:
            return cells, self.lower, self.upper
        own = self.low < self.high
        matrix = sparse.vstack([cells, self.matrix[own]], format="csr")
        return matrix, np.r_[self.lower, self.low[own]], np.r_[self.upper, self.high[own]]

    @cached_property
    def inequalities(self) -> tuple[Any, Array]:
        """The sparse `G` and the finite `h` of `G x ≥ h`, the bounds included."""
        matrix, low, high = self.ranges
        floors = np.r_[low, -high]
        finite = np.isfinite(floors)
        return sparse.vstack([matrix, -matrix], format="csr")[finite], floors[finite]

    @cached_property
    def equalities(self) -> tuple[Array, Array]:
        """The dense `E` and the `e` of `E x = e`. The rows are orthonormal, so none repeats the others."""
        own = self.low == self.high
        if not own.any():
            return np.zeros((0, len(self.lower))), np.zeros(0)
        left, sizes, rows = svd(self.matrix[own].toarray())
        kept = sizes > ROUNDING
        parts = self.low[own] @ left[:, kept]
        if np.abs(left[:, kept] @ parts - self.low[own]).max() > ROUNDING * np.abs(self.low[own]).max():
            raise InputError("No x meets the constraints: the equalities contradict each other. Remove one.")
        return rows[kept], parts / sizes[kept]

    def essential(self) -> tuple[Array, Array]:
        """The limits of `ranges`, made infinite where the others imply them. Each costs a linear program."""
        from scipy.optimize import linprog

        matrix, floors = self.inequalities
        rows, levels = self.equalities
        needed = np.ones(len(floors), dtype=bool)
        for i in range(len(floors) if len(floors) > len(self.lower) - len(levels) else 0):
            needed[i] = False
            given = -matrix[needed], -floors[needed] / self._unit, rows, levels / self._unit
            least = linprog(matrix[[i]].toarray()[0], *given, bounds=(None, None))
            needed[i] = not least.success or least.fun < floors[i] / self._unit - ROUNDING
        ends = np.r_[self.ranges[1], -self.ranges[2]]
        ends[np.isfinite(ends)] = np.where(needed, floors, -np.inf)
        low, high = np.split(ends, 2)
        return low, -high

    @property
    def _unit(self) -> float:
        return float(np.abs(np.r_[self.inequalities[1], self.equalities[1]]).max(initial=0)) or 1.0

    def contains(self, x: Array) -> Any:
        """Whether each flat `x` along the last axis meets them: the bounds exactly, and the other rows to rounding."""
        inside = ((self.lower <= x) & (x <= self.upper)).all(axis=-1)
        if self.matrix is None:
            return inside
        found = times(self.matrix, x)
        size = np.linalg.norm(x, axis=-1, keepdims=True)
        slack = np.where(self.low == self.high, ROUNDING, 1e-14) * size
        return inside & ((self.low - slack <= found) & (found <= self.high + slack)).all(axis=-1)

    def entry(self, x: Array) -> Array:
        """For an `x` that meets the equalities: the first point on its way to the inside that meets the rest."""
        if not self.is_box and not self.contains(x):
            matrix, floors = self.inequalities
            gaps, step = floors - matrix @ x, self.interior - x
            x = x + (gaps[gaps > 0] / (matrix @ step)[gaps > 0]).max(initial=0) * step
        return frozen(np.clip(x, self.lower, self.upper))

    def inward(self, x: Array, distance: float) -> Array:
        """A point strictly inside, about `distance` a cell from `x` if there is room.

        Unless there are only bounds, `x` must meet the constraints, as a prior's `center` does.
        """
        if self.matrix is None:
            margin = np.minimum(distance, (self.upper - self.lower) / 2)
            return np.asarray(np.clip(x, self.lower + margin, self.upper - margin))
        step = self.interior - x
        return np.asarray(x + min(distance / (rms(step) or 1.0), (1 + self.reach(x, step)) / 2) * step)

    def reach(self, x: Array, step: Array) -> float:
        """The greatest `t` for which `x + t · step` meets the inequalities, as `x` does."""
        matrix, floors = self.inequalities
        rates = matrix @ step
        return float(((floors - matrix @ x)[rates < 0] / rates[rates < 0]).min(initial=np.inf))

    @cached_property
    def interior(self) -> Array:
        """A point that meets the equalities and lies far inside the inequalities (Chebyshev's centre)."""
        from scipy.optimize import linprog

        matrix, floors = self.inequalities
        rows, levels = self.equalities
        unit, size = self._unit, len(self.lower)
        found = linprog(
            np.r_[np.zeros(size), -1.0],
            sparse.hstack([-matrix, np.ones((len(floors), 1))]),
            -floors / unit,
            np.column_stack([rows, np.zeros(len(rows))]),
            levels / unit,
            bounds=[(None, None)] * size + [(None, 1 / size)],
            options={"primal_feasibility_tolerance": ROUNDING, "dual_feasibility_tolerance": ROUNDING},
        )
        if not found.success:
            raise InputError(f"No x was found that meets the constraints ({found.message}) Use fewer of them.")
        if found.x[-1] < -ROUNDING:
            raise InputError("No x meets the constraints: they contradict each other. Remove or widen one.")
        x = unit * found.x[:size]
        x -= (rows @ x - levels) @ rows
        if found.x[-1] < ROUNDING or not (matrix @ x > floors).all():
            raise InputError(
                "The constraints leave x no room: together, some of the inequalities can only just be met. Widen "
                "one, or state what they fix with equals=."
            )
        return np.asarray(x)
