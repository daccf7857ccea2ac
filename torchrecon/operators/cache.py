"""Values derived from an operator's tensors, kept only while those tensors stay as they are.

Their contents are compared, since neither a fused optimiser nor a write through `.data` leaves any
other trace. Within one stretch of a run, that is done once.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchrecon.ops.dispatch import current_stretch, has_values, is_traced

Value = TypeVar("Value")

_MOST_ENTRIES = 16
# A larger tensor is compared by a weighted sum of each row, which takes one pass and no copy.
_COMPARED_SIZE = 1 << 16


def _fingerprint(tensor: Tensor) -> Hashable:
    facts = tensor.shape, tensor.dtype, tensor.device
    if not has_values(tensor):
        return facts
    if tensor.layout != torch.strided:
        entries = tensor.detach().to_sparse_coo().coalesce()
        return facts, _fingerprint(entries.indices()), _fingerprint(entries.values())
    if tensor.element_size() < 4 or (tensor.numel() > _COMPARED_SIZE and not _is_inexact(tensor)):
        tensor = tensor.float()
    if tensor.numel() > _COMPARED_SIZE:
        weights = torch.arange(1, tensor.shape[-1] + 1, device=tensor.device).to(tensor.dtype)
        tensor = tensor.detach() @ weights.square().sin()
    return facts, tensor.numpy(force=True).tobytes()


def _is_inexact(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


class Cache:
    """A small memo that empties itself when its source tensors change, and is never pickled."""

    def __init__(self) -> None:
        self._stretch: object = None  # in which the sources were last looked at
        self._sources: Sequence[Tensor] = ()  # held so that their ids stay unique
        self._fingerprints: list[Hashable] | None = None
        self._values: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[type["Cache"], tuple[()]]:
        return Cache, ()

    def get(
        self,
        key: Hashable,
        sources: Sequence[Tensor],
        compute: Callable[[], Value],
        is_cheap: bool = False,
    ) -> Value:
        """The value of `compute()`, made afresh whenever a graph must record it.

        Off the CPU a comparison waits for the device, so a cheap value lasts for one stretch only.
        """
        if is_traced(*sources):
            return compute()
        stretch = current_stretch()
        is_same = list(map(id, sources)) == list(map(id, self._sources))
        if not (is_same and stretch is not None and stretch is self._stretch):
            is_compared = not is_cheap or all(source.is_cpu for source in sources)
            fingerprints = list(map(_fingerprint, sources)) if is_compared else None
            if not is_compared or fingerprints != self._fingerprints:
                self._values = {}
            self._stretch = stretch
            self._sources = sources
            self._fingerprints = fingerprints
        if len(self._values) >= _MOST_ENTRIES:
            self._values = {}
        values = self._values
        # A tensor made in inference mode cannot be used by autograd later.
        key = key, torch.is_inference_mode_enabled()
        if key not in values:
            values[key] = compute()
        return values[key]
