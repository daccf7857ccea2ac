"""How the Numba kernels are compiled and cached."""

import hashlib
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from numba.extending import register_jitable

from torchrecon.ops.cpu.internals import UNCOUNTED, cache_under, compiled_for_linking, event

COMPILING = "Compiling the kernels that this work needs. They are kept for later runs."

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


@cache
def _source(path: Path) -> tuple[bytes, list[Path]]:
    """A file's text, and the files of this package that it imports at its top level."""
    text, root = path.read_bytes(), Path(__file__).parents[2]
    imports = re.findall(r"^from torchrecon\.([\w.]+) import (\([^)]*|.*)", text.decode(), re.M)
    stems = [
        root.joinpath(*module.split("."), name)
        for module, names in imports
        for name in (
            re.findall(r"\w+", names) if root.joinpath(*module.split(".")).is_dir() else [""]
        )
    ]
    return text, [file for stem in stems if (file := stem.with_suffix(".py")).exists()]


@cache
def _stamp(path: Path) -> bytes:
    """A digest of all that a kernel in this file can be compiled from."""
    files = [path]
    for file in files:
        files += [other for other in dict.fromkeys(_source(file)[1]) if other not in files]
    return hashlib.sha256(b"".join(_source(file)[0] for file in files)).digest()


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        compiled = numba.njit(**_OPTIONS, **options)(function)
        with suppress(RuntimeError, OSError):  # no writable cache, or no source: always compile
            if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
                cache_under(compiled, _stamp(Path(function.__code__.co_filename)))
        return compiled

    return decorate


kernel = _compiler()
threaded = _compiler(parallel=True)
# Called by kernels alone, so it needs no wrapper for Python.
helper: Any = partial(compiled_for_linking, **_OPTIONS)
# Inner kernels allocate nothing, so they skip the reference counts that threads would fight over.
inner: Any = partial(helper, **UNCOUNTED)
inline: Any = partial(inner, forceinline=True)
# For short loops of whole vectors, which are slower when they are unrolled.
compact: Any = partial(inner, unroll=False)
# Plain loops that LLVM may reorder into vectors.
vectorized: Any = partial(inline, fastmath=True)
# The same for sums over numbers that may be NaN.
summing: Any = partial(inline, fastmath={"reassoc", "contract", "nsz"})
# Runs as it is written when Python calls it, and compiled when a kernel does.
also_compiled: Any = register_jitable(forceinline=True, **_OPTIONS)


class _Herald(event.Listener):
    """Speaks when the first kernel of ours starts to compile, unless it is replaced."""

    def __init__(self) -> None:
        self.say: Callable[[], object] | None = self.on_a_terminal

    @staticmethod
    def on_a_terminal() -> None:
        if sys.stderr is not None and sys.stderr.isatty():
            print(COMPILING, file=sys.stderr)

    def on_start(self, compilation: Any) -> None:
        if self.say and str(compilation.data["dispatcher"].__module__).startswith("torchrecon."):
            say, self.say = self.say, None
            say()

    def on_end(self, compilation: Any) -> None:
        pass


_herald = _Herald()
event.register("numba:compile", _herald)


@contextmanager
def on_compiling(say: Callable[[], object]) -> Iterator[None]:
    """Within the block, call this once if a kernel has to be compiled."""
    before, _herald.say = _herald.say, say
    try:
        yield
    finally:
        _herald.say = None if _herald.say is None else before


def view(tensor: torch.Tensor) -> np.ndarray:
    """The tensor as a C-contiguous array, without a copy where it already is one."""
    return tensor.contiguous().numpy(force=True)


@inline
def share(count: int, part: int, parts: int) -> tuple[int, int]:
    """The range of `count` jobs that falls to one of `parts` threads."""
    return count * part // parts, count * (part + 1) // parts
