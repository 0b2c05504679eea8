"""Forward models that are written in JAX or PyTorch, which differentiate them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from bayesinv._core.adapters.extras import require
from bayesinv._core.arrays import Array
from bayesinv.domains.base import Domain
from bayesinv.domains.grid import domain_or_shape
from bayesinv.errors import InputError
from bayesinv.operators.base import attempt
from bayesinv.operators.convert import dot_test
from bayesinv.operators.nonlinear import Nonlinear


class _Model:
    """A function with its products `tangent(x, u) = J u` and `adjoint(x, v) = Re Jᴴ v`, on NumPy arrays."""

    tangent: Callable[[Array, Array], Array]
    adjoint: Callable[[Array, Array], Array]

    def __init__(self, f: Callable[[Any], Any], shape: tuple[int, ...]) -> None:
        if not callable(f):
            raise InputError(f"f must be a function; got {type(f).__name__}.")
        self.f = f
        self.shape = shape

    def __getstate__(self) -> dict[str, Any]:
        return {"f": self.f, "shape": self.shape}  # nothing compiled, and no graph

    def __call__(self, x: Array) -> Array:
        raise NotImplementedError

    def jacobian(self, x: Array) -> Any:
        outputs = self(x)
        return LinearOperator(
            (outputs.size, x.size),
            lambda u: self.tangent(x, u.reshape(x.shape)).reshape(-1),
            lambda v: self.adjoint(x, v.reshape(outputs.shape)).reshape(-1),
            dtype=np.result_type(outputs, float),
        )


class _Differentiated(Nonlinear):
    model: _Model

    def __init__(self, model: _Model, grid: Domain, at: Any, check: bool) -> None:
        super().__init__(model, grid, model.jacobian, adjoint=model.adjoint, at=at, check=check)
        self._set(model=model)

    def verify(self, x: Array, outputs: int) -> None:
        super().verify(x, outputs)

        def has_tangent(point: Array) -> bool:
            dot_test(self._given_jacobian(point))
            return True

        # A hand-written backward rule has no forward mode. Finite differences then stand in for `J u`.
        if self.jacobian is not None and not attempt(has_tangent, self._works_at):
            self._set(jacobian=None)

    def __repr__(self) -> str:
        name = getattr(self.model.f, "__name__", type(self.model.f).__name__)
        return f"{type(self).__name__}({name}, {self.grid.size} unknowns)"


class JAX(_Differentiated):
    """The forward model `f(x)`, written with `jax.numpy`. It needs the extra `jax`.

    `f` runs in double precision, whatever JAX is set to elsewhere. It is compiled, unless it branches on `x` in Python.

    Parameters
    ----------
    f : takes one `x` shaped like `grid`, and returns a real or complex array.
    grid : the cells of `x`, or just how many unknowns there are.
    at, check : as for `Nonlinear`.

    Examples
    --------
    >>> def decay(times):
    ...     import jax.numpy as jnp
    ...     return bi.operators.JAX(lambda x: x[0] * jnp.exp(-x[1] * times), 2, at=times)
    """

    def __init__(self, f: Callable[[Any], Any], grid: Domain | int, *, at: Any = None, check: bool = True) -> None:
        require("jax", "jax", "A JAX model")
        cells = domain_or_shape(grid)
        super().__init__(_JaxModel(f, cells.shape), cells, at, check)


class _JaxModel(_Model):
    @staticmethod
    def _double() -> Any:
        import jax.experimental

        return (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True)

    @cached_property
    def _functions(self) -> dict[str, Callable[..., Any]]:
        import jax

        def value(x: Any) -> Any:
            return jax.numpy.asarray(self.f(x))

        def tangent(x: Any, u: Any) -> Any:
            return jax.jvp(value, (x,), (u,))[1]

        def reverse(x: Any, v: Any) -> Any:
            outputs, pullback = jax.vjp(value, x)
            return pullback(v.conj().astype(outputs.dtype))[0]

        def by_columns(x: Any, v: Any) -> Any:
            return jax.numpy.tensordot(v.conj(), jax.jacfwd(value)(x), v.ndim).real

        x = jax.ShapeDtypeStruct(self.shape, float)
        if (outputs := attempt(jax.eval_shape, value, x)) is None:
            return {"value": value, "tangent": tangent, "adjoint": reverse}
        # A `while_loop` has no reverse mode.
        adjoint = by_columns if attempt(jax.eval_shape, reverse, x, outputs) is None else reverse
        return {"value": jax.jit(value), "tangent": jax.jit(tangent), "adjoint": jax.jit(adjoint)}

    def _run(self, name: str, *arrays: Array) -> Array:
        import jax

        with self._double():
            return np.asarray(self._functions[name](*map(jax.numpy.asarray, arrays)))

    def __call__(self, x: Array) -> Array:
        return self._run("value", x)

    def tangent(self, x: Array, u: Array) -> Array:
        return self._run("tangent", x, u)

    def adjoint(self, x: Array, v: Array) -> Array:
        return self._run("adjoint", x, v)


class Torch(_Differentiated):
    """The forward model `f(x)`, written with PyTorch. It needs the extra `torch`.

    `x` is a double-precision tensor, or for a `torch.nn.Module` one of the type and device of its parameters. Those
    are left as they are. Put a module with dropout or batch normalization in `eval()` mode first.

    Parameters
    ----------
    f : takes one `x` shaped like `grid`, and returns a real or complex tensor.
    grid : the cells of `x`, or just how many unknowns there are.
    at, check : as for `Nonlinear`.

    Examples
    --------
    >>> def decay(times):
    ...     import torch
    ...     return bi.operators.Torch(lambda x: x[0] * torch.exp(-x[1] * torch.as_tensor(times)), 2, at=times)
    """

    def __init__(self, f: Callable[[Any], Any], grid: Domain | int, *, at: Any = None, check: bool = True) -> None:
        require("torch", "torch", "A PyTorch model")
        cells = domain_or_shape(grid)
        super().__init__(_TorchModel(f, cells.shape), cells, at, check)


class _TorchModel(_Model):
    _last: tuple[Array, Any, Any] | None = None

    def _graph(self, x: Array, *, anew: bool = False) -> tuple[Any, Any]:
        """The input and the output. The last pair is kept, since derivatives are asked for where the value was."""
        import torch

        if anew or self._last is None or not np.array_equal(self._last[0], x):
            self._last = None
            like = next(self.f.parameters(), None) if isinstance(self.f, torch.nn.Module) else None
            kind = {"dtype": torch.float64} if like is None else {"dtype": like.real.dtype, "device": like.device}
            leaf = torch.tensor(x, requires_grad=True, **kind)
            with torch.enable_grad():
                outputs = self.f(leaf.clone())  # some models write into their argument
            if not getattr(outputs, "requires_grad", False):
                raise InputError(
                    "f must return a tensor computed from x by torch, with no detach() or numpy() on the way"
                )
            self._last = np.array(x), leaf, outputs
        return self._last[1:]

    def __call__(self, x: Array) -> Array:
        return np.asarray(self._graph(x, anew=True)[1].numpy(force=True))

    def tangent(self, x: Array, u: Array) -> Array:
        import torch

        leaf, outputs = self._graph(x)
        with torch.enable_grad():  # `Jᵀ v` is linear in `v`, and its derivative by `v` is `J`.
            v = torch.zeros_like(outputs, requires_grad=True)
            (back,) = torch.autograd.grad(outputs, leaf, v, create_graph=True)
            return np.asarray(torch.autograd.grad(back, v, leaf.new_tensor(u), retain_graph=True)[0].numpy(force=True))

    def adjoint(self, x: Array, v: Array) -> Array:
        import torch

        leaf, outputs = self._graph(x)
        (back,) = torch.autograd.grad(outputs, leaf, outputs.new_tensor(v), retain_graph=True)
        return np.asarray(back.numpy(force=True))
