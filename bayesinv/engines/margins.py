"""Results of a problem with an unknown boundary: found on the whole scene, and reported within the frame."""

import inspect
from collections.abc import Callable
from copy import copy
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np

from bayesinv._core import display
from bayesinv._core.adapters.arviz import from_groups, to_groups
from bayesinv._core.arrays import Array, Seed, as_array, as_count, dense, frozen
from bayesinv._core.immutable import Immutable
from bayesinv._estimate import Estimate
from bayesinv._margins import Frame
from bayesinv._summary import is_idata
from bayesinv.errors import InputError
from bayesinv.problem import Problem

Function = TypeVar("Function", bound=Callable[..., Any])

_FOR_EACH_CELL = ("x0", "start", "bounds", "reference", "default")  # arguments that may hold a value for each cell


def with_margins(function: Function) -> Function:
    """Let a function of a `problem`, its first argument, work on `problem.extended`.

    Results among its arguments get their margins back, and an estimate or a posterior that it returns loses them.
    """

    @wraps(function)
    def wrapper(problem: Any = None, *arguments: Any, **named: Any) -> Any:
        if not isinstance(problem, Problem) or (frame := problem.frame) is None:
            return function(problem, *arguments, **named)
        names = list(inspect.signature(function).parameters)[1:]

        def widened(name: str, value: Any) -> Any:
            return frame.widen(value) if name in _FOR_EACH_CELL else uncropped(problem, value)

        given = [widened(names[min(i, len(names) - 1)], value) for i, value in enumerate(arguments)]
        return cropped(problem, function(problem.extended, *given, **{k: widened(k, v) for k, v in named.items()}))

    return cast(Function, wrapper)


def refuse_margins(problem: Problem, user: str) -> None:
    """Raise if the problem has margins, of which `user` knows nothing."""
    if problem.frame is not None:
        raise InputError(
            f'{user} cannot leave out the margin that boundary="unknown" adds. Pass problem.extended, whose grid '
            "includes it, and cut a flat x down to the picture with problem.frame.crop(x)."
        )


def cropped(problem: Problem, result: Any) -> Any:
    """An estimate or a posterior of `problem.extended` as one of `problem`. It keeps the first as `.extended`."""
    frame = problem.frame
    if frame is None or getattr(result, "problem", None) is not problem.extended:
        return result
    if not isinstance(result, Estimate):
        return CroppedPosterior(problem, result) if hasattr(result, "interval") else result
    estimate = copy(result)
    vars(estimate).update(problem=problem, extended=result, x=_image(frame, result.x))
    return estimate


def uncropped(problem: Problem, result: Any) -> Any:
    """A result of `problem` as one of `problem.extended`. Anything else is returned as it is."""
    frame = problem.frame
    if frame is None or isinstance(result, Problem):
        return result
    if not is_idata(result):
        return (
            result.extended
            if isinstance(result, Estimate | CroppedPosterior) and hasattr(result, "extended")
            else result
        )
    groups = to_groups(result)
    posterior, margin = groups["posterior"], groups.pop("margin", None)
    if "x" in posterior and posterior["x"].shape[2:] == frame.scene.shape:
        return result
    if margin is None or "x" not in posterior or margin["x"].shape[-1] + frame.grid.size != frame.scene.size:
        raise InputError('These draws lack the margin that boundary="unknown" adds. Sample this problem.')
    counts, dims = posterior["x"].shape[:2], posterior["x"].dims
    x = np.empty((*counts, frame.scene.size), margin["x"].dtype)
    x[..., frame.inside] = np.asarray(posterior["x"]).reshape(*counts, -1)
    x[..., ~frame.inside] = margin["x"].sel(chain=posterior["chain"], draw=posterior["draw"])
    groups["posterior"] = posterior.drop_dims(dims[2:]).assign(x=(dims, x.reshape(*counts, *frame.scene.shape)))
    groups.pop("constant_data", None)
    return from_groups(groups, result.attrs)


def _image(frame: Frame, scenes: Array) -> Array:
    """The frame of each array of the scene's shape."""
    leading = scenes.shape[: scenes.ndim - frame.scene.ndim]
    return frozen(frame.crop(scenes.reshape(*leading, -1)).reshape(*leading, *frame.grid.shape))


class CroppedPosterior(Immutable):
    """A posterior within the frame. `.extended` is that of the whole scene, which has the same methods."""

    problem: Problem
    extended: Any
    _frame: Frame

    def __init__(self, problem: Problem, extended: Any) -> None:
        self._set(problem=problem, grid=problem.grid, extended=extended, _frame=problem.frame)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in {"extended", "mixture"}:
            raise AttributeError(name)
        found = getattr(self.extended, name)
        return self._cropped(found) if not callable(found) else lambda *a, **k: self._cropped(found(*a, **k))

    def _cropped(self, value: Any) -> Any:
        if type(value) is tuple:
            return tuple(self._cropped(item) for item in value)
        shape = self._frame.scene.shape
        is_scene = isinstance(value, np.ndarray) and value.shape[-len(shape) :] == shape
        return _image(self._frame, value) if is_scene else value

    @cached_property
    def mean(self) -> Array:
        return _image(self._frame, self.extended.mean)

    @cached_property
    def std(self) -> Array:
        return _image(self._frame, self.extended.std)

    def interval(self, prob: float = 0.95, *, simultaneous: bool = False) -> tuple[Array, Array]:
        """The central interval of each cell; or the `simultaneous` band that holds the whole scene at once."""
        lo, hi = self.extended.interval(prob, simultaneous=True) if simultaneous else self.extended.interval(prob)
        return _image(self._frame, lo), _image(self._frame, hi)

    def draw(self, count: int, rng: Seed = None) -> Array:
        """Draws of `x`, along the first axis."""
        return _image(self._frame, self.extended.draw(count, rng))

    def covariance(self) -> Array:
        """The covariance of the flattened `x`."""
        return frozen(self.extended.covariance()[np.ix_(self._frame.inside, self._frame.inside)])

    def functional(self, weights: Any) -> Any:
        """The posterior of `(weights * x).sum()`. Several sets of weights may be stacked along the first axis."""
        grid = self._frame.grid
        rows = as_array(weights.to_dense() if hasattr(weights, "to_dense") else dense(weights), "weights")
        for shape in (grid.shape, (grid.size,)):
            if rows.shape[-len(shape) :] == shape:
                return self.extended.functional(
                    self._frame.pad(rows.reshape(*rows.shape[: -len(shape)], -1), "constant")
                )
        raise InputError(f"weights has shape {rows.shape}, which does not end in the grid's shape {grid.shape}.")

    def predict(self, forward: Any = None, **options: Any) -> Any:
        """The posterior of the problem's noise-free readings, or of those of another linear operator on the frame."""
        return self.extended.predict(**options) if forward is None else self.functional(forward)

    def resolution(self, cell: int | None = None) -> Array:
        """The resolution matrix within the frame; or, for the flat index of a `cell`, the image of a spike there."""
        cells = np.flatnonzero(self._frame.inside)
        if cell is None:
            return frozen(self.extended.resolution()[np.ix_(cells, cells)])
        if as_count(cell, "cell", least=0) >= len(cells):
            raise InputError(f"cell is {cell}, but the grid has only {len(cells)} cells.")
        return _image(self._frame, self.extended.resolution(int(cells[cell])))

    def plot(self, **options: Any) -> Any:
        """The mean and its band; see `plot.band`."""
        from bayesinv.plot.bands import band

        return band(self, **options)

    def _repr_html_(self) -> str:
        return display.posterior(self)

    def __repr__(self) -> str:
        return f"{self.extended!r}\n  reported        the {self._frame.grid.size} cells within the frame"
