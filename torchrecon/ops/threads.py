"""Spreading independent work over threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch


def for_each(work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`work` on each item, on as many threads as torch has, of which this is one."""
    threads = min(len(items), torch.get_num_threads())
    if threads < 2:
        return [work(item) for item in items]
    results: list[Any] = [None] * len(items)
    left = list(range(len(items)))[::-1]

    def take_turns() -> None:
        try:
            while left:
                try:
                    number = left.pop()
                except IndexError:  # another thread took the last
                    return
                results[number] = work(items[number])
        finally:
            left.clear()  # after an error, the others stop too

    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(take_turns) for _ in range(threads - 1)]
        take_turns()
        for other in others:
            other.result()
    return results
