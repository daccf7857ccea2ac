"""Sparse recovery in PyTorch: point sources from blurred data, signals from few measurements.

Names load on first use, so that the command's `--help` does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchrecon import io as io
    from torchrecon import metrics as metrics
    from torchrecon import ops as ops
    from torchrecon import problems as problems
    from torchrecon.learn import *  # noqa: F403
    from torchrecon.monitor import *  # noqa: F403
    from torchrecon.noise import *  # noqa: F403
    from torchrecon.operators import *  # noqa: F403
    from torchrecon.ops import shrink as shrink
    from torchrecon.ops import transport as transport
    from torchrecon.pipeline import *  # noqa: F403
    from torchrecon.solvers import *  # noqa: F403
    from torchrecon.terms import *  # noqa: F403

__version__ = "0.3.0"

_MODULES = ("io", "metrics", "ops", "problems")
_EXPORTS = {
    "monitor": "ProgressBar TensorBoardLogger",
    "noise": "NoiseModel estimate_noise",
    "operators": (
        "Convolution FiniteDifference Fourier FunctionOperator Mask Matrix Operator RudinShapiro "
        "FilterBank MRI Spectrum Structure Wavelet as_operator check_operator gaussian_kernel "
        "Hessian ricker_kernel rise_decay_kernel whitening_kernel"
    ),
    "ops": "shrink transport",
    "pipeline": "Deconvolution deconvolve",
    "solvers": (
        "Callback FISTA FPCBregman ISTA Lasso LinearizedBregman MotionFlow NewtonFlowTracker "
        "NonlinearCG NumericalGradISTA PDEFPCBregman ParticleFlow Result Solver Spikes State "
        "SplitBregman TrackerState"
    ),
    "terms": "GroupL1 Penalty RowSparse SmoothedLp WeightedL1",
    "learn": "LearnedShrink SpikeScenes Unrolled load_checkpoint save_checkpoint",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}

if not TYPE_CHECKING:
    __all__ = sorted([*_HOMES, *_MODULES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_MODULES, "__version__"])
