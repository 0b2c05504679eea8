"""A curve with its band, from a summary in one dimension."""

from typing import Any

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.units import with_unit
from bayesinv._summary import Summary
from bayesinv.domains.active import ActiveCells
from bayesinv.domains.base import Domain
from bayesinv.plot import style


def curve(summary: Summary, prob: float, ax: Any = None, *, simultaneous: bool = False) -> Any:
    """Draw what `summary` holds; `prob` is the probability of its band. Returns the axes."""
    ax, grid = style.axes(ax), summary.grid
    t, mean = in_order(grid, summary.mean)
    marker = "o" if len(t) < 12 else None
    if summary.band is not None:
        label = f"{100 * prob:g}% {'simultaneous ' * simultaneous}band"
        ax.fill_between(t, *in_order(grid, summary.band)[1], color=style.POSTERIOR, alpha=0.22, lw=0, label=label)
    if summary.draws is not None:
        ax.plot(t, in_order(grid, summary.draws)[1].T, color=style.POSTERIOR, lw=0.5, alpha=0.45)[0].set_label("draws")
    ax.plot(t, mean, color=style.POSTERIOR, lw=2, marker=marker, label=style.text(summary.name))
    if summary.truth is not None:
        truth = in_order(grid, summary.truth)[1]
        ax.plot(t, truth, color=style.TRUTH, lw=1.4, ls=":", marker=marker and "x", label="truth", zorder=5)
    horizontal(ax, grid)
    ax.set_ylabel(style.text(summary.label))
    style.legend(ax)
    return ax


def in_order(domain: Domain, values: Any) -> tuple[Array, Array]:
    """The points of a domain of one dimension as a line joins them, and the values there: NaN in inactive cells."""
    if domain.embedding is not None:
        return domain.embedding[0].points, filled(domain, values)
    order = np.argsort(domain.points)
    return domain.points[order], np.asarray(values)[..., order]


def filled(domain: Domain, values: Any) -> Array:
    """Values on a grid or on its active cells, along the last axes, shaped like the whole grid."""
    return domain.expand(values) if isinstance(domain, ActiveCells) else np.asarray(values)


def horizontal(ax: Any, domain: Domain) -> None:
    """Make the horizontal axis that of a domain of one dimension."""
    if domain.embedding is not None:
        style.along(ax, domain.embedding[0].axes[0])
    else:
        ax.set_xlabel(style.text(with_unit(domain.name, domain.units[0])))
