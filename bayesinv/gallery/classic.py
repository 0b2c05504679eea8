"""One-dimensional test problems: those of Hansen's Regularization Tools, with its matrices, and Abel inversion.

Every function takes the number of unknowns `n`, and returns a `Problem` whose data are `A @ truth` plus white noise of
norm `noise · ‖A @ truth‖`. The problem states that noise level as known, unless it is zero. Where the discretization
is Galerkin's, with piecewise constant functions, `x` holds the cell means times the square root of the cell's width.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, special

from bayesinv._core.arrays import Array, Seed, as_count, as_number, one_of
from bayesinv.domains.grid import Grid
from bayesinv.errors import InputError
from bayesinv.noise.gaussian import Gaussian
from bayesinv.operators.fredholm import Fredholm
from bayesinv.problem import Problem


def simulated(forward: Any, truth: Array, grid: Grid, noise: float, rng: Seed) -> Problem:
    """The problem of recovering `truth` from its image under `forward`, with noise of relative norm `noise`."""
    if (noise := as_number(noise, "noise")) < 0:
        raise InputError(f"noise is the noise's norm over the data's, and cannot be negative; got {noise:g}.")
    clean = forward @ truth
    size = noise * np.linalg.norm(clean)
    error = np.random.default_rng(rng).standard_normal(clean.size)
    model = Gaussian(std=size / np.sqrt(clean.size)) if size else None
    return Problem(forward, clean + size * error / np.linalg.norm(error), noise=model, grid=grid, truth=truth)


def _cells(lo: float, hi: float, n: int, name: str = "t") -> tuple[Grid, Array, float]:
    """The grid, the cells' edges and their width."""
    n = as_count(n, "n", least=2)
    return Grid.uniform(lo, hi, n, name=name), np.linspace(lo, hi, n + 1), (hi - lo) / n


def _coefficients(antiderivative: Callable[[Array], Array], edges: Array) -> Array:
    """A function's coefficients in the orthonormal piecewise constant basis."""
    return np.asarray(np.diff(antiderivative(edges)) / np.sqrt(np.diff(edges)))


def slit_kernel(s: Array, t: Array) -> Array:
    """The light that leaves a slit at the angle `s`, from a source at the angle `t`."""
    return np.asarray(((np.cos(s) + np.cos(t)) * np.sinc(np.sin(s) + np.sin(t))) ** 2)


def slit_sources(t: Array) -> Array:
    """Shaw's two sources."""
    return np.asarray(2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2))


def diffusion_kernel(distance: Array | float, lag: Array) -> Array:
    """The temperature at a `distance` inside a half-space, a positive time `lag` after a pulse on its surface."""
    return np.asarray(distance * lag**-1.5 * np.exp(-(distance**2) / (4 * lag)) / (2 * np.sqrt(np.pi)))


def abel(n: int, noise: float = 0.01, rng: Seed = None) -> Problem:
    """A radial profile from its integrals along chords: `g(y) = 2 ∫ f(r) r / √(r² - y²) dr` over `y < r < 1`.

    The integral is exact for `f` constant on each ring. The truth is a hollow profile, `(1 - r²)²(1 + 12r²)`.

    Parameters
    ----------
    n : the count of cells.
    noise : the norm of the noise over that of the exact data.
    rng : a seed or generator.

    Returns
    -------
    A `Problem` that knows its `.truth`.

    Examples
    --------
    >>> problem = bi.gallery.abel(32, rng=0)
    """
    grid, edges, _ = _cells(0, 1, n, "radius")
    r = grid.points
    chords = 2 * np.sqrt(np.maximum(edges**2 - r[:, None] ** 2, 0))
    return simulated(np.diff(chords), (1 - r**2) ** 2 * (1 + 12 * r**2), grid, noise, rng)


def baart(n: int, noise: float = 0.01, rng: Seed = None) -> Problem:
    """The kernel `exp(s cos t)` on [0, π/2] × [0, π], with the truth `sin t`. Galerkin; severely ill-posed.

    Parameters
    ----------
    n : the count of cells.
    noise : the norm of the noise over that of the exact data.
    rng : a seed or generator.

    Returns
    -------
    A `Problem` that knows its `.truth`.

    Examples
    --------
    >>> problem = bi.gallery.baart(32, rng=0)
    """
    grid, edges, h = _cells(0, np.pi, n)

    def over_s(t: Array) -> Array:
        return np.asarray(np.exp(np.outer(edges[:-1] / 2, np.cos(t))) * special.exprel(h / 2 * np.cos(t)))

    simpson = (over_s(edges[:-1]) + 4 * over_s(grid.points) + over_s(edges[1:])) / 6
    return simulated(simpson * h / np.sqrt(2), _coefficients(lambda t: -np.cos(t), edges), grid, noise, rng)


def deriv2(n: int, noise: float = 0.01, rng: Seed = None, *, solution: int = 1) -> Problem:
    """The second derivative of noisy data on [0, 1]. Galerkin; moderately ill-posed.

    The truth is `t`, `exp(t)` or `min(t, 1 - t)`, for `solution` 1, 2 or 3.

    Parameters
    ----------
    n : the count of cells.
    noise : the norm of the noise over that of the exact data.
    rng : a seed or generator.
    solution : which truth.

    Returns
    -------
    A `Problem` that knows its `.truth`.

    Examples
    --------
    >>> problem = bi.gallery.deriv2(32, rng=0)
    """
    antiderivatives: dict[int, Callable[[Array], Array]] = {
        1: lambda t: t**2 / 2,
        2: np.exp,
        3: lambda t: t**2 / 2 - np.maximum(t - 0.5, 0) ** 2,
    }
    if as_count(solution, "solution") not in antiderivatives:
        raise InputError(f"solution must be 1, 2 or 3; got {solution}.")
    grid, edges, h = _cells(0, 1, n)
    t = grid.points
    A = h * np.minimum.outer(t, t) * (np.maximum.outer(t, t) - 1) + h**2 / 6 * np.eye(n)
    return simulated(A, _coefficients(antiderivatives[solution], edges), grid, noise, rng)


def foxgood(n: int, noise: float = 0.01, rng: Seed = None) -> Problem:
    """Fox and Goodwin's kernel `√(s² + t²)` on [0, 1], with the truth `t`. Severely ill-posed.

    Parameters
    ----------
    n : the count of cells.
    noise : the norm of the noise over that of the exact data.
    rng : a seed or generator.

    Returns
    -------
    A `Problem` that knows its `.truth`.

    Examples
    --------
    >>> problem = bi.gallery.foxgood(32, rng=0)
    """
    grid, _, _ = _cells(0, 1, n)
    return simulated(Fredholm(np.hypot, grid.points, grid), grid.points, grid, noise, rng)


def gravity(n: int, noise: float = 0.01, rng: Seed = None, *, depth: float = 0.25, source: str = "smooth") -> Problem:
    """A line of buried mass from the vertical gravity above it: the kernel `d / (d² + (s - t)²)^(3/2)` on [0, 1].

    The `"smooth"` source is `sin πt + ½ sin 2πt`. The `"piecewise"` one is 2 on the first third, and 1 on the rest.
    The deeper the source, the more ill-posed the problem.

    Parameters
    ----------
    n : the count of cells.
    noise : the norm of the noise over that of the exact data.
    rng : a seed or generator.
    depth : `d`.
    source : which truth.

    Returns
    -------
    A `Problem` that knows its `.truth`.

    Examples
    --------
    >>> problem = bi.gallery.gravity(32, rng=0)
    """
    d = as_number(depth, "depth", positive=True)
    grid, _, _ = _cells(0, 1, n, "position")
    t = grid.points
    smooth = one_of(source, "source", ("smooth", "piecewise")) == "smooth"
    truth = np.sin(np.pi * t) + np.sin(2 * np.pi * t) / 2 if smooth else np.where(t < 1 / 3, 2.0, 1.0)
    return simulated(Fredholm(lambda s, t: d / (d**2 + (s - t) ** 2) ** 1.5, t, grid), truth, grid, noise, rng)


def heat(n: int, noise: float = 0.01, rng: Seed = None) -> Problem:
    """Inverse heat conduction: a causal convolution with `t^(-3/2) exp(-1/4t) / 2√π`. The truth is a pulse.

    Parameters
    ----------
    n : the count of cells.
    noise : the norm of the noise over that of the exact data.
    rng : a seed or generator.

    Returns
    -------
    A `Problem` that knows its `.truth`.

    Examples
    --------
    >>> problem = bi.gallery.heat(32, rng=0)
    """
    grid, edges, h = _cells(0, 1, n, "time")
    t, v = grid.points, 20 * edges[1:]
    A = linalg.toeplitz(h * diffusion_kernel(1.0, t), np.zeros(n))
    pulse = np.select([v < 2, v < 3], [3 * v**2 / 16, 0.75 + (v - 2) * (3 - v)], 0.75 * np.exp(-2 * (v - 3)))
    return simulated(A, pulse * (np.arange(n) < n // 2), grid, noise, rng)


def i_laplace(n: int, noise: float = 0.01, rng: Seed = None) -> Problem:
    """The inverse Laplace transform of `1 / (s + ½)`, by Gauss-Laguerre quadrature. The grid holds the nodes.

    Parameters
    ----------
    n : the count of cells.
    noise : the norm of the noise over that of the exact data.
    rng : a seed or generator.

    Returns
    -------
    A `Problem` that knows its `.truth`.

    Examples
    --------
    >>> problem = bi.gallery.i_laplace(32, rng=0)
    """
    n = as_count(n, "n", least=2)
    order = np.arange(n)
    t = linalg.eigvalsh_tridiagonal(2.0 * order + 1, order[1:].astype(float))
    # The weight is 1 / Σ L_k(t)² over k < n. It underflows beyond t = 700, so the recurrence is rescaled as it goes.
    before, value, log_weight = np.zeros(n), np.ones(n), np.zeros(n)
    for k in range(1, n):
        before, value = value, ((2 * k - 1 - t) * value - (k - 1) * before) / k
        growth = np.hypot(1, value)
        before, value, log_weight = before / growth, value / growth, log_weight - 2 * np.log(growth)
    A = np.exp(log_weight + np.outer(1 - 10 * (order + 1) / n, t))
    return simulated(A, np.exp(-t / 2), Grid(t, name="t"), noise, rng)


def phillips(n: int, noise: float = 0.01, rng: Seed = None) -> Problem:
    """Convolution on [-6, 6] with `1 + cos(πt/3)`, cut off at `|t| = 3`. The truth is that function too. Galerkin.

    Parameters
    ----------
    n : the count of cells.
    noise : the norm of the noise over that of the exact data.
    rng : a seed or generator.

    Returns
    -------
    A `Problem` that knows its `.truth`.

    Examples
    --------
    >>> problem = bi.gallery.phillips(32, rng=0)
    """
    grid, edges, h = _cells(-6, 6, n)

    def twice_integrated(t: Array) -> Array:
        inside = np.minimum(np.abs(t), 3)
        return np.asarray(inside**2 / 2 + 18 / np.pi**2 * np.sin(np.pi * inside / 6) ** 2 + 3 * (np.abs(t) - inside))

    lags = h * np.arange(-1, n + 1)
    column = np.where(lags[:-2] < 3 - h / n, np.diff(twice_integrated(lags), 2) / h, 0)
    truth = _coefficients(lambda t: np.clip(t, -3, 3) + 3 / np.pi * np.sin(np.pi / 3 * np.clip(t, -3, 3)), edges)
    return simulated(linalg.toeplitz(column), truth, grid, noise, rng)


def shaw(n: int, noise: float = 0.01, rng: Seed = None) -> Problem:
    """Two sources seen through a slit: the kernel `((cos s + cos t) sinc(sin s + sin t))²`. Severely ill-posed.

    Parameters
    ----------
    n : the count of cells.
    noise : the norm of the noise over that of the exact data.
    rng : a seed or generator.

    Returns
    -------
    A `Problem` that knows its `.truth`.

    Examples
    --------
    >>> problem = bi.gallery.shaw(32, rng=0)
    """
    grid, _, _ = _cells(-np.pi / 2, np.pi / 2, n, "angle")
    return simulated(Fredholm(slit_kernel, grid.points, grid), slit_sources(grid.points), grid, noise, rng)


def spikes(n: int, noise: float = 0.01, rng: Seed = None) -> Problem:
    """Five spikes on a step, seen through the kernel `s exp(-s²/4t) / 2√(πt³)` on (0, 5]. Needs `n ≥ 5`.

    Parameters
    ----------
    n : the count of cells.
    noise : the norm of the noise over that of the exact data.
    rng : a seed or generator.

    Returns
    -------
    A `Problem` that knows its `.truth`.

    Examples
    --------
    >>> problem = bi.gallery.spikes(32, rng=0)
    """
    n = as_count(n, "n", least=5)
    t = 5 * np.arange(1, n + 1) / n
    A = diffusion_kernel(t[:, None], t)
    places = (n * np.arange(1, 10, 2) + 5) // 10 - 1
    truth = 1.0 * (np.arange(n) >= places[0])
    truth[places] = 25, 9, 5, 4, 3
    return simulated(A, truth, Grid(t, name="t"), noise, rng)


def wing(n: int, noise: float = 0.01, rng: Seed = None) -> Problem:
    """The kernel `t exp(-st²)` on [0, 1]. The truth is a box from 1/3 to 2/3. Galerkin; severely ill-posed.

    Parameters
    ----------
    n : the count of cells.
    noise : the norm of the noise over that of the exact data.
    rng : a seed or generator.

    Returns
    -------
    A `Problem` that knows its `.truth`.

    Examples
    --------
    >>> problem = bi.gallery.wing(32, rng=0)
    """
    grid, _, h = _cells(0, 1, n)
    t = grid.points
    return simulated(h * t * np.exp(-np.outer(t, t**2)), np.sqrt(h) * ((t > 1 / 3) & (t < 2 / 3)), grid, noise, rng)
