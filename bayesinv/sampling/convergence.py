"""Whether Markov chains can be believed."""

from typing import Any

import numpy as np

from bayesinv.adapters.arviz import ess_and_rhat, to_groups

_COMPONENTS = 64  # of each array, evenly spread
_RHAT = 1.01
_ESS_PER_CHAIN = 100


def complaints(idata: Any) -> list[str]:
    """What is wrong with the chains, each with what to try. Nothing, if they have converged."""
    groups = to_groups(idata)
    posterior, stats = groups["posterior"], groups.get("sample_stats", {})
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    found = []
    if "diverging" in stats and (count := int(stats["diverging"].sum())):
        found.append(
            f"{count} of {chains * draws} transitions diverged, so part of the posterior may be missing. "
            "Try a higher target_accept, or a tighter hyperprior on the scales."
        )
    if draws < 8:
        return [*found, f"{draws} draws in each chain are too few to judge convergence. Ask for more."]
    series = {}
    for name, variable in posterior.data_vars.items():
        shape = variable.shape[2:]
        for flat in np.unique(np.linspace(0, np.prod(shape, dtype=int) - 1, _COMPONENTS).astype(int)):
            index = np.unravel_index(flat, shape)
            values = np.asarray(variable.variable[(slice(None), slice(None), *index)], dtype=float)
            if np.isfinite(values).all() and (name == "x" or np.ptp(values)):
                series[f"{name}{list(map(int, index)) if index else ''}"] = values
    moves = np.array([np.ptp(values, axis=1) > 0 for values in series.values()]).any(axis=0)
    if not moves.all():
        return [
            *found,
            f"Chain {int(np.argmin(moves))} is stuck: it never moved. Try a longer warm-up (tune=), smaller "
            "proposals, or another method.",
        ]
    names = [name for name, values in series.items() if np.ptp(values)]
    ess, rhat = ess_and_rhat(np.stack([series[name] for name in names], axis=-1))
    # The largest of many R-hats passes 1.01 by chance until each has a few hundred effective draws in every chain.
    if chains > 1 and (rhat > np.maximum(_RHAT, 1 + np.minimum(3 * chains / ess, 0.04))).any():
        found.append(
            f"The chains disagree: R-hat is {rhat.max():.3f} for {names[int(np.argmax(rhat))]}. Try more draws and a "
            'longer warm-up (tune=). If that does not help, the posterior may have several modes: try method="smc".'
        )
    if ess.min() < _ESS_PER_CHAIN * chains:
        found.append(
            f"The effective sample size is only {ess.min():.0f} for {names[int(np.argmin(ess))]}, so its error bars "
            f"are rough. Ask for about {_ESS_PER_CHAIN * chains / ess.min():.1f} times as many draws, or use thin=."
        )
    return found
