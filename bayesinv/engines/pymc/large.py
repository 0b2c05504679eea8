"""Fields with too many cells for a dense factorization."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesinv._core.adapters.ops import Call
from bayesinv._core.arrays import Array
from bayesinv._core.linalg.fourier import FourierBasis
from bayesinv._core.scales import Values
from bayesinv.engines import limits
from bayesinv.engines.gaussian.factor.choose import factorize, is_affordable
from bayesinv.engines.gaussian.factor.transform import TransformSpectrum
from bayesinv.engines.pymc import gaussian, structured
from bayesinv.engines.pymc.bounds import BoxTransform
from bayesinv.engines.pymc.linearization import Linearization
from bayesinv.engines.pymc.operators import linear, linear_pair, times
from bayesinv.engines.pymc.variables import is_unknown, unused
from bayesinv.errors import InputError
from bayesinv.operators.base import Matrix
from bayesinv.operators.convolution import Convolution
from bayesinv.priors.base import GaussianPrior
from bayesinv.priors.constraints import Constraints


def _fourier(prior: GaussianPrior) -> FourierBasis:
    return FourierBasis(prior.grid.shape, (prior.grid.product and prior.boundary) or "free")


def _log_stds(prior: GaussianPrior, fourier: FourierBasis, length: Any) -> Any:
    """The graph of the log std of each Fourier mode of a Matérn field."""

    def at(log_length: Any) -> Array:
        stds = prior.fourier_stds(fourier, float(np.exp(log_length)))
        assert stds is not None
        return np.asarray(np.log(stds + np.finfo(float).tiny))

    adjoint = Call(lambda cotangent, t: cotangent @ (at(t + 1e-5) - at(t - 1e-5)) / 2e-5, ())
    return Call(at, (fourier.size,), lambda *inputs: [adjoint(*inputs)], "FourierStds")(pt.log(length))


def gaussian_field(
    name: str, prior: GaussianPrior, values: Values, usual: Values, linearization: Linearization | None
) -> Any:
    """A flat Gaussian field, or None if it has no cheap form. Behind a convolution it is standardized mode by mode."""
    std, center, size = values["prior_std"], np.array(prior.center), prior.grid.size
    length, fourier = usual.get("prior_length"), _fourier(prior)
    log_stds = None
    if is_unknown(values.get("prior_length")):
        if fourier.boundary == "free" or prior.fourier_stds(fourier, length) is None:
            return None
        log_stds = _log_stds(prior, fourier, values["prior_length"])
    if linearization is not None and (spectrum := _by_transform(linearization, prior, length)) is not None:
        stretch = 1.0
        if log_stds is not None:
            stretch = pt.exp(log_stds - np.log(np.finfo(float).tiny + np.asarray(prior.fourier_stds(fourier, length))))
        gain, order = (
            linearization.gain(np.zeros((0, 0)), values) * np.ones(size),
            np.argsort(~spectrum.free, kind="stable"),
        )
        readings, signal = gain * linearization.beta(spectrum, center, values), gain * stretch * spectrum.s
        readings = pt.specify_shape(readings[order], size)  # PyTensor 2.31 loses the shape in indexing
        coefficients = gaussian.standardized(name, readings, signal[order], int(spectrum.free.sum()), std)
        return center + linear_pair(spectrum.expand, spectrum.analyze, stretch * coefficients[np.argsort(order)], size)
    if log_stds is not None:
        coefficients = std * pt.exp(log_stds) * pm.Normal(unused(f"{name}_white"), shape=size)
        return center + linear_pair(fourier.synthesize, fourier.analyze, coefficients, size)
    if (field := prior.fast_field(length)) is None:
        return None if prior.penalty is None else cells(name, prior, values, usual, linearization, 1.0)
    x = center + std * linear_pair(
        field.from_white, field.loads, pm.Normal(unused(f"{name}_white"), shape=field.width), size
    )
    if field.null.size:
        x = x + times(field.null * np.sqrt(size), pm.Flat(unused(f"{name}_flat"), shape=field.null.shape[1]))
    return x


def _by_transform(linearization: Linearization, prior: GaussianPrior, length: float | None) -> TransformSpectrum | None:
    problem = linearization.problem
    if not (problem.is_linear_gaussian and isinstance(linearization.jacobian, Convolution)):
        return None
    given = linearization.jacobian, linearization.whitener, prior
    spectrum = factorize(*given, length) if is_affordable(*given) else None
    return spectrum if isinstance(spectrum, TransformSpectrum) else None


def _gaussian_density(prior: GaussianPrior, is_scaled: bool) -> tuple[Callable[[Any, Any], Any], Array]:
    """The log density as a function of `x` and `std`, and roughly the diagonal of the precision at unit `std`."""
    size, center, fourier = prior.grid.size, np.array(prior.center), _fourier(prior)
    penalty, stds = prior.penalty, None if fourier.boundary == "free" else prior.fourier_stds(fourier)
    field = prior.fast_field() if is_scaled else None
    if penalty is None and (stds is None or not stds.all()):
        raise InputError(
            f"Bounds on {size} cells need a prior with a cheap precision, and {prior!r} has none. Use Smooth, a sparse "
            'Penalty, or a Matern with boundary="reflect", or use LogNormal or fewer cells.'
        )
    rank = size - ((field or prior.root()).null.shape[1] if is_scaled else 0)

    def logp(x: Any, std: Any) -> Any:
        if penalty is None:
            white = linear_pair(fourier.analyze, fourier.synthesize, x - center, size) / stds
        else:
            white = linear(Matrix(penalty), x - center)
        return -0.5 * ((white / std) ** 2).sum() - rank * pt.log(std)

    return logp, (penalty**2).sum(axis=0) if penalty is not None else np.full(size, np.mean(np.asarray(stds) ** -2.0))


def cells(
    name: str, prior: Any, values: Values, usual: Values, linearization: Linearization | None, size: float
) -> Any:
    """A flat field whose cells are the variable, each scaled by its spread given all the others."""
    base, mean = prior.underlying, np.array(prior.center)
    constraints = prior.constraints or Constraints.none(len(mean))
    if not constraints.is_box:
        raise InputError(
            f"In PyMC, constraints other than bounds may have at most {limits.DENSE_STEP} cells, and {prior!r} has "
            f"{len(mean)}. Use fewer cells."
        )
    if base.gaussian is not None:
        density, precision = _gaussian_density(base, is_unknown(values["prior_std"]))
    else:
        precision = np.ones(len(mean)) if base.scale_mixture is None else (base.penalty**2).sum(axis=0)
    precision = precision / (usual["prior_std"] if base.gaussian or base.scale_mixture else size) ** 2
    if linearization is not None:
        probes = np.random.default_rng(0).standard_normal((8, linearization.whitener.shape[0]))
        precision = precision + (linearization.jacobian.adjoint(linearization.whitener.adjoint(probes)) ** 2).mean(
            axis=0
        )
        mean = linearization.x
    spreads = np.where(precision > 0, precision, precision.max()) ** -0.5
    transform = BoxTransform(mean, np.zeros((len(mean), 0)), constraints.lower, constraints.upper)

    def logp(x: Any, scales: Values) -> Any:
        if base.gaussian is None:
            own = structured.log_density(prior, x, scales)
        else:
            own = density(x, scales["prior_std"]) - structured.log_mass(prior, scales["prior_std"])
        return structured.within(x, constraints.lower, constraints.upper, own)

    scales, typical = {key: values[key] for key in prior.scales}, transform.middle(spreads)
    return structured.vector(unused(f"{name}_cells"), spreads, scales, logp, prior.draw, transform, typical)
