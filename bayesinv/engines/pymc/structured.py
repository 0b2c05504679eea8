"""Truncated, non-smooth and opaque priors in PyMC."""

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
from bayesinv.engines.propagation import Approximation, Coordinates
from bayesinv.engines.pymc.bounds import BoxTransform
from bayesinv.engines.pymc.linearization import Linearization
from bayesinv.engines.pymc.operators import linear, opaque_density, times
from bayesinv.engines.pymc.surrogate import Surrogate
from bayesinv.engines.pymc.variables import flat, unused
from bayesinv.operators.base import Matrix

_SMALL = 200  # up to this many cells, a dense product is quicker than a call of SciPy's sparse one


def log_density(prior: Any, x: Any, values: Values) -> Any:
    """The graph of `prior.log_density` inside its constraints: native for a scale mixture, and else one Op."""
    mixture = prior.underlying.scale_mixture
    if mixture is None:
        return opaque_density(prior, prior.log_density, prior.gradient, [x], values)
    penalty, std = mixture.penalty.toarray() if prior.grid.size <= _SMALL else mixture.penalty, values["prior_std"]
    coefficients = linear(Matrix(penalty), x - np.array(mixture.center)) / std
    if mixture.parts == 1:
        sizes = pt.abs(coefficients)
    else:  # the gradient of a root is not a number at zero, where the last cell of an image always is
        squares = (coefficients.reshape((mixture.parts, -1)) ** 2).sum(axis=0)
        sizes = pt.sqrt(squares + np.finfo(float).tiny)
    return mixture.log_shape_graph(sizes).sum() - mixture.rank * pt.log(std) - log_mass(prior, std)


def log_mass(prior: Any, std: Any) -> Any:
    """The graph of the log normalizing constant of a prior under its constraints, where that depends on `std`."""
    if prior.constraints is None or (prior.is_cone and not prior.log_mass(2.0)):
        return 0.0
    slope = Call(lambda std: (prior.log_mass(std * (1 + 1e-5)) - prior.log_mass(std * (1 - 1e-5))) / (2e-5 * std), ())
    return Call(prior.log_mass, (), lambda cotangent, std: [cotangent * slope(std)], "LogMass")(std)


def within(value: Any, lower: Array, upper: Array, density: Any) -> Any:
    """`density` if `value` lies between the limits, and else minus infinity."""
    return pt.switch(((lower <= value) & (value <= upper)).all(), density, -np.inf)


def vector(
    name: str,
    spreads: Any,
    values: Values,
    logp: Callable[..., Any],
    draw: Callable[..., Array],
    transform: Any,
    typical: Array,
) -> Any:
    """A variable with the density `logp(value, values)`, which starts at `typical`. `spreads` is for the transform."""
    spreads = pt.as_tensor_variable(spreads)

    def random(spreads: Array, *numbers: Array, rng: np.random.Generator, size: Any) -> Array:
        own = {key: float(np.squeeze(number)) for key, number in zip(values, numbers, strict=True)}
        return np.reshape(draw(own, math.prod(size or ()), rng), (*(size or ()), -1))

    return pm.CustomDist(
        name,
        spreads,
        *values.values(),
        logp=lambda value, spreads, *numbers: logp(value, dict(zip(values, numbers, strict=True))),
        random=random,
        support_point=lambda rv, size, *parameters: pt.constant(typical),
        signature=f"(n){',()' * len(values)}->(n)",
        default_transform=transform,
        shape=spreads.type.shape,
        class_name="Field",
    )


def _solve(surrogate: Surrogate, linearization: Linearization | None, std: float) -> tuple[Array, Approximation]:
    """The likelihood's matrix, and the Gaussian. With no data, improper directions get the usual size."""
    if linearization is not None:
        term = surrogate.likelihood(linearization)
        return term[:, :-1], surrogate.solve(term, std)
    own = surrogate.coordinates
    design = linalg.null_space(own.penalty[:, :-1]).T / (surrogate.size * math.sqrt(len(own.origin)))
    return design, surrogate.refined(np.pad(design, [(0, 0), (0, 1)]), std, 30)


def _variables(own: Coordinates, found: Approximation) -> tuple[Array, Array, Array]:
    """The rows from which the variables are chosen, and the limits of all the rows.

    Under bounds alone these are the cells. Otherwise the inequalities that no others imply come first, the tightest
    of them foremost, and cells fill up what they leave open.
    """
    if own.constraints.is_box:
        return np.arange(len(own.origin)), own.constraints.lower, own.constraints.upper
    lower, upper = own.constraints.essential()
    rows, heights = own.rows @ found.root, own.offsets + own.rows @ found.mean
    stds = np.linalg.norm(rows, axis=1) + np.finfo(float).tiny
    room = np.clip(np.minimum(heights - lower, upper - heights), 0, 1e3 * stds) / stds
    weights = np.where(np.isfinite(lower) | np.isfinite(upper), 1 / (stds * (1 + room)), 1e-10 / stds.max())
    order = linalg.qr(rows.T * weights, mode="r", pivoting=True)[1]
    return order[: rows.shape[1]], lower, upper


def cells(name: str, surrogate: Surrogate, values: Values, linearization: Linearization | None, usual: Values) -> Any:
    """A flat field whose cells, or constrained rows, are the variable, in the order of a pivoted Cholesky factor.

    Each one's conditional spread follows the prior's scale and the noise's, as far as each of them sets it.
    """
    prior, frame, std = surrogate.prior, surrogate.coordinates, surrogate.spread(usual)
    design, found = _solve(surrogate, linearization, std)
    chosen, lower, upper = _variables(frame, found)
    rotation, triangle, order = linalg.qr((frame.rows[chosen] @ found.root).T, mode="economic", pivoting=True)
    count, directions, n = len(triangle), found.root @ rotation, len(frame.origin)
    own = chosen[order[:count]]
    rest = np.setdiff1d(np.arange(len(lower)), own)
    seen = (design @ directions).T
    held = ((surrogate.weighted[:, :-1] @ directions / std) ** 2).sum(axis=0)
    shown, gain = (seen**2).sum(axis=1) + np.finfo(float).tiny, np.float64(1)
    if linearization is not None:
        gain = linearization.gain(
            linearization.information.apply(linearization.whitener.from_white(seen / np.sqrt(shown)[:, None])), values
        )
    fraction, ratio = held / (held + shown), np.float64(std) / surrogate.spread(values)
    spreads = np.abs(triangle.diagonal()) / pt.sqrt(fraction * ratio**2 + (1 - fraction) * gain**2)
    links = (triangle[:, :count] / triangle.diagonal()[:, None]).T
    mean = frame.offsets + frame.rows @ found.mean
    if not prior.is_structured:  # of its support, only this point is known
        mean = frame.constraints.ranges[0] @ (prior.center if linearization is None else linearization.x)
    transform, inverse = BoxTransform(mean[own], links, lower[own], upper[own]), np.linalg.inv(frame.rows[own])

    def others(value: Any) -> Any:
        return frame.offsets[rest] + times(frame.rows[rest] @ inverse, value - frame.offsets[own])

    def field(value: Any) -> Any:
        return (pt.concatenate([value, others(value)]) if len(rest) else value)[np.argsort(np.r_[own, rest])[:n]]

    def logp(value: Any, scales: Values) -> Any:
        if prior.underlying.gaussian is None:
            return within(value, lower[own], upper[own], log_density(prior, field(value), scales))
        white = times(inverse[: frame.rank], value - frame.offsets[own]) / scales["prior_std"]
        constant = frame.rank * pt.log(scales["prior_std"]) + log_mass(prior, scales["prior_std"])
        return within(value, lower[own], upper[own], -0.5 * (white**2).sum() - constant)

    def draw(*given: Any) -> Array:
        return np.asarray((frame.constraints.ranges[0][own] @ prior.draw(*given).T).T)

    scales, typical = {key: values[key] for key in prior.scales}, transform.middle(np.abs(triangle.diagonal()))
    variable = vector(unused(f"{name}_cells"), spreads, scales, logp, draw, transform, typical)
    if np.isfinite(np.r_[lower[rest], upper[rest]]).any():  # these follow from the others, and can only be checked
        pm.Potential(unused(f"{name}_inside"), within(others(variable), lower[rest], upper[rest], np.float64(0)))
    return field(variable)


class SpikeTransform(Transform):  # type: ignore[misc]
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
    name: str, surrogate: Surrogate, values: Values, linearization: Linearization | None, usual: Values
) -> tuple[Any, dict[Any, Array]]:
    """A flat field from the independent coefficients of a heavy-tailed prior, and typical values of them."""
    prior, std = surrogate.prior, usual["prior_std"]
    design, found = _solve(surrogate, linearization, std)
    synthesis, x = dense(prior.synthesis()), pt.constant(surrogate.coordinates.origin)
    typical = prior.penalty @ found.mean + 0.3 * std  # at zero the density is infinite
    if prior.null.size:  # each coefficient's pattern is shifted along the improper ones, until the data tell them apart
        directions, triangle = np.linalg.qr(design @ prior.null)
        free = prior.null @ np.linalg.inv(triangle)
        synthesis = synthesis - free @ (directions.T @ design @ synthesis)
        x = x + times(free, flat(unused(f"{name}_flat"), directions.T @ design @ found.mean, np.ones(len(triangle))))
    widths = 1 / np.maximum(np.linalg.norm(design @ synthesis, axis=0), 1e-6 / std)

    def logp(value: Any, scales: Values) -> Any:
        return (prior.log_shape_graph(pt.abs(value) / scales["prior_std"]) - pt.log(scales["prior_std"])).sum()

    scales = {"prior_std": values["prior_std"]}
    own = vector(
        unused(f"{name}_coefficients"), widths, scales, logp, prior.draw_coefficients, SpikeTransform(), typical
    )
    return x + times(synthesis, own), {own: typical}
