"""All that is taken from Numba's private modules. `pyproject.toml` bounds its version for this."""

from numba.core import cgutils, event, types
from numba.core.registry import cpu_target

__all__ = ["INNER", "UNCOUNTED", "cgutils", "event", "host_features", "types"]

# Options for a function that only kernels call, and for one that keeps no reference counts.
INNER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
UNCOUNTED = INNER | {"_nrt": False}


def host_features() -> str:
    """Those of the processor that code is compiled for."""
    return cpu_target.target_context.codegen().magic_tuple()[2]
