"""All that is taken from Numba's private modules. `pyproject.toml` bounds its version for this."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import cgutils, event, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import cpu_target

__all__ = [
    "UNCOUNTED",
    "cache_under",
    "cgutils",
    "compiled_for_linking",
    "event",
    "host_features",
    "types",
]

# The option for a function that keeps no reference counts.
UNCOUNTED = {"_nrt": False}
# The oldest Numba on which the shortcuts below were tried. They halve the time of compiling.
_LEANER_FROM = 0, 68


class _Unloaded:
    """Stands in for the engine, which never sees a function that is only linked."""

    def set_env(self, *_: Any) -> None:
        pass


class _OnlyLinked(JITCodeLibrary):
    """Numba would optimise and assemble a function, and then again in each caller up the chain."""

    codegen = _Unloaded()

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _NotUnrolled(_OnlyLinked):
    """LLVM unrolls no loop in a function that is marked as optimised for size."""

    def add_ir_module(self, ir_module: Any) -> None:
        for function in ir_module.functions:
            if not function.is_declaration:
                function.attributes.add("optsize")
        super().add_ir_module(ir_module)


class _InnerCompiler(Compiler):
    library_class = _OnlyLinked

    def define_pipelines(self) -> Any:
        self.state.library = self.library_class(
            self.state.targetctx.codegen(), self.state.func_id.func_qualname
        )
        return super().define_pipelines()


class _CompactCompiler(_InnerCompiler):
    library_class = _NotUnrolled


def compiled_for_linking(function: Callable[..., Any], unroll: bool = True, **options: Any) -> Any:
    """A function that only kernels call. It is cached as a part of them."""
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    if numba.config.DISABLE_JIT or numba.version_info.short < _LEANER_FROM:  # type: ignore[attr-defined]
        return numba.njit(**options)(function)
    compiler = _InnerCompiler if unroll else _CompactCompiler
    compiled = numba.njit(pipeline_class=compiler, **options)(function)
    # Or each constant that it is called with would compile it again.
    typed = compiled.get_call_template
    compiled.get_call_template = lambda args, kws: typed([*map(types.unliteral, args)], kws)
    return compiled


def cache_under(compiled: Any, stamp: bytes) -> None:
    """Numba's own stamp is of one file, so after an upgrade a kernel could keep an old helper."""
    compiled.enable_caching()
    files = compiled._cache._cache_file
    files._source_stamp, save, load = stamp, files._save_data, files._load_data

    # The index is written first, so a process that is killed can leave it pointing at old code.
    def load_if_current(name: str) -> Any:
        own, *code = load(name)
        return code[0] if own == stamp else None

    def keep_if_possible(*overload: Any) -> None:
        with suppress(OSError):  # a full disk only means compiling again next time
            keep(*overload)

    keep = compiled._cache.save_overload
    compiled._cache.save_overload = keep_if_possible
    files._save_data = lambda name, code: save(name, (stamp, code))
    files._load_data = load_if_current


def host_features() -> str:
    """Those of the processor that code is compiled for."""
    return cpu_target.target_context.codegen().magic_tuple()[2]
