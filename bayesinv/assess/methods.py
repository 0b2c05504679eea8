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
from bayesinv._core.linalg.convex import DENSE_SIZE
from bayesinv._estimate import Estimate
from bayesinv._summary import Summary, is_idata, summarize
from bayesinv.assess.rivals import VARIANTS, Defaults
from bayesinv.domains.base import on_grid
from bayesinv.engines.fitted import some_draws
from bayesinv.engines.gaussian.factor.choose import has_closed_form
from bayesinv.engines.margins import cropped, uncropped
from bayesinv.engines.sample import sample
from bayesinv.engines.solve import map_estimate, posterior
from bayesinv.errors import BayesinvError, InputError, collect_warnings
from bayesinv.operators.parametric import Parametric
from bayesinv.problem import Problem
from bayesinv.regularize.rules import RULES
from bayesinv.regularize.tuned import Rival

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
    """`run` is a function of a problem, or a result that is already made. A `label` is the user's own.

    A default method is a function of the problem's `Defaults` instead.
    """

    name: str
    run: Any
    label: str | None = None
    is_default: bool = False


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a method gave. Both `result` and `summary` are None if it failed.

    `whole` is the flat `x` on `problem.extended`, from which the readings are predicted. Plots leave a variant
    out unless it is asked for.
    """

    name: str
    result: Any = None
    summary: Summary | None = None
    seconds: float = np.nan
    flags: tuple[str, ...] = ()
    messages: tuple[str, ...] = ()
    penalty: str = ""
    whole: Array | None = None
    is_variant: bool = False


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The posterior's outcome comes first, and `values` are its scales.

    `view` is `problem.extended` as the other methods saw it.
    """

    outcomes: list[Outcome]
    methods: list[Method]
    view: Problem
    values: Mapping[str, float]
    notes: list[str]
    borrows_noise: bool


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


def values_of(problem: Problem, result: Any) -> dict[str, float]:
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


def lends_noise(problem: Problem) -> bool:
    """Whether the noise has unknowns that a classical method cannot do without: weights, or a background."""
    return bool(problem.noise.whitener_scales) or "noise_background" in problem.noise.scales


def _view(problem: Problem, values: Mapping[str, float]) -> Problem:
    """The problem with what a classical method cannot infer filled in: the operator's parameters, and some noise."""
    changes: dict[str, Any] = {}
    if isinstance(problem.forward, Parametric):
        changes |= {"forward": problem.forward.operator(values), "derived": None, "grid": problem.grid}
    if lends_noise(problem):
        changes["noise"] = problem.noise.fixed(values)
    return problem.replace(**changes) if changes else problem


def _summary(problem: Problem, result: Any, prob: float) -> Summary:
    if isinstance(result, Estimate) or is_idata(result) or hasattr(result, "interval"):
        summary = summarize(result, prob)
        on_grid(summary.mean, problem.grid, "The method's result")
        return summary
    x = on_grid(as_array(result, "The method's result"), problem.grid, "The method's result")
    return Summary(problem.grid, "estimate", x.reshape(problem.grid.shape))


def _attempt(method: Method, run: Any, problem: Problem, prob: float) -> Outcome:
    """`run` is a function of no arguments, or a result that is already made."""
    start = time.perf_counter()
    name, penalty = method.label or method.name, ""
    with collect_warnings() as messages:
        try:
            result: Any = run() if callable(run) else run
            if isinstance(result, Rival):
                penalty = result.penalty
                result = result.estimate
            if method.is_default and problem.frame is not None:
                result = cropped(problem, replace(result, problem=problem.extended))
            summary = _summary(problem, result, prob)
        except (BayesinvError, np.linalg.LinAlgError) as error:
            return Outcome(name, flags=("failed",), messages=(f"{name} failed: {error}",))
    seconds = time.perf_counter() - start if callable(run) else np.nan
    whole = _whole(problem, result, summary)
    flags = result.flags if isinstance(result, Estimate) else ()
    name = method.label or (result.method if isinstance(result, Estimate) else name)
    return Outcome(name, result, summary, seconds, flags or _see_notes(messages), tuple(messages), penalty, whole)


def _whole(problem: Problem, result: Any, summary: Summary) -> Array:
    """The result's flat `x` with the margin of an unknown boundary. One that has none is continued into it."""
    if problem.frame is None:
        return summary.mean.reshape(-1)
    found = uncropped(problem, result)
    if is_idata(found):
        return np.asarray(to_groups(found)["posterior"]["x"].mean(("chain", "draw")), dtype=float).reshape(-1)
    x = found.x if isinstance(found, Estimate) else found.mean if hasattr(found, "interval") else summary.mean
    return np.ravel(x) if x.size == problem.frame.scene.size else problem.frame.pad(summary.mean.reshape(-1))


def _distance(problem: Problem, x: Array) -> float:
    assert problem.truth is not None
    return float(np.linalg.norm((x if problem.frame is None else problem.frame.crop(x)) - problem.truth.reshape(-1)))


def _see_notes(messages: list[str]) -> tuple[str, ...]:
    return ("see notes",) if messages else ()


def _posterior(problem: Problem, seed: int, options: Mapping[str, Any]) -> Any:
    if has_closed_form(problem.extended):
        return posterior(problem, progress=options.get("progress"))
    if problem.is_linear_gaussian:
        return posterior(problem, draws=_DRAWS, rng=seed, **options)
    return sample(problem.replace(derived=None), rng=seed, **options)


def run_methods(
    problem: Problem, methods: list[Method] | None, result: Any, prob: float, seed: int, **options: Any
) -> Outcomes:
    """`result` is the posterior, or None to have it made. `options` are `executor` and `progress`, for sampling."""
    start = time.perf_counter()
    given = result is not None
    with collect_warnings() as messages:
        result = result if given else _posterior(problem, seed, options)
        values = values_of(problem, result)
        summary = summarize(result, prob)
    seconds = np.nan if given else time.perf_counter() - start
    whole = _whole(problem, result, summary)
    outcomes = [Outcome(POSTERIOR, result, summary, seconds, _see_notes(messages), tuple(messages), whole=whole)]
    view = _view(problem, values)
    scene = view if problem.frame is None else _view(problem.extended, values)
    # On a large problem, finding the noise level would repeat a long iteration several times.
    borrows = view.is_linear and view.noise.is_gaussian and view.grid.size > DENSE_SIZE
    error = None if problem.truth is None else partial(_distance, problem)
    defaults = Defaults(scene.replace(noise=scene.noise.fixed(values)) if borrows else scene, whole, values, error)
    notes = []
    if methods is None:
        methods = [Method(name, run, is_default=run is not map_estimate) for name, run in defaults.methods().items()]
        notes = defaults.notes()
    for method in methods:
        seen = defaults if method.is_default else problem if method.run is map_estimate else view
        run = partial(method.run, seen) if callable(method.run) else method.run
        outcome = _attempt(method, run, problem, prob)
        outcomes.append(replace(outcome, is_variant=method.is_default and method.name in VARIANTS))
    return Outcomes(outcomes, methods, scene, values, notes, borrows and any(method.is_default for method in methods))


def relative_error(x: Array, truth: Array) -> float:
    """`‖x - truth‖ / ‖truth‖`; NaN for a truth of zero."""
    return float(np.linalg.norm(x - truth) / (np.linalg.norm(truth) or np.nan))


def fraction_inside(x: Array, band: tuple[Array, Array] | None) -> float:
    """The fraction of cells in which `x` lies within the band; NaN if there is none."""
    return np.nan if band is None else float(np.mean((band[0] <= x) & (x <= band[1])))
