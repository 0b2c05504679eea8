"""Bayesian inversion: posteriors for indirect, noisy measurements, beside the classical regularizers."""

from bayesinv import assess, bridge, errors, gallery, noise, operators, plot, priors, regularize, subspace
from bayesinv.assess import calibrate, check, compare
from bayesinv.bridge import to_pymc
from bayesinv.estimate import Estimate
from bayesinv.exact.batch import batch
from bayesinv.files import load, read_table, save
from bayesinv.grid import Grid
from bayesinv.joining import joint
from bayesinv.problem import Problem
from bayesinv.report import write_report
from bayesinv.sampling.sample import sample
from bayesinv.solve import map_estimate, posterior

__version__ = "0.1.0"
__all__ = [
    "Estimate",
    "Grid",
    "Problem",
    "assess",
    "batch",
    "bridge",
    "calibrate",
    "check",
    "compare",
    "errors",
    "gallery",
    "joint",
    "load",
    "map_estimate",
    "noise",
    "operators",
    "plot",
    "posterior",
    "priors",
    "read_table",
    "regularize",
    "sample",
    "save",
    "subspace",
    "to_pymc",
    "write_report",
]
