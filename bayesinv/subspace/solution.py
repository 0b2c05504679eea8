"""The result of `solve`."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from bayesinv._core import memory
from bayesinv._core.adapters.arviz import from_groups
from bayesinv._core.arrays import Array, Seed, as_count, as_probability, central_interval, frozen
from bayesinv._core.immutable import Immutable
from bayesinv._core.parallel.cores import Executor, limit_cores
from bayesinv._core.seeds import as_seed, stream
from bayesinv.domains.grid import Grid
from bayesinv.errors import InputError, warn
from bayesinv.subspace.fit import Fit
from bayesinv.subspace.regression import Regression
from bayesinv.subspace.run import POSTERIOR, Run
from bayesinv.subspace.system import as_indices, as_size, evaluate
from bayesinv.subspace.underdetermined import RowSpace

_SCOPE = "The band holds simulation error and measurement noise. It does not cover the part of x outside the subspace."


def _chunks(index: Array, width: int) -> list[Array]:
    """Flat parts of `index`, each small enough to hold `width` numbers for every element."""
    return np.array_split(index.ravel(), min(1 + index.size * width // 2**20, index.size))


class Solution(Immutable):
    """The posterior of the solution within a subspace. The band does not cover the part of `x` outside it.

    Attributes
    ----------
    shape : the system's.
    grid, indices : where `mean`, `std` and `interval` are tabulated, and the component of `x` at each of those points.
    coefficients : their posterior mean or, under constraints, the solution of the quadratic program.
    band : `"unconstrained"`; `"truncated"`, the posterior confined by constraints; or, where the data contradict them,
        `"projected"`: the spread of the quadratic program's solution.
    gram, moment : the estimates of `G` and `c` or, with no basis, of `F` and `d`.
    noise_std : the measurement noise of a row of unit weight, as given or as estimated.
    samples : the entries that have been evaluated.
    flags : a word for each diagnostic that failed. Each was also issued as a warning.
    """

    shape: tuple[int, int]
    grid: Grid
    indices: Array
    coefficients: Array
    band: str
    gram: Array
    moment: Array
    noise_std: float
    samples: int
    flags: tuple[str, ...]
    _run: Run
    _model: Regression | RowSpace
    _fit: Fit

    def __init__(self, run: Run, model: Regression | RowSpace, grid: Grid, executor: Executor) -> None:
        with limit_cores(executor):
            fit = model.fit(run.batches, stream(run.seed, POSTERIOR))
        shape, axis = model.estimator.system.shape, grid.axes[0]
        indices = ((axis.centers - axis.edges[0]) / axis.extent * shape[1]).astype(np.int64)
        region = model.region if isinstance(model, Regression) else None
        self._set(_run=run, _model=model, _fit=fit, shape=shape, grid=grid, indices=frozen(indices))
        self._set(coefficients=frozen(fit.coefficients), gram=frozen(fit.gram), moment=frozen(fit.moment))
        self._set(noise_std=fit.noise_std, flags=tuple(fit.flags), band=fit.spread.kind)
        self._set(samples=run.spent + (region.cost if region else 0))
        for message in fit.flags.values():
            warn(message)

    def _tabulate(self, j: Any, coefficients: Array, reduce: Callable[[Array], Any]) -> Array:
        """`reduce` of `x[j]` over the rows of `coefficients`, a few indices at a time."""
        index = as_indices(j, self.shape[1])
        if not index.size:
            return np.empty((*reduce(np.zeros((len(coefficients), 1))).shape[:-1], *index.shape))
        parts = []
        for part in _chunks(index, max(coefficients.shape)):
            guess = 0.0 if self._fit.guess is None else evaluate(self._fit.guess, "guess", part)
            parts.append(reduce(coefficients @ self._fit.rows(part).T + guess))
        values = np.concatenate(parts, axis=-1)
        return values.reshape(values.shape[:-1] + index.shape)

    def at(self, j: Any) -> Array:
        """The components `x[j]` of the solution, for integer indices of any shape."""
        return self._tabulate(j, self.coefficients[None], lambda x: x[0])

    @cached_property
    def mean(self) -> Array:
        """The posterior mean on `grid`. Only under constraints does it differ from `at(indices)`."""
        return frozen(self._tabulate(self.indices, self._fit.spread.mean[None], lambda x: x[0]))

    @cached_property
    def std(self) -> Array:
        """The posterior standard deviation on `grid`."""
        parts = map(self._fit.rows, _chunks(self.indices, len(self.coefficients)))
        variance = np.concatenate([np.sum(rows @ self._fit.spread.covariance * rows, axis=1) for rows in parts])
        return frozen(np.sqrt(np.maximum(variance, 0)))  # Rounding can leave a pinned component just below zero.

    def interval(self, prob: float = 0.95, at: Any = None) -> tuple[Array, Array]:
        """The ends of the equal-tailed band, on `grid` or at the indices `at`."""
        prob, j = as_probability(prob), self.indices if at is None else at
        lo, hi = self._tabulate(j, self._fit.spread.draws, lambda x: central_interval(x, prob))
        return lo, hi

    def draw(self, count: int, rng: Seed = None, at: Any = None) -> Array:
        """Draws of `x` along the first axis, on `grid` or at the indices `at`: some of those behind the band."""
        if (count := as_count(count, "count")) > len(self._fit.spread.draws):
            raise InputError(
                f"{count} draws were asked for, and the solution holds {len(self._fit.spread.draws)}. Ask for fewer."
            )
        chosen = stream(as_seed(rng)).choice(self._fit.spread.draws, count, replace=False)
        return self._tabulate(self.indices if at is None else at, chosen, lambda x: x)

    def to_arviz(self) -> Any:
        """Draws of `x` on `grid` and of the `coefficients`, as `pm.sample` would return them."""
        import xarray

        draws, name = self._fit.spread.draws, self.grid.name
        memory.require(16 * len(draws) * self.grid.size, f"Draws at {self.grid.size:,} points", "Use a coarser grid.")
        x = self._tabulate(self.indices, draws, lambda x: x)
        chains = np.arange(4)
        variables = {
            "x": (("chain", "draw", name), x.reshape(len(chains), -1, x.shape[1])),
            "coefficients": (("chain", "draw", "function"), draws.reshape(len(chains), -1, draws.shape[1]).copy()),
        }
        coords = {"chain": chains, "draw": np.arange(len(draws) // len(chains)), name: self.grid.points}
        attrs = {"method": "subspace", "samples": self.samples, "band": self.band, "scope": _SCOPE}
        attrs["flags"] = ", ".join(self.flags)
        return from_groups({"posterior": xarray.Dataset(variables, coords, attrs)}, attrs)

    def extend(self, samples: int, *, executor: Executor = None, progress: bool | None = None) -> "Solution":
        """A new solution from this one's samples and about `samples` more."""
        run = self._run.extended(as_size(samples, "samples"), executor, progress)
        return Solution(run, self._model, self.grid, executor)

    def plot(self, **options: Any) -> Any:
        """The solution and its band; see `plot.band`."""
        from bayesinv.plot.bands import band

        return band(self, **options)

    def __repr__(self) -> str:
        head = (
            f"Solution of a {self.shape[0]:,} × {self.shape[1]:,} system in {len(self.coefficients)} functions, "
            f"from {self.samples:,} entries; noise_std {self.noise_std:.3g}."
        )
        if self.band != "unconstrained":
            head += f" The band is {self.band} by the constraints."
        return "\n  ".join([head, _SCOPE, *self._fit.flags.values()])
