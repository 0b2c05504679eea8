"""What all pictures share: colours that the colour-blind can tell apart, axes, and labels that stay text."""

from importlib import import_module
from typing import Any

from bayesinv.domains.grid import Axis

# Okabe and Ito's palette
POSTERIOR, TRUTH, DATA = "#0072B2", "#000000", "#555555"
OTHERS = ("#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255")
DASHES = ("--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (2, 1)), "-")


def text(label: object) -> str:
    """A label that Matplotlib prints as it is: not as mathematics, and not hidden from a legend."""
    plain = str(label).replace("$", r"\$")
    return " " + plain if plain.startswith("_") else plain


def axes(ax: Any = None, size: tuple[float, float] = (7.0, 4.2)) -> Any:
    """`ax`, or the axes of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def along(ax: Any, axis: Axis) -> None:
    """Make the horizontal axis that of a grid, with its points in their order."""
    ax.set_xlabel(text(axis.label))
    if axis.is_log:
        log_x(ax)
    if axis.dates is not None:
        dated(ax.xaxis)
    ax.xaxis.set_inverted(axis.sign < 0)
    ax.margins(x=0)


def dated(axis: Any) -> None:
    """Give one of Matplotlib's axes dates that are short enough not to run together."""
    dates: Any = import_module("matplotlib.dates")
    axis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
    axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def log_x(ax: Any) -> None:
    """Make the horizontal axis logarithmic. Over a decade or two, Matplotlib's minor labels would run together."""

    def label(value: float, _: int) -> str:
        left, right = sorted(ax.get_xlim())
        digits = "123456789" if right < 3 * left else "25" if right < 100 * left else ""
        return f"{value:.3g}" if f"{value:e}"[0] in digits else ""

    ax.set_xscale("log")
    ax.xaxis.set_minor_formatter(label)


def symlog_y(ax: Any, linear: float, lo: float, hi: float) -> None:
    """Make the vertical axis run from `lo` to `hi`, logarithmic beyond `±linear`, and with no crowd of ticks at 0."""
    ax.set_yscale("symlog", linthresh=linear, linscale=0.6)
    ax.set_ylim(lo, hi)
    ax.set_yticks([tick for tick in ax.get_yticks() if lo <= tick <= hi and not 0 < abs(tick) < 0.5 * linear])


def counting_x(ax: Any, label: str) -> None:
    """Make the horizontal axis one of whole numbers."""
    ax.set_xlabel(label)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)


def legend(ax: Any, **options: Any) -> None:
    """A legend with no frame, which can still be read where it has to cover a curve."""
    ax.legend(edgecolor="none", framealpha=0.8, **options)
