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
from bayesinv.engines.gaussian.factor.choose import factorize, is_affordable
from bayesinv.engines.gaussian.factor.transform import TransformSpectrum
from bayesinv.engines.pymc import gaussian, structured
from bayesinv.engines.pymc.bounds import Walled
from bayesinv.engines.pymc.linearization import Guide
from bayesinv.engines.pymc.operators import linear, linear_pair, times
from bayesinv.engines.pymc.surrogate import bounds_of
from bayesinv.engines.pymc.variables import unused
from bayesinv.errors import InputError
from bayesinv.operators.base import Matrix
from bayesinv.operators.convolution import Convolution
from bayesinv.priors.base import GaussianPrior
from bayesinv.priors.bounded import Bounded
from bayesinv.priors.sparse import SparsePrior


def _log_stds(prior: GaussianPrior, fourier: FourierBasis, length: Any) -> Any:
    """The graph of the log std of each wave of a Matérn field."""

    def at(log_length: Any) -> Array:
        stds = prior.fourier_stds(fourier, float(np.exp(log_length)))
        assert stds is not None
        return np.asarray(np.log(stds + np.finfo(float).tiny))

    pull = Call(lambda cotangent, t: cotangent @ (at(t + 1e-5) - at(t - 1e-5)) / 2e-5, ())
    return Call(at, (fourier.size,), lambda *inputs: [pull(*inputs)], "WaveStds")(pt.log(length))


def gaussian_field(name: str, prior: GaussianPrior, values: Values, usual: Values, guide: Guide | None) -> Any:
    """A flat Gaussian field, or None if it has no cheap form. Behind a convolution it is standardized wave by wave."""
    std, center, size = values["prior_std"], np.array(prior.center), prior.grid.size
    length, fourier = usual.get("prior_length"), FourierBasis(prior.grid.shape, prior.boundary or "free")
    log_stds = None
    if gaussian.is_unknown(values.get("prior_length")):
        if fourier.boundary == "free" or prior.fourier_stds(fourier, length) is None:
            return None
        log_stds = _log_stds(prior, fourier, values["prior_length"])
    if guide is not None and (spectrum := _by_transform(guide, prior, length)) is not None:
        stretch = 1.0
        if log_stds is not None:
            stretch = pt.exp(log_stds - np.log(np.finfo(float).tiny + np.asarray(prior.fourier_stds(fourier, length))))
        gain, order = guide.gain(np.zeros((0, 0)), values) * np.ones(size), np.argsort(~spectrum.free, kind="stable")
        readings, signal = gain * guide.beta(spectrum, center, values), gain * stretch * spectrum.s
        coefficients = gaussian.standardized(name, readings[order], signal[order], int(spectrum.free.sum()), std)
        return center + linear_pair(spectrum.expand, spectrum.analyze, stretch * coefficients[np.argsort(order)], size)
    if log_stds is not None:
        coefficients = std * pt.exp(log_stds) * pm.Normal(unused(f"{name}_white"), shape=size)
        return center + linear_pair(fourier.synthesize, fourier.analyze, coefficients, size)
    if (field := prior.fast_field(length)) is None:
        return None if prior.penalty is None else cells(name, prior, values, usual, guide)
    x = center + std * linear_pair(
        field.from_white, field.loads, pm.Normal(unused(f"{name}_white"), shape=field.width), size
    )
    if field.null.size:
        x = x + times(field.null * np.sqrt(size), pm.Flat(unused(f"{name}_flat"), shape=field.null.shape[1]))
    return x


def _by_transform(guide: Guide, prior: GaussianPrior, length: float | None) -> TransformSpectrum | None:
    problem = guide.problem
    if not (problem.is_linear_gaussian and isinstance(guide.jacobian, Convolution)):
        return None
    given = guide.jacobian, guide.whitener, prior
    spectrum = factorize(*given, length) if is_affordable(*given) else None
    return spectrum if isinstance(spectrum, TransformSpectrum) else None


def _gaussian_density(prior: GaussianPrior, is_scaled: bool) -> tuple[Callable[[Any, Any], Any], Array]:
    """The log density as a function of `x` and `std`, and roughly the diagonal of the precision at unit `std`."""
    size, center, fourier = (
        prior.grid.size,
        np.array(prior.center),
        FourierBasis(prior.grid.shape, prior.boundary or "free"),
    )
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


def cells(name: str, prior: Any, values: Values, usual: Values, guide: Guide | None) -> Any:
    """A flat field whose cells are the variable, each scaled by its spread given all the others."""
    base, std = prior.base if isinstance(prior, Bounded) else prior, values["prior_std"]
    if isinstance(base, SparsePrior):
        precision = (base.penalty**2).sum(axis=0)
    else:
        density, precision = _gaussian_density(base, gaussian.is_unknown(std))
    precision, mean = precision / usual["prior_std"] ** 2, np.array(prior.center)
    if guide is not None:
        probes = np.random.default_rng(0).standard_normal((8, guide.whitener.shape[0]))
        precision = precision + (guide.jacobian.adjoint(guide.whitener.adjoint(probes)) ** 2).mean(axis=0)
        mean = guide.x
    spreads, (lower, upper) = np.where(precision > 0, precision, precision.max()) ** -0.5, bounds_of(prior)
    transform = Walled(mean, np.zeros((len(mean), 0)), lower, upper)

    def logp(x: Any, std: Any) -> Any:
        own = structured.sparse_density(base, x, std) if isinstance(base, SparsePrior) else density(x, std)
        return pt.switch(((lower <= x) & (x <= upper)).all(), own - structured.log_mass(prior, std), -np.inf)

    return structured.vector(
        unused(f"{name}_cells"), spreads, std, logp, prior.draw, transform, transform.middle(spreads)
    )
