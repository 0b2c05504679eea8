"""`compare`: the posterior beside the classical regularizers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesinv._core import display
from bayesinv._core.arrays import Array, Seed, as_count, as_probability
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.parallel import Executor, limit_cores, map_tasks
from bayesinv._core.seeds import as_seed
from bayesinv._estimate import Estimate
from bayesinv._summary import Summary
from bayesinv.assess import reruns
from bayesinv.assess.methods import (
    Outcome,
    Outcomes,
    fraction_inside,
    lends_noise,
    read_methods,
    relative_error,
    run_methods,
)
from bayesinv.errors import InputError, warn
from bayesinv.operators.parametric import Parametric
from bayesinv.problem import Problem, as_problem


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns.

    Attributes
    ----------
    posterior : the result of `posterior` or `sample` that the methods are set against.
    estimates : what each method that did not fail returned, by its name, with the rule where several share that.
    notes : the sentence behind each flag, what the oracle is, and what the posterior lent to the others.
    """

    problem: Problem
    posterior: Any
    estimates: Mapping[str, Any]
    notes: tuple[str, ...]
    prob: float
    _summaries: Mapping[str, Summary]
    _table: Any
    _runs: Any
    _shown: Mapping[str, str]

    @property
    def table(self) -> Any:
        """A DataFrame with a row for each method, the posterior mean first.

        `misfit` is `‖W(Ax - y)‖` and `solution_norm` is `‖x‖`, alike for all. `in_band` is the fraction of cells in
        the posterior's band. Where the truth is known, `error` is `‖x - truth‖ / ‖truth‖`, and `coverage` is the
        fraction of the truth inside the method's own band. The default methods name their `penalty`; that of order `k`
        is `L=priors.Smooth(k)`. They share their solves, so `seconds` counts each where it is first needed. `folds` and
        `repeats` add the columns that `compare` describes.
        """
        return self._table.copy()

    @property
    def runs(self) -> Any:
        """With `repeats`, a DataFrame with a row for each method in each repeat. Otherwise None."""
        return None if self._runs is None else self._runs.copy()

    def plot(self, **options: Any) -> Any:
        """The posterior's band with each method over it, or a panel for each on an image; see `plot.comparison`."""
        from bayesinv.plot.comparisons import comparison

        return comparison(self, **options)

    def __repr__(self) -> str:
        return "\n".join([self._table.to_string(index=False, na_rep="", float_format="{:.3g}".format), *self.notes])

    def _repr_html_(self) -> str:
        headings, *rows = display.columns(self._table)
        return display.table("", rows, headings=headings, notes=self.notes)


def compare(
    problem: Problem,
    methods: Any = None,
    *,
    idata: Any = None,
    prob: float = 0.95,
    folds: int | None = None,
    repeats: int | None = None,
    rng: Seed = None,
    executor: Executor = None,
    progress: bool | None = None,
) -> Comparison:
    """Set the posterior beside the best that classical methods can do, in a table and a plot.

    By default the methods are those of a skilled user, with the prior's mean and under its bounds and constraints:
    Tikhonov's, with the order of the penalty (0, 1 or 2) and `λ` of greatest evidence; total variation, by GCV; the L1
    penalty of a sparse prior; and for non-negative `x` behind counts, Richardson-Lucy. Without constraints there are
    also Tikhonov by GCV, TSVD and LSQR, under the same penalty. If the truth is known, the row `"oracle"` is the best
    of Tikhonov, total variation, L1 and Richardson-Lucy with the parameter chosen on the truth, which no user could do.
    A nonlinear model gets the MAP estimate and Occam's inversion. A method's warnings become flags and notes.

    Parameters
    ----------
    problem : the problem.
    methods : a list, or a dictionary by label. An entry is a name from `regularize` or `"map"`; a pair such as
        `("tsvd", "gcv")` or `("tikhonov", 0.01)`; a function of the problem that returns an `Estimate`, an array or a
        posterior; or such a result itself.
    idata : the result of `sample` or `posterior` for this problem, if you have it already.
    prob : the probability of the band.
    folds : fit everything again with each of this many interleaved sets of readings left out. Adds `held_out`, the
        root mean square of the weighted residuals at the readings left out, and the `rank` by that.
    repeats : simulate this many new data sets from the truth, with unknown scales where the posterior has them. Adds
        `error_mean`, `error_std`, `error_median`, `coverage_mean`, and the counts of runs that were `flagged` and of
        `failures`, in which the method gave no result or one with an error above 1.
    rng : a seed or generator, for sampling and for the repeats.
    executor : where chains, folds and repeats run. The result does not depend on it.
    progress : whether to show a progress bar. By default, only for a long run in a terminal.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> result = bi.compare(bi.gallery.gravity(32, rng=0))
    >>> result.table[["method", "penalty", "rule", "error"]]
    """
    import pandas as pd

    problem, entries, prob, seed = as_problem(problem), read_methods(methods), as_probability(prob), as_seed(rng)
    if folds is not None and as_count(folds, "folds", least=2) > len(set(reruns.fold_of(problem, folds))):
        raise InputError(f"There are too few readings for {folds} folds. Use fewer.")
    if repeats is not None and as_count(repeats, "repeats", least=2) and problem.truth is None:
        raise InputError("repeats simulates data from the truth, and the problem has none. Give truth=, or use folds=.")
    with limit_cores(executor):
        found = run_methods(problem, entries, idata, prob, seed, executor=executor, progress=progress)
    first, *others = outcomes = found.outcomes
    for outcome in [first, *(o for o in others if entries is not None and "failed" in o.flags)]:
        for message in outcome.messages:
            warn(message)
    table = pd.DataFrame([_row(problem, found, outcome) for outcome in outcomes])
    if not any(outcome.penalty for outcome in outcomes):
        table = table.drop(columns="penalty")
    runs = None
    labels = _labels(outcomes)
    notes = [*_loans(problem, found), *found.notes, *(text for outcome in outcomes for text in outcome.messages)]
    values = dict(found.values)
    if repeats and problem.truth is not None:
        values |= Estimate.at_mode(problem.extended, reruns.whole_truth(problem), values).scales
    rerun = reruns.Rerun(problem, found.methods, values, prob, seed)
    where = {"executor": executor, "progress": progress}
    if folds:
        table["held_out"], reasons = _held_out(rerun, found.view, folds, where)
        table["rank"] = table["held_out"].rank(method="min")
        notes += [f"With readings held out, {reason}" for reason in reasons]
    if repeats:
        runs = _repeated(rerun, labels, repeats, where)
        table = table.join(_statistics(runs, labels))
    done = [(label, o) for label, o in zip(labels, outcomes, strict=True) if o.summary is not None]
    return Comparison(
        problem,
        first.result,
        FrozenMap({label: outcome.result for label, outcome in done[1:]}),
        tuple(notes),
        prob,
        FrozenMap({label: outcome.summary for label, outcome in done if outcome.summary is not None}),
        table[[*table.columns.drop(["seconds", "flags"]), "seconds", "flags"]],
        runs,
        FrozenMap({label: _caption(label, o) for label, o in done[1:] if not o.is_variant}),
    )


def _caption(label: str, outcome: Outcome) -> str:
    """A method's name in a plot."""
    if not outcome.penalty or outcome.penalty in (label.replace("_", " "), "early stopping"):
        return label
    return f"{outcome.name}, {outcome.penalty}"


def _row(problem: Problem, found: Outcomes, outcome: Outcome) -> dict[str, Any]:
    summary, reference = outcome.summary, found.outcomes[0].summary
    estimate = outcome.result if isinstance(outcome.result, Estimate) else None
    row: dict[str, Any] = {
        "method": outcome.name,
        "penalty": outcome.penalty,
        "rule": (estimate and estimate.rule) or "",
    }
    row["parameter"] = np.nan if estimate is None or estimate.parameter is None else float(estimate.parameter)
    row |= {"seconds": outcome.seconds, "flags": ", ".join(outcome.flags)}
    if summary is None or reference is None or outcome.whole is None:
        return row
    x = summary.mean.reshape(problem.grid.shape)
    row["misfit"] = Estimate.at_mode(found.view, outcome.whole, found.values).residual_norm
    row |= {"solution_norm": float(np.linalg.norm(x)), "in_band": fraction_inside(x, reference.band)}
    if problem.truth is not None:
        row |= {"error": relative_error(x, problem.truth), "coverage": fraction_inside(problem.truth, summary.band)}
    return row


def _labels(outcomes: list[Outcome]) -> list[str]:
    """The methods' names, with the rule or else a number where several have the same."""
    names = [outcome.name for outcome in outcomes]
    labels: list[str] = []
    for name, outcome in zip(names, outcomes, strict=True):
        parameter = getattr(outcome.result, "parameter", None)
        detail = getattr(outcome.result, "rule", None) or (None if parameter is None else f"{parameter:.3g}")
        label = f"{name} ({detail})" if detail and names.count(name) > 1 else name
        labels.append(f"{label} #{len(labels)}" if label in labels else label)
    return labels


def _loans(problem: Problem, found: Outcomes) -> list[str]:
    lent = list(problem.forward.scales) if isinstance(problem.forward, Parametric) else []
    if lends_noise(problem) or found.borrows_noise:
        lent += problem.noise.scales
    stated = ", ".join(f"{name} = {found.values[name]:.4g}" for name in lent if name in problem.unknowns)
    return [f"The classical methods that need them were given the posterior's {stated}."] if stated else []


def _held_out(rerun: reruns.Rerun, view: Problem, folds: int, where: dict[str, Any]) -> tuple[Array, list[str]]:
    fold = reruns.fold_of(view, folds)
    whitener = view.noise.whitener_at(view.data, rerun.values)
    weights = whitener.level / np.sqrt(whitener.variances)
    tasks = [(i, fold == i) for i in range(folds)]
    results = map_tasks(reruns.held_out, rerun, tasks, label="Holding out", **where)
    weighted = np.hstack([residuals * weights[held] for (residuals, _), (_, held) in zip(results, tasks, strict=True)])
    return np.sqrt(np.mean(weighted**2, axis=1)), results[0][1]


def _repeated(rerun: reruns.Rerun, labels: list[str], repeats: int, where: dict[str, Any]) -> Any:
    import pandas as pd

    results = map_tasks(reruns.repeat, rerun, range(repeats), label="Repeating", **where)
    return pd.DataFrame(
        {"repeat": number, "method": label, **row}
        for number, rows in enumerate(results)
        for label, row in zip(labels, rows, strict=True)
    )


def _statistics(runs: Any, labels: list[str]) -> Any:
    columns = {f"error_{kind}": ("error", kind) for kind in ("mean", "std", "median")}
    columns |= {"coverage_mean": ("coverage", "mean"), "flagged": ("flagged", "sum"), "failures": ("failed", "sum")}
    return runs.assign(flagged=runs["flags"] != "").groupby("method").agg(**columns).loc[labels].reset_index(drop=True)
