"""Spreading independent work over threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch


def for_each(work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`work` on each item, on as many threads as torch has."""
    threads = min(len(items), torch.get_num_threads())
    if threads < 2:
        return [work(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))
