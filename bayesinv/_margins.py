"""A problem whose operator reaches beyond its grid, restated on a grid that includes those margins."""

import inspect
import itertools
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array, frozen
from bayesinv._core.scales import Hyperprior
from bayesinv.domains.grid import Axis, Grid, from_axes
from bayesinv.errors import InputError
from bayesinv.operators.convolution import Margins
from bayesinv.operators.parametric import Parametric
from bayesinv.priors.base import Prior

_EXTREMES = (1e-3, 0.5, 1 - 1e-3)  # quantiles of an operator's parameters, at which its reach is measured


@dataclass(frozen=True, eq=False)
class Frame:
    """The user's `grid`, within the `margins` that surround it."""

    grid: Grid
    margins: Margins

    @classmethod
    def of(cls, forward: Any, grid: Any) -> "Frame | None":
        """The frame of a forward model that has `margins`; else None."""
        operators = [forward]
        if isinstance(forward, Parametric) and getattr(forward.typical, "boundary", None) == "unknown":
            unknown = {name: s for name, s in forward.scales.items() if isinstance(s, Hyperprior)}
            corners = itertools.product(*(s.quantile(np.array(_EXTREMES)) for s in unknown.values()))
            operators = [forward.operator(dict(zip(unknown, corner, strict=True))) for corner in corners]
        reaches = [margins for operator in operators if (margins := getattr(operator, "margins", None))]
        if not reaches:
            return None
        if getattr(grid, "shape", None) != operators[0].grid.shape or not isinstance(grid, Grid):
            raise InputError(
                f'boundary="unknown" needs a grid of the shape of the picture; got {grid!r}. Leave it out.'
            )
        return cls(grid, tuple((before, after) for before, after in np.max(reaches, axis=0).tolist()))

    @cached_property
    def scene(self) -> Grid:
        """The grid with its margins."""
        return from_axes(*(_longer(axis, *ends) for axis, ends in zip(self.grid.axes, self.margins, strict=True)))

    @cached_property
    def inside(self) -> Array:
        """For each cell of the flat scene, whether it is one of the user's."""
        return frozen(self.pad(np.ones(self.grid.size, dtype=bool), "constant"))

    def crop(self, x: Array) -> Array:
        """The user's cells of a flat scene, along the last axis."""
        window = (slice(before, before + n) for (before, _), n in zip(self.margins, self.grid.shape, strict=True))
        return x.reshape(-1, *self.scene.shape)[:, *window].reshape(*x.shape[:-1], -1)

    def pad(self, x: Array, mode: Any = "edge") -> Array:
        """A flat scene from the flat user's cells, along the last axis. `mode` is that of `numpy.pad`."""
        return np.pad(x.reshape(-1, *self.grid.shape), [(0, 0), *self.margins], mode).reshape(*x.shape[:-1], -1)

    def widen(self, value: Any) -> Any:
        """`value`, with each array in it that has one number for each cell carried on into the margins."""
        if isinstance(value, np.ndarray | list) and np.shape(value) in {self.grid.shape, (self.grid.size,)}:
            cells = np.asarray(value)
            return frozen(self.pad(cells.reshape(-1))) if cells.dtype.kind in "biuf" else value
        if isinstance(value, Prior):
            return value._with(**{name: self.widen(held) for name, held in vars(value._with()).items()})
        if type(value) is tuple:
            return tuple(self.widen(item) for item in value)
        if is_dataclass(value) and getattr(value, "form", None) == "std":
            own: Any = value
            return replace(own, **{field.name: self.widen(getattr(own, field.name)) for field in fields(own)})
        return value

    def extend(self, problem: Any) -> Any:
        """The `problem` on the scene. Its readings, noise and derived quantities are the same."""
        forward = problem.stated["forward"]
        if isinstance(forward, Parametric):
            forward = Parametric(partial(_built, forward, self), **forward.scales)
        else:
            forward = forward.extended(self.scene, self.margins)
        derived = {name: _OnFrame(function, self) for name, function in problem.derived.items()}
        prior = self.widen(problem.stated["prior"])
        try:
            return problem.replace(forward=forward, grid=self.scene, prior=prior, truth=None, derived=derived)
        except InputError as error:
            raise InputError(
                f'With boundary="unknown" the prior must also cover the margin, {self.scene.shape} cells in all, and '
                f"this one does not: {error} Use a prior that holds no matrix, such as Matern, Smooth or Adaptive."
            ) from None


def _built(forward: Parametric, frame: Frame, /, **parameters: float) -> Any:
    operator: Any = forward.operator(parameters)
    return operator.extended(frame.scene, frame.margins)


class _OnFrame:
    """A function of the user's cells, as one of the scene."""

    def __init__(self, function: Callable[..., Any], frame: Frame) -> None:
        self.function, self.frame = function, frame

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.function)

    def __call__(self, x: Array, /, **named: Any) -> Any:
        return self.function(self.frame.crop(x.reshape(-1)).reshape(self.frame.grid.shape), **named)


def _longer(axis: Axis, before: int, after: int) -> Axis:
    step = axis.extent / axis.size

    def continued(places: Array) -> Array:
        earlier, later = places[0] - step * np.arange(before, 0, -1), places[-1] + step * np.arange(1, after + 1)
        return frozen(np.r_[earlier, places, later])

    return replace(axis, centers=continued(axis.centers), edges=continued(axis.edges))
