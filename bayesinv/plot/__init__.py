"""Pictures of any result. Each function returns Matplotlib axes."""

from bayesinv.plot.bands import band
from bayesinv.plot.calibration import ranks
from bayesinv.plot.comparisons import comparison, repeats
from bayesinv.plot.fits import fit
from bayesinv.plot.images import image, panels, section
from bayesinv.plot.regularizers import convergence, error_split, filter_factors, lcurve, picard, rule
from bayesinv.plot.seeing import resolution, variance_reduction

__all__ = [
    "band",
    "comparison",
    "convergence",
    "error_split",
    "filter_factors",
    "fit",
    "image",
    "lcurve",
    "panels",
    "picard",
    "ranks",
    "repeats",
    "resolution",
    "rule",
    "section",
    "variance_reduction",
]
