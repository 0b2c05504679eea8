"""Forward models that are NumPy functions, with or without their derivatives."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayesinv._core.arrays import Array, as_array, as_count
from bayesinv._core.linalg import differences
from bayesinv._core.solves import note_solves
from bayesinv.domains.base import Domain, as_domain
from bayesinv.domains.grid import unit_grid
from bayesinv.errors import InputError
from bayesinv.operators.base import Matrix, NonlinearOperator, Operator, attempt
from bayesinv.operators.convert import Wrapped

_TOLERANCE = 1e-3  # of the gradient check, beyond the error of the differences
_EACH = 24  # up to this many unknowns, each column of the Jacobian is checked by itself


class Nonlinear(NonlinearOperator):
    """The forward model `f(x)`, for one `x` shaped like `grid`. Where it raises or returns NaN, `x` is ruled out.

    Parameters
    ----------
    grid : the cells of `x`, or just how many unknowns there are.
    jacobian : `jacobian(x)` gives `∂f_i/∂x_j` as an array, a sparse matrix or a `LinearOperator`.
    adjoint : `adjoint(x, v)` gives `J(x)ᵀ v` for a `v` shaped like the output (`Re Jᴴ v` if that is complex).
    at : the place of each output, for plots.
    check : whether `jacobian` and `adjoint` are compared with finite differences when a problem is made.

    With either derivative, `sample` can use NUTS. With neither, finite differences stand in where they are needed.

    Examples
    --------
    >>> t = np.linspace(0, 4, 20)
    >>> decay = bi.operators.Nonlinear(lambda p: p[0] * np.exp(-p[1] * t), 2, at=t)
    >>> readings = decay([2.0, 1.3])
    """

    function: Callable[[Array], Any]
    jacobian: Callable[[Array], Any] | None
    adjoint: Callable[[Array, Array], Any] | None
    check: bool
    _seen: dict[str, Array]

    def __init__(
        self,
        f: Callable[[Array], Any],
        grid: Domain | int,
        jacobian: Callable[[Array], Any] | None = None,
        *,
        adjoint: Callable[[Array, Array], Any] | None = None,
        at: Any = None,
        check: bool = True,
    ) -> None:
        for name, given in {"f": f, "jacobian": jacobian, "adjoint": adjoint}.items():
            if not callable(given) and (given is not None or name == "f"):
                raise InputError(
                    f"{name} must be a function; got {type(given).__name__}. A linear model needs no Nonlinear: "
                    "pass its matrix to Problem."
                )
        cells = unit_grid((as_count(grid, "grid"),)) if isinstance(grid, int | np.integer) else as_domain(grid)
        self._set(function=f, grid=cells, jacobian=jacobian, adjoint=adjoint, check=bool(check), _seen={})
        self._set(at=None if at is None else as_array(at, "at"), has_gradient=bool(jacobian or adjoint))

    def apply(self, x: Array) -> Array:
        note_solves("forward")
        outputs = np.asarray(self._call(self.function, x))
        if outputs.dtype.kind not in "biufc":
            raise InputError(f"The forward model must return an array of numbers; got {outputs!r:.60}.")
        outputs = outputs.astype(complex if outputs.dtype.kind == "c" else float)  # some reuse their output's memory
        if not self._seen and outputs.size > 1:  # a lone NaN may stand for a failure
            self._seen["output"] = outputs
        return outputs.reshape(-1)

    def _output_like(self, x: Array) -> Array:
        """An array with the shape and type of the output."""
        if not self._seen:
            outputs = self.apply(x)
            self._seen.setdefault("output", outputs)
        return self._seen["output"]

    def __call__(self, x: Any) -> Array:
        flat = np.asarray(x, dtype=float).reshape(-1)
        return self.apply(flat).reshape(self._output_like(flat).shape)

    def linearize(self, x: Array) -> Operator:
        if self.adjoint is not None:
            return _Tangent(self, np.array(x))
        if self.jacobian is not None:
            return self._given_jacobian(x)
        return Matrix(differences.jacobian(self._attempt, x, self.apply(x)))

    def _given_jacobian(self, x: Array) -> Operator:
        assert self.jacobian is not None
        note_solves("jacobian")
        given, outputs = self._call(self.jacobian, x, derivative=True), self._output_like(x).shape
        shape = (int(np.prod(outputs)), self.grid.size)
        if not sparse.issparse(given) and not hasattr(given, "matvec"):
            given = np.array(given, dtype=complex if np.iscomplexobj(given) else float)
            if given.shape == outputs + self.grid.shape or (1 in shape and given.size == max(shape)):
                given = given.reshape(shape)
        if tuple(given.shape) != shape:
            raise InputError(
                f"jacobian returns shape {given.shape}, and must return {shape}: a row for each output and a column "
                "for each unknown. Transpose or reshape it."
            )
        if hasattr(given, "matvec"):
            return given if isinstance(given, Operator) else Wrapped(given)
        return Matrix(sparse.csr_array(given) if sparse.issparse(given) else given)

    def _attempt(self, x: Array) -> Array | None:
        outputs = attempt(self.apply, x)
        return outputs if outputs is not None and np.isfinite(outputs).all() else None

    def slope(self, x: Array, direction: Array, here: Array) -> differences.Slope:
        """The derivative along `direction` by finite differences. `here` is the output at `x`."""
        size = np.abs(x[direction != 0]).max(initial=0) or 1.0
        step = differences.STEP * size / (np.abs(direction).max() or 1.0)
        return differences.slope(lambda t: self._attempt(x + t * direction), here, float(step))

    def verify(self, x: Array, outputs: int) -> None:
        rng = np.random.default_rng(0)  # a check must give the same verdict each time
        sizes = np.where(x, np.abs(x), np.abs(x).max() or 1.0)
        x = self._working_point(x, sizes, rng)
        super().verify(x, outputs)
        if not (self.check and self.has_gradient):
            return
        x = self._aside(x, sizes * rng.uniform(0.5, 1.5, len(x)))
        for name, operator in self._derivatives(x):
            self._compare(name, operator, x, rng)

    def _aside(self, x: Array, direction: Array) -> Array:
        """A point at which the model has begun to bend: at a round one such as zero, many wrong formulas are right."""
        here = self.apply(x)
        reach, point = self.slope(x, direction, here).step, x
        for step in reach * 10.0 ** np.arange(1, 5 if x.any() else 10):
            bent = differences.difference(lambda t: self._attempt(x + t * direction), here, step)
            point = next((p for t in (step, -step) if self._attempt(p := x + t * direction) is not None), point)
            if bent.error > 0.03:
                break
        return point

    def _working_point(self, x: Array, sizes: Array, rng: np.random.Generator) -> Array:
        """`x`, or a point near it, at which the model works."""
        shifts = [0.0, 1.0, -1.0, *rng.standard_normal((8, len(x)))]
        for shift in shifts:
            if self._attempt(point := x + 0.5 * sizes * shift) is not None:
                return np.asarray(point)
        remedy = "Correct the model, or centre the prior where it works."
        try:
            with np.errstate(all="ignore"):
                self.apply(x)
        except Exception as error:
            raise InputError(
                f"The forward model fails at the prior's centre and around it: {error!r}. It is given one x of shape "
                f"{self.grid.shape}. {remedy}"
            ) from error
        raise InputError(f"The forward model returns NaN or infinity at the prior's centre and around it. {remedy}")

    def _derivatives(self, x: Array) -> Iterator[tuple[str, Operator]]:
        if self.jacobian is not None:
            yield "jacobian", self._given_jacobian(x)
        if self.adjoint is not None:
            yield "adjoint", _Tangent(self, x)

    def _compare(self, name: str, operator: Operator, x: Array, rng: np.random.Generator) -> None:
        """Compare `vᵀ J d` with finite differences, through the adjoint product, which is what samplers use."""
        here, n = self.apply(x), len(x)
        probes = rng.standard_normal((4, len(here)))
        if np.iscomplexobj(here):
            probes = probes + 1j * rng.standard_normal(probes.shape)
        products = operator.adjoint(probes).real
        for i, direction in enumerate(np.eye(n) if n <= _EACH else rng.standard_normal((4, n)) * np.abs(x)):
            found = self.slope(x, direction, here)
            if found.value is None:
                continue
            given, expected = products @ direction, (probes.conj() @ found.value).real
            size = max(np.abs(given).max(), np.abs(found.value).max(), np.abs(expected).max())
            hidden = 1e-12 * np.abs(here).max() / found.step  # a slope that rounding hides from the differences
            allowed = (_TOLERANCE + 10 * (found.error if found.value.any() else 0.0)) * size + hidden
            if not (miss := np.abs(given - expected).max()) <= allowed:
                where = f"for x[{i}]" if n <= _EACH else "along a random direction"
                raise InputError(
                    f"{name} fails the finite-difference check: {where}, the gradient differs from that of f by "
                    f"{miss / size:.2g} of its size. Look for a wrong sign, a transpose or a missing chain rule, or "
                    "leave it out. If it is only meant to be approximate, pass check=False."
                )

    def __repr__(self) -> str:
        given = [name for name in ("jacobian", "adjoint") if getattr(self, name) is not None]
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return (
            f"Nonlinear({name}, {self.grid.size} unknowns, {'with ' + ' and '.join(given) if given else 'black box'})"
        )


class _Tangent(Operator):
    """The Jacobian at `x` of a model that has an adjoint product."""

    model: Nonlinear
    x: Array

    def __init__(self, model: Nonlinear, x: Array) -> None:
        like = model._output_like(x)
        self._set(model=model, x=x, shape=(like.size, len(x)), dtype=like.dtype)

    @cached_property
    def _here(self) -> Array:
        return self.model.apply(self.x)

    @cached_property
    def _given(self) -> Operator:
        return self.model._given_jacobian(self.x)

    def apply(self, x: Array) -> Array:
        if self.model.jacobian is not None:
            return self._given.apply(x)
        slopes = [self.model.slope(self.x, row, self._here).value for row in x.reshape(-1, self.shape[1])]
        return np.array([self._here * np.nan if s is None else s for s in slopes]).reshape(*x.shape[:-1], -1)

    def adjoint(self, y: Array) -> Array:
        assert self.model.adjoint is not None
        shape, n = self.model._output_like(self.x).shape, self.shape[1]
        note_solves("adjoint", y.size // self.shape[0])
        rows = [
            np.array(self.model._call(self.model.adjoint, self.x, v.reshape(shape), derivative=True)).real.reshape(-1)
            for v in y.reshape(-1, self.shape[0])
        ]
        if len(rows[0]) != n:
            raise InputError(f"adjoint returns {len(rows[0])} values, and must return one for each of {n} unknowns.")
        return np.array(rows, dtype=float).reshape(*y.shape[:-1], n)

    def to_dense(self) -> Array:
        if self.model.jacobian is not None:
            return self._given.to_dense()
        self._require_dense()
        m, n = self.shape
        if m > 4 * n:  # tall: differences take fewer calls
            return differences.jacobian(self.model._attempt, self.x, self._here)
        matrix = self.adjoint(np.eye(m))
        return matrix + 1j * self.adjoint(1j * np.eye(m)) if self.dtype.kind == "c" else matrix
