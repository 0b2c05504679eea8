"""Bayesian inversion: posteriors for indirect, noisy measurements, beside the classical regularizers."""

from bayesinv import assess, bridge, engines, errors, gallery, noise, operators, plot, priors, regularize, subspace
from bayesinv._estimate import Estimate
from bayesinv._io.files import load, read_table, save
from bayesinv._io.files.images import read_image, write_image
from bayesinv._io.report import write_report
from bayesinv._io.vtk import to_vtk
from bayesinv._joint import joint
from bayesinv.assess import calibrate, check, compare
from bayesinv.assess.describing import describe
from bayesinv.bridge import to_pymc
from bayesinv.domains.grid import Grid
from bayesinv.domains.mesh import Mesh
from bayesinv.domains.points import Points
from bayesinv.engines.explain import explain
from bayesinv.engines.gaussian.exact.batch import batch
from bayesinv.engines.sample import sample
from bayesinv.engines.slices import slices
from bayesinv.engines.solve import map_estimate, posterior
from bayesinv.problem import Problem

__version__ = "0.1.0"
__all__ = [
    "Estimate",
    "Grid",
    "Mesh",
    "Points",
    "Problem",
    "assess",
    "batch",
    "bridge",
    "calibrate",
    "check",
    "compare",
    "describe",
    "engines",
    "errors",
    "explain",
    "gallery",
    "joint",
    "load",
    "map_estimate",
    "noise",
    "operators",
    "plot",
    "posterior",
    "priors",
    "read_image",
    "read_table",
    "regularize",
    "sample",
    "save",
    "slices",
    "subspace",
    "to_pymc",
    "to_vtk",
    "write_image",
    "write_report",
]
