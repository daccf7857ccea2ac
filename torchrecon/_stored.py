"""Versioned files of plain tensors, which load without running any code."""

import os
import pickle
from typing import Any

import torch

from torchrecon._atomic import atomic


def save(path: str | os.PathLike[str], kind: str, version: int, contents: dict[str, Any]) -> None:
    """Write the file whole or not at all."""
    with atomic(path) as draft:
        torch.save({"format": f"torchrecon {kind}", "version": version, **contents}, draft)


def load(
    path: str | os.PathLike[str], kind: str, version: int, device: Any = "cpu"
) -> dict[str, Any]:
    """The contents of a file of this kind, from this version or an earlier one."""
    with open(path, "rb") as file:
        try:
            contents = torch.load(file, device, weights_only=True)
        except (
            RuntimeError,
            EOFError,
            OSError,
            LookupError,
            ValueError,
            pickle.UnpicklingError,
        ) as error:
            raise ValueError(f"{path} is damaged, or is no {kind}: use another copy") from error
    if not isinstance(contents, dict) or contents.pop("format", None) != f"torchrecon {kind}":
        raise ValueError(f"{path} is no {kind} of torchrecon: check the name")
    if contents.pop("version") > version:
        raise ValueError(f"{path} comes from a newer torchrecon: upgrade to open it")
    return contents
