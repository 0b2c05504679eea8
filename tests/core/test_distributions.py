"""The shortcuts around SciPy's densities give SciPy's values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bayesinv._core.adapters.distributions import as_distribution


@pytest.mark.parametrize("source", [stats.lognorm(0.7, scale=3), stats.lognorm(2, 0.5, 1e-20), stats.gamma(2, scale=3)])
@pytest.mark.parametrize("value", [2.0, [0.6], [[0.6, 1e5], [2, 1e300]], [-1, 0, 0.5, 2]])
def test_the_density_is_scipys(source, value):
    with np.errstate(over="ignore"):
        found, expected = as_distribution(source, "x").logpdf(np.array(value)), source.logpdf(value)
    assert found.shape == expected.shape
    assert_allclose(found[np.isfinite(expected)], expected[np.isfinite(expected)], rtol=1e-12)
    assert (found[np.less_equal(value, source.support()[0])] == -np.inf).all()
