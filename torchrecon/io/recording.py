"""What a file holds."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Recording:
    """An array and its calibration.

    Attributes:
        data: The values, in the file's dtype.
        axes: A letter for each axis, such as "TYX"; Q stands for an axis that the file does not
            name.
        spacing: The distance between samples along the axes for which the file gives one.
    """

    data: np.ndarray
    axes: str
    spacing: dict[str, float] = field(default_factory=dict)
