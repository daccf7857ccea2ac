"""The one place that picks a version of an op."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Literal

import torch
from torch import Tensor

_plain_only = ContextVar("plain_only", default=False)


@contextmanager
def plain() -> Iterator[None]:
    """Run only the plain-torch definitions inside the block, to compare or to debug.

    Example:
        >>> with tr.ops.plain():
        ...     x = tr.ISTA(tr.Convolution([1.0]), lam=1.0)(torch.tensor([3.0, 0.5]))
    """
    token = _plain_only.set(True)
    try:
        yield
    finally:
        _plain_only.reset(token)


def is_traced(*tensors: Tensor | None) -> bool:
    """Whether autograd, a function transform or the compiler must see what happens to these."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return True
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)


def backend(first: Tensor, *others: Tensor | None) -> Literal["plain", "cpu", "cuda"]:
    """The version to run on these tensors; the first sets the device and the dtype."""
    if is_traced(first, *others) or _plain_only.get():
        return "plain"
    if type(first) is not Tensor or first.dtype not in (torch.float32, torch.float64):
        return "plain"
    if first.numel() == 0 or torch.autograd.forward_ad._current_level >= 0:
        return "plain"
    return "cpu" if first.is_cpu else "plain"


def can_ask(tensor: Tensor, step: int = 0) -> bool:
    """Whether a loop may read a value at this step: that is free on the CPU, but stalls a GPU."""
    if (
        tensor.is_meta
        or torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
    ):
        return False
    return tensor.is_cpu or step % 25 == 24


def full_precision() -> AbstractContextManager[object]:
    """A block without autocast: an iteration amplifies the rounding of half precision."""
    for device in ("cpu", "cuda"):
        if torch.is_autocast_enabled(device):
            return torch.autocast(device, enabled=False)
    return nullcontext()
