"""Whole blocks of thresholding iterations on a separable convolution, in one call."""

import math
from typing import NamedTuple

import numpy as np

from torchrecon.ops.block_tables import FIELDS, INPUTS, NUMBERS
from torchrecon.ops.cpu.bands import Bands
from torchrecon.ops.cpu.layout import Layout, copy_in, copy_out, strip_count, tiles_in
from torchrecon.ops.cpu.parallel import in_parallel
from torchrecon.ops.cpu.runtime import inline, inner, kernel, share
from torchrecon.ops.cpu.sweeps import (
    BLUR_DEPTH,
    DATA,
    EXCESS,
    MASK,
    MEASURE,
    RESIDUALS,
    RESUME,
    UNBLUR_DEPTH,
    is_pipelined,
    sweep_part,
)
from torchrecon.ops.cpu.update import ERROR, L1, RESIDUAL, TRUTH, UPHILL, Switches, Update

# Rows of the table that holds each problem's numbers.
STEP, THRESHOLD, DT = map(NUMBERS.index, ("step", "threshold", "dt"))
MOMENTUM, AGE = map(NUMBERS.index, ("momentum", "age"))
GOAL, CEILING, MISFIT = map(NUMBERS.index, ("goal", "ceiling", "misfit"))
STEPS = len(NUMBERS)
# Where each field lies in the workspace when a block starts.
_HOMES = {"x": 0, "previous": 1, "residual": RESIDUALS, "previous_residual": RESIDUALS + 1}
_HOMES |= {"excess": EXCESS, "y": DATA, "mask": MASK, "truth": TRUTH}
_SLOTS, _RESULTS = tuple(_HOMES[name] for name in FIELDS + INPUTS), len(FIELDS)


class Schedule(NamedTuple):
    """What every problem of a block does; the flags are 0 or 1."""

    iteration: int
    length: int
    inner_steps: int
    restart: int
    nonneg: int
    threads: int  # on each problem


@inline
def _column_sum(sums: np.ndarray, strips: int, column: int) -> float:
    result = 0.0
    for strip in range(strips):
        result += sums[strip, column]
    return result


@inline
def _iterate(
    work: np.ndarray,
    sums: np.ndarray,
    own: np.ndarray,
    traces: np.ndarray,
    schedule: Schedule,
    on: Switches,
    bands: Bands,
) -> int:
    """Iterate on the problem in the workspace, and return the slot of its iterate."""
    layout = bands.layout
    strips = strip_count(layout)
    data_strips = layout.data_depth * tiles_in(layout.data_height, layout.rows)
    floor = -np.inf if schedule.nonneg else -own[THRESHOLD]
    deep = layout.ndim == 3
    staged = on.transport == 1 and not is_pipelined(schedule.threads, on, layout)
    needed = (deep, True, staged, staged, deep, True, True)
    current, feedback = np.int64(0), np.bool_(False)
    for done in range(schedule.length + 1):
        for sweep in range(UNBLUR_DEPTH, MEASURE + 1) if done else range(RESUME, RESUME + 1):
            if sweep == BLUR_DEPTH:  # the new iterate stands
                current = 1 - current
                feedback = (
                    on.bregman == 1 and (schedule.iteration + done) % schedule.inner_steps == 0
                )
                if on.momentum:
                    uphill = schedule.restart == 1 and _column_sum(sums, strips, UPHILL) > 0
                    age = 1.0 if uphill else own[AGE]
                    # Rounded as the state stores it, so that a pause changes nothing.
                    own[AGE] = work.dtype.type((1 + math.sqrt(1 + 4 * age * age)) / 2)
                    own[MOMENTUM] = (age - 1) / own[AGE]
            if needed[sweep]:
                update = Update(own[STEP], own[THRESHOLD], floor, own[DT], own[MOMENTUM])
                in_parallel(
                    sweep_part,
                    schedule.threads,
                    (sweep, work, sums, current, feedback, update, on, bands),
                )
        if done:
            own[MISFIT] = math.sqrt(_column_sum(sums, data_strips, RESIDUAL))
            own[STEPS] = done
            traces[0, done - 1] = own[MISFIT]
            traces[1, done - 1] = _column_sum(sums, strips, L1)
            traces[2, done - 1] = math.sqrt(_column_sum(sums, strips, ERROR))
            if own[MISFIT] <= own[GOAL] or not own[MISFIT] <= own[CEILING]:
                break
    return current


@inner
def _run_problems(
    part: int,
    parts: int,
    problems: np.ndarray,
    works: np.ndarray,
    sums: np.ndarray,
    fields: tuple[np.ndarray, ...],
    numbers: np.ndarray,
    traces: np.ndarray,
    schedule: Schedule,
    on: Switches,
    bands: Bands,
) -> None:
    work, layout = works[part], bands.layout
    slots = _SLOTS
    # Runs of neighbours, since alternate problems would share cache lines in the tables.
    for turn in range(*share(len(problems), part, parts)):
        problem = problems[turn]
        for index in range(len(slots)):
            if len(fields[index]):
                copy_in(work, slots[index], fields[index][problem % len(fields[index])], layout)
        current = _iterate(
            work, sums[part], numbers[:, problem], traces[:, :, problem], schedule, on, bands
        )
        for index in range(_RESULTS):
            slot = slots[index]
            if slot != EXCESS:  # the others come in pairs, which swap at each iteration
                first = RESIDUALS if slot >= RESIDUALS else 0
                slot = first + (slot - first + current) % 2
            if len(fields[index]):
                copy_out(work, slot, fields[len(slots) + index][problem], layout)
        if not math.isfinite(numbers[MISFIT, problem]):  # NaN in the padding would spread
            for index in range(len(work)):
                work[index] = 0


@kernel
def run_block(
    problems: np.ndarray,
    works: np.ndarray,
    fields: tuple[np.ndarray, ...],
    numbers: np.ndarray,
    traces: np.ndarray,
    schedule: tuple[int, ...],
    on: tuple[int, ...],
    tiles: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
    layout: tuple[int, ...],
) -> None:
    """Advance the listed problems, as many at a time as there are workspaces.

    `fields` holds the `FIELDS` and the `INPUTS`, and then room for the new values of the former,
    each of shape (problems, depth, height, width), or empty where unused.
    Tuples come in plain, since Numba is slow to recognise named ones.
    """
    tiled = Bands(tiles, sources, weights, Layout(*layout))
    sums = np.zeros((len(works), strip_count(tiled.layout), 8))
    plan, switches = Schedule(*schedule), Switches(*on)
    arguments = problems, works, sums, fields, numbers, traces, plan, switches, tiled
    in_parallel(_run_problems, len(works), arguments)
