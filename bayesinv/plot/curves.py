"""A curve with its band, from a summary on one axis."""

from typing import Any

from bayesinv._summary import Summary
from bayesinv.plot import style


def curve(summary: Summary, prob: float, ax: Any = None) -> Any:
    """Draw what `summary` holds; `prob` is the probability of its band. Returns the axes."""
    ax, t = style.axes(ax), summary.grid.points
    marker = "o" if len(t) < 12 else None
    if summary.band is not None:
        ax.fill_between(t, *summary.band, color=style.POSTERIOR, alpha=0.22, lw=0, label=f"{100 * prob:g}% band")
    if summary.draws is not None:
        ax.plot(t, summary.draws.T, color=style.POSTERIOR, lw=0.5, alpha=0.45)[0].set_label("draws")
    ax.plot(t, summary.mean, color=style.POSTERIOR, lw=2, marker=marker, label=style.text(summary.name))
    if summary.truth is not None:
        ax.plot(t, summary.truth, color=style.TRUTH, lw=1.4, ls=":", marker=marker and "x", label="truth", zorder=5)
    style.along(ax, summary.grid.axes[0])
    ax.set_ylabel(style.text(summary.label))
    style.legend(ax)
    return ax
