"""Operators made of others: some of an operator's outputs, and several operators stacked."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from bayesinv._core.arrays import Array, frozen
from bayesinv._core.readings import Readings
from bayesinv.domains.base import Domain
from bayesinv.errors import InputError
from bayesinv.operators.base import Matrix, NonlinearOperator, Operator


def measured(operator: Operator, readings: Readings) -> Operator:
    """The real operator that gives the readings alone."""
    if operator.dtype.kind == "c" and not readings.is_complex:
        raise InputError(
            "The operator is complex and the data are real, so the imaginary readings are missing. Pass complex "
            "data (data + 0j if they were measured as zero), or the real part of the operator."
        )
    if readings.is_plain:
        return operator
    if not isinstance(operator, Matrix):
        return Measured(operator, readings)
    if not sparse.issparse(operator.matrix):
        return Matrix(frozen(np.ascontiguousarray(readings.take(operator.matrix.T).T)), operator.grid)
    kept = operator.matrix if readings.rows is None else operator.matrix[readings.rows]
    return Matrix(sparse.vstack([kept.real, kept.imag], format="csr") if readings.is_complex else kept, operator.grid)


class Measured(Operator):
    """The `readings` among the outputs of a matrix-free `operator`."""

    operator: Operator
    readings: Readings

    def __init__(self, operator: Operator, readings: Readings) -> None:
        self._set(operator=operator, readings=readings, shape=(readings.size, operator.shape[1]), grid=operator.grid)

    def apply(self, x: Array) -> Array:
        return self.readings.take(self.operator.apply(x))

    def adjoint(self, y: Array) -> Array:
        outputs = self.readings.put(y)
        return self.operator.adjoint(outputs if self.operator.dtype.kind == "c" else outputs.real).real


class Stacked(Operator):
    """Real operators on one unknown, their outputs end to end."""

    parts: tuple[Operator, ...]

    def __init__(self, parts: Sequence[Operator], grid: Domain | None = None) -> None:
        self._set(parts=tuple(parts), shape=(sum(part.shape[0] for part in parts), parts[0].shape[1]), grid=grid)

    def apply(self, x: Array) -> Array:
        return np.concatenate([part.apply(x) for part in self.parts], axis=-1)

    def adjoint(self, y: Array) -> Array:
        pieces = np.split(y, np.cumsum([part.shape[0] for part in self.parts[:-1]], dtype=int), axis=-1)
        return np.asarray(sum(part.adjoint(piece) for part, piece in zip(self.parts, pieces, strict=True)))

    def to_dense(self) -> Array:
        self._require_dense()
        return np.vstack([part.to_dense() for part in self.parts])


class StackedNonlinear(NonlinearOperator):
    """Forward models on one unknown, not all linear. Each part is a model and the readings taken of its output."""

    parts: tuple[tuple[Operator | NonlinearOperator, Readings], ...]

    def __init__(self, parts: Sequence[tuple[Operator | NonlinearOperator, Readings]], grid: Domain) -> None:
        self._set(parts=tuple(parts), grid=grid, output_shape=(sum(readings.size for _, readings in parts),))
        self._set(has_gradient=all(isinstance(model, Operator) or model.has_gradient for model, _ in parts))

    def __repr__(self) -> str:
        return f"Stacked({', '.join(repr(model) for model, _ in self.parts)})"

    def apply(self, x: Array) -> Array:
        return np.concatenate([readings.take(model.apply(x)) for model, readings in self.parts])

    def linearize(self, x: Array) -> Operator:
        return Stacked(
            [
                measured(model if isinstance(model, Operator) else model.linearize(x), readings)
                for model, readings in self.parts
            ]
        )
