"""The spike table, and the sparse image that is drawn from it."""

import itertools
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from torchrecon.pipeline.model.psf import Psf
from torchrecon.pipeline.model.scene import Fit
from torchrecon.pipeline.model.sources import in_three, joined, widths_over_kernel
from torchrecon.pipeline.run.tiles import Box

COORDINATES = {1: ("t",), 2: ("y", "x"), 3: ("z", "y", "x")}
CONSTANTS = ("rise", "decay")


@cache
def table_dtype(ndim: int, has_channels: bool = False, has_constants: bool = False) -> np.dtype:
    """The columns of a spike table."""
    fitted = (*COORDINATES[ndim], "amplitude")
    errors = (f"{name}_error" for name in fitted)
    widths = (f"{n}_width" for n in fitted[:-1])
    names = *fitted, *errors, *widths, "background", "significance"
    measured = [(name, np.float64) for name in names]
    labels = [(name, np.int64) for name in ("flags", "channel")[: 1 + has_channels]]
    constants = [(name, np.float64) for name in CONSTANTS * has_constants]
    return np.dtype([("frame", np.int64), *measured, *labels, *constants])


def with_channels(spikes: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """The table with that column too."""
    names = list(spikes.dtype.names or ())
    wider = np.empty(len(spikes), table_dtype(places_of(spikes).shape[1], True, "rise" in names))
    for name in names:
        wider[name] = spikes[name]
    wider["channel"] = channels
    return wider


def places_of(spikes: np.ndarray) -> np.ndarray:
    """A table's coordinates, of shape (sources, axes)."""
    names = spikes.dtype.names or ()
    return np.stack([spikes[name] for name in names[1 : names.index("amplitude")]], 1)


def spikes_of(
    fits: Sequence[Fit], frames: Sequence[int] | np.ndarray, corner: np.ndarray, psf: Psf
) -> np.ndarray:
    """The spike table of some frames, in the units of the data and the whole frame's positions."""
    sources = joined(*(fit.sources for fit in fits))
    counts = [len(fit.sources) for fit in fits]
    units = np.repeat([fit.scene.unit for fit in fits], counts)
    spikes = np.empty(len(sources), table_dtype(psf.ndim, False, bool(fits[0].scene.constants)))
    for name, *values in zip(CONSTANTS, *(fit.scene.constants for fit in fits), strict=False):
        spikes[name] = np.repeat(values, counts)
    widths = in_three(psf.sigmas, 1) * widths_over_kernel(sources["shape"])
    for axis, name in enumerate(COORDINATES[psf.ndim], 3 - psf.ndim):
        spikes[name] = sources["position"][:, axis] + corner[axis - 3]
        spikes[f"{name}_error"] = sources["position_error"][:, axis]
        spikes[f"{name}_width"] = widths[:, axis]
    spikes["frame"] = np.repeat(frames, counts)
    spikes["amplitude"] = units * sources["amplitude"]
    spikes["amplitude_error"] = np.abs(units) * sources["amplitude_error"]
    spikes["significance"] = sources["significance"]
    spikes["flags"] = sources["flags"]
    under = (
        scene.as_read(scene.background.take(scene.nearest(own["position"]))) for scene, own in fits
    )
    spikes["background"] = np.concatenate(list(under))
    return spikes


class Findings(NamedTuple):
    """What a job, or a group of jobs, found. All but the spikes have one entry a frame."""

    spikes: np.ndarray
    noise: np.ndarray
    excess_variance: np.ndarray  # the factor by which it raises the threshold over the sample's
    saturated: np.ndarray  # samples
    usable: np.ndarray  # samples
    inverted: np.ndarray  # pieces of a trace whose events point the other way
    missed: np.ndarray  # and those whose events leave out much of the activity
    activity: np.ndarray  # (frames, samples) of traces, and with no samples for images


class Grid(NamedTuple):
    """A finer grid. Its cells tile each sample, or else start on the first one's centre."""

    shape: tuple[int, ...]  # of the frame
    upsample: Sequence[float]
    is_centred: bool = True

    @property
    def size(self) -> np.ndarray:
        return np.ceil(np.multiply(self.shape, self.upsample)).astype(int)

    def shares(self, spikes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Cells and amplitudes that keep each source's sum and centroid.

        A source outside an image has no cell. One before or after a trace takes the nearest.
        """
        half = 0.5 * self.is_centred
        places = places_of(spikes)[:, -len(self.shape) :]
        is_inside = ((places >= -0.5) & (places <= np.subtract(self.shape, 0.5))).all(1)
        amplitudes = spikes["amplitude"] * (is_inside | (len(self.shape) == 1))
        cells = ((places + half) * self.upsample - half).clip(0, self.size - 1)
        for corner in itertools.product((0, 1), repeat=len(self.shape)):
            at = np.floor(cells).astype(int) + corner
            shares = (1 - np.abs(cells - at)).prod(1) * amplitudes
            yield np.minimum(at, self.size - 1), shares


def draw_sparse(spikes: np.ndarray, frames: range, core: Box, grid: Grid) -> np.ndarray:
    """A core of the finer grid, with each source shared among the cells around it."""
    start, stop = (np.transpose([(c.start, c.stop) for c in core]) * grid.upsample).astype(int)
    image = np.zeros((len(frames), *(stop - start)), np.float32)
    for at, shares in grid.shares(spikes):
        inside = ((at >= start) & (at < stop)).all(1)
        index = spikes["frame"][inside] - frames.start, *(at[inside] - start).T
        np.add.at(image, index, shares[inside].astype(np.float32))
    return image


class Sum:
    """One image of the sources of all frames."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.image = np.zeros(grid.size)

    def add(self, spikes: np.ndarray) -> None:
        for at, shares in self.grid.shares(spikes):
            np.add.at(self.image, tuple(at.T), shares)
