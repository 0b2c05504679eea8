"""The posterior beside other methods."""

from itertools import cycle
from typing import Any

import numpy as np

from bayesinv.assess.compare import Comparison
from bayesinv.errors import InputError
from bayesinv.plot import style
from bayesinv.plot.bands import band
from bayesinv.plot.images import panels


def comparison(result: Comparison, *, ax: Any = None, **options: Any) -> Any:
    """Plot the posterior's band with each method's estimate over it; on an image, a panel for each. Returns the axes.

    A flagged method says so in its label, and a wild one runs off the plot so that the others can be seen.
    `options` are those of `plot.band`, or for an image of `plot.panels`.
    """
    if not isinstance(result, Comparison):
        raise InputError(f"plot.comparison needs the result of compare; got {type(result).__name__}.")
    problem, (posterior, *_) = result.problem, result._summaries.values()
    curves = {}
    for label, estimate in result.estimates.items():
        flags = estimate.flags if hasattr(estimate, "method") else ()
        curves[f"{label}: {', '.join(flags)}" if flags else label] = result._summaries[label].mean
    if problem.grid.ndim > 1:
        shown = ({} if problem.truth is None else {"truth": problem.truth}) | {posterior.name: posterior.mean} | curves
        return panels(shown, problem.grid, std=posterior.std, label=posterior.label, ax=ax, **options)
    ax = band(result.posterior, ax=ax, **{"prob": result.prob} | options)
    (lo, hi), t = ax.get_ylim(), problem.grid.points
    for (label, x), colour, dashes in zip(curves.items(), cycle(style.OTHERS), cycle(style.DASHES)):
        marker = "." if len(t) < 12 else None
        ax.plot(t, x.reshape(-1), color=colour, ls=dashes, lw=1.2, marker=marker, label=style.text(label))
    room = 0.5 * (hi - lo)
    tame = [x for x in curves.values() if lo - room <= x.min() and x.max() <= hi + room]
    ax.set_ylim(min([lo, *(x.min() - 0.05 * room for x in tame)]), max([hi, *(x.max() + 0.05 * room for x in tame)]))
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1.0, 1.0), fontsize="small")
    return ax


def repeats(result: Comparison, *, ax: Any = None) -> Any:
    """Plot each method's error in each run of `compare(repeats=...)`, with the median. Returns the axes."""
    if getattr(result, "runs", None) is None:
        raise InputError("plot.repeats needs the result of compare(problem, repeats=...).")
    ax, groups = style.axes(ax), list(result.runs.groupby("method", sort=False)["error"])
    for row, ((_, errors), colour) in enumerate(
        zip(groups, [style.POSTERIOR, *style.OTHERS * len(groups)], strict=False)
    ):
        ax.plot(errors, row + np.linspace(-0.25, 0.25, len(errors)), ".", color=colour, ms=4, alpha=0.7)
        ax.plot([errors.median()] * 2, [row - 0.35, row + 0.35], color=style.TRUTH, label=None if row else "median")
    ax.set_yticks(range(len(groups)), [style.text(label) for label, _ in groups])
    ax.set(xscale="log", xlabel="relative error", ylim=(len(groups) - 0.5, -0.5))
    ax.legend(frameon=False)
    return ax
