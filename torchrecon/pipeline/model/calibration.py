"""What calibration gives."""

from typing import NamedTuple

from torchrecon.pipeline.model.families import Family
from torchrecon.pipeline.model.instrument import Instrument


class Calibration(NamedTuple):
    family: Family  # the first guess with its numbers corrected, which names the kernel
    instrument: Instrument
    warnings: tuple[str, ...]
