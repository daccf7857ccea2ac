"""A module whose tensors survive what PyTorch users do to modules."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchrecon.ops.dispatch import single_precision


class Module(nn.Module):
    """Moves to a device that has no float64, and keeps indices from being averaged or cast."""

    # The attributes that hold indices. They are stored and moved like buffers, but they are not
    # listed as such, since a moving average of the buffers would round them down.
    _index_names: tuple[str, ...] = ()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def apply(tensor: Tensor) -> Tensor:
            try:
                return fn(tensor)
            except TypeError:  # as MPS refuses float64
                return fn(single_precision(tensor))

        for name in self._index_names:
            indices = getattr(self, name)
            moved = fn(indices)
            is_cast = moved.dtype != indices.dtype
            setattr(self, name, indices.to(moved.device) if is_cast else moved)
        return super()._apply(apply, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in self._index_names:
            destination[prefix + name] = getattr(self, name).clone()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name in self._index_names:
            given = state_dict.get(prefix + name)
            if isinstance(given, Tensor) and given.is_floating_point():  # a mean of state dicts
                state_dict[prefix + name] = given.round().to(torch.int64)
            self._buffers[name] = vars(self).pop(name)
        try:
            super()._load_from_state_dict(state_dict, prefix, *rest)
        finally:
            for name in self._index_names:
                vars(self)[name] = self._buffers.pop(name)


def tensors_of(module: nn.Module) -> list[Tensor]:
    """Its parameters, buffers and indices, and those of its parts."""
    own = [*module._parameters.values(), *module._buffers.values()]
    own += [getattr(module, name) for name in getattr(module, "_index_names", ())]
    for part in module._modules.values():
        own += [] if part is None else tensors_of(part)
    return [tensor for tensor in own if tensor is not None]
