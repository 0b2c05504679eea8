"""Bayesian inversion: posteriors for indirect, noisy measurements, beside the classical regularizers."""

from bayesinv import errors, noise, operators, priors
from bayesinv.estimate import Estimate
from bayesinv.grid import Grid
from bayesinv.joining import joint
from bayesinv.lazy import exports
from bayesinv.problem import Problem
from bayesinv.sampling.sample import sample
from bayesinv.solve import map_estimate, posterior

__version__ = "0.1.0"
__all__ = [
    "Estimate",
    "Grid",
    "Problem",
    "errors",
    "joint",
    "map_estimate",
    "noise",
    "operators",
    "posterior",
    "priors",
    "sample",
]
__getattr__ = exports(
    __name__,
    dict.fromkeys(["bridge", "gallery", "plot", "regularize", "subspace", "assess"], "")
    | {"to_pymc": "bridge", "batch": "exact.batch", "compare": "assess.compare", "check": "assess.check"}
    | {"calibrate": "assess.calibrate", "read_table": "files", "save": "files.results", "load": "files.results"},
)
