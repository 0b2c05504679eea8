"""`compare`: the posterior beside the classical regularizers."""

import html
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array, Seed, as_count, as_probability
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.parallel import Executor, limit_cores, map_tasks
from bayesinv._core.seeds import as_seed
from bayesinv._estimate import Estimate
from bayesinv._summary import Summary
from bayesinv.assess import reruns
from bayesinv.assess.methods import (
    Contest,
    Outcome,
    lends_noise,
    read_methods,
    relative_error,
    run_contest,
    share_inside,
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
    estimates : what each method that did not fail returned, under the name that it has in the plot.
    notes : the sentence behind each flag, and whatever the classical methods were lent by the posterior.
    """

    problem: Problem
    posterior: Any
    estimates: Mapping[str, Any]
    notes: tuple[str, ...]
    prob: float
    _summaries: Mapping[str, Summary]
    _table: Any
    _runs: Any

    @property
    def table(self) -> Any:
        """A DataFrame with a row for each method, the posterior mean first.

        `misfit` is `‖W(Ax - y)‖` and `solution_norm` is `‖x‖`, alike for all. `in_band` is the share of cells in the
        posterior's band. Where the truth is known, `error` is `‖x - truth‖ / ‖truth‖`, and `coverage` is the share of
        the truth inside the method's own band. `folds` and `repeats` add the columns that `compare` describes.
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
        table = self._table.to_html(index=False, na_rep="", float_format="{:.3g}".format, border=0)
        return str(table) + "".join(f"<p><small>{html.escape(note)}</small></p>" for note in self.notes)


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
    """Set the posterior beside other methods, in a table and a plot.

    A method's doubts about its own result become flags and notes here, in place of warnings.

    Parameters
    ----------
    methods : a list, or a dictionary by label. An entry is a name from `regularize` or `"map"`; a pair such as
        `("tsvd", "gcv")` or `("tikhonov", 0.01)`; a function of the problem that returns an `Estimate`, an array or a
        posterior; or such a result itself. By default: Tikhonov by evidence and by GCV, TSVD, LSQR, and the counterpart
        of a positive or sparse prior. Where there is no SVD they are hybrid LSQR and LSQR, and for a nonlinear model
        the MAP and Tikhonov's method about the prior's centre.
    idata : the result of `sample` or `posterior` for this problem, if you have it already.
    prob : the probability of the band.
    folds : fit everything again with each of this many interleaved sets of readings left out. Adds `held_out`, the
        root mean square of the weighted residuals at the readings left out, and the `rank` by that.
    repeats : simulate this many new data sets from the truth, with unknown scales where the posterior has them. Adds
        `error_mean`, `error_std`, `error_median`, `coverage_mean`, and the counts of runs that were `flagged` and of
        `failures`, in which the method gave no result or one with an error above 1.
    executor : where chains, folds and repeats run. The result does not depend on it.
    """
    import pandas as pd

    problem, entries, prob, seed = as_problem(problem), read_methods(methods), as_probability(prob), as_seed(rng)
    if folds is not None and as_count(folds, "folds", least=2) > len(set(reruns.fold_of(problem, folds))):
        raise InputError(f"There are too few readings for {folds} folds. Use fewer.")
    if repeats is not None and as_count(repeats, "repeats", least=2) and problem.truth is None:
        raise InputError("repeats simulates data from the truth, and the problem has none. Give truth=, or use folds=.")
    with limit_cores(executor):
        contest = run_contest(problem, entries, idata, prob, seed, executor=executor, progress=progress)
    first, *others = outcomes = contest.outcomes
    for outcome in [first, *(o for o in others if entries is not None and "failed" in o.flags)]:
        for message in outcome.messages:
            warn(message)
    table, runs = pd.DataFrame([_row(contest, outcome) for outcome in outcomes]), None
    labels, notes = _labels(outcomes), _loans(problem, contest) + [text for o in outcomes for text in o.messages]
    values = dict(contest.values)
    if repeats and problem.truth is not None:
        values |= Estimate.at_mode(problem, problem.truth.reshape(-1), values).scales
    rerun, where = (
        reruns.Rerun(problem, contest.methods, values, prob, seed),
        {"executor": executor, "progress": progress},
    )
    if folds:
        table["held_out"], reasons = _held_out(rerun, contest.view, folds, where)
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
    )


def _row(contest: Contest, outcome: Outcome) -> dict[str, Any]:
    view, summary, reference = contest.view, outcome.summary, contest.outcomes[0].summary
    estimate = outcome.result if isinstance(outcome.result, Estimate) else None
    row: dict[str, Any] = {"method": outcome.name, "rule": (estimate and estimate.rule) or ""}
    row["parameter"] = np.nan if estimate is None or estimate.parameter is None else float(estimate.parameter)
    row |= {"seconds": outcome.seconds, "flags": ", ".join(outcome.flags)}
    if summary is None or reference is None:
        return row
    x = summary.mean.reshape(view.grid.shape)
    row["misfit"] = Estimate.at_mode(view, x.reshape(-1), contest.values).residual_norm
    row |= {"solution_norm": float(np.linalg.norm(x)), "in_band": share_inside(x, reference.band)}
    if view.truth is not None:
        row |= {"error": relative_error(x, view.truth), "coverage": share_inside(view.truth, summary.band)}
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


def _loans(problem: Problem, contest: Contest) -> list[str]:
    lent = list(problem.forward.scales) if isinstance(problem.forward, Parametric) else []
    if lends_noise(problem) or any(method.borrows_noise for method in contest.methods):
        lent += problem.noise.scales
    stated = ", ".join(f"{name} = {contest.values[name]:.4g}" for name in lent if name in problem.unknowns)
    return [f"The classical methods that need them were given the posterior's {stated}."] if stated else []


def _held_out(rerun: reruns.Rerun, view: Problem, folds: int, where: dict[str, Any]) -> tuple[Array, list[str]]:
    fold, whitener = reruns.fold_of(view, folds), view.noise.weighting(view.data)
    weights, tasks = whitener.level / np.sqrt(whitener.variances), [(i, fold == i) for i in range(folds)]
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
