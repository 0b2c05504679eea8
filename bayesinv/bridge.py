"""Problems as PyMC models, and priors and operators as parts of a user's own model. The first call loads PyMC."""

from typing import Any

from bayesinv.domains.base import Domain
from bayesinv.engines.margins import refuse_margins
from bayesinv.priors.base import Prior
from bayesinv.problem import Problem, as_problem

__all__ = ["apply", "field", "to_pymc"]


def to_pymc(problem: Problem, *, start: Any = None) -> Any:
    """The problem as an ordinary `pm.Model`, to sample, inspect or extend.

    It has `x` on the grid's coordinates, each unknown scale, parameter, extra term and derived quantity under its own
    name, and the observed `y` (`y_a` and so on for joined data). The data set the coordinates in which it is sampled,
    through PyMC's transforms, and leave the priors as stated.

    Built-in parts are written in PyMC's own terms. Any other prior or noise is one Op that calls its NumPy methods,
    with gradients in `x` and in its hyperparameters.

    Parameters
    ----------
    problem : one whose prior has a density.
    start : where the search for the mode of a nonlinear problem begins.

    Returns
    -------
    The `pm.Model`.

    Examples
    --------
    >>> model = bi.to_pymc(bi.Problem(np.eye(3), [1.0, -2.0, 0.5], prior=bi.priors.Gaussian()))
    """
    from bayesinv.engines.pymc.model import translate

    refuse_margins(as_problem(problem), "to_pymc")
    return translate(problem, start).model


def field(name: str, prior: Prior, grid: Domain, *, std: Any = None, length: Any = None, size: float = 1.0) -> Any:
    """Inside a `pm.Model`: a variable with one of `priors`, shaped like the grid and on its coordinates.

    Parameters
    ----------
    name : the variable's. An unknown scale becomes the variable `{name}_std` or `{name}_length`.
    prior, grid : as in `Problem`. The prior must have a density.
    std, length : to share a scale between fields, or to give it a hierarchy, leave it out of the prior and pass any
        expression of the model's variables here.
    size : roughly how large the field is, since there are no data here for a default hyperprior to follow.

    Returns
    -------
    The variable.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     x = bi.bridge.field("x", bi.priors.Matern(length=0.2), bi.Grid.uniform(0, 1, 8))
    """
    from bayesinv.engines.pymc.model import own_field

    return own_field(name, prior, grid, {"prior_std": std, "prior_length": length}, size)


def apply(operator: Any, x: Any) -> Any:
    """A forward model applied to a PyTensor variable, with its gradient.

    Parameters
    ----------
    operator : anything that `Problem` takes, but for `Parametric`.
    x : flat or shaped like the grid. For a linear operator it may have leading axes.

    Returns
    -------
    The readings: flat, or shaped like the output, to match `x`. A complex output is always flat: all real parts, and
    then all imaginary parts, as in `Problem.data`.

    Examples
    --------
    >>> import pytensor.tensor as pt
    >>> readings = bi.bridge.apply(np.ones((2, 3)), pt.vector("x", shape=(3,)))
    """
    from bayesinv.engines.pymc.operators import apply_any

    return apply_any(operator, x)
