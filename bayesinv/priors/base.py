"""What a prior is, and what a Gaussian one adds."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from bayesinv import memory
from bayesinv.arrays import Array, as_array
from bayesinv.errors import InputError
from bayesinv.grid import Grid, on_grid
from bayesinv.immutable import Immutable
from bayesinv.linalg.fields import Field, StoredField
from bayesinv.linalg.roots import Root
from bayesinv.linalg.waves import Waves
from bayesinv.scales import Hyperprior, Scale, Values, weak

STD_WIDTH = 2.0
"""The standard deviation of the logarithm of `prior_std` under its default hyperprior."""

_STORED = 400  # up to this many cells, a dense root is quickest


class Prior(Immutable, ABC):
    """The distribution of `x` before the data. `scales` names its single numbers.

    All methods but `bind` need a prior that `bind` returned, which knows its `grid`. In them `x` is flat.
    """

    scales: Mapping[str, Scale]
    grid: Grid
    is_structured: bool = False
    """Whether it has bounds or corners, which need samplers and optimizers of their own."""

    @abstractmethod
    def bind(self, grid: Grid, boundary: str | None = None) -> Self:
        """A copy that is checked against `grid`. `boundary` is the operator's, if it has one."""

    @property
    @abstractmethod
    def center(self) -> Array:
        """A typical `x` that does not depend on the scales: where searches start, and models are checked."""

    @abstractmethod
    def default_hyperprior(self, name: str, size: float) -> Hyperprior:
        """For a scale that was left out. `size` is roughly how far, in root mean square, `x` lies from `center`."""

    @abstractmethod
    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        """`count` draws of `x`, as rows, at the given scales. An improper prior raises."""

    @property
    def relative_std(self) -> Array | float:
        """Each cell's std over the root mean square of them all, where the user has stated them."""
        return 1.0

    def default_grid(self) -> Grid | None:
        """The grid, if the prior fixes one."""
        return None


class GaussianPrior(Prior):
    """`x = center + prior_std · root.basis @ z + root.null @ a`, with `z` standard normal and `a` flat."""

    mean: Array
    boundary: str | None = None

    def _start(self, mean: Any, scales: Mapping[str, Scale]) -> None:
        self._set(mean=as_array(0.0 if mean is None else mean, "The prior's mean"), scales=scales)

    def bind(self, grid: Grid, boundary: str | None = None) -> Self:
        on_grid(self.mean, grid, "The prior's mean")
        return self._with(grid=grid)

    @property
    def center(self) -> Array:
        return on_grid(self.mean, self.grid, "The prior's mean")

    def root(self, length: float | None = None) -> Root:
        """The dense square root at unit `prior_std`. `length` is the value of an unknown `prior_length`."""
        n = self.grid.size
        if not self.is_diagonal:
            ways_out = "Use fewer cells, or a Convolution with a periodic or reflecting prior."
            memory.require(32 * n * n, f"The dense covariance of a prior on {n} cells", ways_out)
        return self._root(length)

    @abstractmethod
    def _root(self, length: float | None) -> Root: ...

    def field(self, length: float | None = None) -> Field:
        """Products and draws at unit `prior_std`. The root is dense only on small grids, or as a last resort."""
        return (self.fast_field(length) if self.grid.size > _STORED else None) or StoredField(self.root(length))

    def fast_field(self, length: float | None = None) -> Field | None:
        """The same, if it needs no `n × n` matrix."""
        return None

    def wave_stds(self, waves: Waves, length: float | None = None) -> Array | None:
        """If these waves are independent under the prior, the std of each: infinite where it is flat."""
        return None

    def axis_roots(self, length: float | None = None) -> list[Root] | None:
        """If the covariance is a Kronecker product, a root for each axis."""
        return None

    @property
    def is_diagonal(self) -> bool:
        """Whether the components are independent, so that `root().basis` is a vector."""
        return False

    @property
    def penalty(self) -> Any:
        """The dense or sparse `L` of the density `exp(-‖L(x - center)‖² / 2 prior_std²)`, where it is cheap to have."""
        return None

    def default_hyperprior(self, name: str, size: float) -> Hyperprior:
        return weak(size, STD_WIDTH)

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        field = self.field(values.get("prior_length"))
        if field.null.size:
            raise InputError(
                f"{self!r} is improper: it leaves {field.null.shape[1]} directions flat, so it cannot be drawn from. "
                'Pin them with boundary="zero", or use a proper prior such as Matern.'
            )
        return np.asarray(self.center + values["prior_std"] * field.draw(count, rng))


def followed_boundary(given: str | None, operators: str | None) -> str:
    """A boundary that was left out follows the operator's where a fast transform suits that, and is else free."""
    return given or (operators if operators == "reflect" or operators == "periodic" else "free")
