"""The warnings. Each names one cause, and its cure."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from torchrecon.pipeline.estimate import reported
from torchrecon.pipeline.families import Family
from torchrecon.pipeline.instrument import Settings
from torchrecon.pipeline.jobs import Findings
from torchrecon.pipeline.scene import Scene

# A kept kernel is reported from this error in the logarithm of a width.
OFF = 0.05
# The kernel's doubt, as a share of its peak, from which a run warns.
_POOR_FIT = 0.08
_MANY_EXTENDED = 0.3
# The factor on the threshold from which a frame's clutter is reported.
_CLUTTERED = 5.0

# The variance over that of white noise from which light that was left over is reported.
UNRESOLVED = 25.0

TOO_DENSE = (
    "much light at the kernel's scale is neither resolved sources nor smooth background, so only "
    "the brightest sources were found: if they are densely packed, give their width with --sigma"
)
DARK_SPOTS = (
    "the spots are darker than the background, and only bright ones were sought: add --signed "
    "(nonneg=False in Python)"
)


def nothing_to_learn_from(guess: Family) -> str:
    return (
        f"no source was clear enough to fit the kernel to, so {guess} is a guess: give its numbers "
        "if you know them"
    )


def kept_kernel_is_off(given: Family, better: Family) -> str:
    return (
        f"the kernel has the wrong width: {better} fits the sources better than {given}; add "
        "--fit-kernel (fit_kernel=True in Python), or give those numbers"
    )


def of_shapes(scenes: Sequence[Scene], settings: Settings) -> list[str]:
    """On sources that no one kernel explains."""
    psf, warnings = settings.psf, []
    extended = np.concatenate([reported(scene, settings)["is_extended"] for scene in scenes])
    error = settings.instrument.blur.doubt.max() / psf.peak
    if len(extended) >= 10 and extended.mean() > _MANY_EXTENDED:
        warnings.append(
            f"{extended.mean():.0%} of the sources are no points, and each is reported as one wide "
            "source: tell them apart by the table's widths"
        )
    elif len(extended) and error > _POOR_FIT:
        cure = (
            "give a measured pulse as the kernel, or raise --threshold"
            if psf.ndim == 1
            else "close pairs will count as one, so look at --plot, and leave out frames or "
            "regions that are out of focus"
        )
        warnings.append(
            f"bright sources differ in shape from the kernel by {error:.0%} or more: {cure}"
        )
    return warnings


@dataclass
class Symptoms:
    """What the frames of a run have shown so far."""

    frames: int = 0
    cluttered: int = 0
    saturated: int = 0

    def add(self, *groups: Findings) -> Self:
        for findings in groups:
            self.frames += len(findings.clutter)
            self.cluttered += int(np.count_nonzero(findings.clutter > _CLUTTERED))
            self.saturated += int(findings.saturated.sum())
        return self

    def warnings(self) -> tuple[str, ...]:
        saturation = (
            f"{self.saturated:,} samples are saturated, so the sources there were measured by "
            "their flanks alone: lower the exposure for better amplitudes"
        )
        clutter = (
            f"{self.cluttered:,} of {self.frames:,} frames hold far more structure than is "
            "explained, so their fainter sources are missed: look at the residual in --plot, and "
            "run frames of another kind on their own"
        )
        return (saturation,) * bool(self.saturated) + (clutter,) * bool(self.cluttered)
