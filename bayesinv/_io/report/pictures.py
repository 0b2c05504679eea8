"""The figures of a report, and the one picture that the command line saves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesinv import plot
from bayesinv._core.arrays import Array
from bayesinv._core.display import png as png
from bayesinv._io.report.contents import PROB, Contents
from bayesinv.domains.grid import as_grid
from bayesinv.plot import style
from bayesinv.plot.fits import axes_for, columns_for

_MOST_HISTOGRAMS = 16


def _figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def _grid_of(figure: Any, count: int, columns: int) -> list[Any]:
    return [figure.add_subplot(-(-count // columns), columns, i + 1) for i in range(count)]


def histograms(numbers: Mapping[str, Array], figure: Any = None) -> list[Any]:
    """The posterior of each single number, with its central interval shaded more darkly."""
    count = min(len(numbers), _MOST_HISTOGRAMS)
    columns = 2 if count == 4 else min(count, 3 if count < 10 else 4)
    axes = _grid_of(figure or _figure(2.6 * columns, 2.0 * -(-count // columns)), count, columns)
    for ax, (name, draws) in zip(map(style.axes, axes), numbers.items(), strict=False):
        ax.set(xlabel=style.text(name), yticks=[])
        ax.spines["left"].set_visible(False)
        finite = draws[np.isfinite(draws)]
        if not finite.size:
            continue
        first, lower, upper, last = np.quantile(finite, [0.001, (1 - PROB) / 2, (1 + PROB) / 2, 0.999])
        if last - first <= 1e-12 * abs(last):
            ax.axvline(last, color=style.POSTERIOR)
            continue
        is_log = 0 < 20 * first < last and np.median(finite) < 0.15 * last
        edges = (np.geomspace if is_log else np.linspace)(first, last, 36)
        heights = np.histogram(finite, edges)[0]
        ax.stairs(heights, edges, fill=True, color=style.POSTERIOR, alpha=0.25)
        inside = np.clip(edges, lower, upper)
        ax.stairs(heights, inside, fill=True, color=style.POSTERIOR, alpha=0.6)
        if is_log:
            ax.set_xscale("log")
            ax.tick_params(which="minor", labelbottom=False)
        else:
            ax.locator_params(axis="x", nbins=4)
    return axes


def section(contents: Contents, ax: Any = None) -> Any:
    """The line of cells, along the last axis, in which the mean varies most."""
    spread = contents.estimate.mean.std(axis=-1)
    cells = np.unravel_index(spread.argmax(), spread.shape)
    at = [axis.points[cell] for axis, cell in zip(as_grid(contents.estimate.grid).axes, cells, strict=False)]
    return plot.section(contents.estimate, at, prob=PROB, ax=ax)


def overview(contents: Contents) -> Any:
    """The estimate beside the fit; for a curve also the comparison, and for an image a line through it."""
    estimate, grid = contents.estimate, contents.problem.grid
    width = 1.2 + 3.5 * min(columns_for(contents.problem), 3)  # of the fit, in inches
    if not contents.is_field:
        left, right = _figure(7 + width, 5).subfigures(1, 2, width_ratios=(7, width))
        histograms(contents.numbers, left)
        left.suptitle(f"Posteriors and their {100 * PROB:g}% intervals")
    elif not grid.is_curve:
        top, right = _figure(12, 7.4).subfigures(2, 1)
        count = 2 + (estimate.truth is not None)
        plot.image(estimate, ax=_grid_of(top, count, count))
        if grid.ndim > 1:
            left, right = right.subfigures(1, 2, width_ratios=(1, 1.5))
            section(contents, left.add_subplot())
    else:
        widths = [4.7, width, *[4.7] * (contents.comparison is not None)]
        left, right, *rest = _figure(sum(widths), 4.6).subfigures(1, len(widths), width_ratios=widths)
        plot.band(estimate, prob=PROB, ax=left.add_subplot()).set_title("Posterior")
        for part in rest:
            ax = contents.comparison.plot(ax=part.add_subplot())
            ax.set_title("Beside classical methods")
            style.legend(ax, fontsize="x-small", loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=2)
    axes = plot.fit(contents.problem, contents.idata, prob=PROB, ax=axes_for(contents.problem, right))
    axes.flat[0].set_title(axes.flat[0].get_title() or "Fit to the data")
    return axes
