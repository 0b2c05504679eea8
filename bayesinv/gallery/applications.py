"""The six applications of Polydorides, Wang and Bertsekas (2009), as problems of any size.

Each is a Fredholm equation of the first kind, discretized by the midpoint rule. Called with a size it gives a
`Problem`; its `.system(n)` gives the entry functions that `subspace.solve` takes, at any `n`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Chebyshev

from bayesinv._core.arrays import Array, Seed, as_count, frozen
from bayesinv.domains.grid import Grid
from bayesinv.gallery.classic import diffusion_kernel, simulated, slit_kernel, slit_sources
from bayesinv.operators.fredholm import Fredholm
from bayesinv.problem import Problem

# The data of the four square problems are smooth, and this degree interpolates them to about 1e-13.
_DEGREE = 200


@dataclass(frozen=True, repr=False)
class Application:
    """`b(w) = ∫ kernel(w, t) x(t) dt` over `domain`, where `x` is `truth`.

    With a `reach`, a few stations (50 unless `m` is given) are spaced evenly over (0, reach]. Without, there is a
    reading at every cell.

    Examples
    --------
    >>> problem = bi.gallery.inverse_heat(32, rng=0)
    >>> system = bi.gallery.inverse_heat.system(10**9)
    """

    kernel: Callable[[Array, Array], Array]
    truth: Callable[[Array], Array]
    domain: tuple[float, float]
    axis: str
    reach: float | None = None

    def __call__(self, n: int, noise: float = 0.01, rng: Seed = None, *, m: int | None = None) -> Problem:
        """The problem on `n` cells with `m` readings, whose noise has the relative norm `noise`."""
        grid, m = self.grid(n), self._rows(n, m)
        forward = Fredholm(self.kernel, self._stations(np.arange(m), m), grid)
        return simulated(forward, self.truth(grid.points), grid, noise, rng)

    def grid(self, n: int) -> Grid:
        """`n` equal cells across the domain."""
        return Grid.uniform(*self.domain, n, name=self.axis)

    def system(self, n: int, m: int | None = None) -> "Entries":
        """The same matrix as functions of its indices, with exact data. Nothing of length `n` is made."""
        return Entries(self, (self._rows(n, m), as_count(n, "n")))

    def _rows(self, n: int, m: int | None) -> int:
        return as_count(m, "m") if m is not None else as_count(n, "n") if self.reach is None else 50

    def _midpoints(self, j: Array, n: int) -> Array:
        return np.asarray(self.domain[0] + (j + 0.5) * ((self.domain[1] - self.domain[0]) / n))

    def _stations(self, i: Array, m: int) -> Array:
        return self._midpoints(i, m) if self.reach is None else (i + 1.0) * (self.reach / m)

    def _integrate(self, w: Array) -> Array:
        """`b(w)` by Gauss-Legendre panels. They end at the kinks: at `t = w`, and at the quarters of the ring."""
        (lo, hi), column = self.domain, w[:, None]
        graded = lo + (hi - lo) * 0.5 ** np.arange(7, 24)  # Fox and Goodwin's kernel is sharp near the origin.
        fixed = np.r_[np.linspace(lo, hi, 65), graded]
        edges = np.sort(np.hstack([np.tile(fixed, (len(w), 1)), column.clip(lo, hi)]))
        nodes, weights = np.polynomial.legendre.leggauss(20)
        half = np.diff(edges)[..., None] / 2
        t = edges[:, :-1, None] + half * (nodes + 1)
        return np.asarray(np.sum(self.kernel(column[..., None], t) * self.truth(t) * half * weights, axis=(1, 2)))

    @cached_property
    def _curve(self) -> Chebyshev:
        return Chebyshev.interpolate(self._integrate, _DEGREE, self.domain)

    def __repr__(self) -> str:
        return f"Application({self.axis} from {self.domain[0]:g} to {self.domain[1]:g})"


@dataclass(frozen=True)
class Entries:
    """An application at one size. Its data are the exact integrals, which the matrix reproduces to `O(1/n²)`."""

    application: Application
    shape: tuple[int, int]

    def entry(self, i: Array, j: Array) -> Array:
        """`A[i, j]`."""
        app, (m, n) = self.application, self.shape
        return app.kernel(app._stations(i, m), app._midpoints(j, n)) * ((app.domain[1] - app.domain[0]) / n)

    def rhs(self, i: Array) -> Array:
        """`b[i]`."""
        if self.application.reach is not None:
            return np.asarray(self._readings[i])
        return np.asarray(self.application._curve(self.application._stations(i, self.shape[0])))

    def truth(self, j: Array) -> Array:
        """`x[j]`."""
        return self.application.truth(self.application._midpoints(j, self.shape[1]))

    @cached_property
    def _readings(self) -> Array:
        m = self.shape[0]
        return frozen(self.application._integrate(self.application._stations(np.arange(m), m)))


def _pulses(t: Array, heights: list[float], centres: list[float], widths: list[float]) -> Array:
    return np.asarray(np.exp(-0.5 * ((np.asarray(t)[..., None] - centres) / widths) ** 2) @ heights)


def _plume(distance: Array, released: Array) -> Array:
    """Advection at unit velocity with dispersion 0.8, seen at time 300."""
    lag = 300 - released
    return np.asarray(distance / np.sqrt(3.2 * np.pi * lag**3) * np.exp(-((distance - lag) ** 2) / (3.2 * lag)))


def _ring(station: Array, angle: Array) -> Array:
    cosine = np.cos(station - angle)
    return np.asarray((2 - cosine) / (5 - 4 * cosine) ** 1.5)


def _conduction(seen: Array, time: Array) -> Array:
    return np.where(seen > time, diffusion_kernel(1.0, np.where(seen > time, seen - time, 1.0)), 0.0)


contaminant_release = Application(
    _plume,
    lambda t: _pulses(t, [0.5, 0.4, 0.3, 0.5, 0.5], [60, 75, 150, 190, 225], [35, 12, 10, 7, 3]),
    (0.0, 250.0),
    "time",
    reach=300.0,
)
"""The release history of a contaminant, from its plume in boreholes."""

ring_gravity = Application(
    _ring,
    lambda t: np.abs(np.sin(t)) + np.abs(np.sin(2 * t)),
    (0.0, 2 * np.pi),
    "angle",
    reach=2 * np.pi,
)
"""The density of a ring, from its gravity on a circle of twice the radius."""

second_derivative = Application(
    lambda w, t: np.minimum(w, t) * (np.maximum(w, t) - 1),
    lambda t: np.cos(2 * np.pi * t) - np.sin(6 * np.pi * t),
    (0.0, 1.0),
    "t",
)
"""The second derivative of a signal."""

fox_goodwin = Application(np.hypot, np.asarray, (0.0, 1.0), "t")
"""Fox and Goodwin's equation."""

inverse_heat = Application(
    _conduction,
    lambda t: _pulses(t, [4e-4, 3e-4, 6e-4], [0.3, 0.6, 0.8], [0.1, 0.1, 0.05]),
    (0.0, 1.0),
    "time",
)
"""The temperature of a surface, from that at unit depth."""

optical_slit = Application(
    slit_kernel,
    slit_sources,
    (-np.pi / 2, np.pi / 2),
    "angle",
)
"""The light that enters a slit, from the light that leaves it."""
