"""`sample`: draws from any problem's posterior."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from bayesinv._core.arrays import Seed, as_count, one_of
from bayesinv._core.parallel import Executor, limit_cores
from bayesinv._core.seeds import as_seed
from bayesinv._defaults import warn_if_vast
from bayesinv.engines.auto import choose
from bayesinv.engines.base import Engine, Request
from bayesinv.engines.boundary import warn_if_false
from bayesinv.engines.mcmc.checkpoint import saved_seed
from bayesinv.engines.mcmc.convergence import diagnose
from bayesinv.engines.result import assemble
from bayesinv.errors import InputError, warn
from bayesinv.problem import Problem, as_problem


def sample(
    problem: Problem,
    draws: int = 1000,
    *,
    chains: int = 4,
    method: str | Engine = "auto",
    rng: Seed = None,
    predictive: bool = False,
    log_likelihood: bool = False,
    thin: int = 1,
    dtype: Any = "float64",
    store: str | os.PathLike[str] | None = None,
    executor: Executor = None,
    progress: bool | None = None,
    **options: Any,
) -> Any:
    """Draw from the posterior, and return what `pm.sample` returns on the installed PyMC.

    The variables are `x` on the grid's coordinates, the unknown scales and parameters, and the derived quantities.
    The attributes of the posterior group record the engine, whether it is exact, its tolerance, the seed and the
    settings. A chain that has not converged gives a warning.

    Parameters
    ----------
    draws : how many to keep from each chain.
    method : `"auto"`, one of `engines` or its name, such as `"nuts"`, or an `engines.Engine` of your own.
        `explain` says what `"auto"` would choose.
    predictive, log_likelihood : also give replicated data, and the pointwise log likelihood that `az.loo` needs.
    thin : a Markov chain runs `thin` times as long, and keeps one draw in `thin`.
    dtype : `"float32"` halves the memory of `x`.
    store : a new NetCDF file to stream the draws to. `x` is then read from it on demand.
    executor : a count of cores, a `concurrent.futures` executor or a Dask `Client`. The draws do not depend on it.
    progress : by default a bar shows in terminals and notebooks, on long runs.
    options : those of the method, such as `tune`.

    Returns
    -------
    ArviZ data: an `InferenceData` under ArviZ 0, and an `xarray.DataTree` under ArviZ 1.

    Examples
    --------
    >>> idata = bi.sample(bi.gallery.gravity(32, rng=0), 200, rng=0)
    >>> mean = idata.posterior["x"].mean(("chain", "draw"))
    """
    stated = as_problem(problem)
    problem = stated.extended
    engine = choose(problem, method, options).engine.with_options(options)
    request = Request(
        draws=as_count(draws, "draws"),
        chains=as_count(chains, "chains"),
        seed=as_seed(saved_seed(engine.options.get("checkpoint")) if rng is None else rng),
        thin=as_count(thin, "thin"),
        dtype=np.dtype(one_of(getattr(dtype, "__name__", str(dtype)), "dtype", ("float64", "float32"))),
        store=_destination(store),
        executor=executor,
        progress=progress,
    )
    request.check_size(problem.grid.size + (predictive + log_likelihood) * len(problem.data))
    with limit_cores(executor):
        found = engine.sample(problem, request)
        found.verify(problem, engine.name)
        idata = assemble(stated, request, found, engine, predictive=predictive, log_likelihood=log_likelihood)
    warn_if_false(stated, found)
    if "prior_std" in found.values:
        warn_if_vast(problem, float(np.median(found.values["prior_std"])))
    if found.x.shape[:2] != (request.chains, request.draws):
        warn(
            f"Sampling was interrupted: the result has {found.x.shape[1]} of the {request.draws} draws, in "
            f"{len(found.x)} of the {request.chains} chains."
        )
    elif not found.independent and (troubles := diagnose(idata)):
        warn(" ".join(f"{message} {advice}" for message, advice in troubles))
    return idata


def _destination(store: str | os.PathLike[str] | None) -> Path | None:
    if store is None:
        return None
    path = Path(store)
    if path.exists() or not path.parent.is_dir():
        cause = "it exists, and earlier results are never replaced" if path.exists() else "its folder does not exist"
        raise InputError(f"The draws cannot be stored in {path}: {cause}. Choose another path.")
    return path
