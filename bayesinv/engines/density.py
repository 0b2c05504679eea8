"""A problem's log posterior as a function of one vector, for NUTS and for users' engines."""

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from bayesinv._core.arrays import Array
from bayesinv.engines.base import Draws
from bayesinv.engines.laplace import fit_laplace
from bayesinv.engines.laplace.estimate import several_modes
from bayesinv.engines.laplace.fit import LaplaceFit
from bayesinv.engines.target import ConditionalDensity, Point
from bayesinv.errors import InputError, warn
from bayesinv.operators.base import attempt
from bayesinv.problem import Problem, as_problem

_STEP = 1e-6  # of the differences in the scales, in their posterior standard deviations


class LogDensity:
    """The log posterior of `x` and of the unknown scales, as a function of one vector `u`. Build engines on it.

    The coordinates are fitted so that `u` is near a standard normal, whatever the problem's units. They follow the
    scales, so that no funnel forms. The density is exact however poor that fit is.

    Parameters
    ----------
    problem : any problem.
    start : the `x` from which the search for the mode begins.

    Attributes
    ----------
    size : the length of `u`.
    tolerance : zero; or for a large field of unknown length, the error of its interpolated correlations.

    Examples
    --------
    >>> density = bi.engines.LogDensity(bi.gallery.gravity(16, rng=0))
    >>> u = density.start(np.random.default_rng(0))
    >>> height, slope = density.with_gradient(u)
    >>> draws = density.draws([[u, u / 2]])
    """

    def __init__(self, problem: Problem, start: Any = None) -> None:
        with np.errstate(all="ignore"):
            fit = fit_laplace(as_problem(problem), start)
            self._frame = _Frame(fit)
        if fit.rival:
            warn(several_modes(fit.rival))
        self._anchor = fit.density
        self._target = fit.density.target
        self._count = len(fit.density.t)
        self._root = fit.scale_root if self._count else np.zeros((0, 0))
        self.tolerance = self._target.coordinates.error
        self.size = self._count + self._target.size

    def _place(self, u: Array, like: ConditionalDensity | None = None) -> tuple[ConditionalDensity, Array, float]:
        """The density at these scales, `z`, and the logarithm of the Jacobian determinant."""
        density = self._anchor
        if self._count:
            density = self._target.conditional(density.t + self._root @ u[: self._count], like or density)
        return density, *self._frame.place(density, u[self._count :])

    def _evaluate(self, u: Any) -> tuple[ConditionalDensity, Point, float] | None:
        if np.shape(u) != (self.size,):
            raise InputError(f"u has shape {np.shape(u)}. Pass one vector of {self.size} numbers, its .size.")
        if (placed := attempt(self._place, np.asarray(u, dtype=float))) is None:
            return None
        density, z, log_jacobian = placed
        if not np.isfinite(density.log_hyperprior + log_jacobian) or (point := density.evaluate(z)).predicted is None:
            return None
        return density, point, point.log_density + log_jacobian

    def __call__(self, u: Any) -> float:
        """The log density, up to a constant. It is minus infinity where `x` is ruled out or the model fails."""
        with np.errstate(all="ignore"):
            return -np.inf if (found := self._evaluate(u)) is None else found[2]

    def with_gradient(self, u: Any) -> tuple[float, Array]:
        """The log density and its gradient, from one forward and one adjoint product. Parts that give no derivative
        are differenced. Where either is not finite, they are minus infinity and zero.
        """
        with np.errstate(all="ignore"):
            found = self._evaluate(u)
            gradient = None if found is None else attempt(self._gradient, np.asarray(u, dtype=float), *found)
        if found is None or gradient is None or not np.isfinite(gradient).all():
            return -np.inf, np.zeros(self.size)
        return found[2], gradient

    def _gradient(self, u: Array, density: ConditionalDensity, point: Point, height: float) -> Array:
        in_z, in_v = density.partials(point)
        total = in_z + density.contract(in_v)
        in_scales = np.empty(self._count)
        for i in range(self._count):  # the model's response to x is known to first order, so it is not called again
            moved, z, log_jacobian = self._place(u + _STEP * (np.arange(self.size) == i), density)
            predicted = moved.predict(point.v) if self._target.parameters else point.predicted
            assert predicted is not None
            near = moved.log_prior(z, point.v) + moved.log_likelihood(predicted) + log_jacobian
            in_scales[i] = (near - height + in_v @ (moved.latent(z) - point.v)) / _STEP
        return np.concatenate([in_scales, self._frame.contract(density, total)])

    def start(self, rng: np.random.Generator) -> Array:
        """A random `u` at which a chain can begin, so that chains begin apart."""
        height = self(np.zeros(self.size))
        for shrink in 0.7 ** np.arange(100):
            u = shrink * rng.standard_normal(self.size)
            if self(u) > max(height - 20 - 2 * self.size, -np.inf):
                return np.asarray(u)
        raise InputError("No chain can begin: the density is zero all about the mode that was found. Pass start=.")

    def unpack(self, u: Any) -> tuple[Array, dict[str, float]]:
        """The flat `x`, and by name the unknown scales and any extra terms that are sampled."""
        density, z, _ = self._place(np.asarray(u, dtype=float))
        v = density.latent(z)
        return self._target.x(v), self._target.report(v, density.values)

    def draws(self, points: Any, **fields: Any) -> Draws:
        """What an engine returns, from the `u` of each chain and draw. `fields` are those of `Draws`, as `stats`."""
        points = np.asarray(points, dtype=float)
        if points.ndim != 3 or points.shape[2] != self.size or not points.size:
            raise InputError(f"points has shape {points.shape}, and must have (chains, draws, {self.size}).")
        x, values = zip(*map(self.unpack, points.reshape(-1, self.size)), strict=True)
        named = {name: np.reshape([own[name] for own in values], points.shape[:2]) for name in values[0]}
        return Draws(x=np.reshape(x, (*points.shape[:2], -1)), values=named, **fields)


class _Frame:
    """The linearized posterior of `z` at any scales, in directions along which prior and likelihood are both diagonal.

    The scales multiply those two precisions. Any that move the mean in another way do so to first order.
    """

    def __init__(self, fit: LaplaceFit) -> None:
        self.anchor = anchor = fit.density
        self.subspace = fit.linearization.subspace(anchor)
        design, target, prior = fit.linearization.system(anchor)
        inverse = solve_triangular(fit.gaussian.triangle, np.eye(len(prior.residual)))
        self.directions = inverse @ np.linalg.svd(design @ inverse, full_matrices=len(design) < len(inverse))[2].T
        seen, known = self.directions.T @ design.T, prior.times(self.directions.T)
        self.precisions = np.array([np.vecdot(seen, seen), np.vecdot(known, known)])
        self.weighted = np.array([seen @ target, known @ prior.residual])
        self.flat = self.subspace.flat
        self.growth = np.zeros((2, len(anchor.t)))
        self.drift = np.zeros((len(anchor.t), len(inverse)))
        for i, step in enumerate(1e-3 * np.eye(len(anchor.t))):
            self._differentiate(fit, i, anchor.target.conditional(anchor.t + step, anchor), step[i])
        self.fixed = self._moments(anchor)
        # The point that was found is known to be possible, and the Gaussian's own mean may not be.
        self.shift = self.subspace.project(fit.found.point.z - fit.gaussian.mean)

    def _differentiate(self, fit: LaplaceFit, index: int, moved: ConditionalDensity, step: float) -> None:
        name = list(moved.target.hyperpriors)[index]
        if name in (*moved.target.lengths, *moved.target.parameters):
            mean = fit.linearization.gaussian(moved).mean - fit.gaussian.mean
            self.drift[index] = self.subspace.project(mean) / step
            return
        design, _, prior = fit.linearization.system(moved)
        directions = self.directions.T * self._shrink(moved)
        sizes = np.array([np.sum((directions @ design.T) ** 2), np.sum(prior.times(directions) ** 2)])
        self.growth[:, index] = np.nan_to_num(np.log(sizes / self.precisions.sum(axis=1))) / step

    def _shrink(self, density: ConditionalDensity) -> Array:
        """What holds `v` still as `prior_std` moves from the anchor's."""
        if not density.target.coordinates.has_quadratic:
            return np.ones(len(self.flat))
        return np.where(self.flat, 1.0, self.anchor.values.get("prior_std", 1) / density.values.get("prior_std", 1))

    def _moments(self, density: ConditionalDensity) -> tuple[Array, Array, Array]:
        """The mean and std along each direction, and the factor of each coordinate."""
        factors = np.exp(self.growth @ (density.t - self.anchor.t))
        precision = factors @ self.precisions
        return factors @ self.weighted / precision, precision**-0.5, self._shrink(density)

    def place(self, density: ConditionalDensity, u: Array) -> tuple[Array, float]:
        """`z`, and the logarithm of the Jacobian determinant up to a constant."""
        mean, std, shrink = self.fixed if density is self.anchor else self._moments(density)
        white = self.subspace.project(u)
        inside = (
            self.directions @ (mean + std * white) + self.shift + (density.t - self.anchor.t) @ self.drift
        ) * shrink
        return self.subspace.replace(u, white, inside), float(np.log(std * shrink).sum())

    def contract(self, density: ConditionalDensity, gradient: Array) -> Array:
        """A gradient in `u` from one in `z`."""
        _, std, shrink = self.fixed if density is self.anchor else self._moments(density)
        inside = self.subspace.project(gradient)
        return self.subspace.replace(gradient, inside, std * ((inside * shrink) @ self.directions))
