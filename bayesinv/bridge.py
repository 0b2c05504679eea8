"""Problems as PyMC models, and priors and operators as parts of a user's own model. The first call loads PyMC."""

from typing import Any

from bayesinv.domains.grid import Grid
from bayesinv.priors.base import Prior
from bayesinv.problem import Problem, as_problem

__all__ = ["apply", "field", "to_pymc"]


def to_pymc(problem: Problem, *, start: Any = None) -> Any:
    """The problem as an ordinary `pm.Model`, to sample, inspect or extend.

    It has `x` on the grid's coordinates, each unknown scale, parameter, extra term and derived quantity under its own
    name, and the observed `y` (`y_a` and so on for joined data). The data set the coordinates in which it is sampled,
    through PyMC's transforms, and leave the priors as stated. `start` is where the search for the mode of a nonlinear
    problem begins.
    """
    from bayesinv.engines.pymc.model import translate

    return translate(as_problem(problem), start).model


def field(name: str, prior: Prior, grid: Grid, *, std: Any = None, length: Any = None, size: float = 1.0) -> Any:
    """Inside a `pm.Model`: a variable with one of `priors`, shaped like the grid and on its coordinates.

    An unknown scale becomes the variable `{name}_std` or `{name}_length`. To share a scale between fields, or to give
    it a hierarchy, leave it out of the prior and pass any expression of the model's variables as `std` or `length`.
    There are no data here for a default hyperprior to follow, so `size` says roughly how large the field is.
    """
    from bayesinv.engines.pymc.model import own_field

    return own_field(name, prior, grid, {"prior_std": std, "prior_length": length}, size)


def apply(operator: Any, x: Any) -> Any:
    """A forward model applied to a PyTensor variable, with its gradient.

    `operator` is anything that `Problem` takes, but for `Parametric`. `x` is flat or shaped like the grid, and for a
    linear operator may have leading axes. The result is flat, or shaped like the output, to match. A complex output
    is always flat: all real parts, and then all imaginary parts, as in `Problem.data`.
    """
    from bayesinv.engines.pymc.operators import apply_any

    return apply_any(operator, x)
