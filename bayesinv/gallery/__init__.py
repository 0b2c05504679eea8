"""Ready problems with simulated data. Each function returns a `Problem` that knows its `.truth`.

So do `second_derivative`, `fox_goodwin`, `inverse_heat`, `optical_slit`, `contaminant_release` and `ring_gravity`,
called as `(n, noise=0.01, rng=None, *, m=None)` for `m` readings. These six also have `.kernel(w, t)`, `.truth(t)`,
`.grid(n)`, and `.system(n, m=None)`, whose `.entry`, `.rhs`, `.shape` and `.truth(j)` are for `subspace.solve`.
"""

from bayesinv.gallery.applications import (
    contaminant_release,
    fox_goodwin,
    inverse_heat,
    optical_slit,
    ring_gravity,
    second_derivative,
)
from bayesinv.gallery.classic import (
    abel,
    baart,
    deriv2,
    foxgood,
    gravity,
    heat,
    i_laplace,
    phillips,
    shaw,
    spikes,
    wing,
)
from bayesinv.gallery.imaging import deblurring
from bayesinv.gallery.phantom import tomography

__all__ = [
    "abel",
    "baart",
    "contaminant_release",
    "deblurring",
    "deriv2",
    "fox_goodwin",
    "foxgood",
    "gravity",
    "heat",
    "i_laplace",
    "inverse_heat",
    "optical_slit",
    "phillips",
    "ring_gravity",
    "second_derivative",
    "shaw",
    "spikes",
    "tomography",
    "wing",
]
