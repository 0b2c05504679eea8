"""Linear constraints on `x`, of which bounds on its cells are the simplest."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayesinv._core.arrays import Array, rms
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

    def __len__(self) -> int:
        return 2

    def __getitem__(self, side: int) -> Array:
        return (self.lower, self.upper)[side]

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

    def contains(self, x: Array) -> Any:
        """Whether each flat `x` along the last axis meets them: the bounds exactly, and the other rows to rounding."""
        inside = ((self.lower <= x) & (x <= self.upper)).all(axis=-1)
        if self.matrix is None:
            return inside
        found = times(self.matrix, x)
        size = np.linalg.norm(x, axis=-1, keepdims=True)
        slack = np.where(self.low == self.high, ROUNDING, 1e-14) * size
        return inside & ((self.low - slack <= found) & (found <= self.high + slack)).all(axis=-1)

    def inward(self, x: Array, distance: float) -> Array:
        """A point strictly inside, about `distance` a cell from `x` if there is room.

        Unless there are only bounds, `x` must meet the constraints, as a prior's `center` does.
        """
        if self.matrix is None:
            margin = np.minimum(distance, (self.upper - self.lower) / 2)
            return np.asarray(np.clip(x, self.lower + margin, self.upper - margin))
        step = self.interior - x
        matrix, floors = self.inequalities
        rates = matrix @ step
        reach = ((floors - matrix @ x)[rates < 0] / rates[rates < 0]).min(initial=np.inf)
        return np.asarray(x + min(distance / (rms(step) or 1.0), (1 + reach) / 2) * step)

    @cached_property
    def interior(self) -> Array:
        """A point that meets the equalities and lies far inside the inequalities (Chebyshev's centre)."""
        from scipy.optimize import linprog

        matrix, floors = self.inequalities
        rows, levels = self.equalities
        unit = np.abs(np.r_[floors, levels]).max(initial=0) or 1.0
        size = len(self.lower)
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
