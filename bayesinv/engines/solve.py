"""`posterior` and `map_estimate`, which hand a problem to the code that suits it."""

from typing import Any

from bayesinv._core.arrays import Seed, as_count
from bayesinv._core.seeds import as_seed
from bayesinv._estimate import Estimate
from bayesinv.engines.auto import choose, choose_without_draws
from bayesinv.engines.base import Engine, Request, refuse_options
from bayesinv.engines.boundary import warn_if_false
from bayesinv.engines.gibbs.estimate import mode as convex_mode
from bayesinv.engines.laplace.engine import Laplace
from bayesinv.engines.laplace.estimate import mode_at, peak_of_draws
from bayesinv.engines.margins import with_margins
from bayesinv.engines.mcmc.nuts import NUTS
from bayesinv.engines.mcmc.pcn import PCN
from bayesinv.engines.sample import sample
from bayesinv.engines.standard_errors import with_errors
from bayesinv.problem import Problem, as_problem


@with_margins
def posterior(problem: Problem, *, progress: bool | None = None, method: str | Engine = "auto", **options: Any) -> Any:
    """The posterior's mean, std and intervals, with no draws to store.

    A linear-Gaussian problem has a closed form, with its unknown scales integrated out. Where no factorization can be
    afforded, the mean and std come from perturbed least squares, with a stated Monte Carlo error. For an image under
    `Adaptive`, `TotalVariation` or bounds, the result is a variational approximation, and its `.exact` is false. So it
    is for any other smooth posterior, such as a nonlinear model's, which gets the Laplace approximation. Importance
    weights correct that where they can, and there is a warning where they cannot.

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
    found = choose_without_draws(as_problem(problem), method).posterior(problem, progress=progress, **options)
    warn_if_false(problem, found)
    return found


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
    An `Estimate`, with `.x`, its standard errors in `.std` and `.cov`, and the scales in `.scales`.

    Examples
    --------
    >>> estimate = bi.map_estimate(bi.gallery.gravity(32, rng=0))
    """
    estimate = _mode(as_problem(problem), **options)
    warn_if_false(problem, estimate)
    return estimate


def _mode(problem: Problem, /, **options: Any) -> Estimate:
    prior = problem.prior
    if problem.is_linear_gaussian or prior.atoms is not None or prior.local_covariances is not None:
        estimate = choose(problem).engine.mode(problem, **options)
        return with_errors(estimate) if problem.is_linear_gaussian else estimate
    if prior.is_structured:
        return convex_mode(problem, sample, **options)
    if prior.has_density and problem.unknowns and not prior.reparameterization().has_quadratic:
        return _mode_at_sampled_scales(problem, **options)
    return Laplace().mode(problem, **options)


def _mode_at_sampled_scales(
    problem: Problem, start: Any = None, draws: int = 1000, rng: Seed = 0, **options: Any
) -> Estimate:
    """Under a prior that is known only by its density, the marginal of the scales has no formula."""
    refuse_options("map_estimate", options, "this problem takes start, draws and rng")
    sampler = PCN(start=start) if NUTS().unsupported(problem) else NUTS(start=start)
    request = Request(draws=as_count(draws, "draws", least=10), chains=2, seed=as_seed(rng))
    return mode_at(problem, peak_of_draws(problem, sampler.sample(problem, request).values), start)
