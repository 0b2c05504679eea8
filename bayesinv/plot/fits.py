"""The data, the fit and the residuals."""

from typing import Any

import numpy as np

from bayesinv._core.arrays import Array, as_probability, central_interval
from bayesinv.domains.grid import Axis, Grid, from_axes
from bayesinv.engines.fitted import Fitted, fitted
from bayesinv.errors import InputError
from bayesinv.operators import Convolution, Kronecker, Radon
from bayesinv.plot import style
from bayesinv.plot.tiles import Tile, show
from bayesinv.problem import Problem, as_problem

_MOST_POINTS = 20_000


def fit(problem: Problem, result: Any = None, *, prob: float = 0.95, ax: Any = None) -> Any:
    """Plot the data with the fit and its band, above the residuals in units of the noise.

    An axis is logarithmic where the values are nearly all positive and crowd at the small end of a wide range.
    Joined data sets, and the two parts of complex data, get a column of two axes each. Data that form an image, such as
    a photograph or a sinogram, are shown as one, beside the image of the residuals; of a volume, the middle slice is
    shown. Under `noise.StudentT`, probable outliers are ringed.

    Parameters
    ----------
    result : from `sample`, `posterior`, `map_estimate` or a regularizer. All but the first may be passed alone.
    prob : the probability within the band.
    ax : as many axes as are returned.

    Returns
    -------
    An array of the axes.

    Examples
    --------
    >>> axes = bi.plot.fit(bi.map_estimate(bi.gallery.gravity(16, rng=0)))
    """
    if result is None:
        problem, result = getattr(problem, "problem", None), problem  # type: ignore[assignment]
        if problem is None:
            raise InputError("plot.fit needs a problem and a result of it, as in plot.fit(problem, idata).")
    found, prob = fitted(as_problem(problem), result), as_probability(prob)
    if _is_image(problem):
        return _images(problem, found, ax)
    parts = _parts(problem)
    if ax is None:
        import matplotlib.pyplot as plt

        ax = axes_for(problem, plt.figure(figsize=(3.0 + 4 * len(parts), 5.0), layout="constrained"))
    if np.size(ax) != 2 * len(parts):
        raise InputError(
            f"plot.fit draws on {2 * len(parts)} axes, and ax has {np.size(ax)}. Give one for the data and one for "
            f"the residuals of each part, as from plt.subplots(2, {len(parts)})."
        )
    for (top, bottom), (title, rows) in zip(np.reshape(ax, (2, -1)).T, parts.items(), strict=True):
        _curves(problem, found, rows, prob, style.axes(top), style.axes(bottom))
        top.set_title(style.text(title))
    return np.asarray(ax, dtype=object)


def axes_for(problem: Problem, figure: Any) -> Any:
    """The axes that `fit` needs, in a figure or a subfigure."""
    if _is_image(problem):
        return figure.subplots(1, 2)
    return figure.subplots(2, len(_parts(problem)), sharex="col", height_ratios=(3, 1))


def columns_for(problem: Problem) -> int:
    """How many panels `fit` sets side by side."""
    return 2 if _is_image(problem) else len(_parts(problem))


def _parts(problem: Problem) -> dict[str, Array]:
    """The readings of each column of the picture, by its title."""
    rows = np.arange(len(problem.data))
    if problem.readings.is_complex:
        return dict(zip(("real part", "imaginary part"), np.split(rows, 2), strict=True))
    return {block.name: rows[block.rows] for block in problem.noise.data_sets(len(rows))}


def _curves(problem: Problem, found: Fitted, rows: Array, prob: float, top: Any, bottom: Any) -> None:
    at = problem.at if problem.at is not None and problem.at.ndim == 1 else None
    places = at
    if places is None:  # each of several joined data sets counts from zero
        places = problem.readings.source - (0 if problem.readings.is_complex else rows[0])
    rows = rows[np.argsort(places[rows], kind="stable")][:: -(-len(rows) // _MOST_POINTS)]
    t, data, bars, predicted = places[rows], problem.data[rows], found.error_bars[rows], found.predicted[:, rows]
    mean, many = predicted.mean(axis=0), len(rows) > 150
    dots = {"ls": "", "marker": "o", "ms": 1.8 if many else 3.5, "rasterized": many, "mew": 0, "color": style.DATA}
    for lines in top.errorbar(t, data, bars if len(rows) <= 1000 else None, elinewidth=0.5, label="data", **dots)[2]:
        lines.set_alpha(0.35 if many else 0.8)
    top.plot(t, mean, color=style.POSTERIOR, lw=1.5, zorder=5, label="fit")
    if len(predicted) > 1:
        ends = central_interval(predicted, prob)
        top.fill_between(t, *ends, color=style.POSTERIOR, alpha=0.3, lw=0, zorder=4, label=f"{100 * prob:g}% band")
    bottom.plot(t, (data - mean) / bars, **dots)
    if found.outliers is not None and (far := found.outliers[rows] > 0.5).any():
        rings = {"ls": "", "marker": "o", "ms": 6, "mfc": "none", "mec": style.DATA, "mew": 0.8}
        top.plot(t[far], data[far], label="probable outlier", **rings)
        bottom.plot(t[far], ((data - mean) / bars)[far], **rings)
    bottom.set_xlabel(style.text(problem.labels.get("at", "place of the reading")))
    if at is None:
        style.counting_x(bottom, "reading")
    elif _spans_decades(t):
        style.log_x(top)
        style.log_x(bottom)
    if _spans_decades(mean, 0.05):
        _logarithmic(top, data, mean)
    bottom.axhspan(-2, 2, color=style.POSTERIOR, alpha=0.1, lw=0)
    bottom.axhline(0, color=style.POSTERIOR, lw=0.8)
    top.set_ylabel(style.text(problem.labels.get("data", "data")))
    bottom.set_ylabel("residual\n/ noise")
    style.legend(top)


def _spans_decades(values: Array, fraction: float = 0.15) -> bool:
    return bool(values.min() > 0 and np.median(values) < fraction * values.max())


def _logarithmic(ax: Any, data: Array, mean: Array) -> None:
    lowest, highest = data.min(), 2 * max(mean.max(), data.max())
    if lowest > 0:
        ax.set_yscale("log")
        ax.set_ylim(min(mean.min() / 5, lowest / 1.5), highest)
    else:  # linear within the noise, since hiding the negative readings would make the fit look too low
        linear = 10 ** np.ceil(np.log10(max(-lowest / 2, mean.min())))
        style.symlog_y(ax, linear, 1.5 * lowest - 0.2 * linear, highest)


def _is_image(problem: Problem) -> bool:
    shape = problem.readings.shape
    return len(shape) in (2, 3) and min(shape[-2:]) >= 8 and not problem.readings.is_complex


def _images(problem: Problem, found: Fitted, ax: Any) -> Any:
    residuals = (problem.data - found.predicted.mean(axis=0)) / found.error_bars
    data, residuals = problem.readings.put(np.array([problem.data, residuals]), np.nan).reshape(
        2, *problem.readings.shape
    )
    label = problem.labels.get("data", "data")
    tiles = [Tile("data", data, label), Tile("residuals", residuals, "residual / noise", "RdBu_r", (-4, 4))]
    operator = getattr(problem.stated["forward"], "typical", problem.stated["forward"])
    grid = operator.grid if isinstance(operator, Convolution) else _places(problem, operator)
    return show(tiles, grid, ax=ax, cuts=1, to_scale=isinstance(operator, Convolution))


def _places(problem: Problem, operator: Any) -> Grid:
    """The axes of an image of readings, as far as the operator knows them. A label "a × b" names them."""
    shape = problem.readings.shape
    names = ["slice", "row", "column"][-len(shape) :]
    places: list[Array | None] = [None] * len(shape)
    if isinstance(operator, Radon):
        names, places = ["angle (°)", operator.detector.name], [operator.angles, operator.detector.points]
    elif isinstance(operator, Kronecker) and len(operator.factors) == len(shape):
        places = [factor.at for factor in operator.factors]
        names = [name if at is None else f"place of the {name}" for name, at in zip(names, places, strict=True)]
    given = problem.labels.get("at", "").split(" × ")
    return from_axes(*map(_axis, given if len(given) == len(shape) else names, places, shape))


def _axis(name: str, at: Array | None, size: int) -> Axis:
    if at is None or at.ndim > 1 or (np.diff(at) <= 0).any():
        return Grid(np.arange(size), name if at is None else f"index of {name}").axes[0]
    is_log = _spans_decades(at)
    plain = Grid(np.log(at) if is_log else at).axes[0]
    return Axis(name, plain.centers, plain.edges, is_log)
