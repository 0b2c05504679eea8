"""A system's singular values and data coefficients, and the families of solutions that filter them."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from bayesinv._core import memory
from bayesinv._core.arrays import EPS, Array
from bayesinv.engines.gaussian.factor.choose import factorize, is_affordable
from bayesinv.engines.gaussian.factor.spectrum import Spectrum
from bayesinv.errors import TooLargeError
from bayesinv.priors.base import GaussianPrior
from bayesinv.regularize.family import Family
from bayesinv.regularize.system import LeastSquares

ROUNDING = 16 * EPS  # Singular values this far below the largest are rounding error.
POOL_FROM = 20_000  # With more modes than this, rules treat singular values within POOL_WIDTH as one.
POOL_WIDTH = 1e-3

Filter: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
"""From singular values and a column of `λ` to `f` and `1 - f`, each found without cancellation."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Modes:
    """The penalized modes of a system, in Tikhonov's convention and in no order: `s_i c_i ≈ beta_i`.

    `free` more modes are fitted exactly, and `rest` is the squared norm of the data outside all modes.
    Singular values below `floor` are rounding error. `expand` gives `x - x0` from the `c_i`, and `again` gives the
    modes of another system. `spectrum` is None for a projected problem.
    """

    system: LeastSquares
    s: Array
    beta: Array
    rest: float
    rows: int
    expand: Callable[[Array], Array]
    again: Callable[[LeastSquares], "Modes"]
    free: int = 0
    tolerance: float = 0.0
    spectrum: Spectrum | None = None
    projected_rows: int | None = None

    @cached_property
    def floor(self) -> float:
        return max(ROUNDING, self.tolerance) * float(self.s.max(initial=0))

    @cached_property
    def order(self) -> Array:
        """The modes by falling singular value."""
        return np.argsort(-self.s, kind="stable")

    @cached_property
    def rank(self) -> int:
        return int((self.s > self.floor).sum())

    def coefficients(self, factors: Array) -> Array:
        return divided(factors * self.beta, self.s)


def divided(top: Array, bottom: Array) -> Array:
    """`top / bottom`, and zero where `bottom` is."""
    return np.asarray(np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom != 0))


def decompose(system: LeastSquares, penalty: GaussianPrior, spectrum: Spectrum | None = None) -> Modes:
    """The modes of the standard form. `spectrum` is that of the system's operator, if it is at hand."""
    if spectrum is None:
        if not is_affordable(system.operator, system.whitener, penalty):
            raise TooLargeError(
                f"This needs the singular values of a {system.A.shape[0]} × {system.A.shape[1]} operator, and no fast "
                "transform gives them. Use an iterative method, such as lsqr or hybrid_lsqr, or fewer cells."
            )
        spectrum = factorize(system.operator, system.whitener, penalty)
    beta, rest = spectrum.project(system.data)
    held, fitted = ~spectrum.free, divided(beta * spectrum.free, spectrum.s)

    def expand(coefficients: Array) -> Array:
        full = fitted.copy()
        full[held] = coefficients
        return spectrum.expand(full)

    return Modes(
        system=system,
        s=system.level * spectrum.s[held],
        beta=system.level * beta[held],
        rest=system.level**2 * float(rest),
        rows=spectrum.rows,
        expand=expand,
        again=lambda other: decompose(other, penalty),
        free=int(spectrum.free.sum()),
        tolerance=spectrum.tolerance,
        spectrum=spectrum,
    )


class Spectral(Family):
    """Solutions `c_i = f_i beta_i / s_i`, for filter factors `f_i`."""

    def __init__(self, modes: Modes) -> None:
        self.modes, self.system = modes, modes.system

    @abstractmethod
    def factors(self, parameter: float) -> Array: ...

    @property
    def rows(self) -> int:
        return self.modes.rows

    @property
    def projected_rows(self) -> int:
        return self.modes.projected_rows or self.rows

    def solution(self, parameter: float) -> Array:
        return self.modes.expand(self.modes.coefficients(self.factors(parameter)))

    def fitted(self, parameter: float) -> float:
        return self.modes.free + float(self.factors(parameter).sum())


class Truncated(Spectral):
    """The `k` modes with the largest singular values. Sums run over all `k` at once."""

    discrete = True

    def __init__(self, modes: Modes) -> None:
        super().__init__(modes)
        self.candidates = np.arange(1, modes.rank + 1)
        self.s, beta = np.append(modes.s[modes.order], 0.0), modes.beta[modes.order]
        self.steps = np.abs(beta[: modes.rank]) / self.s[: modes.rank]
        self.misfits = np.append(np.cumsum(beta[::-1] ** 2)[::-1], 0.0) + modes.rest
        self.sizes = np.sqrt(np.append(0.0, np.cumsum(self.steps**2)))

    def factors(self, parameter: float) -> Array:
        factors = np.zeros(len(self.modes.s))
        factors[self.modes.order[: int(parameter)]] = 1
        return factors

    def refit(self, system: LeastSquares) -> "Truncated":
        return Truncated(self.modes.again(system))

    def misfit(self, parameters: Array) -> Array:
        return np.asarray(self.misfits[parameters.astype(int)])

    def size(self, parameters: Array) -> Array:
        return np.asarray(self.sizes[parameters.astype(int)])

    def spare(self, parameters: Array, seed: int) -> Array:
        return np.asarray(self.rows - self.modes.free - parameters, dtype=float)

    def change(self, parameters: Array) -> Array:
        return np.asarray(self.steps[parameters - 1])

    def worst_case(self, parameters: Array, smoothness: float) -> tuple[Array, Array]:
        return self.s[parameters] ** (2 * smoothness), 1 / self.s[parameters - 1]


class Tapered(Spectral):
    """A filter that is smooth in `s` and in `λ`, and turns over where they are about equal."""

    def __init__(self, modes: Modes, function: Filter) -> None:
        super().__init__(modes)
        self.function = function
        top, bottom = modes.s.max(initial=0), max(modes.s.min(initial=np.inf), modes.floor)
        if top < 1.01 * bottom:
            top, bottom = 10 * top, bottom / 10
        self.candidates = np.geomspace(top, bottom, 200) if top else np.zeros(0)

    @cached_property
    def wide(self) -> Array:
        top, bottom = self.candidates[[0, -1]]
        return np.geomspace(1e5 * top, max(1e-5 * bottom, self.modes.floor), 300)

    @cached_property
    def pooled(self) -> tuple[Array, Array, Array]:
        """Singular values, with the number of modes at each and their summed `beta²`."""
        s, energy = self.modes.s, self.modes.beta**2
        if len(s) <= POOL_FROM:
            return s, np.ones(len(s)), energy
        bins = (np.log(s.max() / np.maximum(s, POOL_WIDTH * self.modes.floor)) / POOL_WIDTH).astype(int)
        count = np.bincount(bins)
        used = count > 0
        return np.bincount(bins, s)[used] / count[used], count[used].astype(float), np.bincount(bins, energy)[used]

    def _filter(self, parameters: Array) -> tuple[Array, Array]:
        return self.function(self.pooled[0], parameters[:, None])

    def _norm(self, factors: Array) -> Array:
        return np.asarray(np.sqrt(divided(factors, self.pooled[0]) ** 2 @ self.pooled[2]))

    def factors(self, parameter: float) -> Array:
        if parameter == 0:
            return np.asarray(self.modes.s > self.modes.floor, dtype=float)
        return np.asarray(self.function(self.modes.s, np.array([[parameter]]))[0][0])

    def refit(self, system: LeastSquares) -> "Tapered":
        return Tapered(self.modes.again(system), self.function)

    def misfit(self, parameters: Array) -> Array:
        return np.asarray(self._filter(parameters)[1] ** 2 @ self.pooled[2] + self.modes.rest)

    def size(self, parameters: Array) -> Array:
        return self._norm(self._filter(parameters)[0])

    def spare(self, parameters: Array, seed: int) -> Array:
        outside = self.rows - self.modes.free - len(self.modes.s)
        return np.asarray(outside + self._filter(parameters)[1] @ self.pooled[1])

    def change(self, parameters: Array) -> Array:
        """`‖∂c / ∂ln λ²‖`, by a central difference."""
        return (
            self._norm(self._filter(parameters * np.exp(-5e-4))[0] - self._filter(parameters * np.exp(5e-4))[0]) / 2e-3
        )

    def worst_case(self, parameters: Array, smoothness: float) -> tuple[Array, Array]:
        (passed, stopped), s = self._filter(parameters), self.pooled[0]
        return np.abs(stopped * s ** (2 * smoothness)).max(axis=1), np.abs(divided(passed, s)).max(axis=1)


def tikhonov_filter(s: Array, lam: Array) -> tuple[Array, Array]:
    ratio = (s / lam) ** 2
    stopped = 1 / (1 + ratio)
    return ratio * stopped, stopped


class Tikhonov(Tapered):
    """`f = s² / (s² + λ²)`, with the formulas that hold for this filter alone."""

    has_curvature = True

    def __init__(self, modes: Modes) -> None:
        super().__init__(modes, tikhonov_filter)

    def penalized(self, parameters: Array) -> tuple[Array, Array, int]:
        stopped, (_, count, energy) = self._filter(parameters)[1], self.pooled
        return stopped @ energy + self.modes.rest, -np.log(stopped) @ count, self.rows - self.modes.free

    def bend(self, parameters: Array) -> Array:
        """With `ρ = ‖r‖²`, `η = λ²‖c‖²` and `g = -∂ln‖c‖²/∂ln λ²`, the curve's slope is `-ρ/η`, and so its curvature
        is `2ρη(ρ/g - ρ - η) / (ρ² + η²)^(3/2)`.
        """
        (passed, stopped), energy = self._filter(parameters), self.pooled[2]
        penalty, misfit = (passed * stopped) @ energy, self.misfit(parameters)
        inverse_rate, length = divided(penalty, 2 * (passed * stopped**2) @ energy), np.hypot(misfit, penalty)
        rho, eta = divided(misfit, length), divided(penalty, length)
        return np.asarray(2 * rho * eta * (rho * inverse_rate - rho - eta))

    def held_out(self, folds: int) -> Callable[[Array], Array]:
        """Leaving out one reading turns its residual `r_i` into `r_i / (1 - H_ii)`, so that takes no refit."""
        spectrum, modes = self.modes.spectrum, self.modes
        if folds < self.rows or spectrum is None:
            return super().held_out(folds)
        memory.require(24 * len(spectrum.s) * self.rows, "Leave-one-out cross-validation", 'Use "gcv" instead.')
        left = spectrum.left(np.eye(len(spectrum.s)))
        complete = len(left) == self.rows
        outside = 0.0 if complete else 1 - (left**2).sum(axis=0)
        rest = 0.0 if complete else self.system.b - (left @ self.system.b) @ left
        left = left[~spectrum.free]

        def error(parameters: Array) -> Array:
            stopped = tikhonov_filter(modes.s, parameters[:, None])[1]
            return np.asarray(np.mean(divided(rest + stopped * modes.beta @ left, outside + stopped @ left**2) ** 2, 1))

        return error
