"""What priors and noise models share: their hyperparameters, and the care taken of users' subclasses."""

from abc import ABC
from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import cached_property, wraps
from typing import Any, ClassVar, Self

import numpy as np

from bayesinv._core.immutable import FrozenMap, Immutable, is_users
from bayesinv._core.labels import dimensions_of, is_uneven
from bayesinv._core.scales import Scale, as_scale, describe
from bayesinv._core.units import split
from bayesinv.errors import InputError

ARRAY_ARGUMENTS = {"std": 1, "correlated_std": 1, "profile": 1, "cov": 2, "precision": -2} | dict.fromkeys(
    ["mean", "center", "lower", "upper", "equals", "total", "background"]
)
"""Arguments that may have labels and units: spreads, each with its power of the unit; and values, with None."""


class Part(Immutable, ABC):
    """A prior or a noise model.

    `hyperparameters` names its single, positive numbers. Each is a number if it is known, a distribution (frozen
    `scipy.stats`, or a PyMC `.dist()`), or None for a default hyperprior that follows the size of the data.
    """

    hyperparameters: Mapping[str, Any] = FrozenMap()

    _densities: ClassVar[tuple[str, ...]] = ()
    """The methods that state the density."""
    _derived: ClassVar[tuple[str, ...]] = ()
    """What follows from the density, and so is not inherited by a user's subclass that changes it."""
    _rowwise: ClassVar[tuple[str, ...]] = ()
    """The methods that the library calls with rows of vectors, and that a user may write for one vector."""

    is_relative: ClassVar[bool] = False
    """Whether its arguments are ratios or logarithms, and so have no unit."""
    arguments: dict[str, Any] | None = None
    """What it was made from, if any of that has labels or units: only a problem knows their right order and unit."""
    unlabelled: tuple[str, ...] = ()
    """The arguments that are uneven arrays with no labels."""

    def __new__(cls, /, *positional: Any, **named: Any) -> Self:
        part = super().__new__(cls)
        if is_users(cls):
            return part
        code = cls.__init__.__code__ if positional else None
        named = dict(zip(code.co_varnames[1 : code.co_argcount] if code else (), positional, strict=False)) | named
        arrays = {name: value for name, value in named.items() if name in ARRAY_ARGUMENTS or name == "at"}
        marked = {name: deepcopy(v) for name, v in arrays.items() if dimensions_of(v) is not None or split(v)[1]}
        if marked or any(isinstance(value, Part) and value.arguments is not None for value in named.values()):
            part._set(arguments=named | marked)
        elif uneven := tuple(name for name, value in arrays.items() if is_uneven(value)):
            part._set(unlabelled=uneven)
        return part

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if not is_users(cls):
            return
        # A mixin of the user's may state the density too.
        mixins = [
            kind
            for kind in cls.__mro__[1:]
            if is_users(kind) and not issubclass(kind, Part) and kind not in ABC.__mro__
        ]
        own = {name: value for kind in reversed([cls, *mixins]) for name, value in vars(kind).items()}
        base = next(kind for kind in cls.__mro__ if Part in kind.__bases__)
        if own.keys() & set(cls._densities):
            for name in set(cls._derived) - own.keys():
                setattr(cls, name, vars(base)[name])
        for name in own.keys() & set(cls._rowwise):
            setattr(cls, name, _by_rows(own[name]))

    @cached_property
    def scales(self) -> Mapping[str, Scale]:
        """The `hyperparameters`, checked."""
        if not isinstance(self.hyperparameters, Mapping):
            raise InputError(
                f'The hyperparameters of {type(self).__name__} must be a dictionary, as in {{"scale": None}}; got '
                f"{type(self.hyperparameters).__name__}."
            )
        return FrozenMap({name: as_scale(value, name) for name, value in self.hyperparameters.items()})

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={describe(s)}' for name, s in self.scales.items())})"


def _by_rows(method: Callable[..., Any]) -> Callable[..., Any]:
    """A method of single vectors and a dictionary of numbers, extended to rows of vectors and columns of numbers."""

    @wraps(method)
    def extended(self: Part, *arguments: Any, **named: Any) -> Any:
        leading = np.broadcast_shapes(*(a.shape[:-1] for a in arguments if isinstance(a, np.ndarray) and a.ndim > 1))
        if not leading:
            return method(self, *arguments, **named)
        rows = [method(self, *(_row(a, leading, i) for a in arguments), **named) for i in np.ndindex(leading)]
        return np.reshape(rows, leading + np.shape(rows[0]))

    return extended


def _row(argument: Any, leading: tuple[int, ...], index: tuple[int, ...]) -> Any:
    if isinstance(argument, Mapping):
        return {
            name: _row(v, leading, index).item() if isinstance(v, np.ndarray) and v.ndim else v
            for name, v in argument.items()
        }
    if not isinstance(argument, np.ndarray) or argument.ndim < 2:
        return argument
    if argument.shape[:-1] != leading:
        argument = np.broadcast_to(argument, leading + argument.shape[-1:])
    return argument[index]
