"""A prior that is given by two functions."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from bayesinv._core.arrays import Array, as_array
from bayesinv._core.scales import Values
from bayesinv.domains.base import Domain, on_grid
from bayesinv.errors import InputError
from bayesinv.priors.base import Prior


class Custom(Prior):
    """Any prior with no hyperparameters, from its log density. For one that has them, subclass `Prior`.

    Parameters
    ----------
    log_density : a function of one `x`, shaped like the grid. It need not be normalized, and may give minus infinity.
    gradient : a function of one `x` that gives the gradient of `log_density`. It makes sampling much faster.
    center : a typical `x`, where searches begin. By default, zero.

    Examples
    --------
    >>> prior = bi.priors.Custom(lambda x: -(x**4).sum(), gradient=lambda x: -4 * x**3)
    >>> problem = bi.Problem(np.eye(2), [0.5, 1.0], prior=prior, noise=bi.noise.Gaussian(std=0.3))
    """

    function: Callable[[Array], Any]
    derivative: Callable[[Array], Any] | None
    typical: Array

    def __init__(
        self, log_density: Callable[[Array], Any], gradient: Callable[[Array], Any] | None = None, *, center: Any = None
    ) -> None:
        for name, given in {"log_density": log_density, "gradient": gradient}.items():
            if not callable(given) and (given is not None or name == "log_density"):
                raise InputError(f"{name} must be a function of x; got {type(given).__name__}.")
        self._set(function=log_density, derivative=gradient)
        self._set(typical=as_array(0.0 if center is None else center, "center"))

    def bind(self, grid: Domain) -> Self:
        on_grid(self.typical, grid, "center")
        return super().bind(grid)

    @property
    def center(self) -> Array:
        return on_grid(self.typical, self.grid, "center")

    @property
    def has_gradient(self) -> bool:
        return self.derivative is not None

    def log_density(self, x: Array, values: Values) -> Any:
        return self._each(self.function, x, "log_density", ())[()]

    def gradient(self, x: Array, values: Values) -> Array:
        if self.derivative is None:
            return super().gradient(x, values)
        return self._each(self.derivative, x, "gradient", (self.grid.size,))

    def _each(self, function: Callable[[Array], Any], x: Array, name: str, shape: tuple[int, ...]) -> Array:
        # Each gets a copy, as some functions write into their argument.
        found = np.array([function(np.array(row)) for row in x.reshape(-1, *self.grid.shape)], dtype=float)
        if (size := found[0].size) != (shape or (1,))[0]:
            wanted = f"one for each of {self.grid.size} cells" if shape else "one. Sum over the cells"
            raise InputError(f"The prior's {name} returns {size} numbers, and must return {wanted}.")
        return found.reshape(*x.shape[:-1], *shape) if shape else found.reshape(x.shape[:-1])

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"priors.Custom({name}{', with gradient' if self.has_gradient else ''})"
