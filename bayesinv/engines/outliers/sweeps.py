"""The partially collapsed Gibbs sweep for noise that is a scale mixture of Gaussians.

It draws the noise's hyperparameters given the residuals, with the readings' precisions integrated out; then those
precisions; then the scales and the length given them, with `x` integrated out; and then `x`.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from bayesinv._core.arrays import Array
from bayesinv._core.scales import Values
from bayesinv.engines.mcmc.chains import State
from bayesinv.problem import Problem

_TRIES = 12  # values of the noise's hyperparameters that are compared at once
_CLIMB = 5  # sweeps between looks at the likelihood
_SQUARABLE = 1e11  # a Gram matrix with a larger trace would blur the prior's unit precision


class Coordinates:
    """Some of a problem's unknowns, as the entries `index` of the vector `t` of all their free coordinates."""

    def __init__(self, problem: Problem, names: Iterable[str]) -> None:
        self.hyperpriors = {name: problem.unknowns[name] for name in names}
        self.index = np.array([list(problem.unknowns).index(name) for name in self.hyperpriors], dtype=int)
        # Most free coordinates are plain logarithms, for which the general map would be most of a sweep's cost.
        self._own = [
            (i, name, p, p.support == (0, math.inf))
            for i, (name, p) in zip(self.index, self.hyperpriors.items(), strict=True)
        ]

    def values(self, t: Array) -> dict[str, Any]:
        """At one `t`, as numbers; or at rows of `t`, as columns."""
        found = {name: np.exp(t[..., i]) if is_log else p.from_free(t[..., i]) for i, name, p, is_log in self._own}
        return {name: value[:, None] if t.ndim > 1 else float(value) for name, value in found.items()}

    def log_prior(self, t: Array) -> Any:
        return sum((p.log_logpdf if is_log else p.free_logpdf)(t[..., i]) for i, _, p, is_log in self._own)


@dataclass(frozen=True)
class Walk:
    """Where some hyperparameters are thought to lie: a `center`, if one is known, and a covariance's `factor`."""

    factor: Array
    center: Array | None = None
    dof = 5

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """From a Student t."""
        standard = rng.standard_normal((count, len(self.factor))) * np.sqrt(
            self.dof / rng.chisquare(self.dof, (count, 1))
        )
        return np.asarray(standard @ self.factor.T + np.asarray(self.center))

    def log_density(self, points: Array) -> Array:
        """That of `draw`, up to a constant."""
        squares = (((points - self.center) @ self._inverse.T) ** 2).sum(axis=-1)
        return np.asarray(-(self.dof + len(self.factor)) / 2 * np.log1p(squares / self.dof))

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.factor)

    @classmethod
    def fitted(cls, points: Array, least: float, weights: Array | None = None) -> "Walk":
        """To rows of points, with a std of at least `least` in every direction."""
        weights = np.full(len(points), 1 / len(points)) if weights is None else weights
        center = weights @ points
        covariance = ((points - center).T * weights) @ (points - center) + least**2 * np.eye(len(center))
        return cls(np.linalg.cholesky(covariance), center)


class _Weighted:
    """The columns `[A, extra terms, data]` of one data set, with each row times the root of its precision."""

    def __init__(self, columns: Array, precisions: Array) -> None:
        self._matrix = columns * np.sqrt(precisions)[:, None]
        self.gram, self.rows = self._matrix.T @ self._matrix, len(columns)

    @cached_property
    def triangle(self) -> Array:
        return np.linalg.qr(self._matrix, mode="r")


class Gibbs:
    """A state holds the free coordinates `t` of the unknowns, and in `x` the cells and then the extra terms."""

    def __init__(self, problem: Problem) -> None:
        prior = problem.prior.gaussian
        assert prior is not None
        self.problem, self.prior, self.known = problem, prior, problem.known
        self.blocks = problem.noise.data_sets(len(problem.data))
        self.design = np.column_stack([problem.operator().to_dense(), *problem.extras.values()])
        self.center = np.r_[prior.center, np.zeros(len(problem.extras))]
        self._columns = np.column_stack([self.design, problem.data - self.design @ self.center])
        self.all = Coordinates(problem, problem.unknowns)
        self.noise = Coordinates(problem, (name for name in problem.unknowns if name in problem.noise.scales))
        shapes = set(problem.noise.scales) - set(problem.noise.levels)
        self.collapsed = Coordinates(problem, (name for name in problem.unknowns if name not in shapes))
        self.precision = len(problem.data) ** -0.5
        """About the least posterior std that a free coordinate can have."""
        self._bases: dict[float | None, tuple[Array, int]] = {}

    def start(self, rng: np.random.Generator) -> State:
        """A draw of `x` for noise with no outliers, at plausible scales."""
        problem = self.problem
        t = np.array([p.to_free(problem.start[name]) for name, p in problem.unknowns.items()], dtype=float)
        values = self.known | self.all.values(t)
        # Readings that equal their prediction get the precisions of the core.
        weighted = self._weighted(problem.data, values, rng)
        return {"t": t, "x": self._draw(self._factor(weighted, values), rng)}

    def climb(self, state: State, rng: np.random.Generator, walk: Walk) -> None:
        """Sweep until the likelihood stops rising. Gross outliers put the start many decades from the posterior."""
        before = -math.inf
        while True:
            for _ in range(_CLIMB):
                self.sweep(state, rng, walk, 1)
            height = self.log_likelihood(state["t"], self.design @ state["x"])
            if not height > before + 3:
                return
            before = float(height)

    def first_walk(self) -> Walk:
        names = self.collapsed.hyperpriors
        return Walk(np.diag([self.precision if name in self.problem.noise.scales else 0.4 for name in names]))

    def log_likelihood(self, t: Array, predicted: Array) -> Array:
        """Times the noise's hyperpriors, for rows of `t`."""
        with np.errstate(all="ignore"):  # far in a tail
            found = self.problem.noise.log_density(self.problem.data, predicted, self.known | self.noise.values(t))
            return np.asarray(np.fmax(found + self.noise.log_prior(t), -np.inf))

    def sweep(self, state: State, rng: np.random.Generator, walk: Walk, moves: int) -> None:
        """One sweep, with `moves` Metropolis steps for the collapsed hyperparameters."""
        predicted = self.design @ state["x"]
        t = self._move_noise(state["t"], predicted, rng)
        values = self.known | self.all.values(t)
        weighted, index = self._weighted(predicted, values, rng), self.collapsed.index
        factor = self._factor(weighted, values)
        height = factor[0] + self.collapsed.log_prior(t)
        for move in range(moves if index.size else 0):
            new, correction = t.copy(), 0.0
            if walk.center is None or move % 2:
                new[index] += walk.factor @ rng.standard_normal(len(index)) * math.exp(rng.uniform(-1, 1))
            else:
                new[index] = walk.draw(1, rng)[0]
                correction = float(walk.log_density(t[index]) - walk.log_density(new[index]))
            proposed = self.collapsed.values(new)
            if not all(1e-150 < value < 1e150 for value in proposed.values()):
                continue
            other = self._factor(weighted, values | proposed)
            rival = other[0] + self.collapsed.log_prior(new)
            if rival - height + correction > -rng.exponential():
                t, factor, height = new, other, rival
        state["t"], state["x"] = t, self._draw(factor, rng)

    def redraw(self, t: Array, x: Array, rng: np.random.Generator) -> Array:
        """The precisions given `x`, and then a new `x` given them. Unlike a sweep, this is reversible."""
        values = self.known | self.all.values(t)
        return self._draw(self._factor(self._weighted(self.design @ x, values, rng), values), rng)

    def _move_noise(self, t: Array, predicted: Array, rng: np.random.Generator) -> Array:
        """A Gibbs draw among evenly spaced points of a random line, of which `t` is equally likely to be any."""
        if not self.noise.index.size:
            return t
        step = np.zeros(len(t))
        step[self.noise.index] = (
            rng.standard_normal(self.noise.index.size) * self.precision * math.exp(rng.uniform(0, 2))
        )
        line = t + (np.arange(_TRIES) - rng.integers(_TRIES))[:, None] * step
        return np.asarray(line[np.argmax(self.log_likelihood(line, predicted) + rng.gumbel(size=_TRIES))])

    def _weighted(self, predicted: Array, values: Values, rng: np.random.Generator) -> list[_Weighted]:
        precisions = self.problem.noise.draw_precisions(self.problem.data, predicted, values, rng)
        return [_Weighted(self._columns[block.rows], precisions[block.rows]) for block in self.blocks]

    def _basis(self, length: float | None) -> tuple[Array, int]:
        """From `[z, flat coefficients, 1]` to `[x - center, extra terms, 1]` at unit std; and the size of `z`."""
        if (found := self._bases.get(length)) is None:
            root, n, rest = self.prior.root(length), self.prior.grid.size, len(self.problem.extras) + 1
            own = np.hstack([root.matrix, root.null])
            basis = np.zeros((n + rest, own.shape[1] + rest))
            basis[:n, :-rest], basis[n:, -rest:] = own, np.eye(rest)
            found = basis, own.shape[1] - root.null.shape[1]
            self._bases = dict([*list(self._bases.items())[-3:], (length, found)])
        return found

    def _factor(self, weighted: list[_Weighted], values: Values) -> tuple[float, Array, Array]:
        """The log evidence given the precisions; the Cholesky factor of the normal equations, with the data as their
        last column; and the basis in which they are written.
        """
        basis, proper = self._basis(values.get("prior_length"))
        basis = basis.copy()
        basis[:, :proper] *= values["prior_std"]
        unit = 1.0 * (np.arange(basis.shape[1]) < proper)
        unit[-1] = 1  # it adds a constant to the misfit, which so cannot vanish
        levels = [
            (part, values.get(block.key("noise_std"), 1.0)) for part, block in zip(weighted, self.blocks, strict=True)
        ]
        with np.errstate(over="ignore", invalid="ignore"):
            normal = basis.T @ sum(part.gram / level**2 for part, level in levels) @ basis + np.diag(unit)
        triangle, failed = lapack.dpotrf(normal)
        if failed or not normal.diagonal() @ unit < _SQUARABLE:
            rows = [part.triangle @ basis / level for part, level in levels]
            triangle = np.linalg.qr(np.vstack([*rows, np.diag(unit)]), mode="r")
        pivots = np.abs(triangle.diagonal())
        log_evidence = -np.log(pivots[:-1]).sum() - pivots[-1] ** 2 / 2
        return float(log_evidence) - sum(part.rows * math.log(level) for part, level in levels), triangle, basis

    def _draw(self, factor: tuple[float, Array, Array], rng: np.random.Generator) -> Array:
        _, triangle, basis = factor
        z = lapack.dtrtrs(triangle[:-1, :-1], triangle[:-1, -1] + rng.standard_normal(len(triangle) - 1))[0]
        return np.asarray(self.center + basis[:-1, :-1] @ z)
