"""Noise models and extra terms in PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesinv._core.arrays import Array
from bayesinv._core.scales import LOG_2PI, Values
from bayesinv.engines.gaussian.factor.dense import Whitened
from bayesinv.engines.pymc.linearization import Linearization, blocks
from bayesinv.engines.pymc.operators import linear, opaque_density, times
from bayesinv.engines.pymc.variables import flat, unused
from bayesinv.noise.base import Noise
from bayesinv.noise.whitener import Whitener
from bayesinv.operators.base import Operator
from bayesinv.problem import Problem


def observe(problem: Problem, predicted: Any, values: Values) -> None:
    """Add the observed variable of each data set."""
    for block, own in blocks(problem, values):
        suffix = f"_{block.name}" if block.name else ""
        data, dim = np.array(problem.data[block.rows]), unused(f"reading{suffix}")
        pm.modelcontext(None).add_coord(dim, np.arange(len(data)))
        mean = predicted[block.rows] if block.name else predicted
        _observe(unused(f"y{suffix}"), block.noise, mean, own, observed=data, dims=dim)


def _observe(name: str, noise: Noise, predicted: Any, values: Values, **data: Any) -> Any:
    if (variable := noise.as_pymc(name, predicted, values, **data)) is not None:
        return variable
    if not has_fixed_whitener(noise):
        return _observe_opaque(name, noise, predicted, values, **data)
    whitener, std = noise.whitener_at(data["observed"], values), values.get("noise_std", np.float64(1))
    size = whitener.shape[0]
    if whitener.diagonal is not None:
        bars = 1 / whitener.diagonal
        return pm.Normal(name, predicted, std * (bars if np.ptp(bars) else bars[0]), **data)

    def logp(value: Any, mean: Any, std: Any) -> Any:
        return _log_normal((linear(whitener, value - mean) ** 2).sum(axis=-1), std, whitener)

    def dist(mean: Any, std: Any, _: Any) -> Any:
        return mean + std * linear(_FromWhite(whitener), pm.Normal.dist(shape=(size,)))

    return pm.CustomDist(name, predicted, std, dist=dist, logp=logp, signature="(m),()->(m)", **data)


def has_fixed_whitener(noise: Noise) -> bool:
    """Whether the noise is Gaussian, and known but for its level."""
    return noise.is_gaussian and all(isinstance(noise.scales[name], float) for name in noise.whitener_scales)


def _observe_opaque(name: str, noise: Noise, predicted: Any, values: Values, **data: Any) -> Any:
    """Any noise, through its NumPy methods."""
    names = list(noise.scales)

    def logp(value: Any, mean: Any, *numbers: Any) -> Any:
        own = dict(zip(names, numbers, strict=True))
        return opaque_density(noise, noise.log_density, noise.score, [value, mean], own)

    def random(mean: Array, *numbers: Array, rng: np.random.Generator, size: Any) -> Array:
        own = {key: float(np.squeeze(number)) for key, number in zip(names, numbers, strict=True)}
        return noise.simulate(np.broadcast_to(mean, (*(size or ()), mean.shape[-1])), own, rng)

    signature = f"(m){',()' * len(names)}->(m)"
    numbers = [values[key] for key in names]
    return pm.CustomDist(name, predicted, *numbers, logp=logp, random=random, signature=signature, **data)


def _log_normal(misfit: Any, std: Any, whitener: Whitener) -> Any:
    return whitener.log_det - 0.5 * misfit / std**2 - whitener.shape[0] * (pt.log(std) + LOG_2PI / 2)


class _FromWhite(Operator):
    """`W⁻¹`, which is only ever applied."""

    whitener: Whitener

    def __init__(self, whitener: Whitener) -> None:
        self._set(whitener=whitener, shape=whitener.shape)

    def apply(self, x: Array) -> Array:
        return self.whitener.from_white(x)

    def adjoint(self, y: Array) -> Array:
        raise NotImplementedError("Simulated readings have no gradient.")


def observe_reduced(problem: Problem, x: Any, values: Values) -> None:
    """The same likelihood for tall, linear, Gaussian data, from their QR reduction, with the extras integrated out."""
    whitened = Whitened(problem.operator(), problem.weighting(values))
    data, rest = whitened.reduce(problem.data)
    misfit = ((data - times(whitened.matrix, x)) ** 2).sum() + rest
    pm.Potential(unused("y"), _log_normal(misfit, values.get("noise_std", np.float64(1)), whitened.whitener))


def add_extras(predicted: Any, values: Values, linearization: Linearization) -> Any:
    """The prediction with the extra terms. Each is standardized given it and the later ones."""
    extras = linearization.problem.extras
    if not extras:
        return predicted
    directions, triangle = np.linalg.qr(linearization.information.apply(np.array(list(extras.values()))).T)
    for i, name in reversed(list(enumerate(extras))):
        probe = linearization.information.adjoint(directions[:, i]) / triangle[i, i]
        scale = 1 / abs(triangle[i, i]) / pt.sum(linearization.gain(directions[None, :, i], values))
        predicted = predicted + np.array(extras[name]) * flat(
            name, pt.dot(probe, linearization.data - predicted), scale
        )
    return predicted
