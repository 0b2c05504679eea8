"""Forward models."""

from bayesinv.operators.base import Operator
from bayesinv.operators.convert import dot_test
from bayesinv.operators.convolution import Convolution
from bayesinv.operators.difference import Difference
from bayesinv.operators.fredholm import Fredholm
from bayesinv.operators.kronecker import Kronecker
from bayesinv.operators.nonlinear import Nonlinear
from bayesinv.operators.parametric import Parametric
from bayesinv.operators.radon import Radon
from bayesinv.operators.symbolic import Symbolic
from bayesinv.operators.umbridge import UMBridge

__all__ = [
    "Convolution",
    "Difference",
    "Fredholm",
    "Kronecker",
    "Nonlinear",
    "Operator",
    "Parametric",
    "Radon",
    "Symbolic",
    "UMBridge",
    "dot_test",
]
