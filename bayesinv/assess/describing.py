"""`describe`: the methods paragraph of a paper."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bayesinv._core.adapters.arviz import ess_and_rhat, to_groups
from bayesinv._core.arrays import central_interval
from bayesinv._core.display import Paragraphs
from bayesinv._core.immutable import is_users
from bayesinv._io.files.results import versions
from bayesinv._summary import is_idata
from bayesinv.assess.methods import values_of
from bayesinv.engines.auto import ENGINES, choose
from bayesinv.engines.mcmc.convergence import diagnose
from bayesinv.problem import Problem, as_problem

_CELLS = 64  # of x, evenly spread, in the diagnostics
_RHAT = "Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Bayesian Analysis 16, 667"
_ENGINES = {
    "exact": ("the closed form of the linear-Gaussian model, with any hyperparameters integrated out numerically",),
    "perturbed": (
        "solving randomly perturbed least-squares problems (randomize-then-optimize)",
        "Bardsley (2012), SIAM Journal on Scientific Computing 34, A1316",
    ),
    "structured": (
        "Gibbs sampling and exact Hamiltonian moves that reflect at any constraints",
        "Pakman and Paninski (2014), Journal of Computational and Graphical Statistics 23, 518",
    ),
    "nuts": ("the No-U-Turn sampler", "Hoffman and Gelman (2014), Journal of Machine Learning Research 15, 1593"),
    "pcn": (
        "preconditioned Crank-Nicolson sampling about a Gaussian approximation",
        "Cotter, Roberts, Stuart and White (2013), Statistical Science 28, 424",
    ),
    "mh": ("adaptive Metropolis-Hastings sampling", "Haario, Saksman and Tamminen (2001), Bernoulli 7, 223"),
    "smc": (
        "tempered sequential Monte Carlo",
        "Del Moral, Doucet and Jasra (2006), Journal of the Royal Statistical Society B 68, 411",
    ),
    "laplace": (
        "the Laplace approximation, a Gaussian at the mode",
        "Tierney and Kadane (1986), Journal of the American Statistical Association 81, 82",
    ),
}


def describe(problem: Problem, idata: Any = None) -> str:
    """The methods paragraph for a paper: the model, hyperpriors, engine, diagnostics and versions, with references.

    Chains that have not converged, and approximations, are said to be so. A prior, noise model or engine of your own
    is named by its `repr`; give its class a `description` (a noun phrase) and `references` (strings) to say more.

    Parameters
    ----------
    problem : the problem.
    idata : its result from `sample` or `posterior`. Without one, only the model is described.

    Returns
    -------
    The paragraph, followed by its numbered references.

    Examples
    --------
    >>> problem = bi.gallery.gravity(32, rng=0)
    >>> print(bi.describe(problem, bi.sample(problem, 200, rng=0)))
    """
    problem = as_problem(problem)
    cited: list[str] = []
    sentences = list(_model(problem, cited))
    attrs: Mapping[str, Any] = {}
    if idata is not None:
        values = values_of(problem, idata)  # This refuses the result of another problem.
        if is_idata(idata):
            attrs = to_groups(idata)["posterior"].attrs
            sentences += _sampling(problem, idata, cited)
        else:
            sentences += _summary(problem, idata, values, cited)
    used = json.loads(attrs.get("versions") or versions())
    software = [f"{name} {version}" for name, version in used.items() if version != "not installed"]
    sentences.append(f"The software was {_listed(software)}.")
    references = "\n".join(f"[{number}] {text}." for number, text in enumerate(cited, start=1))
    return Paragraphs(" ".join(sentences) + (f"\n\n{references}" if references else ""))


def _listed(items: list[str]) -> str:
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else "".join(items)


def _cite(references: Any, cited: list[str]) -> str:
    """The numbers of the references, which are added to those `cited`."""
    references = [references] if isinstance(references, str) else list(references)
    cited += [text for text in dict.fromkeys(references) if text not in cited]
    return f" [{', '.join(str(cited.index(text) + 1) for text in references)}]" if references else ""


def _stated(part: Any, name: str, default: Any) -> Any:
    """An attribute of a part. A user's subclass may be another model, so it inherits none from the library."""
    owner = next((kind for kind in type(part).__mro__ if name in vars(kind)), type(part))
    return default if is_users(type(part)) and not is_users(owner) else getattr(part, name, default)


def _phrase(part: Any, cited: list[str]) -> str:
    inner = getattr(part, "underlying", part)
    references = [_stated(layer, "references", ()) for layer in (part, inner)]
    numbers = "".join(dict.fromkeys(_cite(own, cited) for own in references))
    description = _stated(part, "description", "")
    return f"{description}{numbers}, {part!r}" if description else f"{part!r}{numbers}"


def _distribution(hyperprior: Any) -> str:
    if found := re.fullmatch(r"lognorm\(([\d.e+-]+), scale=([\d.e+-]+)\)", repr(hyperprior)):
        return f"lognormal, median {float(found[2]):.3g}, standard deviation of the logarithm {float(found[1]):.3g}"
    return repr(hyperprior)


def _model(problem: Problem, cited: list[str]) -> Iterator[str]:
    grid, name = problem.grid, problem.labels.get("x", "x")
    unknown = f"The parameters {_listed(list(grid.labels))} were" if grid.labels else f"The unknown {name} was"
    where = "" if grid.labels else f" at {grid.size} points, {grid!r},"
    kind = "linear" if problem.is_linear else "nonlinear"
    yield (
        f"{unknown} inferred{where} from {len(problem.data)} readings, by Bayesian inversion of the {kind} model "
        f"y = A(x) + noise with A = {problem.stated['forward']!r}."
    )
    yield f"The prior on x was {_phrase(problem.prior, cited)}."
    for block in problem.noise.data_sets(len(problem.data)):
        yield f"The noise{f' of {block.name}' if block.name else ''} was modelled as {_phrase(block.noise, cited)}."
    if problem.extras:
        yield f"The model also had linear terms with flat priors: {_listed(list(problem.extras))}."
    if problem.unknowns:
        stated = {**problem.noise.scales, **problem.prior.scales}
        defaults = [name for name in problem.unknowns if stated.get(name, 1.0) is None]
        hyperpriors = [f"{name} ({_distribution(hyperprior)})" for name, hyperprior in problem.unknowns.items()]
        under = "these hyperpriors, were" if len(hyperpriors) > 1 else "this hyperprior, was"
        yield f"Inferred along with x, under {under} {_listed(hyperpriors)}."
        if defaults:
            which = "Each hyperprior" if len(defaults) > 1 else "The hyperprior"
            of = "" if len(defaults) == len(hyperpriors) else f" of {_listed(defaults)}"
            yield f"{which}{of} is the software's default, which is scaled to the data and the grid."


def _engine(name: str, exact: bool, tolerance: float, cited: list[str]) -> Iterator[str]:
    description, *references = _ENGINES.get(name, (f"the engine {name!r}",))
    description = getattr(ENGINES.get(name), "description", description)
    references = getattr(ENGINES.get(name), "references", references)
    yield f"The posterior was computed by {description}{_cite(references, cited)}."
    if not exact:
        yield "This is an approximation" + (
            f", with a relative error estimated at {tolerance:.1g}." if tolerance > 0 else " of unknown accuracy."
        )


def _summary(problem: Problem, posterior: Any, values: Mapping[str, float], cited: list[str]) -> Iterator[str]:
    name = getattr(posterior, "engine", None)
    if name is None:
        name = choose(problem.extended).engine.name if problem.is_linear_gaussian else type(posterior).__name__
    yield from _engine(name, getattr(posterior, "exact", False), getattr(posterior, "tolerance", np.nan), cited)
    if found := [f"{key} = {values[key]:.3g}" for key in problem.unknowns if key in posterior.scales]:
        yield f"The hyperparameters came out near {_listed(found)}."


def _sampling(problem: Problem, idata: Any, cited: list[str]) -> Iterator[str]:
    posterior = to_groups(idata)["posterior"]
    attrs, chains, draws = posterior.attrs, posterior.sizes["chain"], posterior.sizes["draw"]
    if "engine" in attrs:
        yield from _engine(attrs["engine"], attrs.get("exact", 1), attrs.get("tolerance", np.nan), cited)
    if attrs.get("corrected"):
        yield "Its draws were corrected by importance weighting against the true posterior."
    seed = f" (seed {attrs['seed']})" if "seed" in attrs else ""
    if attrs.get("independent"):
        yield f"The results rest on {chains * draws} independent draws{seed}."
    else:
        thin = json.loads(attrs.get("settings", "{}")).get("thin", 1)
        warm_up = f" after {attrs['tune']} warm-up steps" if attrs.get("tune") else ""
        kept = f", keeping one step in {thin}" if thin > 1 else ""
        yield f"The results rest on {chains} chain{'s' * (chains > 1)} of {draws} draws{warm_up}{kept}{seed}."
        yield from _diagnostics(problem, idata, cited)
    numbers = {name: posterior["x"][..., index] for index, name in enumerate(problem.grid.labels or ())}
    for name in [*problem.derived, *problem.extras, *problem.unknowns]:
        if name in posterior and posterior[name].ndim == 2:
            numbers[name] = posterior[name]
    found = []
    for name, series in numbers.items():
        drawn = np.ravel(series)
        found.append(f"{name} = {_rounded(float(np.median(drawn)), *map(float, central_interval(drawn, 0.95)))}")
    if found:
        yield f"The posterior medians, with 95% credible intervals, were {_listed(found)}."


def _rounded(median: float, lower: float, upper: float) -> str:
    """To as many digits as tell the ends of the interval apart, and at least three."""
    is_spread = np.isfinite([median, lower, upper]).all() and median and upper > lower
    digits = int(np.clip(np.ceil(np.log10(abs(median) / (upper - lower))) + 2, 3, 15)) if is_spread else 3
    return f"{median:.{digits}g} ({lower:.{digits}g} to {upper:.{digits}g})"


def _diagnostics(problem: Problem, idata: Any, cited: list[str]) -> Iterator[str]:
    posterior = to_groups(idata)["posterior"]
    x = posterior["x"]
    cells = np.unique(np.linspace(0, problem.grid.size - 1, _CELLS).astype(int))
    series = [x.variable[(..., *np.unravel_index(cell, x.shape[2:]))] for cell in cells]
    series += [posterior[name] for name in problem.unknowns]
    table = np.stack([np.asarray(own, dtype=float) for own in series], axis=-1)
    table = table[..., np.ptp(table, axis=(0, 1)) > 0]
    if table.size and table.shape[1] >= 4:
        ess, rhat = ess_and_rhat(table)
        where = f"{len(cells)} values of x" + (" and the hyperparameters" if problem.unknowns else "")
        largest = f" and R-hat at most {np.nanmax(rhat):.3f}" if len(table) > 1 else ""
        least = f"the effective sample size was at least {np.nanmin(ess):.0f}"
        yield f"Over {where}, {least}{largest}{_cite(_RHAT, cited)}."
    if problems := diagnose(idata):
        yield "WARNING, not yet fit to report: " + " ".join(message for message, _ in problems)
