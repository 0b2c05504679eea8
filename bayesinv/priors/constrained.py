"""Priors under any linear constraints, such as those of a shape."""

from typing import Any

import numpy as np
from scipy import sparse

from bayesinv._core.arrays import Array, as_array, as_bound, as_number, one_of
from bayesinv.domains.base import Domain, on_grid
from bayesinv.errors import InputError
from bayesinv.operators.base import Matrix, Operator
from bayesinv.operators.convert import as_operator
from bayesinv.priors.base import Prior
from bayesinv.priors.constraints import Constraints
from bayesinv.priors.matern import Matern
from bayesinv.priors.restricted import Restricted


class Constrained(Restricted):
    """A prior that is restricted to `lower ≤ L x ≤ upper`, to `L x = equals` or to a shape, and normalized again.

    All that is given holds together. For several matrices, put one `Constrained` inside another; it also goes inside
    and around `Positive` and `Bounded`. Constraints that repeat others do no harm, and contradictions are refused.

    Under equalities alone a Gaussian prior stays Gaussian: `posterior` has its closed form, and all scales are
    inferred. Under inequalities a scale is inferred only where the normalizing constant is known, as in `Bounded`:

    - `std` is inferred if the prior's mean lies on every constraint, as a constant does for `monotone` and `convex`.
      Otherwise it must be a number. Left out of a `Matern`, it is fixed at the distance from the mean to the farther
      of two bounds, or else at twice the most that the equalities move the mean.
    - A `Matern` length that is left out is fixed at 0.15 of the grid's extent, or at 0.05 under bounds alone.

    Where the truth lies on a constraint, as on the plateau of a monotone curve, a Gaussian prior keeps `x` a little
    off it, and the band is too narrow there. `Horseshoe` on the constrained differences allows for such stretches.

    Parameters
    ----------
    prior : a Gaussian, sparse, bounded or constrained prior. By default `Matern()`. It should have the derivative that
        is constrained (`nu > 1` for `monotone`, `nu > 2` for `convex`), or a fine grid forces `x` to one rigid shape.
    L : a matrix or operator with a column for each cell, or one such row. Left out, `lower` and `upper` bound `x`.
    lower, upper : a number, or one for each row of `L`. They may be infinite, and equal.
    equals : a number, or one for each row of `L`, in place of `lower` and `upper`.
    monotone : `"increasing"` or `"decreasing"`, as the coordinate `grid.points` grows.
    convex, concave : whether the slope in `grid.points` never falls, or never rises. That is `t`, also on a log grid.
    total : the value of the integral `(x * grid.weights).sum()`.

    Examples
    --------
    >>> decay = bi.priors.Constrained(monotone="decreasing", convex=True, lower=0)
    >>> problem = bi.Problem(np.eye(4), [1.0, 0.4, 0.5, 0.1], prior=decay)
    >>> ends_agree = bi.priors.Constrained(bi.priors.Matern(), [1, 0, 0, -1], equals=0)
    """

    description = "a prior restricted to linear constraints"

    def __init__(
        self,
        prior: Prior | None = None,
        L: Any = None,
        *,
        lower: Any = None,
        upper: Any = None,
        equals: Any = None,
        monotone: str | None = None,
        convex: bool = False,
        concave: bool = False,
        total: Any = None,
    ) -> None:
        if equals is not None and (L is None or lower is not None or upper is not None):
            raise InputError(
                "equals needs a matrix L, and takes the place of lower and upper. To fix some rows and limit others, "
                "make lower and upper equal in those rows."
            )
        low, high = as_bound(lower, -np.inf, "lower"), as_bound(upper, np.inf, "upper")
        if equals is not None:
            low = high = as_array(equals, "equals")
        shape: dict[str, Any] = {}
        if monotone is not None:
            shape["monotone"] = one_of(monotone, "monotone", ("increasing", "decreasing"))
        for name, flag in {"convex": convex, "concave": concave}.items():
            if not isinstance(flag, bool | np.bool_):
                raise InputError(f"{name} must be True or False; got {flag!r}.")
            shape |= {name: True} if flag else {}
        if total is not None:
            shape["total"] = as_number(total, "total")
        if np.isinf(low).all() and np.isinf(high).all() and (L is not None or not shape):
            raise InputError(
                "Constrained has no finite limit. Give lower=, upper= or equals=; or with no L, a shape or a total."
            )
        self._start(Matern() if prior is None else prior, None if L is None else _as_rows(L), low, high, shape)

    def _own_limits(self, grid: Domain) -> Constraints:
        _, operator, low, high, shape = self.given
        if operator is None:
            cells = sparse.eye_array(grid.size)
            limits = Constraints.of_rows(cells, on_grid(low, grid, "lower"), on_grid(high, grid, "upper"))
        else:
            limits = _of_operator(operator, low, high, grid.size)
        if "monotone" in shape:
            sign = 1 if shape["monotone"] == "increasing" else -1
            limits &= Constraints.of_rows(sign * _differences(grid, 1, "monotone"), 0.0, np.inf)
        for name, sign in {"convex": 1, "concave": -1}.items():
            if name in shape:
                limits &= Constraints.of_rows(sign * _differences(grid, 2, name), 0.0, np.inf)
        if "total" in shape:
            limits &= Constraints.of_rows(grid.weights.reshape(1, -1), shape["total"], shape["total"])
        return limits

    def __repr__(self) -> str:
        _, operator, low, high, shape = self.given
        ends = {"equals": low} if low is high else {"lower": low, "upper": high}
        parts = [self._inside()] + ([] if operator is None else [repr(operator)])
        for name, end in ends.items():
            if np.isfinite(end).any():
                parts.append(f"{name}={end:g}" if end.ndim == 0 else f"{name}=<{end.size} values>")
        parts += [f"{name}={value!r}" for name, value in shape.items()]
        return f"priors.Constrained({', '.join(parts)})"


def _as_rows(L: Any) -> Operator:
    operator = as_operator(np.reshape(L, (1, -1)) if len(np.shape(L)) == 1 and not sparse.issparse(L) else L, "L")
    if operator.dtype.kind == "c":
        raise InputError("L is complex. Stack its real and imaginary parts as rows.")
    return operator


def _of_operator(operator: Operator, low: Array, high: Array, size: int) -> Constraints:
    count, columns = operator.shape
    if columns != size:
        raise InputError(
            f"L has {columns} columns, but there are {size} unknowns. Give it one column for each, or transpose it."
        )
    for name, end in ({"equals": low} if low is high else {"lower": low, "upper": high}).items():
        if end.ndim and end.size != count:
            raise InputError(f"{name} has shape {end.shape}, but L has {count} rows. Give one value for each.")
    matrix = operator.matrix if isinstance(operator, Matrix) else operator.to_dense()
    return Constraints.of_rows(matrix, low.reshape(-1), high.reshape(-1))


def _differences(grid: Domain, order: int, name: str) -> Any:
    """Rows that give the slope between neighbours, or for `order=2` its change from one pair to the next."""
    if grid.dimension != 1 or grid.size <= order:
        raise InputError(
            f"{name} needs a domain with one coordinate and at least {order + 1} cells, and this is {grid!r}. "
            "Along one axis of an image, pass its differences as L, with lower=0."
        )
    points = np.ravel(grid.points)
    ranks = np.argsort(points)
    steps = np.diff(points[ranks]) / np.ptp(points)  # a ratio, so that dates will do
    if not (steps > 0).all():
        raise InputError(f"{name} needs points that differ, and {grid!r} repeats one. Remove it.")
    cells = sparse.eye_array(grid.size, format="csr")[ranks]
    slopes = sparse.diags_array(1 / steps) @ (cells[1:] - cells[:-1])
    return slopes if order == 1 else slopes[1:] - slopes[:-1]
