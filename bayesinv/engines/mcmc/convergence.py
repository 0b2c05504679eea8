"""Whether Markov chains can be believed."""

from typing import Any

import numpy as np
from scipy.special import chdtri

from bayesinv._core.adapters.arviz import ess_and_rhat, to_groups
from bayesinv._core.arrays import Array

_COMPONENTS = 64  # of each array, evenly spread
_SUSPECTS = 4  # of each kind
_RHAT, _WORST_RHAT = 1.01, 1.05  # below the first, chains are never doubted; above the second, always
_FALSE_ALARMS = 0.01
_ESS_PER_CHAIN = 100
_GENERAL = ("nuts", "hmc", "pcn", "mh")  # engines whose priors have a density, as smc needs


def diagnose(idata: Any, *, independent: bool = False) -> list[tuple[str, str]]:
    """What is wrong with the chains, each with what to try. Nothing, if they have converged.

    Draws that are said to be `independent` are doubted only if they plainly are not.
    """
    groups = to_groups(idata)
    posterior, stats = groups["posterior"], groups.get("sample_stats", {})
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    found = []
    if "diverging" in stats and (count := int(stats["diverging"].sum())):
        message = f"{count} of {chains * draws} transitions diverged, so part of the posterior may be missing."
        found.append((message, "Try a higher target_accept, or a tighter hyperprior on the scales."))
    if draws < 8:
        return [*found, (f"{draws} draws in each chain are too few to judge convergence.", "Ask for more.")]
    series = _series(posterior)
    moves = np.array([np.zeros(chains), *(np.ptp(values, axis=1) for values in series.values())]).any(axis=0)
    if not moves.all():
        advice = "Try a longer warm-up (tune=), smaller proposals, or another method."
        return [*found, (f"Chain {int(np.argmin(moves))} is stuck: it never moved.", advice)]
    names = _suspects(series)
    table = np.stack([series[name] for name in names], axis=-1)
    ess, rhat = ess_and_rhat(table)
    if independent and ess.min() > chains * draws / 6:
        return found
    high = np.flatnonzero(rhat > _RHAT)
    if high.size and (high := high[rhat[high] > _by_chance(table[..., high], len(series))]).size:
        message = (
            f"The chains have not converged: R-hat is {rhat[high].max():.3f} for {names[high[rhat[high].argmax()]]}."
        )
        advice = "Try more draws and a longer warm-up (tune=)."
        if posterior.attrs.get("engine", _GENERAL[0]) in _GENERAL:
            advice += ' If that does not help, there may be several modes: with a proper prior, try method="smc".'
        found.append((message, advice))
    if ess.min() < _ESS_PER_CHAIN * chains:
        worst = names[int(np.argmin(ess))]
        message = f"The effective sample size (ESS) is only {ess.min():.0f} for {worst}, so its error bars are rough."
        factor = np.ceil(10 * _ESS_PER_CHAIN * chains / ess.min()) / 10
        found.append((message, f"Ask for {factor:.1f} times as many draws, or use thin=."))
    return found


def long_tails(posterior: Any) -> list[str]:
    """The components of `x` in which one draw of hundreds holds most of the variance.

    That is no sign of a long tail where most draws are exactly equal, as on a floor of zeros.
    """
    series = {name: own for name, own in _series(posterior[["x"]]).items() if np.mean(own == np.median(own)) <= 0.5}
    squares = {name: (values - values.mean()) ** 2 for name, values in series.items()}
    return [name for name, own in squares.items() if own.size >= 200 and own.max() > own.sum() / 2]


def _suspects(series: dict[str, Array]) -> list[str]:
    """The few series that vary most between half chains, or between shorter batches. ArviZ is slow to judge all."""
    if len(series) <= 4 * _SUSPECTS:
        return list(series)
    from scipy.stats import rankdata  # slow to import

    values = np.array(list(series.values()))
    ranks = rankdata(values.reshape(len(values), -1), axis=1).reshape(values.shape) / values[0].size - 0.5
    both, picked = np.stack([ranks, 2 * np.abs(ranks)]), set()
    for batches in (2, min(16, values.shape[2])):
        means = np.stack([part.mean(axis=-1) for part in np.array_split(both, batches, axis=-1)], axis=-1)
        picked |= set(means.var(axis=(2, 3)).max(axis=0).argsort()[-_SUSPECTS:].tolist())
    return [name for i, name in enumerate(series) if i in picked]


def _by_chance(table: Array, count: int) -> Array:
    """For each column, an R-hat that sound chains seldom reach in any of `count` columns.

    Over `2C` half chains, `R-hat - 1` is about `C / ESS` times a χ² over its `2C - 1` degrees of freedom. R-hat is the
    larger of that of the draws and that of their distances from the median, and where NUTS leaps from side to side the
    distances have much the smaller ESS. Each chain's is taken alone, since chains that disagree lower the joint one.
    """
    chains, draws, columns = table.shape
    both = np.stack([table, np.abs(table - np.median(table, axis=(0, 1)))])
    ess = ess_and_rhat(np.moveaxis(both, 2, 0).reshape(1, draws, -1))[0].reshape(2, chains, columns)
    ratio = chdtri(2 * chains - 1, _FALSE_ALARMS / (2 * count)) / (2 * chains - 1)
    return np.asarray(np.fmin(1 + ratio / ess.mean(axis=1).min(axis=0), _WORST_RHAT))


def _series(posterior: Any) -> dict[str, Array]:
    """The `(chain, draw)` values of some components of each variable, where they are finite and not constant."""
    series = {}
    for name, variable in posterior.data_vars.items():
        shape = variable.shape[2:]
        for flat in np.unique(np.linspace(0, np.prod(shape, dtype=int) - 1, _COMPONENTS).astype(int)):
            index = np.unravel_index(flat, shape)
            values = np.asarray(variable.variable[(slice(None), slice(None), *index)], dtype=float)
            if np.isfinite(values).all() and np.ptp(values):
                series[f"{name}{list(map(int, index)) if index else ''}"] = values
    return series
