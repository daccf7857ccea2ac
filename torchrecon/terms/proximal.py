"""Any module or function as the proximal step."""

import inspect
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from torchrecon.terms.penalties import Penalty

PenaltyLike = Penalty | Callable[..., Tensor] | None


def _takes_a_threshold(function: Callable[..., Any]) -> bool:
    try:
        signature = inspect.signature(
            function.forward if isinstance(function, nn.Module) else function
        )
    except ValueError:  # a builtin, such as torch.relu
        return False
    positional = (
        each for each in signature.parameters.values() if each.kind <= each.POSITIONAL_OR_KEYWORD
    )
    return sum(each.default is each.empty for each in positional) > 1


class Proximal(Penalty):
    """A solver's `penalty=` for what is no `Penalty`: a denoiser, a function or a deepinv prior.

    The step is f(v), or f(v, threshold) if f needs two arguments, or f.prox(v, gamma=threshold).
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

    def prox(self, v: Tensor, threshold: Tensor, ndim: int) -> Tensor:
        # A module that was cast to half precision gets that, though the solver keeps full.
        own = next(self.parameters(), v)
        given = v.to(own.dtype) if own.element_size() == 2 else v
        if self.is_a_prior:
            x = self.function.prox(given, gamma=threshold)
        else:
            x = self.function(given, threshold) if self.has_threshold else self.function(given)
        if x.shape != v.shape:
            raise ValueError(
                f"the proximal step must keep the shape {tuple(v.shape)}, but gave {tuple(x.shape)}"
            )
        return x.to(v.dtype)


def as_penalty(penalty: Any) -> Penalty | None:
    return penalty if penalty is None or isinstance(penalty, Penalty) else Proximal(penalty)
