"""The classical regularizers and their parameter rules. A method takes a `Problem` and returns an `Estimate`.

`lam` and `k` are a number, a rule, or a rule's name: `"discrepancy"`, `"gcv"`, `"lcurve"`, `"evidence"`, `"chi2"`,
`"upre"`, `"quasi"`, `"ncp"`, `"cv"` or `"loo"`. None means the discrepancy principle if the noise level is known, and
else GCV.
"""

from bayesinv.regularize.analysis import analyze, estimate_noise
from bayesinv.regularize.downsampling import downsampled
from bayesinv.regularize.expansion import singular_value_expansion
from bayesinv.regularize.filters import (
    damped_svd,
    filtered,
    generalized_inverse,
    iterated_tikhonov,
    selective_svd,
    tikhonov,
    tsvd,
)
from bayesinv.regularize.hybrid import hybrid_gmres, hybrid_lsqr
from bayesinv.regularize.iterations import gmres, kaczmarz, landweber, lsqr, minres, rrgmres, rrminres
from bayesinv.regularize.minimax import minimax_interval, pinsker, strict_bounds
from bayesinv.regularize.penalties import l1, maxent, nonnegative, total_variation
from bayesinv.regularize.risks import bayes_risk, error_split, risk
from bayesinv.regularize.rules import GCV, UPRE, APriori, Chi2, CrossValidation, Discrepancy, NormBound
from bayesinv.regularize.vaguelette import wavelet_vaguelette

__all__ = [
    "GCV",
    "UPRE",
    "APriori",
    "Chi2",
    "CrossValidation",
    "Discrepancy",
    "NormBound",
    "analyze",
    "bayes_risk",
    "damped_svd",
    "downsampled",
    "error_split",
    "estimate_noise",
    "filtered",
    "generalized_inverse",
    "gmres",
    "hybrid_gmres",
    "hybrid_lsqr",
    "iterated_tikhonov",
    "kaczmarz",
    "l1",
    "landweber",
    "lsqr",
    "maxent",
    "minimax_interval",
    "minres",
    "nonnegative",
    "pinsker",
    "risk",
    "rrgmres",
    "rrminres",
    "selective_svd",
    "singular_value_expansion",
    "strict_bounds",
    "tikhonov",
    "total_variation",
    "tsvd",
    "wavelet_vaguelette",
]
