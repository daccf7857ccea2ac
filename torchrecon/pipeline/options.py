"""The arguments of `deconvolve`, checked and with their defaults."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchrecon._checks import per_axis, require_count, require_positive
from torchrecon.pipeline.common.background import smoothing_lengths
from torchrecon.pipeline.model.families import Family
from torchrecon.pipeline.model.instrument import Instrument, Settings
from torchrecon.pipeline.run import tiles
from torchrecon.pipeline.run.frames import Frames
from torchrecon.pipeline.run.tiles import Tiling

# The default threshold by the number of axes: a trace gives chance fewer tries than an image.
_THRESHOLDS = {1: 4.0, 2: 5.0, 3: 5.0}
_MOST_UPSAMPLING = 4096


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

    def settings(self, family: Family, instrument: Instrument | None = None) -> Settings:
        """Checked, and with defaults for this kernel. With no instrument, one is assumed."""
        require_positive(self.threshold, "threshold")
        require_positive(self.background, "background", or_zero=True)
        psf = family.psf
        usual = _THRESHOLDS[family.ndim]
        threshold = float(self.threshold or usual)
        # Clear sources that were left out of the fit would pass for noise, and hide the others.
        fitted = min(threshold, 1.6 * usual)
        return Settings(
            instrument or Instrument.assumed(psf, smoothing_lengths(psf.widths, self.background)),
            self.factors(family.ndim),
            psf.is_positive if self.nonneg is None else bool(self.nonneg),
            fitted,
            self.background != 0,
            threshold * (threshold > fitted),
            may_refocus=self.fit_kernel is not False,
            is_smoothing_given=self.background is not None,
        )

    def tiling(self, frames: Frames, family: Family) -> Tiling:
        """The jobs for this data."""
        tile = (
            None
            if self.tile is None
            else [require_count(n, "tile", 8) for n in per_axis(self.tile, family.ndim, "tile")]
        )
        settings = self.settings(family)
        return tiles.plan_tiles(len(frames), frames.shape, settings, tile, frames.channels.number)

    def check(self, frames: Frames, family: Family) -> None:
        """Refuse what cannot work, before anything is read."""
        dtype = np.dtype(frames.array.dtype)
        if dtype.kind not in "biuf":
            raise ValueError(
                f"data must hold real numbers, not {dtype}: for complex data, use a solver"
            )
        if 0 in frames.array.shape:
            raise ValueError(f"data of shape {tuple(frames.array.shape)} is empty")
        if (
            frames.batch
            and frames.channel_axis is None
            and family.ndim == 2
            and frames.shape[1] in (3, 4)
            and frames.batch[-1] > 16
        ):
            raise ValueError(
                f"data of shape {tuple(frames.array.shape)} looks like a colour image: take "
                "their mean, give channel_axis=-1, or in the command give --axes YXS"
            )
        if not family.values and self.fit_kernel is False:
            raise ValueError(f"kernel {family.name!r} has no numbers, so it must be fitted")
        if family.values:
            self.tiling(frames, family)
            if (family.psf.widths > frames.shape).any():
                raise ValueError(
                    f"the kernel {family} is wider than a frame, {frames.shape}: give its size in "
                    "samples, and check the axes (--axes; in Python the kernel acts on the last)"
                )
