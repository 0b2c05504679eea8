"""PyMC variables whose transforms hold what is known of their posterior."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.logprob.transforms import Transform

from bayesinv._core.adapters.distributions import as_pymc
from bayesinv._core.scales import LOG_2PI, Hyperprior


class Affine(Transform):  # type: ignore[misc]
    """`value = shift + scale · z`. Left out, the two are the variable's parameters."""

    name = "standard"

    def __init__(self, *fixed: Any) -> None:
        self.fixed = fixed

    def _frame(self, inputs: Any) -> Any:
        return self.fixed or inputs[1:3]

    def forward(self, value: Any, *inputs: Any) -> Any:
        shift, scale = self._frame(inputs)
        return (value - shift) / scale

    def backward(self, value: Any, *inputs: Any) -> Any:
        shift, scale = self._frame(inputs)
        return shift + scale * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(self._frame(inputs)[1]) + pt.zeros_like(value)


class Sequential(Transform):  # type: ignore[misc]
    """Standardizes each white `w_i` given those before it and the one reading `b_i = Σ_{j≤i} H_ij w_j + N(0, 1)`.

    With `d` the diagonal of the lower triangular `H`, that is `(I + diag(d) H) w = √(1 + d²) z + d b`. The variable's
    parameters are `b` and `H`.
    """

    name = "standard"

    def _system(self, inputs: Any) -> tuple[Any, Any, Any]:
        readings, image = inputs[1:3]
        size = image.type.shape[0]
        d = (image * np.eye(size)).sum(axis=1)
        return np.eye(size) + d[:, None] * image, pt.sqrt(1 + d**2), d * readings

    def forward(self, value: Any, *inputs: Any) -> Any:
        matrix, scale, shift = self._system(inputs)
        return (pt.dot(matrix, value) - shift) / scale

    def backward(self, value: Any, *inputs: Any) -> Any:
        matrix, scale, shift = self._system(inputs)
        return pt.linalg.solve_triangular(matrix, scale * value + shift, lower=True, check_finite=False)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return -pt.log(self._system(inputs)[1])


def is_unknown(value: Any) -> bool:
    """Whether one of a model's values is a variable."""
    return isinstance(value, pt.TensorVariable)


def white(name: str, first: Any, second: Any, transform: Transform) -> Any:
    """Standard normal numbers. Their two parameters only reach the transform, which may use nothing else."""
    first, second = pt.as_tensor_variable(first), pt.as_tensor_variable(second)
    shape = first.type.shape
    return pm.CustomDist(
        name,
        first,
        second,
        dist=lambda first, second, size: pm.Normal.dist(shape=shape),
        logp=lambda value, first, second: -0.5 * (value**2 + LOG_2PI),
        support_point=lambda rv, size, *parameters: transform.backward(pt.zeros(shape), size, *parameters),
        signature=f"(n),({'n,n' if second.ndim == 2 else 'n'})->(n)",
        default_transform=transform,
        class_name="White",
    )


def flat(name: str, shift: Any, scale: Any) -> Any:
    """A number or a vector with a flat prior, and a posterior about `shift ± scale`."""
    shift, scale = pt.as_tensor_variable(shift), pt.as_tensor_variable(scale)
    return pm.CustomDist(
        name,
        shift,
        scale,
        dist=lambda shift, scale, size: pm.Flat.dist(shape=shift.type.shape),
        logp=lambda value, shift, scale: pt.zeros_like(value),
        support_point=lambda rv, size, shift, scale: shift,
        signature="(n),(n)->(n)" if shift.ndim else "(),()->()",
        default_transform=Affine(),
        class_name="Flat",
    )


def unknown(name: str, hyperprior: Hyperprior) -> Any:
    """One number of the model. A hyperprior on a precision is that of a variable of its own, from which it follows."""
    model = pm.modelcontext(None)
    source: Any = getattr(hyperprior.distribution, "source", None)
    if not any(source is variable for variable in model.free_RVs):
        own = unused(name.replace("_std", "_precision")) if hyperprior.on_precision else name
        transform = _transform(Hyperprior(hyperprior.distribution, positive=hyperprior.positive))
        source = model.register_rv(as_pymc(hyperprior.distribution), own, default_transform=transform)
    return pm.Deterministic(name, source**-0.5) if hyperprior.on_precision else source


def _transform(hyperprior: Hyperprior) -> Transform:
    lo, hi = hyperprior.support
    if (lo, hi) == (0, np.inf):
        return transforms.log
    if np.isinf([lo, hi]).all():
        shift, end = hyperprior.from_free([0.0, 1.0])
        return Affine(shift, end - shift)
    return transforms.Interval(*(np.float64(end) if np.isfinite(end) else None for end in (lo, hi)))


def unused(name: str, *taken: str) -> str:
    """`name`, lengthened until the model has no variable or dimension by it. PyMC reserves some punctuation."""
    model = pm.modelcontext(None)
    name = name.replace("/", "∕").replace("::", "∷")
    while name in taken or model.name_for(name) in model.named_vars or name in model.coords:
        name += "'"  # two underscores at the end would mark a transformed variable
    return name
