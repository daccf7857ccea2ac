"""The one place that picks a version of an op."""

import os
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from importlib.util import find_spec
from typing import Literal

import torch
from torch import Tensor

from torchrecon.ops.internals import (
    FakeTensor,
    constant_when_compiled,
    is_forward_mode,
    is_transformed,
)

_IS_JIT_OFF = os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0")
_OLDEST_GPU = 7, 0
_SINGLE = {torch.float64: torch.float32, torch.complex128: torch.complex64}
_stretch: ContextVar[object] = ContextVar("stretch", default=None)
_outer_autocast: ContextVar[str | None] = ContextVar("outer_autocast", default=None)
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
    if torch.compiler.is_compiling() or is_transformed() or is_forward_mode():
        return True
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)


def backend(first: Tensor, *others: Tensor | None) -> Literal["plain", "cpu", "cuda"]:
    """The version to run on these tensors; the first sets the device and the dtype."""
    if first.dtype not in (torch.float32, torch.float64):
        return "plain"
    # The CUDA ops have gradients and can be compiled, but no function transform sees through them.
    if not first.is_cuda and (is_traced(first, *others) or type(first) is not Tensor):
        return "plain"
    if first.numel() == 0 or is_forward_mode():
        return "plain"
    if is_transformed() or (not torch.compiler.is_compiling() and _plain_only.get()):
        return "plain"
    if first.is_cpu:
        return "plain" if _IS_JIT_OFF else "cpu"
    return "cuda" if first.is_cuda and _runs_triton(first.device.index) else "plain"


@constant_when_compiled
def _runs_triton(device: int) -> bool:
    return _try_triton(device)


@cache
def _try_triton(device: int) -> bool:
    """Triton may be installed and still lack a compiler, or a driver, for this GPU."""
    if find_spec("triton") is None:
        return False
    try:
        if torch.cuda.get_device_capability(device) < _OLDEST_GPU:
            return False
        torch.ops.torchrecon.rudin_shapiro(torch.ones(4, device=f"cuda:{device}"), False)
    except Exception as error:
        warnings.warn(f"Triton cannot run here, so plain torch takes over: {error}", stacklevel=2)
        return False
    return True


def has_values(tensor: Tensor) -> bool:
    """False for meta and fake tensors."""
    return not (tensor.is_meta or isinstance(tensor, FakeTensor))


def can_ask(tensor: Tensor, step: int | None = 0) -> bool:
    """Whether a value may be read, at this step of a loop or (None) once: that stalls a GPU."""
    if torch.compiler.is_compiling() or is_transformed():
        return False
    return has_values(tensor) and (tensor.is_cpu or step is None or step % 25 == 24)


def single_precision(tensor: Tensor) -> Tensor:
    """float32 for float64, and complex64 for complex128."""
    return tensor.to(_SINGLE.get(tensor.dtype, tensor.dtype))


def double_precision(tensor: Tensor) -> Tensor:
    """A real tensor in float64, if its device has that."""
    return tensor if tensor.is_mps else tensor.double()


def to_host(tensor: Tensor) -> Tensor:
    """On the CPU, unless it has no values to copy."""
    return tensor.cpu() if has_values(tensor) else tensor


def current_stretch() -> object:
    """What stands for the enclosing `stretch_of_a_run`, or None."""
    return _stretch.get()


@contextmanager
def _exact_products() -> Iterator[None]:
    """Without TF32, by torch's older switch too unless it refuses to be read beside the newer."""
    switches = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul, torch.backends.cudnn.conv  # type: ignore[attr-defined]
    before = [switch.fp32_precision for switch in switches]
    older = _matmul_precision()
    try:
        if older is not None:
            torch.set_float32_matmul_precision("highest")
        for switch in switches:
            switch.fp32_precision = "ieee"
        yield
    finally:
        if older is not None:
            torch.set_float32_matmul_precision(older)
        for switch, precision in zip(switches, before, strict=True):
            switch.fp32_precision = precision


def _matmul_precision() -> str | None:
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:
        return None


@contextmanager
def _stretch_of_a_run() -> Iterator[None]:
    # cuDNN takes TF32 unless it is told otherwise.
    may_round = _matmul_precision() != "highest" or torch.cuda.is_initialized()
    token = _stretch.set(_stretch.get() or object())
    outer = _outer_autocast.set(_autocast_device() or _outer_autocast.get())
    try:
        with _without_autocast(), _exact_products() if may_round else nullcontext():
            yield
    finally:
        _stretch.reset(token)
        _outer_autocast.reset(outer)


def _autocast_device() -> str | None:
    for device in ("cpu", "cuda", "mps"):
        if torch.is_autocast_enabled(device):
            return device
    return None


def _without_autocast() -> AbstractContextManager[object]:
    device = _autocast_device()
    return nullcontext() if device is None else torch.autocast(device, enabled=False)


def users_autocast() -> AbstractContextManager[object]:
    """Within a `stretch_of_a_run`, the autocast that was on outside it, for a user's network."""
    device = None if torch.compiler.is_compiling() else _outer_autocast.get()
    return nullcontext() if device is None else torch.autocast(device)


def stretch_of_a_run() -> AbstractContextManager[object]:
    """A block in which no operator changes, and which has neither autocast nor TF32.

    An iteration would amplify their rounding, and never converge.
    """
    return _without_autocast() if torch.compiler.is_compiling() else _stretch_of_a_run()
