"""Forward models."""

from bayesinv.lazy import exports
from bayesinv.operators.base import Operator
from bayesinv.operators.convert import dot_test
from bayesinv.operators.difference import Difference
from bayesinv.operators.fredholm import Fredholm
from bayesinv.operators.parametric import Parametric
from bayesinv.operators.radon import Radon

__all__ = ["Difference", "Fredholm", "Operator", "Parametric", "Radon", "dot_test"]
__getattr__ = exports(
    __name__, {n: n.lower() for n in ["Convolution", "Kronecker", "Nonlinear", "Symbolic", "UMBridge"]}
)
