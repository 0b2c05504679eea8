"""Whether the fit to a blurred picture betrays a false boundary rule."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.scales import Values
from bayesinv._estimate import Estimate
from bayesinv.engines.base import Draws
from bayesinv.errors import warn
from bayesinv.problem import Problem

ADVICE = 'If the scene goes on beyond the frame, as in any photograph, use Convolution(psf, grid, boundary="unknown").'

_RATIO = 1.3  # of mean squares, beyond which the excess also matters
_SCORE = 5.0  # standard errors
_FEWEST = 8  # readings in the interior


def false_boundary(problem: Problem, x: Array, scales: Values) -> str | None:
    """What is seen, if the flat estimate `x` fits far worse where the blur reaches the edge than it does inside."""
    if not {*problem.unknowns, *problem.extras} <= set(scales):
        return None
    values = problem.known | dict(scales)
    blur: Any = problem.stated["forward"]
    blur = blur.operator(values) if hasattr(blur, "typical") else blur
    if getattr(blur, "boundary", "unknown") == "unknown" or problem.readings.is_complex:
        return None
    residual = problem.data - problem.predict(x, values) - problem.noise.offset(values)
    squares = problem.readings.put((residual * np.sqrt(problem.noise.weighting(problem.data).precisions)) ** 2, np.nan)
    squares = squares.reshape(blur.grid.shape)
    widths = _widths(blur.psf)
    inner = tuple(slice(2 * w, n - 2 * w) for w, n in zip(widths, squares.shape, strict=True))
    inside = squares[inner][np.isfinite(squares[inner])]
    if len(inside) < _FEWEST or not inside.any():
        return None
    worst = 0.0
    for axis, width in enumerate(widths):
        for side in (slice(width), slice(-width, None)) if width else ():
            strip = np.moveaxis(squares, axis, 0)[side]
            strip = strip[np.isfinite(strip)]
            ratio = strip.mean() / inside.mean() if strip.size else 0.0
            if ratio > _RATIO and ratio ** (1 / 3) > 1 + _SCORE / 3 * np.sqrt(2 / len(strip) + 2 / len(inside)):
                worst = max(worst, float(ratio))
    if not worst:
        return None
    return (
        f"The residuals are {np.sqrt(worst):.2g} times as large along an edge as in the interior, so the stated "
        f"boundary={blur.boundary!r} is probably false. That distorts x and the fitted scales everywhere."
    )


def _widths(psf: Array) -> list[int]:
    """The root mean square offset of the weights along each axis, rounded up."""
    weights = np.abs(psf) / (np.abs(psf).sum() or 1.0)
    offsets: Any = np.indices(psf.shape, sparse=True)
    return [int(np.ceil(np.sqrt((weights * (o - k // 2) ** 2).sum()))) for o, k in zip(offsets, psf.shape, strict=True)]


def false_in_draws(problem: Problem, x: Array, values: Mapping[str, Array]) -> str | None:
    """`false_boundary`, from draws that start with the axes `(chain, draw)`."""
    if not _is_blur(problem):
        return None
    mean = np.mean(x[:, :: max(1, x.shape[1] // 16)], axis=(0, 1), dtype=float)
    return false_boundary(problem, mean, {name: float(np.median(draws)) for name, draws in values.items()})


def warn_if_false(problem: Problem, result: Any) -> None:
    """For a posterior, an estimate or `Draws`. It costs one product, and nothing unless the operator is a blur."""
    if not _is_blur(problem):
        return
    if isinstance(result, Draws):
        seen = false_in_draws(problem, result.x, result.values)
    else:
        x = result.x if isinstance(result, Estimate) else result.mean
        seen = false_boundary(problem, x.reshape(-1), getattr(result, "scales", {}))
    if seen:
        warn(f"{seen} {ADVICE}")


def _is_blur(problem: Problem) -> bool:
    forward = problem.stated["forward"]
    return hasattr(getattr(forward, "typical", forward), "reach")
