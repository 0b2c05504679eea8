"""The data, the fit and the residuals."""

from typing import Any

import numpy as np

from bayesinv.arrays import Array, as_probability
from bayesinv.errors import InputError
from bayesinv.noise.blocks import Blocks
from bayesinv.plot import style
from bayesinv.problem import Problem, as_problem
from bayesinv.sampling.fitted import fitted

_MOST_POINTS = 20_000


def fit(problem: Problem, result: Any = None, *, prob: float = 0.95, axes: Any = None) -> Any:
    """Plot the data with the fit and its band, above the residuals in units of the noise. Returns the two axes.

    `result` comes from `sample`, `posterior`, `map_estimate` or a regularizer; all but the first may be passed alone.
    An axis is logarithmic where the values are nearly all positive and crowd at the small end of a wide range.
    Data that form an image, such as a photograph or a sinogram, are shown as one, beside the image of the residuals.
    """
    if result is None:
        problem, result = getattr(problem, "problem", None), problem  # type: ignore[assignment]
        if problem is None:
            raise InputError("plot.fit needs a problem and a result of it, as in plot.fit(problem, idata).")
    found, tail = fitted(as_problem(problem), result), (1 - as_probability(prob)) / 2
    if axes is None:
        import matplotlib.pyplot as plt

        axes = axes_for(
            problem, plt.figure(figsize=(9.0, 3.8) if _is_image(problem) else (7.0, 5.0), layout="constrained")
        )
    top, bottom = map(style.axes, axes)
    at = problem.at if problem.at is not None and problem.at.ndim == 1 else None
    places = np.arange(len(problem.data)) if at is None else at
    mean = found.predicted.mean(axis=0)
    residuals = (problem.data - mean) / found.error_bars
    if _is_image(problem):
        return _images(problem, residuals, top, bottom)
    series = _series(problem)
    for number, (name, rows) in enumerate(series.items()):
        rows = rows[np.argsort(places[rows], kind="stable")][:: -(-len(rows) // _MOST_POINTS)]
        t, many = places[rows], len(rows) > 150
        dots = {"ls": "", "marker": "os^vD"[number % 5], "ms": 1.8 if many else 3.5, "rasterized": many}
        dots |= {"color": style.DATA if len(series) == 1 else style.OTHERS[number % len(style.OTHERS)], "mew": 0}
        bars = found.error_bars[rows] if len(rows) <= 1000 else None
        drawn = top.errorbar(t, problem.data[rows], bars, elinewidth=0.5, label=style.text(name), **dots)
        for lines in drawn[2]:
            lines.set_alpha(0.35 if many else 0.8)
        top.plot(t, mean[rows], color=style.POSTERIOR, lw=1.5, zorder=5, label=None if number else "fit")
        if len(found.predicted) > 1:
            ends = np.quantile(found.predicted[:, rows], [tail, 1 - tail], axis=0)
            label = None if number else f"{100 * prob:g}% band"
            top.fill_between(t, *ends, color=style.POSTERIOR, alpha=0.3, lw=0, zorder=4, label=label)
        bottom.plot(t, residuals[rows], **dots)
    if at is not None and at.min() > 0 and np.median(at) < 0.05 * at.max():
        top.set_xscale("log")
        bottom.set_xscale("log")
    if mean.min() > 0 and np.median(mean) < 0.05 * mean.max():
        lowest, highest = problem.data.min(), 2 * max(mean.max(), problem.data.max())
        if lowest > 0:
            top.set_yscale("log")
            top.set_ylim(mean.min() / 5, highest)
        else:  # linear within the noise, since hiding the negative readings would make the fit look too low
            linear = 10 ** np.ceil(np.log10(max(-lowest / 2, mean.min())))
            top.set_yscale("symlog", linthresh=linear, linscale=0.6)
            top.set_ylim(1.5 * lowest - 0.2 * linear, highest)
    bottom.axhspan(-2, 2, color=style.POSTERIOR, alpha=0.1, lw=0)
    bottom.axhline(0, color=style.POSTERIOR, lw=0.8)
    top.set_ylabel(style.text(problem.labels.get("data", "data")))
    bottom.set_ylabel("residual / noise")
    bottom.set_xlabel("reading" if at is None else style.text(problem.labels.get("at", "place of the reading")))
    top.legend(frameon=False)
    return np.array([top, bottom], dtype=object)


def axes_for(problem: Problem, figure: Any) -> Any:
    """The two axes that `fit` needs, in a figure or a subfigure."""
    return figure.subplots(1, 2) if _is_image(problem) else figure.subplots(2, sharex=True, height_ratios=(3, 1))


def _is_image(problem: Problem) -> bool:
    shape = problem.readings.shape
    return len(shape) == 2 and min(shape) >= 8 and not problem.readings.is_complex


def _images(problem: Problem, residuals: Array, left: Any, right: Any) -> Any:
    shape = problem.readings.shape
    for ax, title, values, colours in (
        (left, problem.labels.get("data", "data"), problem.data, {"cmap": "viridis"}),
        (right, "residual / noise", residuals, {"cmap": "RdBu_r", "vmin": -4, "vmax": 4}),
    ):
        image = problem.readings.put(values, np.nan).reshape(shape)
        drawn = ax.imshow(image, aspect="equal" if max(shape) <= 2 * min(shape) else "auto", **colours)
        ax.set(title=style.text(title), xlabel="column", ylabel="row")
        ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0, 0.045, 1)), extend="both" if ax is right else "neither")
    return np.array([left, right], dtype=object)


def _series(problem: Problem) -> dict[str, Array]:
    rows = np.arange(len(problem.data))
    if isinstance(problem.noise, Blocks):
        return {block.name: rows[block.rows] for block in problem.noise.blocks}
    if problem.readings.is_complex:
        return dict(zip(("real part", "imaginary part"), np.split(rows, 2), strict=True))
    return {"data": rows}
