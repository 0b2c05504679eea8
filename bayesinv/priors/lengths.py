"""A large Gaussian field at any length, from white noise of one size.

A field's own factor changes its shape with the length, so a chain could not carry its white noise from one length to
the next. Here the covariance is interpolated between lengths on a lattice, as `a C_j + (1 - a) C_j+1`. Even nodes
use one half of the white noise and odd nodes the other, so the factor is continuous.
"""

import math
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.fields import Field
from bayesinv.errors import TooLargeError

SPACING = 0.25
"""Of the lattice, in the logarithm of the length."""

ERROR = 0.01
"""A bound on the error of a Matérn correlation: `SPACING² / 8` times its second derivative in that logarithm."""

_KEPT = 10  # nodes whose fields are remembered
_REACH = 16  # nodes on each side of the typical length at which the size of the white noise is found


class LengthLattice:
    """The fields of a proper Gaussian prior at the lattice's lengths."""

    def __init__(self, gaussian: Any) -> None:
        self.gaussian = gaussian
        self.typical = gaussian.default_hyperprior("prior_length", 1.0).median
        self._fields: dict[int, Field] = {}
        self._grams: tuple[Array | None, dict[int, Array]] = (None, {})
        widths = {self._build(node).width for node in range(-_REACH, _REACH + 1, 4)}
        self.half = max(widths) if len(widths) == 1 else math.ceil(1.4 * max(widths))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_fields": {}}  # they may hold sparse factors, which cannot be copied

    def _build(self, node: int) -> Field:
        return self.gaussian.field(self.typical * math.exp(SPACING * node))  # type: ignore[no-any-return]

    def field(self, node: int) -> Field:
        field = self._fields.pop(node, None) or self._build(node)
        if field.width > self.half:
            raise TooLargeError("The prior's field is too large at a length that was tried. State the length.")
        self._fields[node] = field
        if len(self._fields) > _KEPT:
            del self._fields[next(iter(self._fields))]
        return field

    def gram(self, node: int, functionals: Array) -> Array:
        """It is remembered for the last `functionals`."""
        if self._grams[0] is not functionals:
            self._grams = (functionals, {})
        if node not in self._grams[1]:
            self._grams[1][node] = self.field(node).gram(functionals)
        return self._grams[1][node]


class InterpolatedField(Field):
    """The field at one length."""

    def __init__(self, lattice: LengthLattice, length: float) -> None:
        node, fraction = divmod(math.log(length / lattice.typical) / SPACING, 1.0)
        self.lattice = lattice
        self.weights = {int(node): 1 - fraction, int(node) + 1: fraction}
        self.null = np.zeros((lattice.gaussian.grid.size, 0))
        self.width = 2 * lattice.half

    def _parts(self) -> list[tuple[float, Field, slice]]:
        parts = []
        for node, weight in self.weights.items():
            field, first = self.lattice.field(node), node % 2 * self.lattice.half
            parts.append((weight, field, slice(first, first + field.width)))
        return parts

    def from_white(self, white: Array) -> Array:
        return np.asarray(sum(weight**0.5 * field.from_white(white[..., own]) for weight, field, own in self._parts()))

    def loads(self, functionals: Array) -> Array:
        found = np.zeros((*functionals.shape[:-1], self.width))
        for weight, field, own in self._parts():
            found[..., own] = weight**0.5 * field.loads(functionals)
        return found

    def times(self, vectors: Array) -> Array:
        return np.asarray(sum(weight * field.times(vectors) for weight, field, _ in self._parts()))

    @property
    def variance(self) -> Array:
        return np.asarray(sum(weight * field.variance for weight, field, _ in self._parts()))

    def gram(self, matrix: Any) -> Array:
        return np.asarray(sum(weight * self.lattice.gram(node, matrix) for node, weight in self.weights.items()))
