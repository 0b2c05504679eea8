"""Running the posterior and a list of methods on one data set."""

import inspect
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayesinv import regularize
from bayesinv._core.adapters.arviz import to_groups
from bayesinv._core.arrays import Array, as_array, one_of
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.linalg.convex import DENSE_SIZE
from bayesinv._estimate import Estimate
from bayesinv._summary import Summary, is_idata, summarize
from bayesinv.domains.grid import on_grid
from bayesinv.engines.fitted import some_draws
from bayesinv.engines.gaussian.factor.choose import has_closed_form, is_affordable
from bayesinv.engines.sample import sample
from bayesinv.engines.solve import map_estimate, posterior
from bayesinv.errors import BayesinvError, InputError, collect_warnings
from bayesinv.noise.base import Noise
from bayesinv.noise.blocks import Blocks
from bayesinv.operators.parametric import Parametric
from bayesinv.priors.base import Prior
from bayesinv.priors.bounded import Bounded, Positive
from bayesinv.priors.lognormal import LogNormal
from bayesinv.priors.parameters import Parameters
from bayesinv.priors.sparse import SparsePrior, TotalVariation
from bayesinv.problem import Problem
from bayesinv.regularize.rules import RULES, GuardedGCV
from bayesinv.regularize.system import System

POSTERIOR = "posterior mean"

_DRAWS = 128  # where each takes an iterative solve; they give the band to 6%


def _gives_estimate(function: Callable[..., Any]) -> bool:
    kind = inspect.signature(function).return_annotation
    return isinstance(kind, type) and issubclass(kind, Estimate)


_NAMED: dict[str, Any] = {"map": map_estimate} | {
    name: function
    for name, function in vars(regularize).items()
    if inspect.isfunction(function) and name in regularize.__all__ and _gives_estimate(function)
}


@dataclass(frozen=True)
class Method:
    """`run` is a function of a problem, or a result that is already made. A `label` is the user's own."""

    name: str
    run: Any
    label: str | None = None
    borrows_noise: bool = False


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a method gave. Both `result` and `summary` are None if it failed."""

    name: str
    result: Any = None
    summary: Summary | None = None
    seconds: float = np.nan
    flags: tuple[str, ...] = ()
    messages: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Contest:
    """The posterior's outcome comes first. `values` are its scales, and `view` is the problem as the others saw it."""

    outcomes: list[Outcome]
    methods: list[Method]
    view: Problem
    values: Mapping[str, float]


def read_methods(methods: Any) -> list[Method] | None:
    """The user's list or dictionary, checked before anything is run."""
    if methods is None:
        return None
    if isinstance(methods, Mapping):
        return [replace(_read(entry), label=str(label)) for label, entry in methods.items()]
    single = isinstance(methods, str | Estimate) or callable(methods)
    if not (single or isinstance(methods, list | tuple)):
        raise InputError(f'methods must be a list, such as ["tikhonov", "lsqr"]; got {type(methods).__name__}.')
    return [_read(entry) for entry in ([methods] if single else methods)]


def _read(entry: Any) -> Method:
    if isinstance(entry, str):
        return Method(entry, _NAMED[one_of(entry, "method", _NAMED)])
    if isinstance(entry, tuple) and len(entry) == 2 and (isinstance(entry[0], str) or callable(entry[0])):
        method = _read(entry[0])
        if isinstance(entry[1], str):
            one_of(entry[1], "rule", RULES)
        return replace(method, run=partial(_with_parameter, method.run, entry[1]))
    if isinstance(entry, Estimate):
        return Method(entry.method, entry)
    if callable(entry):
        return Method(getattr(getattr(entry, "func", entry), "__name__", "method").strip("<>"), entry)
    return Method("given", entry)


def _with_parameter(function: Callable[..., Any], parameter: Any, problem: Problem) -> Any:
    return function(problem, parameter)


def _counterpart(prior: Prior) -> list[Any]:
    """The classical method that knows what a bounded or sparse prior knows."""
    base, bounds = (prior.base, prior.bounds) if isinstance(prior, Bounded) else (prior, None)
    if isinstance(base, TotalVariation):
        return [partial(regularize.total_variation, isotropic=base.parts > 1, bounds=bounds)]
    if isinstance(base, SparsePrior):
        return [partial(regularize.l1, L=base.penalty, x0=base.center, bounds=bounds)]
    if isinstance(prior, Positive | LogNormal):
        return ["nonnegative"]
    return [] if bounds is None else [partial(regularize.tikhonov, lam=None, bounds=bounds)]


def _defaults(view: Problem) -> list[Method]:
    if not view.is_linear and isinstance(view.prior, Parameters):  # Their units differ, so their norm means nothing.
        return [_read("map"), replace(_read(("tikhonov", 0.0)), label="least squares")]
    if not view.is_linear:
        return [_read("map"), _read(partial(regularize.tikhonov, lam=None, x0=view.prior.center))]
    system = System.of(view)
    if is_affordable(system.operator, system.whitener, system.penalty(None)):
        direct = ["tikhonov", ("tikhonov", GuardedGCV()), "tsvd"]
    else:
        direct = [("hybrid_lsqr", GuardedGCV())]
    iterative = ["lsqr", *_counterpart(view.prior)]
    # GCV would repeat a long iteration several times, so on a large problem these borrow the noise level.
    borrows = view.grid.size > DENSE_SIZE and view.noise.is_gaussian and system.noise is None
    return [*map(_read, direct), *(replace(_read(name), borrows_noise=borrows) for name in iterative)]


def _values(problem: Problem, result: Any) -> dict[str, float]:
    """Every scale and parameter: as stated, or else where the posterior has it. `result` must be of `problem`."""
    if is_idata(result):
        some_draws(problem, result, 1)
        draws = to_groups(result)["posterior"]
        return problem.known | {name: float(np.median(draws[name])) for name in problem.unknowns}
    other = getattr(result, "problem", None)
    if not hasattr(result, "interval") or other is None:
        raise InputError(f"idata must be a result of sample or posterior; got {type(result).__name__}.")
    if other.grid.shape != problem.grid.shape or not np.array_equal(other.data, problem.data):
        raise InputError("This posterior is of another problem: its data or cells differ. Solve this one.")
    return dict(problem.start) | problem.known | dict(result.scales)


def _settled(noise: Noise, values: Mapping[str, float]) -> Noise:
    """The same noise model, with its scales known."""
    if isinstance(noise, Blocks):
        return Blocks({b.name: (_settled(b.noise, b.own(values)), b.rows.stop - b.rows.start) for b in noise.blocks})
    return noise._with(hyperparameters=FrozenMap({name: float(values[name]) for name in noise.scales}))


def lends_noise(problem: Problem) -> bool:
    """Whether the noise has unknowns that a classical method cannot do without: relative levels, or a background."""
    return isinstance(problem.noise, Blocks) or "noise_background" in problem.noise.scales


def _view(problem: Problem, values: Mapping[str, float]) -> Problem:
    """The problem with what a classical method cannot infer filled in: the operator's parameters, and some noise."""
    changes: dict[str, Any] = {}
    if isinstance(problem.forward, Parametric):
        changes |= {"forward": problem.forward.operator(values), "derived": None, "grid": problem.grid}
    if lends_noise(problem):
        changes["noise"] = _settled(problem.noise, values)
    return problem.replace(**changes) if changes else problem


def _summary(problem: Problem, result: Any, prob: float) -> Summary:
    if isinstance(result, Estimate) or is_idata(result) or hasattr(result, "interval"):
        summary = summarize(result, prob)
        on_grid(summary.mean, problem.grid, "The method's result")
        return summary
    x = on_grid(as_array(result, "The method's result"), problem.grid, "The method's result")
    return Summary(problem.grid, "estimate", x.reshape(problem.grid.shape))


def _attempt(method: Method, problem: Problem, prob: float) -> Outcome:
    start, name = time.perf_counter(), method.label or method.name
    with collect_warnings() as messages:
        try:
            result = method.run(problem) if callable(method.run) else method.run
            summary = _summary(problem, result, prob)
        except (BayesinvError, np.linalg.LinAlgError) as error:
            return Outcome(name, flags=("failed",), messages=(f"{name} failed: {error}",))
    seconds = time.perf_counter() - start if callable(method.run) else np.nan
    flags = getattr(result, "flags", ()) if isinstance(result, Estimate) else ()
    name = method.label or (result.method if isinstance(result, Estimate) else name)
    return Outcome(name, result, summary, seconds, flags or (("see notes",) if messages else ()), tuple(messages))


def run_contest(
    problem: Problem, methods: list[Method] | None, result: Any, prob: float, seed: int, **options: Any
) -> Contest:
    """`result` is the posterior, or None to have it made. `options` are `executor` and `progress`, for sampling."""
    start, given = time.perf_counter(), result is not None
    with collect_warnings() as messages:
        if given:
            pass
        elif has_closed_form(problem):
            result = posterior(problem, progress=options.get("progress"))
        elif problem.is_linear_gaussian:
            result = posterior(problem, draws=_DRAWS, rng=seed, **options)
        else:
            result = sample(problem.replace(derived=None), rng=seed, **options)
        values, summary = _values(problem, result), summarize(result, prob)
    seconds = np.nan if given else time.perf_counter() - start
    outcomes = [Outcome(POSTERIOR, result, summary, seconds, ("see notes",) if messages else (), tuple(messages))]
    view = _view(problem, values)
    methods = _defaults(view) if methods is None else methods
    for method in methods:
        seen = view.replace(noise=_settled(view.noise, values)) if method.borrows_noise else view
        outcomes.append(_attempt(method, problem if method.run is map_estimate else seen, prob))
    return Contest(outcomes, methods, view, values)


def relative_error(x: Array, truth: Array) -> float:
    """`‖x - truth‖ / ‖truth‖`; NaN for a truth of zero."""
    return float(np.linalg.norm(x - truth) / (np.linalg.norm(truth) or np.nan))


def share_inside(x: Array, band: tuple[Array, Array] | None) -> float:
    """The share of cells in which `x` lies within the band; NaN if there is none."""
    return np.nan if band is None else float(np.mean((band[0] <= x) & (x <= band[1])))
