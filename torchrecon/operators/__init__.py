"""Linear operators: what was measured."""

from torchrecon.operators.base import Operator, Spectrum, Structure
from torchrecon.operators.check import check_operator
from torchrecon.operators.convolution import Convolution
from torchrecon.operators.difference import FiniteDifference, Hessian
from torchrecon.operators.filter_bank import FilterBank
from torchrecon.operators.foreign import as_operator
from torchrecon.operators.fourier import Fourier
from torchrecon.operators.function import FunctionOperator
from torchrecon.operators.kernels import (
    gaussian_kernel,
    ricker_kernel,
    rise_decay_kernel,
    whitening_kernel,
)
from torchrecon.operators.mask import Mask
from torchrecon.operators.matrix import Matrix
from torchrecon.operators.mri import MRI
from torchrecon.operators.rudin_shapiro import RudinShapiro
from torchrecon.operators.wavelet import Wavelet

__all__ = [
    "MRI",
    "Convolution",
    "FilterBank",
    "FiniteDifference",
    "Fourier",
    "FunctionOperator",
    "Hessian",
    "Mask",
    "Matrix",
    "Operator",
    "RudinShapiro",
    "Spectrum",
    "Structure",
    "Wavelet",
    "as_operator",
    "check_operator",
    "gaussian_kernel",
    "ricker_kernel",
    "rise_decay_kernel",
    "whitening_kernel",
]
