"""What comes before the jobs: checking the data, and learning the instrument."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchrecon.pipeline.families import Family
from torchrecon.pipeline.frames import Frames
from torchrecon.pipeline.learning import images, traces
from torchrecon.pipeline.learning.calibration import Calibration
from torchrecon.pipeline.learning.sample import busiest, probes
from torchrecon.pipeline.options import Options
from torchrecon.pipeline.tiles import Box, Tiling


def check_data(frames: Frames, family: Family, options: Options) -> None:
    """Refuse what cannot work, before anything is read."""
    dtype = np.dtype(frames.array.dtype)
    if dtype.kind not in "biuf":
        raise ValueError(
            f"data must hold real numbers, not {dtype}: for complex data, use a solver"
        )
    if 0 in frames.array.shape:
        raise ValueError(f"data of shape {tuple(frames.array.shape)} is empty")
    if frames.batch and family.ndim == 2 and frames.shape[1] in (3, 4) and frames.batch[-1] > 16:
        raise ValueError(
            f"data of shape {tuple(frames.array.shape)} looks like a colour image: take one "
            "channel or their mean, or in the command give --axes YXS"
        )
    if not family.values and options.fit_kernel is False:
        raise ValueError(f"kernel {family.name!r} has no numbers, so it must be fitted")
    if family.values:
        options.tiling(frames, family)
        if (family.psf.widths > frames.shape).any():
            raise ValueError(
                f"the kernel {family} is wider than a frame, {frames.shape}: give its size in "
                "samples, and check the axes"
            )


def read_probes(frames: Frames) -> tuple[list[Any], list[Box]]:
    """The windows from which `calibrate` chooses its sample, and where in a frame each lies."""
    chosen = probes(len(frames), frames.shape)
    return [frames.read(range(n, n + 1), box)[0] for n, box in chosen], [box for _, box in chosen]


def calibrate(
    windows: Sequence[Any], boxes: Sequence[Box], family: Family, options: Options
) -> Calibration:
    """The instrument for the whole run."""
    return (traces if family.ndim == 1 else images).learn(family, busiest(windows, boxes), options)


def tiling_for(frames: Frames, given: Family, learned: Family, options: Options) -> Tiling:
    """By the kernel as given where there is one, since a lazy run is cut up before it learns."""
    return options.tiling(frames, given if given.values else learned)
