"""The arguments `std=`, `precision=`, `cov=` and `profile=`, which Gaussian noise and priors share."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import sparse

from bayesinv._core.adapters.distributions import is_distribution
from bayesinv._core.arrays import EPS, Array, as_array, as_matrix, as_positive
from bayesinv._core.scales import Hyperprior, Scale, as_scale, describe
from bayesinv._core.units import split
from bayesinv.errors import InputError

_REMEDY = "Correct it; to leave a reading out, mask it in the data (numpy.ma)."


@dataclass(frozen=True, eq=False)
class Spread:
    """A covariance up to a scale: `values` holds standard deviations, or a covariance or precision matrix.

    As `read` returns it, `values` is still the user's array. `resolve` decides, once the size is known, whether that
    is a matrix or one value for each component, and checks it. `precision` is the rounding of the user's number type.
    """

    form: Literal["std", "cov", "precision"]
    values: Any
    name: str
    precision: float = EPS

    def is_matrix(self, size: int) -> bool:
        return self.form != "std" and (sparse.issparse(self.values) or self.values.shape == (size, size))

    def resolve(self, size: int) -> "Spread":
        """Standard deviations in their given shape, or a symmetric `size × size` matrix."""
        if self.is_matrix(size):
            matrix = as_matrix(self.values, self.name)
            if matrix.shape != (size, size):
                raise InputError(f"{self.name} has shape {matrix.shape}, and must have shape {(size, size)}.")
            diagonal = np.abs(matrix.diagonal())
            unit = sparse.diags_array(np.where(diagonal > 0, diagonal, 1) ** -0.5)
            if abs(unit @ (matrix - matrix.T) @ unit).max() > np.sqrt(self.precision):
                raise InputError(f"{self.name} is not symmetric. If M is a square root of it, pass M @ M.T.")
            return replace(self, values=(matrix + matrix.T) / 2)
        values = as_positive(self.values, self.name, remedy=_REMEDY if "noise" in self.name else "Correct it.")
        power = 1 if self.form == "std" or self.name.endswith("profile") else 0.5 if self.form == "cov" else -0.5
        return Spread("std", values**power, self.name)


def read(owner: str, std: Any, precision: Any, cov: Any = None, profile: Any = None) -> tuple[Scale, Spread | None]:
    """Split the arguments into a scale and the spread that it multiplies. No spread means the identity."""
    given = {k: v for k, v in {"std": std, "precision": precision, "cov": cov}.items() if v is not None}
    if len(given) > 1:
        raise InputError(
            f"The {owner} was given both {' and '.join(given)}, which say the same thing. Give one. "
            "For a shape that is known up to a factor, pass it as profile=."
        )
    key, value = next(iter(given.items()), ("std", None))
    value, profile = split(value)[0], split(profile)[0]
    name = f"The {owner}'s {key}"
    if value is None or is_distribution(value) or isinstance(value, Hyperprior) or _is_number(value):
        if key == "cov":
            value = float(as_positive(value, name)) ** 0.5
        scale = as_scale(value, name, on_precision=key == "precision")
        return scale, None if profile is None else _keep("cov", profile, f"The {owner}'s profile")
    if profile is not None:
        raise InputError(f"With profile=, the {owner}'s {key} is one factor: a number or a distribution, not an array.")
    return 1.0, _keep(key, value, name)


def summary(scale: Scale, spread: Spread | None) -> str:
    """The arguments as they appear in a repr."""
    if spread is None:
        return f"std={describe(scale)}"
    key, size = spread.name.split()[-1], "×".join(map(str, spread.values.shape))
    return f"std={describe(scale)}, profile=<{size}>" if key == "profile" else f"{key}=<{size}>"


def _is_number(value: Any) -> bool:
    return not isinstance(value, list | tuple) and np.ndim(value) == 0


def _keep(form: Any, value: Any, name: str) -> Spread:
    """A private copy. Bad entries are left for `resolve`, since they do no harm at readings that are masked."""
    dtype = getattr(value, "dtype", None)
    precision = float(np.finfo(np.float32).eps) if dtype == np.float32 else EPS
    if sparse.issparse(value):
        if form == "std":
            raise InputError(
                f"{name} is a sparse matrix. Pass one value for each component, or use cov= or precision=."
            )
        return Spread(form, as_matrix(value, name), name, precision)
    try:
        values: Array = np.asarray(np.ma.filled(np.ma.asarray(value).astype(float, casting="same_kind"), np.nan))
    except (TypeError, ValueError):
        values = as_array(value, name)
    return Spread(form, values, name, precision)
