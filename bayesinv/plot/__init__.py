"""Pictures of any result. Each function returns Matplotlib axes."""

from bayesinv.plot.bands import band
from bayesinv.plot.fits import fit

__all__ = ["band", "fit"]
