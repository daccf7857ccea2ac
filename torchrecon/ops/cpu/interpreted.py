"""What each vector instruction means, in NumPy. These run in their place under NUMBA_DISABLE_JIT.

Compiled code may read and write a spare vector past the end of a view, which these leave out.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import extending

_LANES = 8


def _load(array: np.ndarray, index: int) -> np.ndarray:
    part = array.reshape(-1)[index : index + _LANES]
    return np.pad(part, (0, _LANES - len(part)))


def _store(array: np.ndarray, index: int, vector: Any) -> None:
    part = array.reshape(-1)[index : index + len(vector)]
    part[:] = vector[: len(part)]


def _gather(table: np.ndarray, indices: np.ndarray, start: int) -> np.ndarray:
    return table.take(_load(indices, start))


def _gather_four(table: np.ndarray, indices: np.ndarray, start: int) -> np.ndarray:
    return table.reshape(-1, 4)[_load(indices, start)].T


_MEANINGS: dict[str, Callable[..., Any]] = {
    "lanes": lambda array: _LANES,
    "lane_numbers": lambda array: np.arange(_LANES, dtype=array.dtype),
    "constant": lambda array, value: np.full(_LANES, value, array.dtype),
    "spread": lambda array, index: np.full(_LANES, array.flat[index]),
    "load": _load,
    "store": _store,
    "_first_lanes": lambda array, index, count: np.pad(array[index:], (0, _LANES - count), "edge"),
    "lane_of": lambda vector, lane: vector[lane],
    "gather": _gather,
    "gather_four": _gather_four,
    "store_indices": _store,
    "store_totals": lambda array, index, *vectors: _store(array, index, np.sum(vectors, 1)),
    "total": lambda vector: float(vector.sum()),
    "fma": lambda a, b, c: a * b + c,
    "if_greater": lambda a, b, then, otherwise: np.where(a > b, then, otherwise),
    "larger": lambda a, b: np.where(a > b, a, b),
    "smaller": lambda a, b: np.where(a < b, a, b),
    "magnitude": np.abs,
    "rounded": np.rint,
    "square_root": np.sqrt,
    "flush_denormals": lambda: 0,
    "restore_denormals": lambda mode: None,
}


def intrinsic(function: Callable[..., Any]) -> Any:
    """Numba's decorator, or the instruction's meaning if the compiler is off."""
    if numba.config.DISABLE_JIT and function.__name__ in _MEANINGS:  # type: ignore[attr-defined]
        return _MEANINGS[function.__name__]
    return extending.intrinsic(function)
