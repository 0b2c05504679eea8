"""`conformance`: whether the methods of a prior, a noise model or an operator agree with each other."""

from typing import Any

import numpy as np

from bayesinv._core.arrays import Seed
from bayesinv._core.seeds import as_seed, stream
from bayesinv.assess.conforming import parts
from bayesinv.assess.verdict import Verdict
from bayesinv.domains.base import Domain, as_domain
from bayesinv.noise.base import Noise
from bayesinv.priors.base import Prior


def conformance(part: Any, grid: Domain | None = None, *, at: Any = None, pymc: bool = True, rng: Seed = 0) -> Verdict:
    """Test a prior, a noise model or a forward model against itself. Run it on each one that you write.

    A density is compared with the draws, and its normalizing constant with their change under each hyperparameter.
    A gradient is compared with finite differences, an adjoint with the dot test, and the PyMC form with the NumPy one.
    A sound part fails about once in 10,000 calls. A spread that is 10% off is caught.

    Parameters
    ----------
    part : a prior, a noise model, or anything that `Problem` takes as `forward`.
    grid : for a prior, a small domain. By default its own, or six equal cells.
    at : for a noise model, the noise-free readings; for a nonlinear model, an `x` at which it works.
    pymc : whether to test the PyMC form, which takes a few seconds.

    Returns
    -------
    A `Verdict`. What could not be tested, such as draws from an improper prior, is a remark.

    Examples
    --------
    >>> bi.assess.conformance(bi.priors.Laplace(), pymc=False).ok
    True
    """
    generator = stream(as_seed(rng), 0)
    with np.errstate(all="ignore"):
        if isinstance(part, Prior):
            found = parts.of_prior(part, None if grid is None else as_domain(grid), pymc, generator)
        elif isinstance(part, Noise):
            found = parts.of_noise(part, at, pymc, generator)
        else:
            found = parts.of_operator(part, at, pymc, generator)
        return Verdict(tuple(found))
