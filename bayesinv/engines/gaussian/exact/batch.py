"""`batch`: many data sets, one model."""

import operator
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from typing import Any

import numpy as np
from scipy.special import ndtri

from bayesinv._core import memory
from bayesinv._core.arrays import Array, as_array, as_probability, frozen
from bayesinv._core.immutable import FrozenMap, Immutable
from bayesinv._core.parallel import Executor, iter_tasks, limit_cores
from bayesinv._defaults import warn_if_vast
from bayesinv.domains.base import Domain
from bayesinv.engines.gaussian.exact.posterior import Posterior
from bayesinv.engines.gaussian.exact.stacked import Shared, Stack
from bayesinv.engines.gaussian.factor.choose import is_affordable
from bayesinv.engines.margins import refuse_margins
from bayesinv.errors import InputError, TooLargeError, collect_warnings, warn
from bayesinv.problem import Problem, as_problem

_TASK_SETS, _TASK_NUMBERS = 512, 2**20


def batch(problem: Problem, data: Any, *, executor: Executor = None, progress: bool | None = None) -> "Batch":
    """The posteriors of many data sets, stacked on the first axis of `data`, under one linear-Gaussian model.

    The answer for `data[i]` is that of `posterior(problem.replace(data=data[i]))`: it has its own noise level, prior
    scale and length, where those are unknown. The problem's own data are not used, but its mask is. The operator is
    factored once, or once for each length tried.

    Parameters
    ----------
    problem : the model.
    data : the data sets. Labelled ones are matched to the problem's readings by label, and quantities are converted.
    executor : a count of cores, a `concurrent.futures` executor or a Dask `Client`. The results do not depend on it.
    progress : whether to show a progress bar.

    Returns
    -------
    A `Batch`, with `.mean`, `.std`, `.interval(prob)`, `.scales` and `.log_evidence` for each data set.

    Examples
    --------
    >>> problem = bi.gallery.gravity(16, rng=0)
    >>> bi.batch(problem, [problem.data, 2 * problem.data]).mean.shape
    (2, 16)
    """
    prior = as_problem(problem).prior.gaussian
    if not problem.is_linear_gaussian or prior is None:
        raise InputError(
            "batch needs a closed form: a linear operator, Gaussian noise and a Gaussian prior. "
            "Use sample(problem.replace(data=y)) for each data set."
        )
    refuse_margins(problem, "batch")
    readings = _read(problem, data)
    if not is_affordable(problem.operator(), problem.weighting(), prior):
        raise TooLargeError(
            "batch shares one factorization, and this problem is too large for a dense one and has no fast one. "
            "Use posterior(problem.replace(data=y)) for each data set, or fewer cells."
        )
    return Batch(problem, readings, executor, progress)


class Batch(Immutable):
    """The posteriors of stacked data sets. `batch[i]` is the whole `Posterior` of one of them.

    Attributes
    ----------
    mean, std : of shape `(data sets, *grid.shape)`.
    log_evidence : one value for each data set.
    scales : for each unknown scale its geometric posterior mean, and for an operator's parameter its mean, by data set.
    tolerance : an estimate of the largest relative error.
    """

    problem: Problem
    grid: Domain
    mean: Array
    std: Array
    log_evidence: Array
    scales: Mapping[str, Array]
    tolerance: float
    _shared: Shared
    _data: Array

    def __init__(self, problem: Problem, data: Array, executor: Executor, progress: bool | None) -> None:
        self._set(problem=problem, grid=problem.grid, _shared=Shared(problem), _data=data)
        found = self._run(_moments, None, executor, progress)
        shape = (len(data), *self.grid.shape)
        self._set(mean=found.pop("/mean").reshape(shape), std=found.pop("/std").reshape(shape))
        self._set(log_evidence=found.pop("/evidence"), tolerance=float(found.pop("/error").max()))
        excess = found.pop("/excess")
        self._set(scales=FrozenMap(found))
        if np.isfinite(excess[worst := int(np.argmax(excess))]):
            with collect_warnings() as messages:
                warn_if_vast(self._shared.own_problem(data[worst], worst), self.scales["prior_std"][worst])
            for message in messages:
                warn(f"In data set {worst}, and perhaps less so in others, {message}")

    def interval(
        self, prob: float = 0.95, *, executor: Executor = None, progress: bool | None = None
    ) -> tuple[Array, Array]:
        """The central intervals. With unknown scales they are quantiles of mixtures, and cost more than moments."""
        prob = as_probability(prob)
        if not self.scales:
            reach = -ndtri((1 - prob) / 2) * self.std
            return frozen(self.mean - reach), frozen(self.mean + reach)
        found = self._run(_intervals, prob, executor, progress)
        return found["lo"].reshape(self.mean.shape), found["hi"].reshape(self.mean.shape)

    def _run(
        self, function: Callable[..., dict[str, Array]], prob: float | None, executor: Executor, progress: bool | None
    ) -> dict[str, Array]:
        count, n = len(self), self.grid.size
        memory.require(16 * count * n, f"The results of {count} data sets of {n} unknowns", "Pass them in parts.")
        size = min(max(_TASK_NUMBERS // max(n, self._data.shape[1]), 1), _TASK_SETS if self._shared.is_fixed else 8)
        tasks = [(first, self._data[first : first + size], prob) for first in range(0, count, size)]
        found: dict[str, Array] = {}
        results = iter_tasks(function, self._shared, tasks, executor=executor, label="Solving", progress=progress)
        with closing(results):
            for (first, *_), result in zip(tasks, results, strict=True):
                for name, values in result.items():
                    if name not in found:
                        found[name] = np.empty((count, *values.shape[1:]))
                    found[name][first : first + size] = values
        return {name: frozen(values) for name, values in found.items()}

    def __len__(self) -> int:
        return len(self._data)

    def __getitem__(self, index: int) -> Posterior:
        index = range(len(self))[operator.index(index)]
        return self._shared.posterior(self._data[index], index)

    def __iter__(self) -> Iterator[Posterior]:
        return map(self.__getitem__, range(len(self)))

    def __repr__(self) -> str:
        own = f", each with its own {', '.join(self.scales)}" if self.scales else ""
        return f"Batch of {len(self)} posteriors of {self.grid.size} unknowns{own}"


def _moments(shared: Shared, task: tuple[int, Array, None]) -> dict[str, Array]:
    """The names with a slash are those that no unknown can have."""
    first, data, _ = task
    with limit_cores(1):  # sums in BLAS change with the number of threads
        stack = Stack(shared, data, first)
        mean, variance, logs, truncation = stack.moments()
        found = {"/mean": mean, "/std": np.sqrt(variance), "/evidence": stack.log_evidence}
        found["/error"] = np.maximum(stack.error, truncation)
        found |= {name: np.exp(logs[name]) for name in stack.unknowns}
        found["/excess"] = np.full(len(data), -np.inf)  # a data set that is solved alone gives its own warning
        if "prior_std" in stack.unknowns:
            np.copyto(found["/excess"], stack.excess(logs["prior_std"]), where=np.isfinite(stack.error))
        for row in np.flatnonzero(np.isinf(stack.error)).tolist():
            own = shared.posterior(data[row], first + row)
            mean[row], found["/std"][row] = own.mean.reshape(-1), own.std.reshape(-1)
            found["/evidence"][row], found["/error"][row] = own.log_evidence, own.tolerance
            for name, value in _typical(own).items():
                found.setdefault(name, np.empty(len(data)))[row] = value
    return found


def _typical(posterior: Posterior) -> dict[str, float]:
    mixture, totals = posterior.mixture, dict.fromkeys(posterior.problem.unknowns, 0.0)
    is_scale = {name: hyperprior.positive for name, hyperprior in posterior.problem.unknowns.items()}
    for weight, component in mixture:
        nodes = component.scales.nodes
        u = nodes.weights @ (nodes.u * nodes.u_weights).sum(axis=1)
        for name, value in mixture.named(component.values, u, nodes.weights @ nodes.v).items():
            totals[name] += weight * (np.log(value) if is_scale[name] else value)
    return {name: np.exp(total) if is_scale[name] else total for name, total in totals.items()}


def _intervals(shared: Shared, task: tuple[int, Array, float]) -> dict[str, Array]:
    first, data, prob = task
    ends = np.empty((2, len(data), shared.problem.grid.size))
    with limit_cores(1):
        stack = Stack(shared, data, first)
        for row, marginals in stack.marginals():
            ends[:, row] = marginals.interval(prob)
        for row in np.flatnonzero(np.isinf(stack.error)).tolist():
            ends[:, row] = np.reshape(shared.posterior(data[row], first + row).interval(prob), (2, -1))
    return {"lo": ends[0], "hi": ends[1]}


def _read(problem: Problem, data: Any) -> Array:
    """The readings of each data set, as rows."""
    if isinstance(data, np.ndarray):  # it may be mapped from a file
        memory.require(9 * data.size, f"A copy of data of shape {data.shape}", "Pass the data sets in parts.")
    readings, data = problem.readings, problem.conform(data)
    if isinstance(data, list | tuple) and any(map(np.ma.isMaskedArray, data)):
        data = np.ma.stack(data)
    mask = np.ma.getmaskarray(data) if np.ma.isMaskedArray(data) else None
    values = as_array(data if mask is None else data.filled(0), "data", allow_complex=readings.is_complex)
    whole = values.ndim > 1 and readings.fits(values.shape[1:])
    if not values.size or not (whole or (values.shape[1:] == (readings.size,) and not np.iscomplexobj(values))):
        raise InputError(
            f"data has shape {values.shape}, but each data set has shape {readings.shape}. "
            "Stack one or more data sets along the first axis; if they are columns, transpose."
        )
    if whole and readings.is_complex and not np.iscomplexobj(values):
        raise InputError(
            "The problem's data are complex and these are real. Pass both parts (data + 0j if it is zero)."
        )
    if mask is not None:
        used = mask.reshape(len(mask), -1)[:, readings.source if whole else slice(None)]
        if used.any():
            raise InputError(
                f"Data set {int(used.any(axis=1).argmax())} masks a reading that the problem uses, and a batch shares "
                "one factorization. Give the problem's own data that mask, or make a batch for each mask."
            )
    return frozen(readings.take(values.reshape(len(values), -1))) if whole else values
