"""Donoho's wavelet-vaguelette estimator."""

import numpy as np

from bayesinv._core.arrays import as_number
from bayesinv._estimate import Estimate
from bayesinv.domains.grid import as_grid
from bayesinv.engines.margins import with_margins
from bayesinv.errors import InputError
from bayesinv.operators.wavelets import wavelet_matrix
from bayesinv.problem import Problem
from bayesinv.regularize.filters import modes_of
from bayesinv.regularize.results import finish
from bayesinv.regularize.search import Choice


@with_margins
def wavelet_vaguelette(problem: Problem, threshold: float | None = None, *, wavelet: str = "sym4") -> Estimate:
    """Estimate each wavelet coefficient `θ_j` of `x` without bias, and shrink it by `t_j` times its own error `e_j`.

    It suits an `x` with few features and a mildly ill-posed operator, which must have full column rank.
    `threshold` gives one `t` for all. By default `t_j² = 2 ln(n e_j² / min e²)`, higher where the noise is magnified
    more, and then the risk is at most `min e² + Σ (1 + t_j²) min(θ_j², e_j²)` for every `x`.

    Parameters
    ----------
    problem : a linear problem with a known noise level.
    threshold : `t`.
    wavelet : the name of an orthogonal wavelet of PyWavelets.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> problem = bi.gallery.abel(32, rng=0)
    >>> estimate = bi.regularize.wavelet_vaguelette(problem, wavelet="haar")
    """
    modes, n = modes_of(problem), problem.grid.size
    noise = modes.system.known_noise("The wavelet-vaguelette estimator")
    if modes.rank < n:
        raise InputError(
            f"The operator has rank {modes.rank} for {n} unknowns, so some wavelets have no vaguelette. "
            "Use fewer cells, or l1 with a wavelet transform as L."
        )
    assert modes.spectrum is not None
    transform = wavelet_matrix(wavelet, as_grid(problem.grid).shape)
    vaguelettes = modes.spectrum.analyze(transform) / modes.s
    unbiased, errors = vaguelettes @ modes.beta, noise * np.linalg.norm(vaguelettes, axis=1)
    given = None if threshold is None else as_number(threshold, "threshold", positive=True)
    thresholds = errors * (given or np.sqrt(2 * np.log(n * (errors / errors.min()) ** 2)))
    shrunk = unbiased - np.clip(unbiased, -thresholds, thresholds)
    return finish(Estimate, "wavelet_vaguelette", modes.system, shrunk @ transform, np.abs(shrunk).sum(), Choice(given))
