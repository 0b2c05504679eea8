"""The posterior of `x`, as a curve with its band."""

from typing import Any

from bayesinv.arrays import as_array, as_count
from bayesinv.grid import on_grid
from bayesinv.plot import style
from bayesinv.summary import summarize


def band(result: Any, *, prob: float = 0.95, draws: int = 0, truth: Any = None, ax: Any = None) -> Any:
    """Plot the mean, the central band of probability `prob` at each point, some `draws`, and the truth if known.

    `result` comes from `sample`, `posterior`, `map_estimate` or a regularizer. Returns the axes. An image is handed
    to `plot.image`.
    """
    grid = getattr(getattr(result, "problem", result), "grid", None)
    if (grid.ndim if grid is not None else getattr(getattr(result, "posterior", {}).get("x"), "ndim", 3) - 2) > 1:
        from bayesinv.plot.images import image

        return image(result, prob=prob, draws=draws, truth=truth, ax=ax)
    summary = summarize(result, prob, as_count(draws, "draws", least=0))
    ax, t = style.axes(ax), summary.grid.points
    marker = "o" if len(t) < 12 else None
    if summary.band is not None:
        ax.fill_between(t, *summary.band, color=style.POSTERIOR, alpha=0.22, lw=0, label=f"{100 * prob:g}% band")
    if summary.draws is not None:
        ax.plot(t, summary.draws.T, color=style.POSTERIOR, lw=0.5, alpha=0.45)[0].set_label("draws")
    ax.plot(t, summary.mean, color=style.POSTERIOR, lw=2, marker=marker, label=style.text(summary.name))
    truth = summary.truth if truth is None else on_grid(as_array(truth, "truth"), summary.grid, "truth")
    if truth is not None:
        ax.plot(t, truth, color=style.TRUTH, lw=1.4, ls=":", marker=marker and "x", label="truth", zorder=5)
    style.along(ax, summary.grid.axes[0])
    ax.set_ylabel(style.text(summary.label))
    ax.legend(frameon=False)
    return ax
