"""From the arguments of `deconvolve` to jobs that are ready to run."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchrecon._checks import per_axis, require_count, require_positive
from torchrecon.pipeline import tiles
from torchrecon.pipeline.calibration import Calibration, calibrate, first_guess
from torchrecon.pipeline.estimate import Settings
from torchrecon.pipeline.families import Family
from torchrecon.pipeline.tiles import Box, Tiling

# The default threshold by the number of axes: a trace gives chance fewer tries than an image.
_THRESHOLDS = {1: 4.0, 2: 5.0, 3: 5.0}
# The kernel's error, as a share of the signal, from which a run warns.
_POOR_FIT = 0.05
_MOST_UPSAMPLING = 4096


class Frames:
    """Any array that can be sliced, seen as numbered frames of its `axes`."""

    def __init__(self, array: Any, axes: Sequence[int]) -> None:
        self.array, self.axes = array, tuple(axes)
        self.others = tuple(axis for axis in range(len(array.shape)) if axis not in self.axes)
        self.shape, self.batch = (
            tuple(array.shape[axis] for axis in own) for own in (self.axes, self.others)
        )

    def __len__(self) -> int:
        return math.prod(self.batch)

    def _runs(self, frames: range, box: Box) -> Iterator[tuple[Box, slice]]:
        """Boxes of the array that hold consecutive frames, and where those lie among `frames`."""
        first, line = frames.start, (self.batch or (1,))[-1]
        while first < frames.stop:
            count = min(frames.stop - first, line - first % line)
            place = [int(i) for i in np.unravel_index(first, self.batch)]
            index = {
                axis: slice(i, i + (count if axis == self.others[-1] else 1))
                for axis, i in zip(self.others, place, strict=True)
            }
            index.update(zip(self.axes, box, strict=True))
            yield (
                tuple(index[axis] for axis in sorted(index)),
                slice(first - frames.start, first - frames.start + count),
            )
            first += count

    def read(self, frames: range, box: Box) -> Any:
        """Shape (frames, *box). It is as lazy as the array is."""
        size = [axis.stop - axis.start for axis in box]
        runs = [
            self.array[index].transpose(self.others + self.axes).reshape(-1, *size)
            for index, _ in self._runs(frames, box)
        ]
        return np.concatenate(runs)

    def write(self, frames: range, box: Box, block: np.ndarray) -> None:
        """The reverse of `read`."""
        for index, own in self._runs(frames, box):
            part = block[own].reshape(
                [index[axis].stop - index[axis].start for axis in self.others + self.axes]
            )
            self.array[index] = part.transpose(np.argsort(self.others + self.axes))


@dataclass(frozen=True)
class Options:
    """The arguments of `deconvolve`, other than the data and the kernel."""

    upsample: int | Sequence[int] = 1
    nonneg: bool | None = None
    fit_kernel: bool | None = None
    threshold: float | None = None
    background: float | None = None
    tile: int | Sequence[int] | None = None

    def factors(self, ndim: int) -> tuple[int, ...]:
        """The upsampling of each axis."""
        upsample = tuple(
            require_count(u, "upsample") for u in per_axis(self.upsample, ndim, "upsample")
        )
        if math.prod(upsample) > _MOST_UPSAMPLING:
            raise ValueError(
                f"upsample makes {math.prod(upsample)} cells of each sample, and the limit is "
                f"{_MOST_UPSAMPLING}: lower it"
            )
        return upsample

    def settings(self, family: Family) -> Settings:
        """Checked, and with defaults for this kernel."""
        require_positive(self.threshold, "threshold")
        require_positive(self.background, "background", or_zero=True)
        upsample = self.factors(family.ndim)
        nonneg = family.psf.is_positive if self.nonneg is None else bool(self.nonneg)
        return Settings(
            family.psf,
            upsample,
            nonneg,
            self.threshold or _THRESHOLDS[family.ndim],
            self.background,
        )

    def tiling(self, frames: Frames, family: Family) -> Tiling:
        """The jobs for this data."""
        tile = (
            None
            if self.tile is None
            else [require_count(n, "tile", 8) for n in per_axis(self.tile, family.ndim, "tile")]
        )
        return tiles.plan_tiles(len(frames), frames.shape, self.settings(family), tile)


def check_data(frames: Frames, family: Family, options: Options) -> None:
    """Refuse what cannot work, before anything is read."""
    dtype = np.dtype(frames.array.dtype)
    if dtype.kind not in "biuf":
        raise ValueError(
            f"data must hold real numbers, not {dtype}: for complex data, use a solver"
        )
    if 0 in frames.array.shape:
        raise ValueError(f"data of shape {tuple(frames.array.shape)} is empty")
    if not family.values and options.fit_kernel is False:
        raise ValueError(f"kernel {family.name!r} has no numbers, so it must be fitted")
    if family.values:
        options.tiling(frames, family)
        if (family.psf.widths > frames.shape).any():
            raise ValueError(
                f"the kernel {family} is wider than a frame, {frames.shape}: give its size in "
                "samples, and check the axes"
            )


def read_probes(frames: Frames) -> list[Any]:
    """The windows from which `settle_kernel` chooses its sample."""
    return [
        frames.read(range(n, n + 1), box)[0] for n, box in tiles.probes(len(frames), frames.shape)
    ]


def settle_kernel(windows: Sequence[Any], family: Family, options: Options) -> Calibration:
    """The kernel for the whole run."""
    sample = tiles.busiest(windows)
    start = family if family.values else first_guess(family, sample)
    return calibrate(family, sample, options.settings(start), options.fit_kernel)


def misfit_warnings(mismatch: float) -> tuple[str, ...]:
    """What to say about the kernel's typical error."""
    if mismatch < _POOR_FIT:
        return ()
    return (
        f"the kernel looks wrong: the residual at bright sources is {mismatch:.0%} of their "
        "signal; check its shape",
    )
