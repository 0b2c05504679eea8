"""Pictures that explain a classical estimate: Picard's plot, the rule's curve, filter factors and errors."""

from itertools import cycle
from typing import Any

import numpy as np

from bayesinv._estimate import Estimate
from bayesinv.domains.grid import as_grid
from bayesinv.errors import InputError
from bayesinv.plot import style
from bayesinv.plot.images import panels
from bayesinv.regularize import risks
from bayesinv.regularize.analysis import Analysis, analyze
from bayesinv.regularize.modes import divided
from bayesinv.regularize.results import FilterEstimate, IterativeEstimate
from bayesinv.regularize.search import Curve

_CHOSEN = {"color": style.OTHERS[0], "zorder": 5}


def picard(analysis: Any, *, ax: Any = None) -> Any:
    """Plot the singular values, the data's coefficients and their ratios, for a problem or its `regularize.analyze`.

    A solution exists where the ratios fall. They turn upward once the coefficients have sunk into the noise.

    Parameters
    ----------
    analysis : a problem, or its `regularize.analyze`.
    ax : the axes to draw on. By default a new figure.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> ax = bi.plot.picard(bi.gallery.shaw(32, rng=0))
    """
    found = analysis if isinstance(analysis, Analysis) else analyze(analysis)
    s, beta, ax = found.singular_values, np.abs(found.coefficients), style.axes(ax)
    index, dots = np.arange(1, len(s) + 1), {"ls": "", "ms": 4 if len(s) < 200 else 1.5, "rasterized": len(s) > 2000}
    ax.plot(index, s, color=style.POSTERIOR, label="singular value s")
    ax.plot(index, beta, marker="o", color=style.OTHERS[0], label="data coefficient |β|", **dots)
    ratios = divided(beta, s)[: found.rank]
    ax.plot(index[: found.rank], ratios, marker="^", color=style.OTHERS[1], label="|β| / s", **dots)
    ax.axhline(found.noise, color=style.DATA, lw=0.8, ls=":", label="noise level")
    ax.set(yscale="log", ylabel="size")
    style.counting_x(ax, "mode")
    style.legend(ax)
    return ax


def _curve(estimate: Any) -> Curve:
    if not isinstance(curve := getattr(estimate, "curve", None), Curve):
        raise InputError(
            "This needs an estimate whose parameter a rule chose, and not one given as a number. "
            'Pass one such as regularize.tikhonov(problem, "lcurve").'
        )
    return curve


def _symbol(curve: Curve) -> str:
    return "k" if curve.parameters.dtype.kind == "i" else "λ"


def _chosen(estimate: Estimate) -> str:
    flags = f" ({', '.join(estimate.flags)})" if estimate.flags else ""
    return f"{estimate.rule}: {_symbol(estimate.curve)} = {estimate.parameter:.3g}{flags}"


def rule(estimate: Estimate, *, ax: Any = None) -> Any:
    """Plot the criterion of the rule that chose an estimate's parameter, with the choice.

    Parameters
    ----------
    estimate : an estimate whose parameter a rule chose.
    ax : the axes to draw on. By default a new figure.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> ax = bi.plot.rule(bi.regularize.tikhonov(bi.gallery.shaw(32, rng=0), "lcurve"))
    """
    curve, ax = _curve(estimate), style.axes(ax)
    ax.plot(curve.parameters, curve.values, color=style.POSTERIOR, marker="." if len(curve.values) < 60 else None)
    ax.axvline(estimate.parameter, ls="--", label=_chosen(estimate), **_CHOSEN)
    if curve.target is not None:
        ax.axhline(curve.target, color=style.DATA, ls=":", label="target")
    finite = curve.values[np.isfinite(curve.values)]
    if finite.size and finite.min() > 0:
        ax.set_yscale("log")
    elif finite.size and finite.min() < 0 and finite.max() > -100 * finite.min():  # else the valley would be lost
        style.symlog_y(ax, -finite.min(), 2 * finite.min(), 2 * finite.max())
    if _symbol(curve) == "k":
        style.counting_x(ax, "k")
    else:
        ax.set(xscale="log", xlabel="λ")
    ax.set_ylabel(curve.label)
    style.legend(ax)
    return ax


def lcurve(estimate: Estimate, *, ax: Any = None) -> Any:
    """Plot the solution's norm against the residual's, and mark the estimate on it, whichever rule chose it.

    Parameters
    ----------
    estimate : an estimate whose parameter a rule chose.
    ax : the axes to draw on. By default a new figure.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> ax = bi.plot.lcurve(bi.regularize.tikhonov(bi.gallery.shaw(32, rng=0), "lcurve"))
    """
    curve, ax = _curve(estimate), style.axes(ax)
    shown = (curve.solution_norms > 1e-3 * (estimate.solution_norm or 0)) & (curve.residual_norms > 0)
    marker = "." if shown.sum() < 60 else None
    ax.loglog(curve.residual_norms[shown], curve.solution_norms[shown], color=style.POSTERIOR, marker=marker)
    ax.plot(estimate.residual_norm, estimate.solution_norm, "o", label=_chosen(estimate), **_CHOSEN)
    ax.set(xlabel="residual norm", ylabel="solution norm")
    style.log_x(ax)
    style.legend(ax)
    return ax


def filter_factors(estimates: Any, *, ax: Any = None) -> Any:
    """Plot the fraction of each mode that one estimate, or each of a list, lets through.

    Parameters
    ----------
    estimates : the result of any regularizer, or a list of them.
    ax : the axes to draw on. By default a new figure.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> ax = bi.plot.filter_factors(bi.regularize.tikhonov(bi.gallery.shaw(32, rng=0), "lcurve"))
    """
    listed, ax = list(estimates) if isinstance(estimates, list | tuple) else [estimates], style.axes(ax)
    for estimate, colour, marker in zip(listed, cycle([style.POSTERIOR, *style.OTHERS]), cycle("os^vD")):
        if not isinstance(estimate, Estimate):
            raise InputError(f"plot.filter_factors needs the results of regularizers; got {type(estimate).__name__}.")
        if isinstance(estimate, FilterEstimate):
            factors = estimate.filter_factors[: estimate._rank]
        else:
            analysis = analyze(estimate.problem)
            factors = analysis.filter_factors(estimate)[: analysis.rank]
        dots = {"marker": marker if len(factors) < 100 else None, "ms": 4, "lw": 1}
        label = estimate.method + ("" if estimate.parameter is None else f" ({estimate.parameter:.3g})")
        ax.plot(np.arange(1, len(factors) + 1), factors, color=colour, label=label, **dots)
    ax.set_ylabel("filter factor")
    style.counting_x(ax, "mode")
    style.legend(ax)
    return ax


def error_split(estimate: Estimate, truth: Any = None, *, ax: Any = None) -> Any:
    """Plot a filter's error, with its parts from the regularization and from the noise.

    Parameters
    ----------
    estimate : the result of a filter.
    truth : the true `x`; by default the problem's.
    ax : the axes to draw on. By default a new figure.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> ax = bi.plot.error_split(bi.regularize.tikhonov(bi.gallery.shaw(32, rng=0), "lcurve"))
    """
    (bias, noise), grid = risks.error_split(estimate, truth), estimate.problem.grid
    parts = {"whole error": bias + noise, "from regularization": bias, "from noise": noise}
    if not grid.is_curve:
        return panels(parts, grid, label="error", ax=ax)
    ax = style.axes(ax)
    for (label, part), colour, dashes in zip(
        parts.items(), (style.TRUTH, *style.OTHERS), ("-", "--", "-."), strict=False
    ):
        ax.plot(grid.points, part, color=colour, ls=dashes, label=label)
    style.along(ax, as_grid(grid).axes[0])
    ax.set_ylabel("estimate − truth")
    style.legend(ax)
    return ax


def convergence(estimate: Estimate, *, ax: Any = None) -> Any:
    """Plot an iteration's residual at each step and, if the truth is known, its error, which falls and then rises.

    Parameters
    ----------
    estimate : the result of an iteration.
    ax : the axes to draw on. By default a new figure.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> ax = bi.plot.convergence(bi.regularize.lsqr(bi.gallery.shaw(32, rng=0), 12))
    """
    if not isinstance(estimate, IterativeEstimate):
        raise InputError("plot.convergence needs the result of an iteration, such as regularize.lsqr(problem, 30).")
    path, truth, ax = estimate.path, estimate.problem.truth, style.axes(ax)
    steps, marker = np.arange(1, len(path) + 1), "." if len(path) < 60 else None
    residuals = path.residual_norms / (np.linalg.norm(path._space.b) or 1.0)
    ax.semilogy(steps, residuals, color=style.POSTERIOR, marker=marker, label="residual")
    if truth is not None and truth.any():
        errors = np.linalg.norm((path.iterates - truth).reshape(len(path), -1), axis=1) / np.linalg.norm(truth)
        ax.semilogy(steps, errors, color=style.OTHERS[1], marker=marker, ls="--", label="error")
    if estimate.rule and not estimate.method.startswith("hybrid"):
        ax.axvline(estimate.parameter, ls=":", label=f"stopped by {estimate.rule}", **_CHOSEN)
    ax.set_ylabel("relative norm")
    style.counting_x(ax, "step")
    style.legend(ax)
    return ax
