"""Forward models."""

from bayesinv.operators.abel import Abel
from bayesinv.operators.autodiff import JAX, Torch
from bayesinv.operators.base import Operator
from bayesinv.operators.convert import dot_test
from bayesinv.operators.convolution import Convolution
from bayesinv.operators.difference import Difference
from bayesinv.operators.fredholm import Fredholm
from bayesinv.operators.interpolation import Interpolation
from bayesinv.operators.kronecker import Kronecker
from bayesinv.operators.nonlinear import Nonlinear
from bayesinv.operators.parametric import Parametric
from bayesinv.operators.radon import Radon
from bayesinv.operators.symbolic import Symbolic
from bayesinv.operators.umbridge import UMBridge

__all__ = [
    "JAX",
    "Abel",
    "Convolution",
    "Difference",
    "Fredholm",
    "Interpolation",
    "Kronecker",
    "Nonlinear",
    "Operator",
    "Parametric",
    "Radon",
    "Symbolic",
    "Torch",
    "UMBridge",
    "dot_test",
]
