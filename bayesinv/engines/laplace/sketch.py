"""A large model's Jacobian in the directions that matter, from few solves."""

from collections import Counter
from typing import Any

import numpy as np

from bayesinv._core import memory
from bayesinv._core.arrays import Array
from bayesinv._core.parallel import Executor, map_tasks
from bayesinv._core.solves import count_solves, note_solves
from bayesinv.engines.laplace.lowrank import LowRank, covariance_times, field_of, orthonormal
from bayesinv.engines.target import ConditionalDensity, Point
from bayesinv.errors import InputError
from bayesinv.operators.base import attempt
from bayesinv.problem import Problem

FEW_READINGS = 200
"""Up to this many readings, one adjoint solve for each gives the whole Jacobian."""

NEGLIGIBLE = 0.1
"""Information, relative to the prior's, that changes no variance by more than this fraction."""

_FIRST, _MOST = 32, 1024  # directions in the first round of a sketch, and in all
_PROBES = 8
_STEP = 1e-3  # of a black box's differences, in the prior's standard deviations


def is_complete(problem: Problem) -> bool:
    """Whether the whole Jacobian is cheap."""
    return problem.forward.has_gradient and len(problem.data) <= FEW_READINGS


def linearize(density: ConditionalDensity, point: Point, executor: Executor = 1, rows: Array | None = None) -> LowRank:
    """The model near a point. A black box is differenced along the `rows` alone, if they are given."""
    target, field = density.target, field_of(density)
    if is_complete(target.problem):
        jacobian = _finite(attempt(density.jacobian, point.v))
        cells, extras = np.split(jacobian, [target.cells], axis=1)
        left, rows = orthonormal(field, cells)
        return LowRank.of(density, point, np.hstack([left, cells @ field.null, extras]), rows, 0.0)
    sketch = _Sketch(density, point, executor)
    if rows is not None:
        sketch.add(rows)
    neglected = sketch.grow() if rows is None else np.nan
    jacobian = np.hstack([sketch.left, sketch.slopes(field.null.T, flat=True), target.patterns.T])
    return LowRank.of(density, point, jacobian, sketch.rows, neglected)


def informed_rows(linear: LowRank, density: ConditionalDensity) -> Array:
    """The combinations of the rows about which the data say more than next to nothing."""
    count = len(linear.rows)
    _, sizes, axes = np.linalg.svd(linear.system(density)[0][:, :count], full_matrices=False)
    kept = axes[: max(int((sizes**2 > NEGLIGIBLE / 10).sum()), 1)]
    return np.asarray(kept @ linear.subspace(density).inverse @ linear.rows)


def _finite(derivative: Array | None) -> Array:
    if derivative is None or not np.isfinite(derivative).all():
        raise InputError(
            "The forward model has no finite derivative at a point that the search reached. Pass another start=, or "
            "correct its jacobian or adjoint."
        )
    return derivative


class _Sketch:
    """A randomized range finder (Halko, Martinsson and Tropp 2011), in the metric of the prior's covariance.

    With an adjoint, the rows are random combinations of the whitened Jacobian's. A black box offers none, so they are
    the leading modes of the prior, which is where a smoothing model's information lies.
    """

    def __init__(self, density: ConditionalDensity, point: Point, executor: Executor) -> None:
        assert point.predicted is not None
        self.density, self.point, self.executor = density, point, executor
        self.field = field_of(density)
        self.problem = density.target.problem
        self.rng = np.random.default_rng(0)  # the same problem must give the same mode
        self.information, level = density.information(point.predicted)
        self.gain = density.values["prior_std"] / level
        self.tangent = density.tangent(point.v) if self.problem.forward.has_gradient else None
        self.rows = np.zeros((0, density.target.cells))
        self.images = np.zeros((0, density.target.cells))  # the covariance times each row
        self.left = np.zeros((len(point.predicted), 0))

    def grow(self) -> float:
        """Add rows until what they neglect is negligible, or no more can be held. Returns that amount."""
        cells = self.density.target.cells
        most = min(_MOST, cells, memory.available() // (80 * cells))
        while True:
            added = self.add(self._candidates(min(max(len(self.rows) // 2, _FIRST), most - len(self.rows))))
            if (neglected := self._neglected()) < NEGLIGIBLE or not added or len(self.rows) >= most:
                return neglected

    def add(self, rows: Array) -> int:
        rows = self._fresh(rows)
        images = covariance_times(self.field, rows)
        self.left = np.hstack([self.left, self.slopes(images)])
        self.rows, self.images = np.vstack([self.rows, rows]), np.vstack([self.images, images])
        return len(rows)

    def _fresh(self, rows: Array) -> Array:
        """Made orthonormal, and orthogonal to those in hand. Twice is enough."""
        for _ in range(2):
            rows = orthonormal(self.field, rows - rows @ self.images.T @ self.rows)[1] if len(rows) else rows
        return rows

    def _candidates(self, count: int) -> Array:
        if self.tangent is None:
            draws = self.field.draw(count, self.rng)
            return covariance_times(self.field, self._fresh(draws - draws @ self.rows.T @ self.images))
        weights = self.information.adjoint(self.rng.standard_normal((count, self.information.shape[0])))
        return _finite(attempt(self.tangent.adjoint, weights))[:, : self.density.target.cells]

    def _neglected(self) -> float:
        """The mean square, over the noise's, of what the rest of the prior does to the readings."""
        draws = self.field.draw(_PROBES, self.rng)
        changes = self.slopes(draws - draws @ self.rows.T @ self.images)
        return float(np.sum((self.gain * self.information.apply(changes.T)) ** 2) / _PROBES)

    def slopes(self, directions: Array, *, flat: bool = False) -> Array:
        """The derivative of the readings along each direction of the cells, as columns."""
        target, v = self.density.target, self.point.v
        if not len(directions):
            return self.left[:, :0]
        if self.tangent is not None:
            return _finite(attempt(self.tangent.apply, np.pad(directions, [(0, 0), (0, len(target.extras))]))).T
        step = _STEP * self.density.values["prior_std"]
        step *= float(np.sqrt(self.field.variance.sum())) if flat else 1.0  # a flat direction has unit length
        ends = [target.x(v[: target.cells] + step * direction) for direction in directions]
        found = map_tasks(_predict, self.problem, ends, executor=self.executor)
        note_solves("forward", sum(calls["forward"] for _, calls in found))
        here = self.point.predicted - v[target.cells :] @ target.patterns
        return (np.array([_finite(predicted) for predicted, _ in found]) - here).T / step  # type: ignore[no-any-return]


def _predict(problem: Problem, x: Array) -> tuple[Any, Counter[str]]:
    with count_solves(alone=True) as calls:
        return attempt(problem.predict, x), calls
