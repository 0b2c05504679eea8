"""What the size of the data says of a problem's scales: default hyperpriors, and where a search or a chain starts."""

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np

from bayesinv._core.arrays import Array, rms, row_rms
from bayesinv._core.scales import Hyperprior, squarable
from bayesinv.errors import InputError, warn
from bayesinv.operators.base import attempt

if TYPE_CHECKING:
    from bayesinv.problem import Problem


def hyperpriors(problem: "Problem", names: Collection[str]) -> dict[str, Hyperprior]:
    """The default hyperpriors of some scales of the noise and the prior."""
    if not names:
        return {}
    noise, prior, data = problem.noise, problem.prior, problem.data
    needs_size = any(name not in noise.scales and not name.startswith("prior_length") for name in names)
    reference = prior.reference_point
    central = np.zeros_like(data) if reference is None else attempt(problem.predict, reference)
    if central is None or not np.isfinite(central).all():
        if needs_size:
            raise InputError(
                "The forward model fails at the prior's centre, so it gives no scale for the unknown "
                "prior_std. Give the prior a mean at which the model works, or state its std."
            )
        central = np.zeros_like(data)
    residual = data - central
    squarable(rms(residual), "The size of the data")
    size = _size_of_x(problem, residual) if needs_size else np.nan
    return {
        name: noise.default_hyperprior(name, data, residual)
        if name in noise.scales
        else prior.default_hyperprior(name, size)
        for name in names
    }


def start(problem: "Problem", name: str) -> float:
    """A value of an unknown that neither its hyperprior nor the size of the data rules out.

    That is mostly the median. But the median of a vague hyperprior can be anywhere: 1e149 for the std whose precision
    is Gamma(0.001, rate 0.001). Then it is the peak of that density within a factor of about e of the default's median,
    as far as the density allows.
    """
    given = problem.unknowns[name]
    if {**problem.noise.scales, **problem.prior.scales}.get(name) is None:  # a default, or an operator's parameter
        return given.center
    try:
        usual = hyperpriors(problem, [name])[name]
    except InputError:  # the data have no size
        return given.center
    if usual.quantile(0.01) <= given.median <= usual.quantile(0.99):
        return given.median
    levels = np.linspace(0.01, 0.99, 99)
    with np.errstate(all="ignore"):
        logs = np.log(np.concatenate([[given.median], given.quantile(levels), usual.quantile(levels)]))
        logs = logs[np.isfinite(logs)]
        return float(np.exp(logs[np.argmax(given.log_logpdf(logs) - (logs - np.log(usual.median)) ** 2 / 2)]))


def is_vast(problem: "Problem", prior_std: float) -> bool:
    """Whether an inferred `prior_std` is so far above its default hyperprior that `x` must be fitting the noise."""
    is_default = problem.prior.scales.get("prior_std", 1.0) is None
    return is_default and bool(prior_std > problem.unknowns["prior_std"].quantile(1 - 1e-5))


def warn_if_vast(problem: "Problem", prior_std: float) -> None:
    if is_vast(problem, prior_std):
        usual = problem.unknowns["prior_std"]
        warn(
            f"prior_std comes out at {prior_std:.3g}, where the size of the data suggests about {usual.median:.3g}. "
            "This happens when x is made to fit noise: the error bars are too small, or the model misses something. "
            "Leave the noise level out to have it inferred, and run check. If x really is that large, state the "
            "prior's std."
        )


def gain(problem: "Problem", misfit: Array) -> Array:
    """For each whitened misfit, the size of the data made by an `x` of unit size along its steepest descent."""
    operator, weights, cells = problem.operator(), problem.weighting(), problem.grid.weights.reshape(-1)
    size, profile = row_rms(misfit), problem.prior.relative_std  # which may give each unknown units of its own
    direction = profile * operator.adjoint(weights.adjoint(misfit / np.where(size, size, 1))) / cells
    size = row_rms(direction * np.sqrt(cells / cells.mean()))
    return row_rms(weights.apply(operator.apply(profile * direction / np.where(size, size, 1))))[..., 0]


def signal_level(problem: "Problem", misfit_rms: Array | float) -> Array:
    """For each whitened misfit, the size of the data that `x` must make. That is no less than a known noise level."""
    return np.asarray(np.maximum(misfit_rms, problem.known.get("noise_std", 0.0)))


def _size_of_x(problem: "Problem", residual: Array) -> float:
    """How large `x - center` must be to make data of this size, along the direction of steepest descent."""
    weights = problem.weighting()
    misfit = weights.apply(residual)
    level = float(signal_level(problem, rms(misfit))) or rms(weights.apply(problem.data))
    for probe in (misfit, np.ones(len(misfit)), np.random.default_rng(0).standard_normal(len(misfit))):
        if level and (found := float(gain(problem, probe))):
            squarable(found, "The gain of the operator")
            return squarable(level / found, "The size of x")
    raise InputError(
        "The data are all zero, or the operator is, so they give no scale for the unknown prior_std. "
        "Check both. If they are right, state the std of the noise, or use a prior whose std you can state."
    )
