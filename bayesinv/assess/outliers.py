"""Which readings are outliers."""

from typing import Any

import numpy as np

from bayesinv._core.arrays import Array, frozen
from bayesinv._summary import is_idata
from bayesinv.engines.fitted import outlier_probabilities, some_draws
from bayesinv.engines.margins import with_margins
from bayesinv.errors import InputError
from bayesinv.problem import Problem, as_problem


@with_margins
def outliers(problem: Problem, idata: Any) -> Array:
    """Each reading's posterior probability of being an outlier, under `noise.StudentT`.

    Under that noise each reading has an unknown error bar of its own. An outlier is one whose own error bar is more
    than three times `noise_std`, the width of the core. With `nu=4`, a residual of 3 such widths gives a probability
    of 0.08, one of 6 gives 0.5, and one of 10 gives 0.96.

    Parameters
    ----------
    problem : one with `noise.StudentT`. In joined data, the readings with any other noise have the probability zero.
    idata : its draws, from `sample` with any method.

    Returns
    -------
    An array shaped like the data, with NaN where they are masked. For complex data, the larger of the probabilities
    of the two parts.

    Examples
    --------
    >>> problem = bi.Problem(np.ones((5, 1)), [1.0, 1.1, 0.9, 7.0, 1.0], noise=bi.noise.StudentT(std=0.1))
    >>> bi.assess.outliers(problem, bi.sample(problem, chains=1, rng=0)).round(2)
    """
    readings = as_problem(problem).readings
    if not is_idata(idata):
        raise InputError(f"outliers needs the draws that sample(problem) returns; got {type(idata).__name__}.")
    count = int(np.clip(2**23 // len(problem.data), 100, 4000))
    found = outlier_probabilities(problem, *some_draws(problem, idata, count))
    if found is None:
        raise InputError(
            f"{problem.noise!r} allows for no outliers, so none has a probability. Use noise.StudentT(), or "
            "check(problem), which lists the readings that this noise cannot explain."
        )
    largest = np.full(readings.outputs, np.nan)
    np.fmax.at(largest, readings.source, found)
    return frozen(largest.reshape(readings.shape))
