"""How a user's data (shaped, masked or complex) become the flat, real readings that every solver sees."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array, as_array, frozen
from bayesinv.errors import InputError


@dataclass(frozen=True, eq=False)
class Readings:
    """Of the operator's outputs, the `rows` that were measured (None for all). Complex ones count twice:
    all real parts come first, and then all imaginary parts.
    """

    shape: tuple[int, ...]
    rows: Array | None = None
    is_complex: bool = False

    @property
    def outputs(self) -> int:
        return math.prod(self.shape)

    @property
    def size(self) -> int:
        return (self.outputs if self.rows is None else len(self.rows)) * (2 if self.is_complex else 1)

    @property
    def is_plain(self) -> bool:
        """Whether the readings are the operator's outputs, one for one."""
        return self.rows is None and not self.is_complex

    @property
    def source(self) -> Array:
        """For each reading, the output that it comes from."""
        return np.tile(np.arange(self.outputs) if self.rows is None else self.rows, 2 if self.is_complex else 1)

    def take(self, outputs: Array) -> Array:
        """From outputs, along the last axis, to readings."""
        kept = outputs if self.rows is None else outputs[..., self.rows]
        return np.concatenate([kept.real, kept.imag], axis=-1) if self.is_complex else kept

    def put(self, readings: Array, fill: float = 0.0) -> Array:
        """From readings back to outputs; with `fill` zero, the adjoint of `take`."""
        if self.is_complex:
            real, imaginary = np.split(readings, 2, axis=-1)
            readings = real + 1j * imaginary
        if self.rows is None:
            return readings
        outputs = np.full((*readings.shape[:-1], self.outputs), fill, dtype=readings.dtype)
        outputs[..., self.rows] = readings
        return outputs

    def fits(self, shape: tuple[int, ...]) -> bool:
        """Whether an array of this shape holds one value for each output."""
        return shape in {self.shape, (self.outputs,), (self.outputs, 1)} or (shape == () and self.outputs == 1)

    def align(self, values: Array, name: str) -> Array:
        """A number, or one real value for each output or each reading, as one value for each reading."""
        if values.ndim == 0:
            return np.broadcast_to(values, (self.size,))
        if self.fits(values.shape) or values.shape == (1, self.outputs):
            return values.reshape(-1)[self.source]
        if values.shape == (self.size,):
            return values
        raise InputError(f"{name} has shape {values.shape}, but the data have {self.shape}. Give one value a reading.")


def read(data: Any, shape: tuple[int, ...] | None) -> tuple[Readings, Array]:
    """Check one data set against the shape of the operator's output, where that is known."""
    mask = np.ma.getmaskarray(data) if np.ma.isMaskedArray(data) else None
    values = as_array(
        data if mask is None else data.filled(0),
        "data",
        allow_complex=True,
        remedy="To leave such readings out, pass numpy.ma.masked_invalid(data).",
    )
    whole = Readings(values.shape or (1,) if shape is None else shape)
    if shape is not None and len(shape) == 1 and values.shape == (1, *shape):
        values = values[0]
    if not whole.fits(values.shape):
        raise InputError(
            f"data has shape {values.shape}, but the operator's output has shape {whole.shape}. "
            "Give one reading for each row of the operator, or transpose it. For many data sets, use batch."
        )
    rows = frozen(np.flatnonzero(~mask)) if mask is not None and mask.any() else None
    readings = Readings(whole.shape, rows, bool(np.iscomplexobj(values)))
    if not readings.size:
        raise InputError("There are no readings: the data are empty, or all of them are masked.")
    return readings, frozen(readings.take(values.reshape(-1)))
