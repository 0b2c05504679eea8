"""Forward models in a PyTensor graph."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented

from bayesinv._core.adapters.ops import Call
from bayesinv._core.arrays import Array
from bayesinv._core.readings import Readings
from bayesinv._core.scales import Hyperprior, Values
from bayesinv.errors import InputError
from bayesinv.operators.base import Matrix, NonlinearOperator, Operator, attempt
from bayesinv.operators.combine import measured
from bayesinv.operators.convert import as_operator
from bayesinv.operators.parametric import Parametric
from bayesinv.operators.symbolic import Symbolic
from bayesinv.problem import Problem

_STEP = 1e-5  # of central differences in a free coordinate: about the cube root of the rounding error


def linear(operator: Operator, x: Any) -> Any:
    """A real operator applied along the last axis."""
    if isinstance(operator, Matrix) and isinstance(operator.matrix, np.ndarray):
        return times(operator.matrix, x)
    return linear_pair(
        operator.apply,
        operator.adjoint,
        pt.specify_shape(x, (*x.type.shape[:-1], operator.shape[1])),
        operator.shape[0],
    )


def linear_pair(forward: Callable[[Array], Array], adjoint: Callable[[Array], Array], x: Any, size: int) -> Any:
    """A linear function with `size` outputs, applied along the last axis."""

    def gradient(cotangent: Any, x: Any) -> list[Any]:
        return [linear_pair(adjoint, forward, cotangent, x.type.shape[-1])]

    return Call(forward, (*x.type.shape[:-1], size), gradient, getattr(forward, "__qualname__", "Linear"))(x)


def times(matrix: Array, x: Any) -> Any:
    """A dense matrix applied along the last axis. A vector stands for a diagonal matrix."""
    if matrix.ndim == 1:
        return x * np.array(matrix)
    matrix = pt.constant(np.array(matrix, dtype=float, order="C"))
    return pt.dot(matrix, x) if x.ndim == 1 else pt.dot(x, matrix.T)


def nonlinear(model: NonlinearOperator, readings: Readings, x: Any) -> Any:
    """The readings for one flat `x`. They are NaN where the model fails."""
    if isinstance(model, Symbolic) and not model.has_loop:  # a loop is compiled once, and then called
        outputs = model.graph(x)
        outputs = outputs if readings.rows is None else outputs[readings.rows]
        return pt.concatenate([outputs, pt.zeros_like(outputs)]) if readings.is_complex else outputs

    def forward(x: Array) -> Array:
        return readings.take(model.apply(x))

    def backward(cotangent: Array, x: Array) -> Array:
        return measured(model.linearize(x), readings).adjoint(cotangent)

    return _guarded(forward, readings.size, backward, [model.grid.size], repr(model))(x)


def parametric(problem: Problem, x: Any, values: Values) -> Any:
    """The readings for one flat `x`, with differences for the gradient in the operator's parameters."""
    unknowns = operator_unknowns(problem)
    if not unknowns:
        return linear(problem.operator(), x)
    last: dict[bytes, Operator] = {}

    def operator(numbers: Array) -> Operator:
        if (found := last.get(numbers.tobytes())) is None:
            found = problem.operator(dict(zip(unknowns, numbers, strict=True)))
            last.clear()
            last[numbers.tobytes()] = found
        return found

    def forward(numbers: Array, x: Array) -> Array:
        return operator(numbers).apply(x)

    def backward(cotangent: Array, numbers: Array, x: Array) -> Array:
        slopes = parameter_slopes(problem, x, dict(zip(unknowns, numbers, strict=True)))
        return np.concatenate([slopes @ cotangent, operator(numbers).adjoint(cotangent)])

    call = _guarded(forward, len(problem.data), backward, [len(unknowns), problem.grid.size], "Parametric")
    return call(pt.stack([values[name] for name in unknowns]), x)


def opaque_density(
    part: Any, density: Callable[..., Any], gradient: Callable[..., Array], vectors: list[Any], values: Values
) -> Any:
    """The graph of a prior's or noise model's `density(*vectors, values)`, as one Op that is NaN where it fails.

    `gradient` is in the last vector. That in each unknown hyperparameter is from differences of its logarithm.
    """
    names = [name for name, scale in part.scales.items() if not isinstance(scale, float)]
    known = {name: scale for name, scale in part.scales.items() if name not in names}
    count = len(vectors)

    def given(arrays: tuple[Array, ...]) -> list[Any]:
        # Each gets a copy, as some functions write into their argument.
        numbers = dict(zip(names, map(float, arrays[count:]), strict=True))
        return [*map(np.array, arrays[:count]), known | numbers]

    def forward(*arrays: Array) -> float:
        found = attempt(density, *given(arrays))
        return np.nan if found is None else float(found)

    def backward(*arrays: Array) -> Array:
        found = attempt(gradient, *given(arrays))
        slopes = []
        for i in range(count, len(arrays)):
            low, high = (forward(*arrays[:i], arrays[i] * (1 + step), *arrays[i + 1 :]) for step in (-_STEP, _STEP))
            slopes.append((high - low) / (2 * _STEP * arrays[i]))
        return np.append(slopes, np.full(len(arrays[count - 1]), np.nan) if found is None else found)

    def cotangents(cotangent: Any, *inputs: Any) -> list[Any]:
        slopes = cotangent * Call(backward, (None,), name=f"Gradient of {part!r}")(*inputs)
        fixed = [grad_not_implemented(call, i, own) for i, own in enumerate(inputs[: count - 1])]
        last = pt.specify_shape(slopes[len(names) :], inputs[count - 1].type.shape)
        return [*fixed, last, *(slopes[i] for i in range(len(names)))]

    call = Call(forward, (), cotangents, repr(part))
    return call(*vectors, *(values[name] for name in names))


def operator_unknowns(problem: Problem) -> Mapping[str, Hyperprior]:
    """The hyperpriors of the operator's parameters."""
    scales = problem.forward.scales if isinstance(problem.forward, Parametric) else {}
    return {name: scale for name, scale in scales.items() if isinstance(scale, Hyperprior)}


def parameter_slopes(problem: Problem, x: Array, values: Values) -> Array:
    """The derivative of the readings in each unknown parameter of the operator, as rows."""
    rows = []
    for name, hyperprior in operator_unknowns(problem).items():
        ends = hyperprior.from_free(hyperprior.to_free(values[name]) + np.array([-_STEP, _STEP]))
        low, high = (problem.operator({**values, name: end}).apply(x) for end in ends)
        rows.append((high - low) / (ends[1] - ends[0]))
    return np.reshape(rows, (-1, len(problem.data)))


def _guarded(
    forward: Callable[..., Array], size: int, backward: Callable[..., Array], sizes: list[int], name: str
) -> Call:
    """An Op from vectors of `sizes` to one of `size`. `backward` gives all their cotangents, end to end."""

    def or_nan(function: Callable[..., Array], size: int) -> Callable[..., Array]:
        def guarded(*arrays: Array) -> Array:
            found = attempt(function, *arrays) if all(np.isfinite(array).all() for array in arrays) else None
            return found if found is not None and found.shape == (size,) else np.full(size, np.nan)

        return guarded

    adjoint = Call(or_nan(backward, sum(sizes)), (sum(sizes),), name=f"Gradient of {name}")

    def gradient(*inputs: Any) -> list[Any]:
        cotangents = adjoint(*inputs)
        return [cotangents[end - size : end] for size, end in zip(sizes, np.cumsum(sizes).tolist(), strict=True)]

    return Call(or_nan(forward, size), (size,), gradient, name)


def predict(problem: Problem, x: Any, values: Values) -> Any:
    """The noise-free readings for one flat `x`, without the extra terms."""
    if isinstance(problem.forward, NonlinearOperator):
        return nonlinear(problem.forward, problem.readings, x)
    return parametric(problem, x, values)


def apply_any(operator: Any, x: Any) -> Any:
    """`bridge.apply`."""
    if isinstance(operator, Parametric):
        raise InputError(
            "apply cannot take a Parametric operator, whose parameters belong to a problem. Use to_pymc(problem) and "
            "add to that model, or write the kernel in PyTensor."
        )
    x = pt.as_tensor_variable(x)
    if x.dtype.startswith("complex"):
        raise InputError("x is complex, and must be real. Apply the operator to its two parts in turn.")
    if isinstance(operator, NonlinearOperator):
        flat, is_shaped = _flatten(x, operator.grid.shape)
        if flat.ndim > 1:
            raise InputError(f"A nonlinear model takes one x, and this has shape {x.type.shape}. Apply it to each.")
        example = _example_output(operator)
        readings = Readings(example.shape, is_complex=np.iscomplexobj(example))
        outputs = nonlinear(operator, readings, flat)
    else:
        operator = as_operator(operator, "operator")
        flat, is_shaped = _flatten(x, operator.input_shape)
        readings = Readings(operator.output_shape, is_complex=operator.dtype.kind == "c")
        outputs = linear(measured(operator, readings), flat)
    if is_shaped and not readings.is_complex and len(readings.shape) > 1:
        return outputs.reshape((*tuple(flat.shape)[:-1], *readings.shape))
    return outputs


def _flatten(x: Any, shape: tuple[int, ...]) -> tuple[Any, bool]:
    """`x` with the cells along its last axis, and whether it was shaped like the grid."""
    size = int(np.prod(shape))
    for tail in (shape, (size,)):
        own = x.type.shape[-len(tail) :]
        if len(own) == len(tail) and all(a in (None, b) for a, b in zip(own, tail, strict=True)):
            x = pt.specify_shape(x, (*x.type.shape[: -len(tail)], *tail))
            return x.reshape((*tuple(x.shape)[: -len(tail)], size)) if len(tail) > 1 else x, tail == shape
    raise InputError(
        f"x has shape {x.type.shape}, but the operator takes {shape}. Put the cells last, and any other axes first."
    )


def _example_output(model: NonlinearOperator) -> Array:
    """An output, for its shape and type, which a graph must know beforehand."""
    size = model.grid.size
    for x in (np.ones(size), np.zeros(size), *np.random.default_rng(0).random((4, size))):
        if (outputs := attempt(model, x)) is not None and np.isfinite(outputs).any():
            return np.atleast_1d(outputs)
    raise InputError(
        "The forward model fails at ones, at zeros and between them, so the shape of its output is not known. "
        "Let it take x in units near one, or use to_pymc(problem)."
    )
