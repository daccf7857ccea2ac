"""The flags that follow from where a source lies."""

import numpy as np

from torchrecon.ops.cpu.runtime import kernel
from torchrecon.ops.point_sources import POSITION, SHAPE
from torchrecon.pipeline.model.noise_model import Layers
from torchrecon.pipeline.model.psf import Psf
from torchrecon.pipeline.model.scene import Scene, nearest_sample
from torchrecon.pipeline.model.sources import IS_EXTENDED, Flag, as_matrix, in_three

# In widths: the core of a source, and the share of it that may be missing without a flag.
_CORE = 1.5
_MISSING = 0.2
_SATURATED, _AT_EDGE, _EXTENDED = Flag.SATURATED.value, Flag.AT_EDGE.value, Flag.EXTENDED.value


@kernel
def _flags(sources: np.ndarray, layers: Layers, ceiling: float, reach: np.ndarray) -> np.ndarray:
    flags = np.zeros(len(sources), np.int64)
    _, height, width = layers.shape
    for k in range(len(sources)):
        source = sources[k]
        flags[k] = _EXTENDED * int(source[IS_EXTENDED])
        for axis in range(3):
            inside = min(source[POSITION + axis], layers.shape[axis] - 1 - source[POSITION + axis])
            flags[k] |= _AT_EDGE * (inside + 0.5 < reach[axis])
        row, x0 = divmod(nearest_sample(source[POSITION:SHAPE], layers.shape), width)
        z, y0 = divmod(row, height)
        first, last = max(x0 - int(reach[2]), 0), min(x0 + int(reach[2]) + 1, width)
        samples = missing = saturated = 0
        for y in range(max(y0 - int(reach[1]), 0), min(y0 + int(reach[1]) + 1, height)):
            start = (z * height + y) * width
            for i in range(np.uint64(start + first), np.uint64(start + last)):
                if not layers.valid[i]:
                    is_saturated = layers.data[i] >= ceiling
                    saturated += is_saturated
                    missing += not is_saturated
            samples += last - first
        flags[k] |= _SATURATED * (saturated > 0) | _AT_EDGE * (missing > _MISSING * samples)
    return flags


def flag_by_place(scene: Scene, sources: np.ndarray, psf: Psf) -> None:
    """Flag the sources that are saturated, at an edge or extended."""
    reach = in_three(_CORE * psf.widths, 0.0)
    sources["flags"] |= _flags(as_matrix(sources), scene.layers, scene.ceiling * (1 - 1e-6), reach)
