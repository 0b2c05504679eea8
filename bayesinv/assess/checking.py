"""`check`: whether a result can be trusted."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bayesinv._core.adapters.arviz import to_groups
from bayesinv._core.arrays import Seed
from bayesinv._core.seeds import as_seed, stream
from bayesinv._summary import is_idata
from bayesinv.assess import learning, residuals, structure
from bayesinv.assess.verdict import Finding, Verdict, listed
from bayesinv.engines import boundary
from bayesinv.engines.auto import choose
from bayesinv.engines.fitted import some_draws
from bayesinv.engines.margins import with_margins
from bayesinv.engines.mcmc.convergence import diagnose, long_tails
from bayesinv.engines.sample import sample
from bayesinv.errors import InputError
from bayesinv.problem import Problem, as_problem


@with_margins
def check(problem: Problem, idata: Any = None, *, rng: Seed = 0) -> Verdict:
    """Look for reasons not to trust the draws `idata` of `problem`.

    Without draws, or given the problem's `posterior` in their place, it samples first.

    The faults are: chains that have not converged; a misfit too large or too small for the stated noise; correlated
    residuals; outliers; a prior or a hyperprior in conflict with the data. Remarks say where the prior sets `x`, and
    which scales their hyperpriors decide. The result has `.ok`, and `.findings` that each say what to try.

    No check can see an error of the prior in directions that the data do not measure.

    Parameters
    ----------
    problem : the problem that was sampled.
    idata : its draws.
    rng : for the simulations that some checks make. By default they repeat.

    Returns
    -------
    A `Verdict`.

    Examples
    --------
    >>> problem = bi.gallery.gravity(32, rng=0)
    >>> print(bi.check(problem, bi.sample(problem, 200, rng=0)))
    """
    problem, seed = as_problem(problem), as_seed(rng)
    size = max(len(problem.data), problem.grid.size)
    if hasattr(idata, "interval") and getattr(idata, "problem", None) is problem:
        idata = None
    if idata is None:
        # Each variational draw costs a solve.
        numbers, fewest = (2**17, 8) if choose(problem).engine.name == "variational" else (2**25, 25)
        idata = sample(problem.replace(derived=None), int(np.clip(numbers // size, fewest, 1000)), rng=seed)
    if not is_idata(idata):
        raise InputError(f"check needs the draws that sample(problem) returns; got {type(idata).__name__}.")
    x, values = some_draws(problem, idata, int(np.clip(2**22 // size, 16, 400)))
    posterior = to_groups(idata)["posterior"]
    # Variational draws are not quite the posterior's, and that alone correlates their residuals by a few percent.
    least = 0.1 if posterior.attrs.get("engine") == "variational" else 0.0
    found = [*_of_sampler(idata, posterior.attrs), *residuals.findings(problem, x, values, stream(seed, 0), least)]
    if seen := boundary.false_in_draws(problem, x, values):
        found.append(Finding("boundary", seen, boundary.ADVICE))
    for name, hyperprior in problem.unknowns.items():
        found += learning.of_hyperprior(name, hyperprior, np.asarray(posterior[name]))
    scales = {name: values[name][0] for name in problem.unknowns}
    found += learning.of_prior(problem, x[0], scales, stream(seed, 1))
    found += structure.of_shape(problem, x[0].mean(axis=0), learning.typical_scales(problem, scales))
    return Verdict((*found, *learning.of_bounds(problem, x[0])))


def _of_sampler(idata: Any, attrs: dict[str, Any]) -> Iterator[Finding]:
    for message, advice in diagnose(idata, independent=bool(attrs.get("independent"))):
        yield Finding("convergence", message, advice)
    if names := long_tails(to_groups(idata)["posterior"]):
        yield Finding(
            "long tails",
            f"One draw holds most of the variance of {listed(names)}. With tails so long, the mean, the std and their "
            "Monte Carlo errors are set by rare values, and mostly come out too small.",
            "Report the median and an interval, or the moments of the logarithm.",
            is_remark=True,
        )
    if not attrs.get("exact", 1):
        tolerance = attrs.get("tolerance", np.nan)
        how_close = f"to about {tolerance:.0e}" if np.isfinite(tolerance) else "and how close it is is not known"
        yield Finding(
            "approximate",
            f"The {attrs.get('engine')} engine gave an approximation, {how_close}.",
            "calibrate(problem) measures its error bars.",
            is_remark=True,
        )
