"""Noise models and extra terms in PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesinv._core.arrays import Array
from bayesinv._core.scales import LOG_2PI, Values
from bayesinv.engines.gaussian.factor.dense import Whitened
from bayesinv.engines.pymc.linearization import Guide, blocks
from bayesinv.engines.pymc.operators import linear, times
from bayesinv.engines.pymc.variables import flat, unused
from bayesinv.errors import InputError
from bayesinv.noise import Gaussian, LogNormal, Poisson, StudentT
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
    if isinstance(noise, Poisson):
        return pm.Poisson(name, predicted + np.array(noise.background) + values.get("noise_background", 0), **data)
    if isinstance(noise, StudentT):
        return pm.StudentT(name, values["noise_nu"], mu=predicted, sigma=_bars(values, noise.bars), **data)
    if isinstance(noise, LogNormal):
        return pm.LogNormal(name, pt.log(predicted), _bars(values, noise.bars), **data)
    if not isinstance(noise, Gaussian):
        raise InputError(f"{noise!r} has no form in PyMC. Use one of bayesinv.noise, or another method.")
    whitener, size = noise.whitener, noise.whitener.shape[0]
    if whitener.diagonal is not None:
        return pm.Normal(name, predicted, _bars(values, 1 / whitener.diagonal), **data)

    def logp(value: Any, mean: Any, std: Any) -> Any:
        return _log_normal((linear(whitener, value - mean) ** 2).sum(axis=-1), std, whitener)

    def dist(mean: Any, std: Any, _: Any) -> Any:
        return mean + std * linear(_FromWhite(whitener), pm.Normal.dist(shape=(size,)))

    return pm.CustomDist(name, predicted, values["noise_std"], dist=dist, logp=logp, signature="(m),()->(m)", **data)


def _bars(values: Values, bars: Array) -> Any:
    return values["noise_std"] * (np.array(bars) if np.ptp(bars) else bars[0])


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
    whitened = Whitened(problem.operator(), problem.weighting())
    data, rest = whitened.reduce(problem.data)
    misfit = ((data - times(whitened.matrix, x)) ** 2).sum() + rest
    pm.Potential(unused("y"), _log_normal(misfit, values["noise_std"], whitened.whitener))


def add_extras(predicted: Any, values: Values, guide: Guide) -> Any:
    """The prediction with the extra terms. Each is standardized given it and the later ones."""
    extras = guide.problem.extras
    if not extras:
        return predicted
    directions, triangle = np.linalg.qr(guide.information.apply(np.array(list(extras.values()))).T)
    for i, name in reversed(list(enumerate(extras))):
        probe = guide.information.adjoint(directions[:, i]) / triangle[i, i]
        scale = 1 / abs(triangle[i, i]) / pt.sum(guide.gain(directions[None, :, i], values))
        predicted = predicted + np.array(extras[name]) * flat(name, pt.dot(probe, guide.data - predicted), scale)
    return predicted
