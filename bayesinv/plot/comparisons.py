"""The posterior beside other methods."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array, one_of
from bayesinv._summary import Summary
from bayesinv.assess.comparison import Comparison
from bayesinv.errors import InputError
from bayesinv.plot import style
from bayesinv.plot.bands import band
from bayesinv.plot.images import panels


def comparison(result: Comparison, *, methods: Sequence[str] | None = None, ax: Any = None, **options: Any) -> Any:
    """Plot the posterior's band with each method's estimate over it; on an image or a map, a panel for each.

    A flagged method says so in its label, and a wild one runs off the plot, or is only named in its legend.

    Parameters
    ----------
    result : what `compare` returned.
    methods : the keys of `result.estimates` to show. By default all of them, but for the variants of one penalty
        that `compare` adds unasked.
    ax : the axes to draw on.
    options : those of `plot.band`, or for an image of `plot.panels`.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> ax = bi.plot.comparison(bi.compare(bi.gallery.gravity(32, rng=0)), methods=["oracle"])
    """
    if not isinstance(result, Comparison):
        raise InputError(f"plot.comparison needs the result of compare; got {type(result).__name__}.")
    problem, (posterior, *_) = result.problem, result._summaries.values()
    curves = {}
    for key in result._shown if methods is None else [methods] if isinstance(methods, str) else methods:
        estimate = result.estimates[one_of(key, "method", result.estimates)]
        label = result._shown.get(key, key)
        flags = estimate.flags if hasattr(estimate, "method") else ()
        curves[f"{label}: {', '.join(flags)}" if flags else label] = result._summaries[key].mean
    if not problem.grid.is_curve:
        shown = ({} if problem.truth is None else {"truth": problem.truth}) | {posterior.name: posterior.mean} | curves
        return panels(shown, problem.grid, std=posterior.std, label=posterior.label, ax=ax, **options)
    if problem.grid.labels:
        ax = _by_name(problem.grid.labels, posterior, curves, result.prob, style.axes(ax), **options)
    else:
        options.setdefault("prob", result.prob)
        ax = _overlay(problem.grid.points, curves, band(result.posterior, ax=ax, **options))
    style.legend(ax, loc="upper left", bbox_to_anchor=(1.0, 1.0), fontsize="small")
    return ax


def _overlay(t: Array, curves: dict[str, Array], ax: Any) -> Any:
    lo, hi = limits = ax.get_ylim()
    for (label, x), colour, dashes in zip(curves.items(), cycle(style.OTHERS), cycle(style.DASHES)):
        if np.mean(np.abs(x - (lo + hi) / 2) > 2 * (hi - lo)) > 0.25:  # its strokes would hide everything else
            ax.plot([], [], ls="", label=f"{style.text(label)} (off the scale)")
            continue
        beyond = max(lo - x.min(), x.max() - hi) / (hi - lo)
        line = (
            {"lw": 1.2, "ls": dashes, "marker": "." if len(t) < 12 else None}
            if beyond < 3
            else {"lw": 0.7, "alpha": 0.6}
        )
        ax.plot(t, x.reshape(-1), color=colour, label=style.text(label), **line)
        if beyond < 0.5:
            limits = min(limits[0], x.min() - 0.02 * (hi - lo)), max(limits[1], x.max() + 0.02 * (hi - lo))
    ax.set_ylim(limits)
    return ax


def _by_name(names: Sequence[str], posterior: Summary, curves: dict[str, Array], prob: float, ax: Any) -> Any:
    """Named parameters have different units, so each is shown in those of its own posterior."""
    assert posterior.std is not None
    rows, ends = np.arange(len(names)), (np.array(posterior.band) - posterior.mean) / posterior.std
    ax.hlines(rows, *ends, color=style.POSTERIOR, alpha=0.3, lw=10, label=f"{100 * prob:g}% band")
    points = curves if posterior.truth is None else curves | {"truth": posterior.truth}
    for (label, x), colour, marker in zip(points.items(), cycle(style.OTHERS), cycle("os^vD")):
        ax.plot((x - posterior.mean) / posterior.std, rows, marker, color=colour, mfc="none", label=style.text(label))
    ax.set_yticks(rows, [style.text(name) for name in names])
    ax.set(xlabel="(estimate − posterior mean) / posterior std", ylim=(len(rows) - 0.5, -0.5))
    return ax


def repeats(result: Comparison, *, ax: Any = None) -> Any:
    """Plot each method's error in each run of `compare(repeats=...)`, with the median.

    Parameters
    ----------
    result : what `compare` returned.
    ax : the axes to draw on. By default a new figure.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> problem = bi.gallery.shaw(8, rng=0).replace(prior=bi.priors.Gaussian(std=1))
    >>> ax = bi.plot.repeats(bi.compare(problem, ["tsvd"], repeats=5, rng=0, executor=1))
    """
    if getattr(result, "runs", None) is None:
        raise InputError("plot.repeats needs the result of compare(problem, repeats=...).")
    ax, groups = style.axes(ax), list(result.runs.groupby("method", sort=False)["error"])
    for row, ((_, errors), colour) in enumerate(
        zip(groups, [style.POSTERIOR, *style.OTHERS * len(groups)], strict=False)
    ):
        ax.plot(errors, row + np.linspace(-0.25, 0.25, len(errors)), ".", color=colour, ms=4, alpha=0.7)
        ax.plot([errors.median()] * 2, [row - 0.35, row + 0.35], color=style.TRUTH, label=None if row else "median")
    ax.set_yticks(range(len(groups)), [style.text(label) for label, _ in groups])
    ax.set(xlabel="relative error", ylim=(len(groups) - 0.5, -0.5))
    style.log_x(ax)
    style.legend(ax)
    return ax
