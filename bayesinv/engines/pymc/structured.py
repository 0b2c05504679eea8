"""Priors with bounds or corners in PyMC."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy import linalg

from bayesinv._core.adapters.ops import Call
from bayesinv._core.arrays import Array, dense
from bayesinv._core.scales import Values
from bayesinv.engines.pymc.bounds import Walled
from bayesinv.engines.pymc.linearization import Guide
from bayesinv.engines.pymc.operators import linear, times
from bayesinv.engines.pymc.surrogate import Solution, Surrogate, shape_slope
from bayesinv.engines.pymc.variables import flat, unused
from bayesinv.operators.base import Matrix
from bayesinv.priors.bounded import Bounded
from bayesinv.priors.sparse import Laplace, SparsePrior

_SMALL = 200  # up to this many cells, a dense product is quicker than a call of SciPy's sparse one


def sparse_density(prior: SparsePrior, x: Any, std: Any) -> Any:
    """The graph of `prior.log_density`."""
    penalty = prior.penalty.toarray() if prior.grid.size <= _SMALL else prior.penalty
    coefficients = linear(Matrix(penalty), x - np.array(prior.center)) / std
    if prior.parts == 1:
        sizes = pt.abs(coefficients)
    else:  # the gradient of a root is not a number at zero, where the last cell of an image always is
        squares = (coefficients.reshape((prior.parts, -1)) ** 2).sum(axis=0)
        sizes = pt.sqrt(squares + np.finfo(float).tiny)
    return _log_shape(prior, sizes).sum() - prior.rank * pt.log(std)


def _log_shape(prior: SparsePrior, sizes: Any) -> Any:
    if isinstance(prior, Laplace):
        return -math.sqrt(2) * sizes - math.log(2) / 2
    slope = Call(lambda sizes: shape_slope(prior, sizes), sizes.type.shape)
    return Call(prior.log_shape, sizes.type.shape, lambda pull, sizes: [pull * slope(sizes)], repr(prior))(sizes)


def log_mass(prior: Any, std: Any) -> Any:
    """The graph of the log share of a prior inside its bounds, where that depends on `std`."""
    if not isinstance(prior, Bounded) or prior.is_cone:
        return 0.0
    slope = Call(lambda std: (prior.log_mass(std * (1 + 1e-5)) - prior.log_mass(std * (1 - 1e-5))) / (2e-5 * std), ())
    return Call(prior.log_mass, (), lambda pull, std: [pull * slope(std)], "LogMass")(std)


def vector(
    name: str,
    spreads: Any,
    std: Any,
    logp: Callable[..., Any],
    draw: Callable[..., Array],
    transform: Any,
    typical: Array,
) -> Any:
    """A variable with the density `logp(value, std)`, which starts at `typical`. `spreads` is for the transform."""
    spreads = pt.as_tensor_variable(spreads)

    def random(spreads: Array, std: Array, rng: np.random.Generator, size: Any) -> Array:
        return draw({"prior_std": float(np.squeeze(std))}, math.prod(size or ()), rng).reshape(*(size or ()), -1)

    return pm.CustomDist(
        name,
        spreads,
        std,
        logp=lambda value, spreads, std: logp(value, std),
        random=random,
        support_point=lambda rv, size, spreads, std: pt.constant(typical),
        signature="(n),()->(n)",
        default_transform=transform,
        shape=spreads.type.shape,
        class_name="Field",
    )


def _solve(surrogate: Surrogate, guide: Guide | None, std: float, size: float) -> tuple[Array, Solution]:
    """The design and the solution. With no data, flat directions are taken to be of the given `size`."""
    if guide is not None:
        design, target = surrogate.likelihood(guide)
        return design, surrogate.solve(design, target, std)
    design = linalg.null_space(surrogate.penalty).T / (size * math.sqrt(len(surrogate.center)))
    for _ in range(10):
        surrogate.refine(surrogate.solve(design, np.zeros(len(design)), std), std)
    return design, surrogate.solve(design, np.zeros(len(design)), std)


def cells(name: str, surrogate: Surrogate, values: Values, guide: Guide | None, usual: float, size: float) -> Any:
    """A flat field whose cells are the variable, in the order of a pivoted Cholesky factor of the surrogate.

    Each cell's conditional spread follows the prior's scale and the noise's, as far as each of them sets it.
    """
    prior, base, std, center = surrogate.prior, surrogate.base, values["prior_std"], surrogate.center
    design, solution = _solve(surrogate, guide, usual, size)
    rotation, triangle, order = linalg.qr((surrogate.basis @ solution.root).T, mode="economic", pivoting=True)
    count, directions = len(triangle), solution.root @ rotation
    own, rest = order[:count], order[count:]
    seen, held = (design @ directions).T, ((surrogate.rows @ directions / usual) ** 2).sum(axis=0)
    shown, gain = (seen**2).sum(axis=1) + np.finfo(float).tiny, np.float64(1)
    if guide is not None:
        gain = guide.gain(guide.information.apply(guide.whitener.from_white(seen / np.sqrt(shown)[:, None])), values)
    share = held / (held + shown)
    spreads = np.abs(triangle.diagonal()) / pt.sqrt(share * (np.float64(usual) / std) ** 2 + (1 - share) * gain**2)
    links = (triangle[:, :count] / triangle.diagonal()[:, None]).T
    mean = center + surrogate.basis @ solution.mean
    transform, inverse = (
        Walled(mean[own], links, surrogate.lower[own], surrogate.upper[own]),
        np.linalg.inv(surrogate.basis[own]),
    )

    def logp(value: Any, std: Any) -> Any:
        if isinstance(base, SparsePrior):
            return sparse_density(base, value[np.argsort(own)], std)
        white = times(inverse[: surrogate.rank], value - center[own]) / std
        return -0.5 * (white**2).sum() - surrogate.rank * pt.log(std) - log_mass(prior, std)

    def within(value: Any, std: Any) -> Any:
        inside = ((surrogate.lower[own] <= value) & (value <= surrogate.upper[own])).all()
        return pt.switch(inside, logp(value, std), -np.inf)

    typical = transform.middle(np.abs(triangle.diagonal()))
    x = vector(
        unused(f"{name}_cells"), spreads, std, within, lambda *given: prior.draw(*given)[:, own], transform, typical
    )
    if len(rest):  # a singular covariance: these cells follow from the others, and can only be checked
        others = center[rest] + times(surrogate.basis[rest], times(inverse, x - center[own]))
        inside = ((surrogate.lower[rest] <= others) & (others <= surrogate.upper[rest])).all()
        pm.Potential(unused(f"{name}_inside"), pt.switch(inside, np.float64(0), -np.inf))
        x = pt.concatenate([x, others])
    return x[np.argsort(order)]


class Spiked(Transform):  # type: ignore[misc]
    """`d = h · asinh(a · sinh z)` with `a = std / (std + h)`, for the parameters `h` and `std`.

    It grows exponentially from the spike's width `std` up to the likelihood's width `h`, and linearly from there.
    """

    name = "spiked"

    def _bend(self, z: Any, log_gain: Any) -> tuple[Any, Any]:
        """`asinh(gain · sinh z)`, and the log of its slope, without overflow."""
        far = pt.abs(z) + pt.minimum(log_gain, 0) > 30
        near = pt.switch(far, 0.0, z)
        inner = pt.exp(log_gain) * pt.sinh(near)
        log_slope = log_gain + pt.log(pt.cosh(near)) - 0.5 * pt.log1p(inner**2)
        return pt.switch(far, z + pt.sign(z) * log_gain, pt.arcsinh(inner)), pt.switch(far, 0.0, log_slope)

    def forward(self, value: Any, *inputs: Any) -> Any:
        width, std = inputs[2:4]
        return self._bend(value / width, pt.log1p(width / std))[0]

    def backward(self, value: Any, *inputs: Any) -> Any:
        width, std = inputs[2:4]
        return width * self._bend(value, -pt.log1p(width / std))[0]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        width, std = inputs[2:4]
        return (pt.log(width) + self._bend(value, -pt.log1p(width / std))[1]).sum()


def coefficients(
    name: str, surrogate: Surrogate, values: Values, guide: Guide | None, usual: float, size: float
) -> tuple[Any, dict[Any, Array]]:
    """A flat field from the independent coefficients of a heavy-tailed prior, and typical values of them."""
    prior = surrogate.base
    assert isinstance(prior, SparsePrior)
    design, solution = _solve(surrogate, guide, usual, size)
    synthesis, x = dense(prior.synthesis()), pt.constant(surrogate.center)
    typical = prior.penalty @ solution.mean + 0.3 * usual  # at zero the density is infinite
    if prior.null.size:  # each coefficient's pattern is shifted along the flat ones, until the data tell them apart
        directions, triangle = np.linalg.qr(design @ prior.null)
        free = prior.null @ np.linalg.inv(triangle)
        synthesis = synthesis - free @ (directions.T @ design @ synthesis)
        x = x + times(free, flat(unused(f"{name}_flat"), directions.T @ design @ solution.mean, np.ones(len(triangle))))
    widths = 1 / np.maximum(np.linalg.norm(design @ synthesis, axis=0), 1e-6 / usual)

    def logp(value: Any, std: Any) -> Any:
        return (_log_shape(prior, pt.abs(value) / std) - pt.log(std)).sum()

    def draw(values: Values, count: int, rng: np.random.Generator) -> Array:
        shape = (count, prior.rank)
        return np.asarray(values["prior_std"] * np.sqrt(prior.draw_variances(shape, rng)) * rng.standard_normal(shape))

    own = vector(unused(f"{name}_coefficients"), widths, values["prior_std"], logp, draw, Spiked(), typical)
    return x + times(synthesis, own), {own: typical}
