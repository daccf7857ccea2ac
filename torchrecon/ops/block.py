"""A block of thresholding iterations as one op, for a separable convolution on the CPU.

Its definition is the solvers' own `step`. One iteration, with z = x + momentum · (x − previous), is
x ← shrink(transport(z − step · Aᵀ(Az − y − excess))). Every `inner_steps` iterations the excess
loses Ax − y. With an `age`, the momentum follows FISTA's rule.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrecon.ops.block_tables import FIELDS, INPUTS, NUMBERS
from torchrecon.ops.dispatch import backend
from torchrecon.ops.separable import Separable

READ = FIELDS + INPUTS + NUMBERS
_CHANGED_NUMBERS = ("momentum", "age", "misfit")
# A workspace up to this size is kept for the next block, which then need not clear one.
_KEPT_BYTES = 1 << 26


class Recipe(NamedTuple):
    """The choices that all problems of a run share."""

    nonneg: bool
    limiter: bool
    restart: bool = False
    inner_steps: int = 1


class Block(NamedTuple):
    """The values that changed, each problem's iterations, and its residual, ℓ1 and error norms."""

    values: dict[str, Tensor]
    steps: Tensor  # (*batch)
    traces: Tensor  # (3, iterations, *batch); rows past a problem's last step are not set


def run_block(
    blur: Separable,
    values: Mapping[str, Tensor | None],
    running: Tensor,
    iteration: int,
    length: int,
    recipe: Recipe,
) -> Block | None:
    """Make up to `length` iterations, or return None where no fused version applies.

    A problem halts early once its misfit is down to its goal, if it has one, or above its ceiling.
    """
    tensors = {name: value for name in READ if (value := values.get(name)) is not None}
    x, ndim = tensors["x"], len(blur.geometry.shape)
    wraps = "dt" in tensors and blur.geometry.boundary == "circular"
    if backend(*tensors.values()) != "cpu" or wraps or x.ndim != running.ndim + ndim:
        return None
    if "momentum" not in tensors:
        del tensors["previous"], tensors["previous_residual"]
    arrays = {name: tensor.contiguous().numpy(force=True) for name, tensor in tensors.items()}
    results, steps, traces = advance(blur, arrays, running.numpy(), iteration, length, recipe)
    changed = {name: torch.from_numpy(array) for name, array in results.items()}
    return Block(changed, torch.from_numpy(steps), torch.from_numpy(traces))


def advance(
    blur: Separable,
    arrays: Mapping[str, Any],
    running: np.ndarray,
    iteration: int,
    length: int,
    recipe: Recipe,
) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
    """`run_block` on contiguous arrays."""
    from torchrecon.ops.cpu import block, layout, parallel, sweeps, update

    problems, dtype, batch = running.ravel().nonzero()[0], arrays["x"].dtype, running.shape
    make, ndim = (
        np.empty_like if len(problems) == running.size else np.copy,
        len(blur.geometry.shape),
    )
    results = {name: make(arrays[name]) for name in FIELDS if name in arrays}
    unused = np.empty((0, 0, 0, 0), dtype)
    fields = tuple(
        layout.as_volumes(array, ndim) if array is not None else unused
        for array in (*map(arrays.get, FIELDS + INPUTS), *map(results.get, FIELDS))
    )
    numbers = np.zeros((len(NUMBERS) + 1, *batch))
    for row, name in enumerate(NUMBERS):
        numbers[row] = arrays.get(name, -np.inf if name == "goal" else 0)
    traces, count = np.zeros((3, length, math.prod(batch)), dtype), len(problems)
    on = update.Switches(
        transport=int("dt" in arrays),
        limiter=int(recipe.limiter),
        truth=int("truth" in arrays),
        mask=int("mask" in arrays),
        bregman=int("excess" in arrays),
        momentum=int("momentum" in arrays),
    )
    with parallel.team(count * math.prod(blur.geometry.shape)) as threads:
        use = on, min(count, threads), count % threads, count > 4 * threads, threads
        # Taken out while in use, so that two Python threads never share it.
        room = blur.spare.pop(use, None)
        room = room or layout.workspaces(blur.bands.layout, sweeps.SLOTS, count, threads, dtype)
        works, threads = room
        schedule = block.Schedule(
            iteration=iteration,
            length=length,
            inner_steps=recipe.inner_steps,
            restart=int(recipe.restart),
            nonneg=int(recipe.nonneg),
            threads=threads,
        )
        tables = fields, numbers.reshape(len(numbers), -1), traces
        block.run_block(
            problems, works, *tables, tuple(schedule), tuple(on), *blur.bands.unpacked()
        )
    if works.nbytes <= _KEPT_BYTES:
        blur.spare = {use: room}

    for name in arrays.keys() & _CHANGED_NUMBERS:
        results[name] = numbers[NUMBERS.index(name), ...].astype(dtype)
    steps = numbers[block.STEPS, ...].astype(np.int64)
    return results, steps, traces.reshape(3, length, *batch)[:, : steps.max()]
