"""Cutting data into jobs of bounded size, and joining what they find."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import spatial

from torchrecon.pipeline.background import smoothing_lengths
from torchrecon.pipeline.estimate import Settings

# The samples, and the cells of the finer grid, that a job should hold.
_SAMPLES, _CELLS = 1 << 17, 1 << 22
# A frame with more samples or cells than this many jobs' is tiled.
_LARGEST_FRAME = 8
# The windows from which a kernel is checked, by the number of axes: their shape and their number.
_PROBES = {1: ((4096,), 1 << 14), 2: ((96, 96), 1 << 13), 3: ((24, 48, 48), 1 << 15)}
# Within this many widths of a seam, both tiles report a source.
_SEAM = 1.0

Box = tuple[slice, ...]


class Job(NamedTuple):
    """Some frames, the part of them to read, and the part within it that the job answers for."""

    frames: range
    window: Box
    core: Box


@dataclass(frozen=True)
class Tiling:
    """Groups of whole frames, or else tiles of one frame. Jobs are numbered group by group."""

    frames: int
    shape: tuple[int, ...]
    group: int
    tile: tuple[int, ...]
    margin: tuple[int, ...]

    @property
    def edges(self) -> list[list[int]]:
        """Where the tiles meet along each axis."""
        return [
            np.linspace(0, n, -(-n // t) + 1).round().astype(int).tolist()
            for n, t in zip(self.shape, self.tile, strict=True)
        ]

    @cached_property
    def cores(self) -> list[Box]:
        return list(
            itertools.product(
                *([slice(*pair) for pair in itertools.pairwise(e)] for e in self.edges)
            )
        )

    @property
    def groups(self) -> int:
        return -(-self.frames // self.group)

    def job(self, group: int, tile: int) -> Job:
        frames, core = (
            range(self.frames)[group * self.group : (group + 1) * self.group],
            self.cores[tile],
        )
        sides = zip(core, self.margin, self.shape, strict=True)
        return Job(
            frames, tuple(slice(max(c.start - m, 0), min(c.stop + m, n)) for c, m, n in sides), core
        )

    def jobs(self, group: int) -> list[Job]:
        return [self.job(group, tile) for tile in range(len(self.cores))]


def plan_tiles(
    frames: int, shape: tuple[int, ...], settings: Settings, tile: Sequence[int] | None
) -> Tiling:
    """Tiles overlap by what a source and the background's window reach."""
    psf, samples = settings.psf, min(_SAMPLES, _CELLS // math.prod(settings.upsample))
    lengths = smoothing_lengths(psf.widths, settings.background).clip(
        max=40 * psf.widths * (1 + 2 * (psf.ndim == 1))
    )
    margin = tuple(
        math.ceil(2 * max(reach) + 2 * length)
        for reach, length in zip(psf.reach, lengths, strict=True)
    )
    if tile is None:
        sides, room = list(shape), _LARGEST_FRAME * samples
        while math.prod(sides) > room and any(
            n > 4 * m for n, m in zip(sides, margin, strict=True)
        ):
            longest = np.argmax(np.divide(sides, margin))
            sides[longest] = -(-sides[longest] // 2)
        tile = sides
    is_whole = all(t >= n for t, n in zip(tile, shape, strict=True))
    return Tiling(
        frames, shape, max(1, samples // math.prod(shape)) if is_whole else 1, tuple(tile), margin
    )


def probes(frames: int, shape: tuple[int, ...]) -> list[tuple[int, Box]]:
    """Windows spread evenly over the data: four times as many as `busiest` keeps."""
    sides = np.minimum(_PROBES[len(shape)][0], shape)
    counts = np.array(shape) // sides
    total = frames * math.prod(counts.tolist())
    wanted = min(total, 4 * max(1, _PROBES[len(shape)][1] // math.prod(sides.tolist())))
    found = []
    for number in range(wanted):
        frame, *place = np.unravel_index(
            (2 * number + 1) * total // (2 * wanted), (frames, *counts)
        )
        starts = place * sides + (shape - counts * sides) // 2
        found.append(
            (
                int(frame),
                tuple(slice(int(a), int(a + n)) for a, n in zip(starts, sides, strict=True)),
            )
        )
    return found


def busiest(windows: Sequence[Any]) -> np.ndarray:
    """The windows that vary most, which are the likeliest to hold sources."""
    stack = np.stack(windows).astype(np.float64)
    spread = np.ma.masked_invalid(stack).reshape(len(stack), -1).std(1).filled(0)
    return stack[
        np.sort(
            np.argsort(-spread, kind="stable")[
                : max(1, _PROBES[stack.ndim - 1][1] // stack[0].size)
            ]
        )
    ]


def depth_inside(
    places: np.ndarray, core: Box, shape: tuple[int, ...], widths: np.ndarray
) -> np.ndarray:
    """How far inside a core each place lies, in widths. The frame's own border is no limit."""
    low = np.array([c.start - 0.5 if c.start else -np.inf for c in core])
    high = np.array(
        [c.stop - 0.5 if c.stop < n else np.inf for c, n in zip(core, shape, strict=True)]
    )
    return (np.minimum(places - low, high - places) / widths).min(1, initial=np.inf)


def is_reported(depth: np.ndarray) -> np.ndarray:
    """Whether a tile reports a source at this depth."""
    return depth > -_SEAM


def join(places: np.ndarray, tiles: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Which reports to keep, for places in widths: one of each source, on whichever side."""
    kept, near = depths >= 0, np.flatnonzero(depths < _SEAM)
    pairs = spatial.KDTree(places[near]).query_pairs(_SEAM / 2, output_type="ndarray")
    pairs = near[pairs].reshape(-1, 2)
    # Reports of one source, nearest first; no tile may speak twice for it.
    same = {index: [index] for index in near}
    for a, b in pairs[
        np.argsort(np.linalg.norm(places[pairs[:, 0]] - places[pairs[:, 1]], axis=1))
    ]:
        if not set(tiles[same[a]]) & set(tiles[same[b]]):
            merged = same[a] + same[b]
            same.update(dict.fromkeys(merged, merged))
    for index, reports in same.items():
        if len(reports) > 1:
            kept[index] = index == max(reports, key=lambda k: depths[k])
    return kept
