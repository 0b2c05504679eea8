"""What the data add to the prior, and whether the two agree."""

from collections.abc import Iterator, Mapping

import numpy as np
import scipy

from bayesinv._core.arrays import EPS, Array, central_interval
from bayesinv._core.scales import Hyperprior, Values
from bayesinv.assess.residuals import LEVEL
from bayesinv.assess.verdict import Finding, listed
from bayesinv.engines.gaussian.factor.choose import factorize, is_affordable
from bayesinv.engines.gaussian.factor.spectrum import Spectrum
from bayesinv.errors import BayesinvError
from bayesinv.priors.base import Prior
from bayesinv.problem import Problem

_UNSEEN = 0.1  # the prior sets a cell where the data remove less than this fraction of its variance
_FIELD = 10  # the fewest cells that make a curve or an image
_WIDEN = "Check the prior's mean and units, widen it, or leave its std out to have it inferred."


def of_hyperprior(name: str, hyperprior: Hyperprior, draws: Array) -> Iterator[Finding]:
    """Whether a hyperprior fights the data, or stands in for them."""
    free = hyperprior.to_free(draws.reshape(-1))
    free = free[np.isfinite(free)]
    if len(free) < 8 or not np.ptp(free):
        return
    # Raising the hyperprior to a power moves the posterior mean at this rate, in posterior standard deviations
    # (Kallioinen et al., Statistics and Computing 34, 57).
    shift = np.cov(free, hyperprior.free_logpdf(free))[0, 1] / free.std()
    least, low, high, most = hyperprior.quantile([0.01, 0.16, 0.84, 0.99])
    middle = float(np.median(draws))
    if abs(shift) > (1.0 if not least < middle < most else 1.6):
        yield Finding(
            "hyperprior conflict",
            f"The hyperprior of {name} decides it, against the data: they call for a "
            f"{'larger' if shift < 0 else 'smaller'} value than {middle:.3g}, and the hyperprior lies mostly between "
            f"{least:.3g} and {most:.3g}.",
            f"Mend any fault of the residuals first, since it bends the scales. Then give {name} a wider hyperprior, "
            "and check its units.",
        )
    elif np.ptp(np.quantile(free, [0.16, 0.84])) > 0.75 * np.ptp(hyperprior.to_free([low, high])):
        yield Finding(
            "hyperprior decides",
            f"The data say little about {name}, so its hyperprior decides it.",
            "See whether your conclusion depends on it, with assess.sensitivity.",
            is_remark=True,
        )


def of_bounds(problem: Problem, x: Array) -> Iterator[Finding]:
    """Whether `x` is pressed against a bound that it can never reach, or seems to lack one at zero. Draws are rows."""
    prior, mean, std = problem.prior, x.mean(axis=0), x.std(axis=0)
    if (bounds := prior.constraints) is None:
        below = central_interval(x, 0.95)[0] < 0
        is_mostly_positive = -mean[mean < 0].sum() < 0.2 * mean[mean > 0].sum() and (mean > 4 * std).any()
        if problem.grid.labels is None and is_mostly_positive and below.mean() > 0.15 and len(mean) >= _FIELD:
            yield Finding(
                "below zero",
                f"The band reaches below zero in {below.sum()} of {len(mean)} cells, though x is mostly positive.",
                "If x cannot be negative, say so with prior=priors.Adaptive(lower=0): that narrows the band, and "
                "removes ringing beside peaks.",
                is_remark=True,
                where=tuple(np.flatnonzero(below).tolist()),
            )
        return
    gaps = np.minimum(mean - bounds.lower, bounds.upper - mean)
    pressed = gaps < np.minimum(2 * std, 0.1 * np.ptp(mean))
    if prior.is_structured and pressed.mean() > 1 / 3:
        yield Finding(
            "floor",
            f"x is pressed against a bound in {pressed.sum()} of {len(mean)} cells. The prior keeps it a little way "
            "off in each, which biases sums over them, and can raise the inferred noise and correlate the residuals.",
            "If x may be exactly at the bound there, use priors.Adaptive with that bound, as in Adaptive(lower=0).",
            is_remark=True,
            where=tuple(np.flatnonzero(pressed).tolist()),
        )


def typical_scales(problem: Problem, values: Mapping[str, Array]) -> dict[str, float]:
    """The most central draw of the scales. Those of one draw belong together, and their separate medians may not."""
    ranks = sum(np.abs(scipy.stats.rankdata(value) - len(value) / 2) for value in values.values())
    return problem.known | {name: float(value[np.argmin(ranks)]) for name, value in values.items()}


def of_prior(problem: Problem, x: Array, values: Mapping[str, Array], rng: np.random.Generator) -> Iterator[Finding]:
    """Conflict between the prior and the data, and the cells that the prior sets. `x` holds draws as rows."""
    typical = typical_scales(problem, values)
    prior, sparse = problem.prior, problem.prior.scale_mixture
    if sparse is not None and (sparse.null.size or not sparse.is_independent):
        yield from _by_penalty(prior, sparse.rank, x, problem.known | {k: v[:, None] for k, v in values.items()})
    try:
        if (gaussian := prior.gaussian) is not None and problem.is_linear_gaussian:
            operator, whitener = problem.operator(typical), problem.weighting(typical)
            if is_affordable(operator, whitener, gaussian):
                spectrum = factorize(operator, whitener, gaussian, gaussian.length_in(typical))
                yield from _by_modes(problem, spectrum, typical)
                return
        count = int(np.clip(2**22 // problem.grid.size, 32, 2000))
        # Flat parameters are held still, so that the others can be judged. A flat level would move every cell.
        before = (prior.draw if problem.grid.labels is None else prior.draw_pinned)(typical, count, rng)
    except BayesinvError:
        yield Finding(
            "not checked",
            "The prior is improper or cannot be drawn from, so the cells that it alone sets were not looked for.",
            "Try another prior with assess.sensitivity.",
            is_remark=True,
        )
        return
    yield from _by_draws(
        x, before, is_fitted=bool(values.keys() & prior.scales.keys() - {"prior_length"}) or prior.atoms is not None
    )


def _by_modes(problem: Problem, spectrum: Spectrum, values: Mapping[str, float]) -> Iterator[Finding]:
    noise = values.get("noise_std", 1.0)
    lam = noise / values["prior_std"]
    beta = spectrum.project(problem.data - problem.operator(values).apply(problem.prior.center))[0]
    # Under the model these coefficients of the data are independent and standard normal.
    seen = ~spectrum.free & (spectrum.s > lam)
    squares = (beta[seen] * lam / noise) ** 2 / spectrum.damping(lam)[seen]
    if seen.any() and scipy.stats.chi2.sf(squares.sum(), len(squares)) < LEVEL:
        yield _too_far(np.sqrt(squares.mean()))
    yield from _set_by_prior(spectrum.variance_reduction(lam) < _UNSEEN)
    if (learned := spectrum.filter_factors(lam).sum()) < problem.grid.size / 2:
        yield Finding(
            "resolution",
            f"The data determine about {learned:.1f} combinations of the {problem.grid.size} unknowns. Finer detail, "
            "and its error bars, come from the prior.",
            "plot.resolution shows what the data can see.",
            is_remark=True,
        )


def _by_penalty(prior: Prior, rank: int, x: Array, values: Values) -> Iterator[Finding]:
    # A density exp(-J) whose J grows in proportion to x gives J a gamma distribution, whatever the penalty.
    with np.errstate(all="ignore"):
        peak, once, twice = (prior.log_density(prior.center + k * (x - prior.center), values) for k in range(3))
        if not np.allclose(peak - twice, 2 * (peak - once)) or not np.isfinite(peak).all():
            return
    penalty = float(np.median(peak - once))
    if scipy.stats.gamma.sf(penalty, rank) < LEVEL:
        yield _too_far(penalty / rank)


def _too_far(ratio: float) -> Finding:
    return Finding(
        "prior conflict",
        f"The prior conflicts with the data: they ask for an x that is {ratio:.3g} times as far from the prior's mean, "
        "or as rough, as the prior allows.",
        _WIDEN,
    )


def _by_draws(after: Array, before: Array, *, is_fitted: bool) -> Iterator[Finding]:
    center = np.median(before, axis=0)
    spread = np.ptp(np.quantile(before, [0.16, 0.84], axis=0), axis=0)
    varies = spread > 0
    if not varies.any():
        return

    def reach(draws: Array) -> Array:
        distances = np.abs((draws - center)[:, varies] / spread[varies]).mean(axis=1)
        return np.asarray(np.log(distances + EPS))  # a prior with point masses can draw its own median

    expected, found = reach(before), np.median(reach(after))
    if len(before) * LEVEL >= 2:
        conflict = found > np.quantile(expected, 1 - LEVEL)
    else:  # too few draws to show the tail, so a normal one is fitted
        conflict = found > scipy.stats.norm.isf(LEVEL, expected.mean(), expected.std())
    if len(center) <= 5 * LEVEL * len(before):  # a few parameters can also be judged one by one
        middle = np.median(after, axis=0)
        conflict |= (varies & ((middle < before.min(axis=0)) | (middle > before.max(axis=0)))).any()
    if conflict and not is_fitted:  # an inferred std suits the bulk of a sparse x, and leaves its spikes far out
        yield Finding(
            "prior conflict",
            "The prior conflicts with the data: the posterior lies where the prior has almost no weight.",
            _WIDEN,
        )

    def width(draws: Array) -> Array:
        """Of the middle 68%, in the prior's normal scores, where a long tail adds no Monte Carlo error."""
        ends = np.quantile(draws, [0.16, 0.84], axis=0)[:, None]
        ranks = ((before < ends).sum(axis=1) + (before <= ends).sum(axis=1) + 1) / (2 * len(before) + 2)
        return np.asarray(np.ptp(scipy.stats.norm.ppf(ranks), axis=0))

    # Under a skewed or heavy-tailed prior, the data can move a cell far and leave it as wide as before.
    stays = np.abs(np.median(after, axis=0) - center) < spread / 2
    yield from _set_by_prior(varies & stays & (width(after) > 0.85 * width(before)))


def _set_by_prior(unseen: Array) -> Iterator[Finding]:
    if unseen.any():
        cells = np.flatnonzero(unseen)
        runs = np.split(cells, np.flatnonzero(np.diff(cells) > 1) + 1)
        places = listed(run[0] if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs)
        yield Finding(
            "set by the prior",
            f"The prior alone sets x in {len(cells)} of {len(unseen)} cells (index {places}): "
            "the data hardly narrow it.",
            "Draw no conclusion there that you would not draw from the prior, or add a measurement that sees them.",
            is_remark=True,
            where=tuple(cells.tolist()),
        )
