"""Evaluating PyTensor graphs: at once through NumPy, or through Numba after some seconds of compilation."""

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import Mode
from pytensor.graph import graph_inputs
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import graph_replace
from pytensor.link.utils import fgraph_to_python
from pytensor.scalar import Second
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All, Dot, Sum
from pytensor.tensor.sharedvar import TensorSharedVariable
from scipy import special

from bayesinv.errors import InputError

_REMARKS = ("PyTensor could not link", "Numba will use object mode", ".*Cannot cache compiled", "Loop fusion failed")
_COMPILING = threading.RLock()  # PyTensor's rewriting keeps global state


@contextmanager
def compiling() -> Iterator[None]:
    """Compile one graph at a time, without PyTensor's remarks on back ends that are not in use."""
    with _COMPILING, warnings.catch_warnings(), pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        for remark in _REMARKS:
            warnings.filterwarnings("ignore", remark)
        yield


def _frozen(outputs: Sequence[Any]) -> list[Any]:
    """With shared variables fixed at their present values."""
    shared = [root for root in graph_inputs(outputs) if isinstance(root, TensorSharedVariable)]
    fixed = {root: root.type.make_constant(root.get_value()) for root in shared}
    return list(graph_replace(list(outputs), fixed) if fixed else outputs)


def closed(output: Any, x: Any, name: str) -> Any:
    """`output` as a function of `x` alone."""
    (output,) = _frozen([output])
    if any(root is not x and not isinstance(root, Constant) for root in graph_inputs([output])):
        raise InputError(f"{name} uses random or symbolic variables besides x. Make them part of x, or numbers.")
    return output


class Function:
    """The `outputs` of a graph as a function of its `inputs`, which are arrays of exactly the stated types.

    Numba takes about as long to compile a graph as NumPy takes for 50,000 calls, and is then ten times as fast. So
    the caller says which to use: they round differently, and a choice made by timing would not be repeatable.
    A graph with a loop is always compiled.
    """

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        graph = FunctionGraph(list(inputs), _frozen(outputs), clone=True)
        self._graph = graph.inputs, graph.outputs
        self.has_loop = any(isinstance(node.op, Scan) for node in graph.apply_nodes)
        self._functions: dict[bool, Callable[..., Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_functions": {}}

    def __call__(self, *arrays: Any, compiled: bool = False) -> Any:
        compiled = compiled or self.has_loop
        if compiled not in self._functions:
            with compiling():
                if compiled not in self._functions:
                    self._functions[compiled] = self._through_numba(arrays) if compiled else self._through_numpy()
        with np.errstate(all="ignore"):
            return self._functions[compiled](*arrays)

    def _through_numba(self, arrays: Sequence[Any]) -> Callable[..., Any]:
        function = pytensor.function(*self._graph, mode="NUMBA", on_unused_input="ignore")
        function.vm.jit_fn(*arrays)  # Numba compiles at the first call
        return function.vm.jit_fn  # type: ignore[no-any-return]

    def _through_numpy(self) -> Callable[..., Any]:
        graph = FunctionGraph(*self._graph, clone=True)
        Mode("py", "fast_run").excluding("fusion", "inplace", "BlasOpt", "cxx_only").optimizer.rewrite(graph)
        return fgraph_to_python(graph, _in_numpy, type_conversion_fn=lambda data, **_: data)  # type: ignore[no-any-return]


def _in_numpy(op: Any, node: Any, **_: Any) -> Callable[..., Any]:
    """One node as a function. PyTensor's own Python code for the commonest costs ten times the NumPy call in it."""
    kinds, result = {getattr(v.type, "dtype", None) for v in node.inputs}, getattr(node.outputs[0].type, "dtype", None)
    if isinstance(op, Elemwise) and (result == "bool" or (result == "float64" and result in kinds)):
        if isinstance(op.scalar_op, Second) and node.inputs[1].dtype == result:
            return lambda model, value: np.full(np.broadcast(model, value).shape, value)
        name, count, _outputs = getattr(op.scalar_op, "nfunc_spec", None) or ("", 0, 0)
        function = getattr(special if name.startswith("scipy.special.") else np, name.rpartition(".")[2], None)
        if function is not None and count == len(node.inputs):
            return function  # type: ignore[no-any-return]
        if function in (np.add, np.multiply) and kinds <= {"float64"}:
            return partial(_fold, function)
    if isinstance(op, DimShuffle) and list(op.shuffle) == sorted(op.shuffle):
        if not op.drop:
            index = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
            return lambda value: value[index]
        if not op.augment:
            return methodcaller("squeeze", tuple(op.drop))
    if isinstance(op, Dot):
        return np.dot
    if (isinstance(op, Sum) and kinds == {result} == {"float64"}) or isinstance(op, All):
        return partial((np.add if isinstance(op, Sum) else np.logical_and).reduce, axis=op.axis)
    tensors = [hasattr(variable.type, "broadcastable") for variable in node.inputs]

    def perform(*inputs: Any) -> Any:
        cells: list[list[Any]] = [[None] for _ in node.outputs]
        op.perform(node, [np.asarray(v) if tensor else v for v, tensor in zip(inputs, tensors, strict=True)], cells)
        return cells[0][0] if len(cells) == 1 else [cell[0] for cell in cells]

    return perform


def _fold(function: Any, total: Any, *others: Any) -> Any:
    for other in others:
        total = function(total, other)
    return total
