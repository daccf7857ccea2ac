"""Any module or function as the proximal step."""

import inspect
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn
from torch.overrides import get_testing_overrides

from torchrecon.operators.window import Window
from torchrecon.ops import batch
from torchrecon.ops.dispatch import users_autocast
from torchrecon.terms.penalties import Penalty

PenaltyLike = Penalty | Callable[..., Tensor] | None


_THRESHOLDS = {"threshold", "t", "ths", "tau", "lam", "lambd", "sigma", "gamma"}


def _has_a_threshold(function: Callable[..., Any]) -> bool:
    every = inspect.signature(function).parameters.values()
    later = [each for each in every if each.kind <= each.POSITIONAL_OR_KEYWORD][1:]
    return bool(later) and (later[0].default is later[0].empty or later[0].name in _THRESHOLDS)


def _takes_a_threshold(function: Callable[..., Any]) -> bool:
    try:
        return _has_a_threshold(function.forward if isinstance(function, nn.Module) else function)
    except ValueError:  # a builtin, such as torch.relu, for which torch lists a stand-in
        if _has_a_threshold(get_testing_overrides().get(function, abs)):
            raise TypeError(
                f"{function.__name__} cannot take a tensor of thresholds, so λ would be ignored: "
                "use tr.shrink, or write a function of v and the threshold"
            ) from None
        return False


def in_own_precision(owner: nn.Module, step: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
    """A step with its input in the dtype of its weights, and its result like v."""
    weight = next(owner.parameters(), v)
    with users_autocast():
        x = step(v if v.is_complex() or weight.is_complex() else v.to(weight.dtype))
    if x.shape != v.shape:
        raise ValueError(
            f"the proximal step must keep the shape {tuple(v.shape)}, but gave {tuple(x.shape)}"
        )
    return x.to(v.dtype)


def in_frame(
    step: Callable[[Tensor], Tensor], scene: Tensor, frame: Window, is_padded: Tensor
) -> Tensor:
    """A proximal step on the frame of a scene, since a user's network may fit no other shape.

    The margin is left to the data, or is dark in the problems that were padded with zeros.
    """
    if frame.is_whole:
        return step(scene)
    margin = frame.outside(scene) * batch.per_problem(~is_padded, scene) * scene
    return frame.adjoint(step(frame(scene).contiguous())) + margin


class Proximal(Penalty):
    """A solver's `penalty=` for what is no `Penalty`: a denoiser, a function or a deepinv prior.

    The step is f(v), or f(v, threshold) if f needs a second argument or has one with a name such as
    `threshold` or `sigma`, or f.prox(v, gamma=threshold).
    v has the unknown's shape, batch and channels included, and the threshold broadcasts against it.
    """

    _is_a_norm = False

    def __init__(self, function: Any) -> None:
        super().__init__()
        self.is_a_prior = hasattr(function, "prox")
        if not (self.is_a_prior or callable(function)) or isinstance(function, type):
            raise TypeError(
                "penalty must be a tr.Penalty such as tr.WeightedL1(weights), a module or a "
                f"function, not {function!r}"
            )
        self.function, self.has_threshold = (
            function,
            self.is_a_prior or _takes_a_threshold(function),
        )

    def is_dark(self, x: Tensor, ndim: int) -> Tensor:
        """Whether the step has given a problem no positive value."""
        return batch.flatten(x <= 0, ndim).all(-1)

    def prox(self, v: Tensor, threshold: Tensor, ndim: int) -> Tensor:
        function = self.function
        if type(function).__module__.startswith("deepinv.") and threshold.ndim == v.ndim > 2:
            threshold = threshold.mean(1, keepdim=True)  # it takes one for all channels
            if type(getattr(function, "denoiser", function)).__name__.startswith("Wavelet"):
                threshold = threshold.flatten()
        if not self.is_a_prior:
            arguments = (threshold,) * self.has_threshold
            return in_own_precision(
                self, lambda own: function(own, *(a.to(own.real) for a in arguments)), v
            )
        name = "sigma_denoiser" if hasattr(function, "denoiser") else "gamma"
        # With its default step of 1, the iteration within RED's prox swings and never settles.
        options = {"stepsize_inter": 0.5} if type(function).__name__ == "RED" else {}
        return in_own_precision(
            self, lambda own: function.prox(own, **{name: threshold.to(own.real)}, **options), v
        )


def as_penalty(penalty: Any) -> Penalty | None:
    return penalty if penalty is None or isinstance(penalty, Penalty) else Proximal(penalty)
