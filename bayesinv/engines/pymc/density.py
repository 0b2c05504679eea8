"""A model's log density as a function of one vector, in which the posterior is near a standard normal."""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph

from bayesinv._core.adapters.graphs import Function, compiling
from bayesinv._core.arrays import Array
from bayesinv.engines.pymc.model import Translation
from bayesinv.errors import InputError

_WIDEST = 2.0  # the most that the free coordinate of a number is taken to spread, where its density is flat


class Density:
    """The vector `z` holds the model's single numbers, whitened by their Laplace approximation, and then its arrays,
    which the model's own transforms have standardized. `names` are those of the numbers that `draw` reports.
    """

    def __init__(self, translation: Translation) -> None:
        model = translation.model
        variables = sorted(model.free_RVs, key=lambda variable: variable.ndim)
        if not variables:
            raise InputError("The prior leaves nothing unknown: it fixes x. Give it a variance above zero.")
        inputs = [model.rvs_to_values[variable] for variable in variables]
        with compiling():
            logp = rewrite_graph(model.logp(), include=(), custom_rewrite=in2out(local_check_parameter_to_ninf_switch))
            logp = rewrite_pregrad(logp)
            self._density = Function(inputs, [logp, *pytensor.grad(logp, inputs, disconnected_inputs="ignore")])
            self._draw = Function(inputs, model.replace_rvs_by_values([translation.x, *translation.values.values()]))
            starts = [_start(translation, variable) for variable in variables]
        self.names = list(translation.values)
        self._numbers = sum(variable.ndim == 0 for variable in variables)
        ends = np.cumsum([start.size for start in starts]).tolist()
        self._arrays = [slice(end - start.size, end) for start, end in zip(starts, ends, strict=True) if start.ndim]
        self._center, self._root = np.hstack(starts), np.eye(self._numbers)
        self.size = len(self._center)
        if self._numbers:
            self._root = self._laplace_root()

    def _inputs(self, z: Array) -> list[Array]:
        point, count = self._center + z, self._numbers
        point[:count] = self._center[:count] + self._root @ z[:count]
        return [point[i, ...] for i in range(count)] + [point[part] for part in self._arrays]

    def __call__(self, z: Array, *, compiled: bool = False) -> tuple[float, Array]:
        """The log density and its gradient. Where either is not finite, the density is minus infinity."""
        logp, *parts = self._density(*self._inputs(z), compiled=compiled)
        gradient = np.concatenate([parts[: self._numbers], *parts[self._numbers :]])
        if not (np.isfinite(logp) and np.isfinite(gradient).all()):
            return -np.inf, np.zeros(self.size)
        gradient[: self._numbers] = gradient[: self._numbers] @ self._root
        return float(logp), gradient

    def draw(self, z: Array) -> tuple[Array, list[Array]]:
        """The flat `x`, and the value of each of `names`."""
        x, *values = self._draw(*self._inputs(z))
        return x, values

    def _laplace_root(self) -> Array:
        """A root of the numbers' covariance, from differences of the gradient. The arrays are held at their centres,
        which follow the numbers, so this is near the curvature of the numbers' marginal.
        """
        curvature = np.array([self._bend(i) for i in range(self._numbers)])
        unit = np.maximum(np.abs(curvature.diagonal()), _WIDEST**-2) ** -0.5
        bends, vectors = np.linalg.eigh((curvature + curvature.T) / 2 * np.outer(unit, unit))
        widths = np.maximum(np.abs(bends), 1e-12) ** -0.5
        directions = unit[:, None] * vectors
        # A nearly flat direction is as long as the density allows, and not as its curvature at one point suggests.
        height = self(np.zeros(self.size))[0]
        for i, direction in enumerate(np.pad(directions.T, [(0, 0), (0, self.size - self._numbers)])):
            while widths[i] > 0.1 and max(self(sign * widths[i] * direction)[0] for sign in (1, -1)) < height - 2:
                widths[i] /= 2
        return np.asarray(directions * widths)

    def _bend(self, index: int) -> Array:
        """One row of the curvature, with a step that is short beside that number's own spread."""
        step = 1e-4
        for _ in range(12):
            ends = [self(sign * step * np.eye(1, self.size, index)[0]) for sign in (-1, 1)]
            row = (ends[0][1] - ends[1][1])[: self._numbers] / (2 * step)
            if min(ends[0][0], ends[1][0]) > -np.inf and step**2 * abs(row[index]) < 1:
                return np.asarray(row)
            step /= 10
        return np.eye(1, self._numbers, index).ravel()

    def start(self, rng: np.random.Generator) -> Array:
        """A draw of the approximation, moved towards its centre until the density there is of the size expected."""
        height = self(np.zeros(self.size))[0]
        for shrink in 0.7 ** np.arange(100):
            z = shrink * rng.standard_normal(self.size)
            logp, gradient = self(z)
            if logp > height - 20 - 2 * self.size and gradient.all():
                return np.asarray(z)
        raise InputError(
            "NUTS has nowhere to begin: the density or its gradient is not finite about the mode. Check that the "
            'forward model is smooth there, pass start=, or use method="mh".'
        )


def _start(translation: Translation, variable: Any) -> Array:
    """Where a free variable begins, in the coordinate that it is sampled in."""
    if variable not in translation.starts:
        return np.zeros(variable.type.shape)
    value, transform = np.asarray(translation.starts[variable]), translation.model.rvs_to_transforms[variable]
    if transform is None:
        return value
    given = {other: pt.constant(np.asarray(own, dtype=float)) for other, own in translation.starts.items()}
    free = graph_replace(transform.forward(given.pop(variable), *variable.owner.inputs), given, strict=False)
    return np.asarray(Function([], [free])()[0])
