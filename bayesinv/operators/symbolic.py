"""Forward models that are PyTensor expressions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv.domains.base import Domain
from bayesinv.domains.grid import domain_or_shape
from bayesinv.errors import InputError
from bayesinv.operators.nonlinear import Nonlinear


class Symbolic(Nonlinear):
    """The forward model `f(x)`, written with `pytensor.tensor`, which differentiates it.

    A model with a `scan` is compiled by Numba at its first use, which takes some seconds.

    Parameters
    ----------
    f : is called once, with a symbolic `x` shaped like `grid`, and returns a real tensor.
    grid : the cells of `x`, or just how many unknowns there are.
    at : the place of each output, for plots.

    Examples
    --------
    >>> import pytensor.tensor as pt
    >>> times = np.linspace(0, 4, 20)
    >>> forward = bi.operators.Symbolic(lambda x: x[0] * pt.exp(-x[1] * times), 2, at=times)
    """

    name: str
    has_loop: bool
    _graph: tuple[Any, Any]

    def __init__(self, f: Callable[[Any], Any], grid: Domain | int, *, at: Any = None) -> None:
        import pytensor.tensor as pt

        from bayesinv._core.adapters.graphs import Function, closed

        cells = domain_or_shape(grid)
        x = pt.tensor("x", dtype="float64", shape=cells.shape)
        try:
            output = pt.as_tensor_variable(f(x))
        except Exception as error:
            raise InputError(
                f"f fails on a symbolic x of shape {cells.shape}: {error!r:.300}. Write it with pytensor.tensor, or "
                "give a NumPy function to operators.Nonlinear."
            ) from error
        if output.dtype.startswith("complex"):
            raise InputError(
                "f is complex, and PyTensor cannot differentiate that. Return its real parts and then its imaginary "
                "parts, with the data to match, or use operators.Nonlinear."
            )
        output = closed(pt.atleast_1d(output).astype("float64"), x, "f")
        cotangent = output.type()
        try:
            gradient = pt.grad(None, x, known_grads={output: cotangent})
        except Exception as error:
            raise InputError(
                f"PyTensor cannot differentiate f: {str(error).strip():.300} Make its output a differentiable function "
                "of x, or use operators.Nonlinear."
            ) from error
        forward = Function([x], [output])
        super().__init__(
            _First(forward), cells, adjoint=_First(Function([x, cotangent], [gradient])), at=at, check=False
        )
        self._set(name=getattr(f, "__name__", type(f).__name__), has_loop=forward.has_loop, _graph=(x, output))

    def graph(self, x: Any) -> Any:
        """The flat output for a flat, symbolic `x`."""
        from pytensor.graph.replace import graph_replace

        own, output = self._graph
        return graph_replace(output, {own: x.astype("float64").reshape(self.grid.shape)}).ravel()

    def __repr__(self) -> str:
        return f"Symbolic({self.name}, {self.grid.size} unknowns)"


class _First:
    """The only output of a compiled function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *arrays: Array) -> Array:
        return np.asarray(self.function(*(np.array(array, dtype=float, order="C") for array in arrays))[0])
