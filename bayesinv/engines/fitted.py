"""What a result predicts for the readings."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesinv._core.adapters.arviz import to_groups
from bayesinv._core.arrays import Array, rms
from bayesinv._estimate import Estimate
from bayesinv._summary import is_idata
from bayesinv.engines.margins import with_margins
from bayesinv.engines.result import predictions
from bayesinv.engines.sample import sample
from bayesinv.errors import InputError
from bayesinv.problem import Problem


@dataclass(frozen=True, eq=False)
class Fitted:
    """Noise-free readings, a row for each of some draws (one row for an estimate), and the noise's error bars.

    `outliers` is each reading's probability of being one, where there are draws and the noise allows for them.
    """

    predicted: Array
    error_bars: Array
    outliers: Array | None = None


def some_draws(problem: Problem, idata: Any, count: int) -> tuple[Array, dict[str, Array]]:
    """At most `count` evenly spread draws of the flat `x` and of the scales, shaped as one chain."""
    groups = to_groups(idata)
    posterior, names = groups["posterior"], [*problem.unknowns, *problem.extras]
    observed = groups.get("observed_data", {}).get("y")
    if (
        any(name not in posterior for name in ["x", *names])
        or np.prod(posterior["x"].shape[2:]) != problem.grid.size
        or (observed is not None and not np.array_equal(np.ravel(observed), problem.data))
    ):
        raise InputError("These draws are of another problem: their data, cells or unknowns differ. Sample this one.")
    step = -(-posterior.sizes["chain"] * posterior.sizes["draw"] // count)
    chosen = posterior.isel(draw=slice(None, None, step))
    x = np.asarray(chosen["x"], dtype=float).reshape(1, -1, problem.grid.size)
    return x, {name: np.asarray(chosen[name]).reshape(1, -1) for name in names}


def outlier_probabilities(problem: Problem, x: Array, values: Mapping[str, Array]) -> Array | None:
    """For each of the flat readings, averaged over `(chain, draw)` draws; or None if the noise allows for none."""
    total = np.zeros(len(problem.data))
    for _, own, predicted in predictions(problem, x, values):
        if (found := problem.noise.outlier_probability(problem.data, predicted, own)) is None:
            return None
        total += found.sum(axis=0)
    return np.asarray(total / (x.shape[0] * x.shape[1]))


@with_margins
def fitted(problem: Problem, result: Any) -> Fitted:
    """From a result of `sample`, `posterior`, `map_estimate` or a regularizer."""
    count = int(np.clip(2**24 // max(len(problem.data), problem.grid.size), 16, 1000))
    if isinstance(result, Estimate):
        return _of_estimate(problem, result)
    if getattr(result, "path", None) == "variational":  # its scales are fixed, and its draws are expensive
        x = result.draw(16, rng=0).reshape(1, 16, -1)
        values = {name: np.full((1, 16), value) for name, value in result.scales.items()}
    elif is_idata(result):
        x, values = some_draws(problem, result, count)
    else:  # a closed form has no draws of the scales, and they are cheap to make
        x, values = some_draws(problem, sample(problem.replace(derived=None), count, chains=1, rng=0), count)
    blocks = list(predictions(problem, x, values))
    step = -(-x.shape[1] // 32)  # a user's noise finds its error bars by simulation, so few draws are asked
    x, values = x[:, ::step], {name: value[:, ::step] for name, value in values.items()}
    few = predictions(problem, x, values)
    bars = [np.broadcast_to(problem.noise.error_bars(predicted, own), predicted.shape) for _, own, predicted in few]
    expected = [predicted + problem.noise.offset(own) for _, own, predicted in blocks]
    return Fitted(
        np.concatenate(expected), np.median(np.concatenate(bars), axis=0), outlier_probabilities(problem, x, values)
    )


def _of_estimate(problem: Problem, estimate: Estimate) -> Fitted:
    values = dict(problem.start) | problem.known | dict(estimate.scales)
    x = estimate.x.reshape(-1)
    values |= Estimate.at_mode(problem, x, values).scales
    predicted = problem.predict(x, values)
    bars = np.broadcast_to(problem.noise.error_bars(predicted, values), predicted.shape)
    predicted = predicted + problem.noise.offset(values)
    unset = set(problem.unknowns) - set(estimate.scales)
    if problem.noise.is_gaussian and unset & set(problem.noise.scales):  # only the residual tells the level
        bars = bars * (rms((problem.data - predicted) / bars) or 1.0)
    return Fitted(predicted[None], bars)
