"""The λ with the least estimated risk, by Monte-Carlo SURE (Ramani, Blu and Unser, 2008).

Stein's estimate of the error in Ax is ‖Ax − y‖² + 2·tr(Σ·∂Ax/∂y), but for a constant, where Σ is
the covariance of the noise. A second solve, on data with a little more noise, gives that trace.
"""

from torch import Tensor

from torchrecon.ops import batch

# The added noise over the data's own.
NUDGE = 0.1
# λ is tried at these powers of the factor, around a first guess. The range is short on purpose: if
# the noise is taken too low, the estimate falls all the way to a λ of 0.
_FACTOR = 1.8
_POWERS = 2.3, 1.3, 0.3, -0.7, -1.7, -2.7
FACTORS = [_FACTOR**power for power in _POWERS]


def risk(squares: Tensor, along: Tensor, nudged_along: Tensor) -> Tensor:
    """From ‖r‖² and ⟨probe, r⟩ for r = Ax − y, and the latter for the data y + NUDGE · probe.

    The probe is like the noise. A constant is left out.
    """
    return squares + 2 * (nudged_along - along) / NUDGE


def best_factor(risks: Tensor) -> Tensor:
    """For each problem, at the vertex of a parabola. The last axis has the risks at `FACTORS`."""
    middle = risks.argmin(-1, keepdim=True).clamp(1, len(_POWERS) - 2)
    higher, here, lower = (risks.gather(-1, middle + step)[..., 0] for step in (-1, 0, 1))
    bend = (higher - 2 * here + lower).maximum((lower - higher).abs() / 2)
    return _FACTOR ** (_POWERS[0] - middle[..., 0] + batch.ratio(lower - higher, 2 * bend))
