"""`slices`: one model for each channel of a picture, or each slice of a stack."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array, Seed, as_probability, frozen
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.parallel import Executor, map_tasks
from bayesinv._core.seeds import as_seed
from bayesinv.engines.auto import choose_without_draws
from bayesinv.engines.solve import posterior
from bayesinv.errors import InputError, collect_warnings, warn
from bayesinv.problem import Problem, as_problem


@dataclass(frozen=True, eq=False, repr=False)
class Slices:
    """What `slices` returns.

    Attributes
    ----------
    mean, std, lower, upper : each slice's array, stacked along the axis that the data had them on. The last two are the
        ends of the central intervals of probability `prob`.
    scales : for each unknown scale, its value in each slice.
    exact : false if any slice's posterior is an approximation.
    """

    mean: Array
    std: Array
    lower: Array
    upper: Array
    prob: float
    scales: Mapping[str, Array]
    exact: bool

    def __repr__(self) -> str:
        return f"Slices(shape {self.mean.shape}, {'exact' if self.exact else 'approximate'})"


def slices(
    problem: Problem,
    data: Any,
    *,
    axis: int = 0,
    prob: float = 0.95,
    rng: Seed = 0,
    executor: Executor = None,
    progress: bool | None = None,
    **options: Any,
) -> Slices:
    """The `posterior` of each of many data sets under one model, each with its own scales, in parallel.

    For many curves under a Gaussian prior, `batch` is quicker.

    Parameters
    ----------
    problem : the model, stated for any one of the data sets.
    data : the data sets, which may be masked, along `axis`: for the colours of a picture, `axis=-1`.
    axis : the axis of `data` that runs over the data sets.
    prob : the probability of the intervals.
    rng : for engines that simulate. The result does not depend on the executor.
    executor : a count of cores, a `concurrent.futures` executor or a Dask `Client`. Each slice is one task.
    progress : by default a bar shows in terminals and notebooks, on long runs.
    options : those of `posterior`.

    Returns
    -------
    `Slices`, with `.mean`, `.std`, `.lower`, `.upper` and `.scales`.

    Examples
    --------
    >>> problem = bi.gallery.deblurring(16, rng=0)
    >>> picture = problem.data.reshape(16, 16)
    >>> found = bi.slices(problem, np.dstack([picture, 2 * picture, 3 * picture]), axis=-1)
    """
    problem, prob, stack = as_problem(problem), as_probability(prob), np.asanyarray(data)
    if stack.ndim < 2 or not stack.size or not -stack.ndim <= axis < stack.ndim:
        raise InputError(f"data has shape {stack.shape}, so it holds no data sets along axis {axis}. Stack them.")
    sets = np.moveaxis(stack, axis, 0)
    if not problem.readings.fits(sets.shape[1:]):
        raise InputError(
            f"Along axis {axis}, each data set has shape {sets.shape[1:]}, but the problem's has "
            f"{problem.readings.shape}. Say with axis= which one runs over the data sets."
        )
    if choose_without_draws(problem.extended, options.get("method", "auto")).name in {"variational", "perturbed"}:
        options |= {"rng": as_seed(rng), "executor": 1}
    shared = problem.replace(truth=None), prob, options
    found = map_tasks(_one, shared, enumerate(sets), executor=executor, label="Slices", progress=progress)
    arrays, scales, exact, messages = zip(*found, strict=True)
    for number, own in enumerate(messages):
        for message in own:
            warn(f"Slice {number}: {message}")
    place = -1 if axis in {-1, stack.ndim - 1} else min(axis % stack.ndim, problem.grid.ndim)
    mean, std, lower, upper = (frozen(np.stack(kind, axis=place)) for kind in zip(*arrays, strict=True))
    by_name = FrozenMap({name: frozen(np.array([own[name] for own in scales])) for name in scales[0]})
    return Slices(mean, std, lower, upper, prob, by_name, all(exact))


def _one(shared: tuple[Problem, float, dict[str, Any]], task: tuple[int, Array]) -> tuple[Any, ...]:
    (problem, prob, options), (number, data) = shared, task
    with collect_warnings() as messages:
        try:
            found = posterior(Problem(**problem.stated, data=data), progress=False, **options)
        except InputError as error:
            raise type(error)(f"Slice {number}: {error}") from None
        arrays = found.mean, found.std, *found.interval(prob)
        return arrays, dict(getattr(found, "scales", {})), bool(found.exact), messages
