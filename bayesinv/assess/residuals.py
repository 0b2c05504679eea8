"""Whether the residuals look like the stated noise.

If the model is right, one posterior draw is distributed as the truth is. Its residuals are then distributed exactly as
the noise, with no correction for the degrees of freedom that the fit uses (Johnson, Bayesian Analysis 2, 719). Each
test gives a p-value for each of some draws, and their median, doubled, is again a valid p-value.

That wastes power where the fit uses many degrees of freedom. So the misfit and single outliers are judged by the mean
residual, whose variance is one less the variance between draws.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import scipy

from bayesinv._core.arrays import Array
from bayesinv.assess.verdict import Finding, listed
from bayesinv.engines.fitted import outlier_probabilities
from bayesinv.engines.result import predictions
from bayesinv.problem import Problem

LEVEL = 0.002
"""A test fails when its median p-value is below this."""


def findings(
    problem: Problem, x: Array, values: Mapping[str, Array], rng: np.random.Generator, least: float = 0.0
) -> Iterator[Finding]:
    """The faults of the residuals of some draws, for each data set. A correlation below `least` is none."""
    blocks = predictions(problem, x, values)
    scores = np.concatenate(
        [problem.noise.residuals(problem.data, predicted, own, rng) for _, own, predicted in blocks]
    )
    probabilities = outlier_probabilities(problem, x, values)
    for block in problem.noise.data_sets(len(problem.data)):
        own, of = scores[:, block.rows], f" of {block.name}" if block.name else ""
        index = np.arange(own.shape[1]) if block.name else problem.readings.source
        is_whitened = bool(block.noise.whitener_scales)
        yield from _size(own, of)
        yield from _pattern(own if block.name else _arranged(problem, own), of, is_whitened, least)
        yield from _outliers(own, index, of)
        if probabilities is not None:
            yield from _discounted(probabilities[block.rows], index, of)


def _size(scores: Array, of: str) -> Iterator[Finding]:
    # The scatter between draws is what the fit uses up. It says nothing of the noise, and would dilute the test.
    used = min(scores.var(axis=0).sum(), scores.shape[1] / 2)
    count, total = scores.shape[1] - used, (scores**2).sum(axis=1).mean() - used
    ratio = f"The residuals{of} are {np.sqrt(total / count):.3g} times the size of the stated noise."
    if scipy.stats.chi2.sf(total, count) < LEVEL:
        yield Finding(
            "misfit too large",
            f"The misfit is too large. {ratio} The error bars are too small, or the model cannot fit the data.",
            "Let the noise level be inferred, as in noise.Gaussian(profile=errors). If the residuals show a pattern "
            "in plot.fit, mend the forward model or loosen the prior.",
        )
    elif scipy.stats.chi2.cdf(total, count) < LEVEL:
        yield Finding(
            "misfit too small",
            f"The misfit is too small. {ratio} The error bars are too large, or the data have been smoothed.",
            "Let the noise level be inferred, as in noise.Gaussian(profile=errors), or use noise.Correlated().",
        )


def _arranged(problem: Problem, scores: Array) -> Array:
    """The scores laid out so that neighbours are next to each other, with NaN where there is no reading."""
    readings = problem.readings
    parts = np.split(scores, 2 if readings.is_complex else 1, axis=1)
    kept = readings.source[: parts[0].shape[1]]
    if len(readings.shape) > 1:
        whole = np.full((len(parts), len(scores), readings.outputs), np.nan)
        whole[:, :, kept] = parts
        whole = whole.reshape(len(parts), len(scores), *readings.shape)
    else:
        along = problem.at[: len(kept)] if problem.at is not None and problem.at.ndim == 1 else kept
        whole = np.array(parts)[:, :, np.argsort(along, kind="stable")]
    gap = [(0, 0)] * (whole.ndim - 1) + [(0, 1)]
    return np.concatenate(np.pad(whole, gap, constant_values=np.nan), axis=-1) if len(parts) > 1 else whole[0]


def _neighbours(scores: Array) -> list[tuple[Array, int]]:
    """For each axis and each of a few lags: each draw's correlation, and the number of pairs. Lag one comes first."""
    found = []
    power = np.nanmean(scores.reshape(len(scores), -1) ** 2, axis=1)
    for lag in range(1, 9):
        for axis in range(1, scores.ndim):
            series = np.moveaxis(scores, axis, -1)
            if series.shape[-1] > (lag - 1) * 8 + 1:
                products = (series[..., lag:] * series[..., :-lag]).reshape(len(scores), -1)
                if (pairs := int(np.isfinite(products[0]).sum())) >= 8:
                    found.append((np.nansum(products, axis=1) / (pairs * power), pairs))
    return found


def _ripple(series: Array) -> float | None:
    """The period of a line in the spectrum that stands far above its surroundings, if there is one."""
    if series.ndim > 1 or len(series) < 64:
        return None
    padding, reach = 8, 16  # the surroundings reach this many resolved frequencies to each side
    power = np.abs(np.fft.rfft(np.nan_to_num(series), padding * len(series))) ** 2
    peak = int(np.argmax(power))
    if peak < padding * reach:  # drift looks the same
        return None
    around = max(np.median(power[max(start, 0) : start + padding * reach]) for start in (peak - padding * reach, peak))
    # Powers are exponential, and their median from so few is itself uncertain.
    return padding * len(series) / peak if power[peak] > 3 * np.log(len(series) / LEVEL) * around else None


def _pattern(scores: Array, of: str, is_whitened: bool, least: float) -> Iterator[Finding]:
    if not (lags := _neighbours(scores)):
        return
    standard = np.array([correlation * np.sqrt(pairs) for correlation, pairs in lags])
    nearest = scipy.stats.chi2.sf(np.median(standard[0] ** 2), 1)
    together = scipy.stats.chi2.sf(np.median((standard**2).sum(axis=0)), len(lags))  # Box and Pierce's statistic
    strongest = max((np.median(correlation) for correlation, _ in lags), key=abs)
    if min(nearest, together) < LEVEL and abs(strongest) >= least:
        seen = f"nearby ones have a correlation of {strongest:.2f}"
        if period := _ripple(scores.mean(axis=0)):
            readings = f"{period:.{len(str(scores.shape[1])) + 1}g} readings"  # a longer record resolves more digits
            message = f"The residuals{of} are correlated: they hold a ripple with a period of {readings}."
            advice = (
                "That is interference, or an oscillation that the model lacks. Add a sine and a cosine of that period "
                "to extras=. It does little harm if the operator passes nothing so fast."
            )
        elif is_whitened:
            message = (
                f"The residuals{of} are correlated even after whitening: {seen}. The noise is not correlated in the "
                "stated way, so the band may be too wide or too narrow."
            )
            advice = (
                "If the readings were filtered, try noise.Correlated(nu=1.5) or nu=2.5, and compare with assess.rank. "
                "Check that at= is the order of measurement. Model a ripple with extras=."
            )
        else:
            message = (
                f"The residuals{of} are correlated: {seen}. The forward model misses something, or the noise is "
                "correlated. Either way the band may be too narrow."
            )
            advice = (
                "Use noise.Correlated(), which infers the correlation and widens the band to match. If plot.fit shows "
                "what is missing, add it: extras= for a baseline, Parametric for an uncertain operator."
            )
        yield Finding("correlated residuals", message, advice)


def _discounted(probabilities: Array, index: Array, of: str) -> Iterator[Finding]:
    if (far := np.flatnonzero(probabilities > 0.5)).size:
        where = tuple(dict.fromkeys(index[far[np.argsort(-probabilities[far])]].tolist()))
        yield Finding(
            "discounted readings",
            f"The data{of} probably have outliers at index {listed(where)}, which the fit has discounted.",
            "assess.outliers gives each reading's probability of being one.",
            is_remark=True,
            where=where,
        )


def _usual(sizes: Array) -> Array:
    """The std of normal scores, from the middle of their sizes along the last axis."""
    return np.asarray(np.quantile(sizes, 0.7, axis=-1, keepdims=True) / scipy.stats.norm.ppf(0.85))


def _outliers(scores: Array, index: Array, of: str) -> Iterator[Finding]:
    draws, count = scores.shape
    if count < 8:
        return
    # Outliers inflate an inferred noise level, and so hide one another. The middle of the scores is not fooled.
    sizes = np.abs(scores) / _usual(np.abs(scores))
    # That scale is about half as efficient as the sample's std, so the ratio is near to Student's t.
    limit, typical = scipy.stats.t.isf(LEVEL / (2 * count), count / 2), np.median(sizes, axis=0)
    heavy = (
        count >= 20 and np.median(scipy.stats.kurtosistest(scores, axis=1, alternative="greater").pvalue) < LEVEL / 2
    )
    # The fit bends toward an outlier. A reading's scatter between draws is its leverage, by which that is undone.
    leverage = np.clip(scores.var(axis=0) * (1 - 2 * np.sqrt(2 / draws)), 0, 0.75)
    alone = np.abs(scores.mean(axis=0)) / np.sqrt(1 - leverage)
    # Where all the residuals are large, the fault is the misfit's.
    lone = alone > scipy.stats.norm.isf(LEVEL / (2 * count)) * max(1, 0.8 * _usual(alone)[0])
    if (count >= 20 and typical.max() > limit) or heavy or lone.any():
        far = np.flatnonzero(lone | (typical > min(limit, 3.5, 0.9 * typical.max())))
        where = tuple(dict.fromkeys(index[far[np.argsort(-typical[far])]].tolist()))
        yield Finding(
            "outliers",
            f"The data{of} have outliers, up to {typical.max():.3g} times the usual residual, "
            f"at index {listed(where)}.",
            "Use noise.StudentT(), which discounts them, or mask them with a NumPy masked array. If they lie "
            "together, the model or the error bars may be wrong there.",
            where=where,
        )
