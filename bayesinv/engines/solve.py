"""`posterior` and `map_estimate`, which hand a problem to the code that suits it."""

from typing import Any

from bayesinv._estimate import Estimate
from bayesinv.engines.auto import choose, choose_without_draws
from bayesinv.engines.base import Engine
from bayesinv.engines.gibbs.estimate import mode as convex_mode
from bayesinv.engines.laplace.engine import Laplace
from bayesinv.engines.margins import with_margins
from bayesinv.engines.sample import sample
from bayesinv.problem import Problem, as_problem


@with_margins
def posterior(problem: Problem, *, progress: bool | None = None, method: str | Engine = "auto", **options: Any) -> Any:
    """The posterior's mean, std and intervals, with no draws to store.

    A linear-Gaussian problem has a closed form, with its unknown scales integrated out. Where no factorization can be
    afforded, the mean and std come from perturbed least squares, with a stated Monte Carlo error. For an image under
    `Adaptive`, `TotalVariation` or bounds, the result is a variational approximation, and its `.exact` is false.

    Parameters
    ----------
    problem : the problem.
    progress : by default a bar shows in terminals and notebooks, on long runs.
    method : an engine or its name, as for `sample`.
    options : for an engine that simulates, such as `draws` and `rng`.

    Returns
    -------
    An object with `.mean`, `.std` and `.interval(prob)`, each shaped like the grid.

    Examples
    --------
    >>> found = bi.posterior(bi.gallery.gravity(32, rng=0))
    >>> lower, upper = found.interval(0.95)
    """
    return choose_without_draws(as_problem(problem), method).posterior(problem, progress=progress, **options)


@with_margins
def map_estimate(problem: Problem, **options: Any) -> Estimate:
    """The most probable `x`: Tikhonov's solution for a Gaussian prior, and the matching classical one for others.

    Unknown scales are set where the marginal posterior of their logarithms peaks; their joint mode with `x` is
    degenerate.

    Parameters
    ----------
    problem : the problem.
    options : for problems that need a search, such as `start`.

    Returns
    -------
    An `Estimate`, with `.x` and the scales in `.scales`.

    Examples
    --------
    >>> estimate = bi.map_estimate(bi.gallery.gravity(32, rng=0))
    """
    prior = as_problem(problem).prior
    if problem.is_linear_gaussian or prior.atoms is not None or prior.local_covariances is not None:
        return choose(problem).engine.mode(problem, **options)
    if prior.is_structured:
        return convex_mode(problem, sample, **options)
    return Laplace().mode(problem, **options)
