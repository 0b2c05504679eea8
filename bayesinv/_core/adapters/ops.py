"""NumPy functions as nodes of a PyTensor graph, with gradients, under every back end that runs on the CPU."""

from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakValueDictionary

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_funcify, numba_njit

from bayesinv._core.arrays import Array

_COMPILED: WeakValueDictionary[int, "Call"] = WeakValueDictionary()


class Call(Op):  # type: ignore[misc]
    """`function(*arrays)`, which returns one real array of the given `shape`, in which None is any length.

    `gradient(cotangent, *inputs)` builds the graph of the cotangent of each input. There are no `__props__`, so two
    of these are equal only if they are one object, and PyTensor never merges different functions of one shape.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        shape: tuple[int | None, ...],
        gradient: Callable[..., Sequence[Any]] | None = None,
        name: str = "Call",
    ) -> None:
        self.function, self.shape, self.gradient, self.name = function, shape, gradient, name

    def make_node(self, *inputs: Any) -> Any:
        tensors = [pt.as_tensor_variable(value).astype("float64") for value in inputs]
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=self.shape)])

    def evaluate(self, *arrays: Array) -> Array:
        # A copy, since later nodes may overwrite it, and the function may have returned its argument or a stored array.
        return np.array(self.function(*arrays), dtype=float, order="C")

    def perform(self, node: Any, inputs: Sequence[Array], outputs: Any) -> None:
        outputs[0][0] = self.evaluate(*inputs)

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        if self.gradient is None:
            raise NotImplementedError(f"{self.name} has no gradient.")
        return list(self.gradient(cotangents[0], *inputs))

    if not hasattr(Op, "pullback"):  # its name before PyTensor 3
        L_op = pullback

    def __str__(self) -> str:
        return self.name


def _evaluate(key: int, arrays: Sequence[Array]) -> Array:
    return _COMPILED[key].evaluate(*arrays)


@numba_funcify.register(Call)  # type: ignore[untyped-decorator]
def _in_numba(op: Call, **_: Any) -> Any:
    # Numba pickles what a function closes over, so it gets a number: an operator may be large, or hold a lock.
    key, result = id(op), numba.types.Array(numba.float64, len(op.shape), "C")
    _COMPILED[key] = op

    def call(*arrays: Any) -> Any:
        with numba.objmode(output=result):
            output = _evaluate(key, arrays)
        return output  # noqa: RET504 (Numba cannot return from inside the block)

    return numba_njit(call)
