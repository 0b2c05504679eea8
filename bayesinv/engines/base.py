"""What an engine is, what `sample` asks of it, and what it gives back."""

import tempfile
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from bayesinv._core import memory
from bayesinv._core.arrays import Array
from bayesinv._core.parallel import Executor
from bayesinv._core.seeds import stream
from bayesinv._estimate import Estimate
from bayesinv.errors import InputError
from bayesinv.problem import Problem


@dataclass(frozen=True, kw_only=True)
class Request:
    """`draws` are to be kept from each chain; a Markov chain keeps one in every `thin`.

    Engines take their random numbers from `rng(chain)`, and their array for `x` from `allocate`.
    """

    draws: int
    chains: int
    seed: int
    thin: int = 1
    dtype: Any = np.float64
    store: Path | None = None
    executor: Executor = None
    progress: bool | None = None

    def check_size(self, size: int) -> None:
        """Refuse draws of `size` unknowns that would not fit in memory, or on the disk where they are stored."""
        n_bytes = self.chains * self.draws * size * np.dtype(self.dtype).itemsize
        what = f"Keeping {self.chains} × {self.draws} draws of {size} unknowns"
        if self.store is not None:  # once in the scratch file, and once in the result
            ways_out = 'Ask for fewer draws, pass dtype="float32", or choose another disk.'
            memory.require_disk(2 * n_bytes, self.store.parent, what, ways_out)
        else:
            memory.require(
                n_bytes,
                what,
                'Ask for fewer draws, pass dtype="float32", stream them to disk with store="draws.nc", or use '
                "posterior(problem), which gives the mean, std and intervals with no draws.",
            )

    def allocate(self, size: int) -> Array:
        """An empty `(chains, draws, size)` array: in memory, or mapped to a nameless file beside `store`."""
        shape = (self.chains, self.draws, size)
        if self.store is None:
            return np.empty(shape, self.dtype)
        with tempfile.TemporaryFile(dir=self.store.parent) as scratch:
            return np.memmap(scratch, self.dtype, "w+", shape=shape)

    def rng(self, chain: int) -> np.random.Generator:
        """The random numbers of one chain, which depend on the seed and on nothing else."""
        return stream(self.seed, 0, chain)


@dataclass(frozen=True, kw_only=True)
class Draws:
    """An engine's answer. Every array starts with the axes `(chains, draws)`; an interrupted run has fewer draws.

    Attributes
    ----------
    x : flat along its last axis.
    values : the draws of each of `problem.unknowns`. Extra terms may be left out where the noise is Gaussian.
    stats : sampler statistics, under ArviZ's names, such as `diverging` and `acceptance_rate`.
    independent : whether the draws are independent, so that no convergence check is needed.
    exact : whether they come from the stated posterior (in the limit, for a Markov chain).
    tolerance : the relative error of any quadrature, truncation or inner solve; NaN if it is not known.
    details : strings and numbers to record with the result.
    """

    x: Array
    values: Mapping[str, Array]
    stats: Mapping[str, Array] = field(default_factory=dict)
    independent: bool = False
    exact: bool = True
    tolerance: float = 0.0
    details: Mapping[str, str | float | int] = field(default_factory=dict)

    def verify(self, problem: Problem, engine: str) -> None:
        """Raise unless these have the form of the problem's draws."""
        if np.shape(self.x)[2:] != (problem.grid.size,):
            raise InputError(
                f"The x of the engine {engine} has shape {np.shape(self.x)}, and must have (chains, draws, "
                f"{problem.grid.size}). Fill in request.allocate(problem.grid.size)."
            )
        for name in [*problem.unknowns, *(() if problem.noise.is_gaussian else problem.extras)]:
            if np.shape(self.values.get(name, ())) != self.x.shape[:2]:
                raise InputError(
                    f"The engine {engine} gave no draws of {name}, with the shape (chains, draws). Sample each "
                    "unknown, or let its unsupported method refuse such problems."
                )


class Cost(NamedTuple):
    """A forecast for one core, good to a factor of several: `seconds`, and `bytes` beside those of the draws."""

    seconds: float
    bytes: float


class Engine(ABC):
    """A way of computing posteriors. Pass one to `sample` as `method=`.

    A subclass writes `sample`, and `unsupported` if there are problems that it cannot take. If it is a dataclass, its
    fields are its options, so `sample(problem, method="nuts", tune=500)` is `method=NUTS(tune=500)`.

    Attributes
    ----------
    name : what results record as their engine. By default, the name of the class.

    Examples
    --------
    >>> problem = bi.gallery.gravity(32, rng=0)
    >>> idata = bi.sample(problem, 100, method=bi.engines.Exact(), rng=0)
    """

    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = cls.__name__

    def unsupported(self, problem: Problem) -> str | None:
        """Why this engine cannot take the problem, or None if it can."""
        return None

    @abstractmethod
    def sample(self, problem: Problem, request: Request) -> Draws:
        """Draws of `x` and of each of `problem.unknowns`."""

    def posterior(self, problem: Problem, **options: Any) -> Any:
        """An object with `.mean`, `.std` and `.interval(prob)`, if the engine has one that needs no stored draws."""
        raise InputError(f"method={self.name!r} gives only draws. Use sample(problem).")

    def mode(self, problem: Problem, **options: Any) -> Estimate:
        """The MAP estimate, if the engine can find it."""
        raise InputError(f"method={self.name!r} has no MAP estimate. Take the mean or median of sample(problem).")

    def cost(self, problem: Problem, request: Request) -> Cost | None:
        """What `sample` would take, if the engine can tell without running."""
        return None

    @property
    def options(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        return {name: value for name, usual in self.defaults.items() if (value := getattr(self, name)) is not usual}

    @property
    def defaults(self) -> dict[str, Any]:
        """Each option, with its default."""
        return {
            own.name: own.default for own in getattr(self, "__dataclass_fields__", {}).values() if own.name != "name"
        }

    def with_options(self, options: Mapping[str, Any]) -> Self:
        """A copy with some options changed."""
        for name in options:
            if name not in self.defaults:
                raise InputError(
                    f"sample has no option {name!r} with method={self.name!r}, whose options are: "
                    f"{', '.join(self.defaults) or 'none'}. Check the spelling, or choose a method that uses it."
                )
        return replace(self, **options) if options else self  # type: ignore[type-var]


def refuse_options(function: str, options: Mapping[str, Any], cause: str) -> None:
    """Raise if `function` was given options that it cannot use."""
    if options:
        raise InputError(f"{function} has no use for {', '.join(options)}: {cause}. Leave it out.")
