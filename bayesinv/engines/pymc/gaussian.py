"""Gaussian priors in PyMC: as white noise times a root, in coordinates that follow the scales."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesinv._core.linalg.roots import svd
from bayesinv._core.scales import Values
from bayesinv.engines.pymc.lengths import SmoothRoot
from bayesinv.engines.pymc.linearization import Linearization
from bayesinv.engines.pymc.operators import times
from bayesinv.engines.pymc.variables import Affine, Sequential, flat, is_unknown, unused, white
from bayesinv.priors.base import GaussianPrior

_SEEN = 3e-3  # where the length is unknown, modes whose signal is less than this fraction of the noise count as unseen


def plain(name: str, prior: GaussianPrior, values: Values, usual_length: float | None) -> tuple[Any, SmoothRoot | None]:
    """A flat field from the coefficients of its Karhunen-Loève modes, and the root if the length is unknown."""
    std, size, center = values["prior_std"], prior.grid.size, np.array(prior.center)
    if usual_length is not None and is_unknown(values["prior_length"]):
        smooth = SmoothRoot(prior, usual_length, np.zeros((0, size)))
        return center + std * smooth.times(
            values["prior_length"], pm.Normal(unused(f"{name}_white"), shape=size)
        ), smooth
    root = prior.root()
    basis = root.basis
    if basis.ndim == 2 and basis.size:  # data mostly set the broad modes, so a diagonal mass matrix can tell them apart
        left, s, _ = svd(basis)
        basis = left * s
    field = pt.constant(center)
    if basis.size:
        field = field + std * times(basis, pm.Normal(unused(f"{name}_white"), shape=basis.shape[-1]))
    if root.null.size:
        field = field + times(root.null * np.sqrt(size), pm.Flat(unused(f"{name}_flat"), shape=root.null.shape[1]))
    return field, None


def informed(
    name: str, prior: GaussianPrior, values: Values, linearization: Linearization
) -> tuple[Any, SmoothRoot | None]:
    """As `plain`, in the modes of the standard form, each standardized by its posterior given the scales.

    The coefficient `w` of a mode meets one reading, `b = d w + N(0, 1)`, where `d` is its signal-to-noise ratio at the
    current scales. So it is sampled as `z` in `w = d b / (1 + d²) + z / √(1 + d²)`. For a linear-Gaussian problem `z`
    is then standard normal whatever the scales are, which leaves no funnel, however strong or weak the data.
    """
    std, center = values["prior_std"], np.array(prior.center)
    spectrum = linearization.spectrum(prior.root(linearization.values.get("prior_length")))
    gain = linearization.gain_of_modes(spectrum, values)
    readings = gain * linearization.beta(spectrum, center, values)
    if is_unknown(length := values.get("prior_length")):
        seen = max(1, int((spectrum.s * linearization.values["prior_std"] > _SEEN).sum()))
        left = spectrum.left(np.eye(seen, len(spectrum.s)))
        smooth = SmoothRoot(
            prior,
            linearization.values["prior_length"],
            linearization.jacobian.adjoint(linearization.whitener.adjoint(left)),
        )
        image = (std * gain[:seen])[:, None] * smooth.seen(length)
        coefficients = white(unused(f"{name}_white"), readings[:seen], image, Sequential())
        if seen < len(center):
            coefficients = pt.concatenate([coefficients, pm.Normal(unused(f"{name}_unseen"), shape=len(center) - seen)])
        return center + std * smooth.times(length, coefficients), smooth
    modes, unseen = spectrum.expand(np.eye(len(spectrum.s))).T, spectrum.unseen_modes()
    field = pt.constant(center)
    if modes.size:
        field = field + times(modes, standardized(name, readings, gain * spectrum.s, int(spectrum.free.sum()), std))
    if len(unseen):
        field = field + std * times(unseen.T, pm.Normal(unused(f"{name}_unseen"), shape=len(unseen)))
    return field, None


def standardized(name: str, readings: Any, signal: Any, free: int, std: Any) -> Any:
    """The `c` seen as `readings = signal · c + N(0, 1)`. The first `free` are flat; the rest, N(0, std²).

    `readings` must have a static shape.
    """
    parts = [flat(unused(f"{name}_flat"), readings[:free] / signal[:free], 1 / signal[:free])] if free else []
    if free < readings.type.shape[0]:
        ratio = std * signal[free:]
        variance = 1 / (1 + ratio**2)
        parts.append(
            std * white(unused(f"{name}_white"), ratio * readings[free:] * variance, pt.sqrt(variance), Affine())
        )
    return pt.concatenate(parts)
