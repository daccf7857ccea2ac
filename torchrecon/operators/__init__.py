"""Linear operators: what was measured."""

from torchrecon.operators.base import Operator
from torchrecon.operators.convolution import Convolution
from torchrecon.operators.kernels import gaussian_kernel, ricker_kernel, rise_decay_kernel
from torchrecon.operators.mask import Mask

__all__ = [
    "Convolution",
    "Mask",
    "Operator",
    "gaussian_kernel",
    "ricker_kernel",
    "rise_decay_kernel",
]
