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
    "wing",
]
