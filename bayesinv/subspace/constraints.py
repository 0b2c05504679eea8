"""Linear constraints on `x`, and their reduction to the coefficients."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array, as_array, as_bound, as_matrix, dense
from bayesinv._core.immutable import Immutable
from bayesinv.errors import InputError
from bayesinv.subspace.bases import Subspace
from bayesinv.subspace.estimator import Side
from bayesinv.subspace.region import Region
from bayesinv.subspace.system import EntrySystem, as_indices

# Entries spent on a constraint that is given as a function, and the independent estimates that they are split into.
_SAMPLES, _REPLICATES = 10**6, 16


class Constraint(Immutable):
    """`lower ≤ Lx ≤ upper`, or `Lx = equals`. Each bound is a number, or has one value for each row of `L`.

    - `L` a function `L(i, j)`, like `entry`: a few dense rows, one for each value of the bounds. `LΦ` is estimated.
    - `at` an array of indices, in place of `L`: those components of `x`.
    - `L` a matrix with a column for each basis function: it acts on the coefficients.
    - Neither: every coefficient, and so for a piecewise basis all of `x`.

    Parameters
    ----------
    L, at : what is constrained.
    lower, upper, equals : its limits.

    Examples
    --------
    >>> positive = bi.subspace.Constraint(lower=0)
    >>> pinned = bi.subspace.Constraint(at=[0], equals=1.0)
    """

    L: Any
    at: Any
    lower: Array
    upper: Array

    def __init__(
        self, L: Any = None, *, at: Any = None, lower: Any = None, upper: Any = None, equals: Any = None
    ) -> None:
        if (equals is None) == (lower is None and upper is None):
            raise InputError("A constraint needs either equals=, or one or both of lower= and upper=.")
        if L is not None and at is not None:
            raise InputError("A constraint takes L or at=, and not both. Make two constraints.")
        if equals is not None:
            lower = upper = as_array(equals, "equals")
        lower, upper = as_bound(lower, -np.inf, "lower").ravel(), as_bound(upper, np.inf, "upper").ravel()
        matrix = L if L is None or callable(L) else dense(as_matrix(L if np.ndim(L) != 1 else [L], "L"))
        self._set(L=matrix, at=None if at is None else np.array(at), lower=lower, upper=upper)

    def __repr__(self) -> str:
        subject = f"x[{self.at}]" if self.at is not None else "coefficients" if self.L is None else "Lx"
        return f"Constraint({self.lower} ≤ {subject} ≤ {self.upper})"


def _estimates(constraint: Constraint, basis: Subspace, n: int, rng: np.random.Generator) -> tuple[Array, int]:
    """Independent estimates of `LΦ`, of shape (replicates, rows, size), and the entries spent on them."""
    if callable(constraint.L):
        rows, side = max(len(constraint.lower), len(constraint.upper)), Side.uniform(basis, n, basis.size)
        i = np.tile(np.arange(rows), _REPLICATES)
        columns = 2 * max(_SAMPLES // (2 * len(i) * side.pieces), 1)
        system = EntrySystem(constraint.L, None, (rows, n), name="The constraint's L")
        estimates = side.estimate(system, i, np.zeros_like(i), columns, True, rng).reshape(_REPLICATES, rows, -1)
        if not (found := estimates.any(axis=(0, 2))).all():
            raise InputError(
                f"Row {np.argmin(found)} of a constraint was zero at every sampled column: sampling cannot find a "
                "sparse row. Constrain single components with at=, or the coefficients with a matrix."
            )
        return estimates, len(i) * columns * side.pieces
    if constraint.at is not None:
        matrix = basis.rows(as_indices(constraint.at, n).ravel(), n)
    else:
        matrix = np.eye(basis.size) if constraint.L is None else constraint.L
    if matrix.shape[1] != basis.size:
        raise InputError(
            f"A constraint's matrix has {matrix.shape[1]} columns, and the basis has {basis.size} functions. "
            "A matrix acts on the coefficients. To constrain x itself, pass a function L(i, j) or at=."
        )
    return np.broadcast_to(matrix, (_REPLICATES, *matrix.shape)), 0


def as_region(constraints: Any, basis: Subspace, n: int, rng: np.random.Generator) -> Region | None:
    """The coefficients that meet one constraint or several; None if there is none."""
    blocks, floors, equal, cost = [], [], [], 0
    for constraint in constraints if isinstance(constraints, Sequence) else [constraints]:
        if not isinstance(constraint, Constraint):
            raise InputError(f"constraints must hold subspace.Constraint objects; got {type(constraint).__name__}.")
        estimates, spent = _estimates(constraint, basis, n, rng)
        rows, cost = estimates.shape[1], cost + spent
        for bound in (constraint.lower, constraint.upper):
            if len(bound) not in (1, rows):
                raise InputError(f"A constraint has {rows} rows and {len(bound)} bounds. Give one, or one a row.")
        for sign, bound in ((1, constraint.lower), (-1, constraint.upper)):
            if (finite := np.broadcast_to(np.isfinite(bound), rows)).any():
                blocks.append(sign * estimates[:, finite])
                floors.append(sign * np.broadcast_to(bound, rows)[finite])
                equal.append(np.broadcast_to(constraint.lower == constraint.upper, rows)[finite])
    return Region(np.hstack(blocks), np.hstack(floors), np.hstack(equal), cost) if blocks else None
