"""Judging results and models. `compare`, `check` and `calibrate` are also at the top level."""

from bayesinv.assess.bands import band
from bayesinv.assess.calibration import Calibration, calibrate
from bayesinv.assess.checking import check
from bayesinv.assess.choice import information, rank, sensitivity
from bayesinv.assess.comparison import Comparison, compare
from bayesinv.assess.conforming import conformance
from bayesinv.assess.contrast import Contrast, contrast
from bayesinv.assess.describing import describe
from bayesinv.assess.outliers import outliers
from bayesinv.assess.peaks import Peaks, peaks
from bayesinv.assess.verdict import Finding, Verdict

__all__ = [
    "Calibration",
    "Comparison",
    "Contrast",
    "Finding",
    "Peaks",
    "Verdict",
    "band",
    "calibrate",
    "check",
    "compare",
    "conformance",
    "contrast",
    "describe",
    "information",
    "outliers",
    "peaks",
    "rank",
    "sensitivity",
]
