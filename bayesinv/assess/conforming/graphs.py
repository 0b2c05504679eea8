"""The PyMC form of a model against its NumPy form. Importing this loads PyMC."""

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayesinv._core.adapters.graphs import Function, compiling
from bayesinv._core.arrays import Array, rms
from bayesinv.engines.pymc.density import Density
from bayesinv.engines.pymc.model import translate
from bayesinv.engines.pymc.operators import apply_any
from bayesinv.problem import Problem

_STEP = 1e-6


def density_gap(problem: Problem, rng: np.random.Generator) -> float | None:
    """How far the two log posteriors are from differing by a constant; None if the PyMC one has further variables."""
    density, gaps = Density(translate(problem)), []

    def unknowns(z: Array) -> Array:
        x, values = density.draw(z)
        return np.hstack([x, *values])

    for _ in range(4):
        z = density.start(rng)
        jacobian = np.array([unknowns(z + step) - unknowns(z - step) for step in _STEP * np.eye(len(z))]) / (2 * _STEP)
        if jacobian.shape[0] > jacobian.shape[1]:
            return None
        x, numbers = density.draw(z)
        values = problem.known | dict(zip(density.names, map(float, numbers), strict=True))
        log_volume = np.log(np.linalg.svd(jacobian, compute_uv=False)).sum()
        gaps.append(density(z)[0] - problem.log_density(x, values) - log_volume)
    return float(np.ptp(gaps))


def operator_error(problem: Problem, x: Array, rng: np.random.Generator) -> float:
    """The larger relative error, of the PyTensor form's output and of its gradient."""
    weights, variable = rng.standard_normal(len(problem.data)), pt.tensor("x", dtype="float64", shape=x.shape)
    with compiling():
        output = apply_any(problem.stated["forward"], variable)
        found = Function([variable], [output, pytensor.grad(pt.dot(weights, output), variable)])(np.array(x))
    expected = problem.predict(x), problem.operator(x=x).adjoint(weights)
    return max(rms(a - b) / (rms(b) or 1.0) for a, b in zip(found, expected, strict=True))
