"""Ready problems with simulated data. Each function returns a `Problem` that knows its `.truth`."""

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
from bayesinv.gallery.tomography import tomography

__all__ = [
    "abel",
    "baart",
    "deriv2",
    "foxgood",
    "gravity",
    "heat",
    "i_laplace",
    "phillips",
    "shaw",
    "spikes",
    "tomography",
    "wing",
]
