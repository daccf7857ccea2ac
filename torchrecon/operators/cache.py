"""Values derived from an operator's tensors, kept only while those tensors stay as they are."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchrecon.ops.dispatch import is_traced
from torchrecon.ops.internals import version_of

Value = TypeVar("Value")

_MOST_ENTRIES = 16
# Up to this size the contents are compared, which also catches writes through `.data`.
_COMPARED_SIZE = 1 << 16


def _fingerprint(tensor: Tensor) -> Hashable:
    if (
        tensor.is_cpu
        and tensor.layout == torch.strided
        and tensor.numel() <= _COMPARED_SIZE
        and tensor.element_size() != 2
    ):
        return tensor.shape, tensor.dtype, tensor.numpy(force=True).tobytes()
    return id(tensor), tensor.dtype, tensor.device, version_of(tensor)


class Cache:
    """A small memo that empties itself when its source tensors change, and is never pickled."""

    def __init__(self) -> None:
        self._sources: Sequence[Tensor] = ()  # held so that their ids stay unique
        self._fingerprints: list[Hashable] = []
        self._values: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[type["Cache"], tuple[()]]:
        return Cache, ()

    def get(self, key: Hashable, sources: Sequence[Tensor], compute: Callable[[], Value]) -> Value:
        """The value of `compute()`, made afresh whenever a graph must record it."""
        if is_traced(*sources):
            return compute()
        fingerprints = [_fingerprint(source) for source in sources]
        if fingerprints != self._fingerprints or len(self._values) >= _MOST_ENTRIES:
            self._sources, self._fingerprints, self._values = sources, fingerprints, {}
        # A tensor made in inference mode cannot be used by autograd later.
        values, key = self._values, (key, torch.is_inference_mode_enabled())
        if key not in values:
            values[key] = compute()
        return values[key]
