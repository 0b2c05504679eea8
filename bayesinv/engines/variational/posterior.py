"""The approximate posterior: its marginals, its draws and its linear functions."""

from collections.abc import Iterator, Mapping
from contextlib import closing
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from bayesinv._core import display, memory
from bayesinv._core import progress as bars
from bayesinv._core.arrays import Array, Seed, as_array, as_count, as_probability, dense, frozen
from bayesinv._core.immutable import FrozenMap, Immutable
from bayesinv._core.parallel import Executor, iter_tasks
from bayesinv._core.seeds import as_seed, stream
from bayesinv.engines.variational.bounds import TruncatedMarginals
from bayesinv.engines.variational.fit import UNSOLVED, Fit, fit
from bayesinv.engines.variational.terms import MOST_STEPS, Precision
from bayesinv.errors import InputError, warn
from bayesinv.problem import Problem

TOLERANCE = 0.08
"""Of the solve for a draw."""

_SHARP = 1e-3  # the tolerance of the solve for a linear function
_FIT = 40  # draws that take as long as the fit


def usual_draws(size: int) -> int:
    """How many draws the std rests on by default."""
    return int(np.clip(2**18 // size, 32, 500))


def _deviations(precision: Precision, task: tuple[int, int, int, int]) -> tuple[Array, int]:
    seed, purpose, number, count = task
    return precision.solve(precision.noise(count, stream(seed, purpose, number)), TOLERANCE)


class Normals(Immutable):
    """Normal distributions, with a `.mean` and a `.std` of one shape."""

    mean: Array
    std: Array

    def __init__(self, mean: Array, std: Array) -> None:
        self._set(mean=frozen(np.asarray(mean)), std=frozen(np.asarray(std)))

    def interval(self, prob: float = 0.95) -> tuple[Array, Array]:
        """The central interval of each."""
        reach = ndtri((1 + as_probability(prob)) / 2) * self.std
        return self.mean - reach, self.mean + reach

    def __repr__(self) -> str:
        return f"{self.mean:.4g} ± {self.std:.2g}" if not self.mean.ndim else f"Normals of shape {self.mean.shape}"


class VariationalPosterior(Immutable):
    """An approximation to the posterior: Gaussian, with marginals that are cut off at any bounds.

    Attributes
    ----------
    mean, std : shaped like the grid. The std rests on `.draws` draws, and has the relative error `.std_error`.
    scales : the unknown scales.
    exact, tolerance : False and NaN. How far it is from the exact posterior is not known for the problem at hand.
    flags : reasons for doubt. Each was also issued as a warning.
    """

    path = engine = "variational"
    exact = False
    tolerance = np.nan

    problem: Problem
    mean: Array
    std: Array
    draws: int
    scales: Mapping[str, float]
    flags: tuple[str, ...]
    fit: Fit

    def __init__(self, problem: Problem, draws: int, seed: int, executor: Executor, progress: bool | None) -> None:
        shape, squares, flags = problem.grid.shape, np.zeros(problem.grid.size), list[str]()
        with bars.bar(_FIT + draws, "Fitting", progress) as advance:
            self._set(problem=problem, grid=problem.grid, fit=fit(problem, seed, lambda part: advance(_FIT * part)))
            for block in self.deviations(draws, seed, 2, executor, flags):
                squares += np.einsum("ij,ij->j", block, block)
                advance(len(block))
        self._set(mean=frozen(self.fit.mean.reshape(shape)), draws=draws, scales=FrozenMap(self.fit.scales))
        self._set(std=frozen(self.fit.unit * np.sqrt(squares / draws).reshape(shape)))
        self._set(flags=tuple(dict.fromkeys([*self.fit.flags, *flags])))
        for flag in self.flags:
            warn(flag)

    @property
    def std_error(self) -> Array:
        """The Monte Carlo standard error of `.std`."""
        return frozen(self.std / np.sqrt(2 * self.draws))

    def deviations(self, count: int, seed: int, purpose: int, executor: Executor, flags: list[str]) -> Iterator[Array]:
        """Blocks of draws from the Gaussian, less its mean and in its unit. A failure is added to `flags`."""
        size = self.fit.precision.batch
        tasks = [(seed, purpose, start, min(size, count - start)) for start in range(0, count, size)]
        with closing(iter_tasks(_deviations, self.fit.precision, tasks, executor=executor, progress=False)) as blocks:
            for block, steps in blocks:
                if steps >= MOST_STEPS:
                    flags.append(UNSOLVED)
                yield block

    @cached_property
    def _truncated(self) -> TruncatedMarginals | None:
        bounds = self.problem.prior.constraints
        if bounds is None:
            return None
        return TruncatedMarginals(self.fit.mean, self.std.reshape(-1), bounds.lower, bounds.upper)

    def _at(self, scores: Array | float) -> Array:
        """The flat quantiles at which a standard normal has these scores."""
        return self.fit.mean + scores * self.std.reshape(-1) if self._truncated is None else self._truncated.at(scores)

    def placed(self, deviations: Array) -> Array:
        """Flat draws of `x`. Where there are bounds, the Gaussian serves as a copula."""
        if self._truncated is None:
            return np.asarray(self.fit.mean + self.fit.unit * deviations.astype(float))
        return self._at(self.fit.unit / self.std.reshape(-1) * deviations)

    def interval(self, prob: float = 0.95, *, simultaneous: bool = False) -> tuple[Array, Array]:
        """The central interval of each cell. Student's t allows for the Monte Carlo error of the std.

        The `simultaneous` band holds a whole draw of the approximation at once, by Bonferroni's inequality. That leans
        on its tails, which are too light where the data miss a small feature.
        """
        tail = (1 - as_probability(prob)) / 2 / (self.mean.size if simultaneous else 1)
        score = -float(stdtrit(self.draws, tail))
        lo, hi = (frozen(self._at(side * score).reshape(self.mean.shape)) for side in (-1, 1))
        return lo, hi

    def draw(self, count: int, rng: Seed = None) -> Array:
        """Independent draws of `x`, along the first axis."""
        count, flags = as_count(count, "count"), list[str]()
        memory.require(16 * count * self.mean.size, f"{count} draws of {self.mean.size} unknowns", "Ask for fewer.")
        x = np.concatenate([self.placed(block) for block in self.deviations(count, as_seed(rng), 0, None, flags)])
        for flag in set(flags):
            warn(flag)
        return x.reshape(count, *self.mean.shape)

    def functional(self, weights: Any) -> Normals:
        """The posterior of `(weights * x).sum()`. Several sets of weights may be stacked along the first axis."""
        rows = as_array(weights.to_dense() if hasattr(weights, "to_dense") else dense(weights), "weights")
        ends = [shape for shape in (self.mean.shape, (self.mean.size,)) if rows.shape[-len(shape) :] == shape]
        if not ends:
            raise InputError(f"weights has shape {rows.shape}, which does not end in the grid's {self.mean.shape}.")
        shape, rows = rows.shape[: -len(ends[0])], rows.reshape(-1, self.mean.size)
        sizes = np.abs(rows).max(axis=1, keepdims=True)
        scaled = rows / np.where(sizes, sizes, 1)
        solved, steps = self.fit.precision.solve(scaled, _SHARP)
        if steps >= MOST_STEPS:
            warn(UNSOLVED)
        stds = self.fit.unit * sizes[:, 0] * np.sqrt(np.vecdot(scaled, solved))
        return Normals((rows @ self.fit.mean).reshape(shape), stds.reshape(shape))

    def plot(self, **options: Any) -> Any:
        """The mean and its band; see `plot.band`."""
        from bayesinv.plot.bands import band

        return band(self, **options)

    def _repr_html_(self) -> str:
        return display.posterior(self)

    def __repr__(self) -> str:
        scales = ", ".join(f"{name} = {value:.3g}" for name, value in self.scales.items())
        return (
            f"Posterior of {self.mean.size} unknowns (approximate: variational, in {self.fit.rounds} rounds)\n"
            f"  prior           {self.problem.prior!r}\n"
            f"  fitted          {scales or 'no scales'}\n"
            f"  std             from {self.draws} draws, so each errs by about {(2 * self.draws) ** -0.5:.0%}"
        )
