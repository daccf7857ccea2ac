"""Training checkpoints."""

import os
from typing import Any

from torchrecon import _stored

_KIND, _VERSION = "checkpoint", 1


def save_checkpoint(path: str | os.PathLike[str], step: int, **parts: Any) -> None:
    """Write the step and the `state_dict` of each named part, whole or not at all.

    Example:
        >>> net = tr.Unrolled(tr.FISTA(tr.Convolution([1.0, 2.0])))
        >>> tr.save_checkpoint("last.pt", 300, net=net)
        >>> tr.load_checkpoint("last.pt", net=net)
        300
    """
    _stored.save(
        path,
        _KIND,
        _VERSION,
        {"step": int(step), "parts": {name: part.state_dict() for name, part in parts.items()}},
    )


def load_checkpoint(path: str | os.PathLike[str], **parts: Any) -> int:
    """Load the named parts, which may be fewer than were saved, and return the step.

    No code in the file is run. See `save_checkpoint` for an example.
    """
    contents = _stored.load(path, _KIND, _VERSION)
    if absent := sorted(parts.keys() - contents["parts"].keys()):
        raise ValueError(
            f"{path} has no {', '.join(absent)}: it holds {', '.join(contents['parts'])}"
        )
    for name, part in parts.items():
        part.load_state_dict(contents["parts"][name])
    return int(contents["step"])
