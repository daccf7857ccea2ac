"""Passes over every sample of a frame. Frames are float32, with three axes."""

import numpy as np

from torchrecon.ops.cpu.runtime import kernel, vectorized
from torchrecon.pipeline.model.noise_model import Variance


@vectorized
def _add_sides(
    sums: np.ndarray, scores: np.ndarray, valid: np.ndarray, background: np.ndarray, line: Variance
) -> None:
    base = np.float32(line.base)
    slope = np.float32(line.slope)
    least = np.float32(line.least)
    counts = sums[0]
    noises = sums[1]
    lows = sums[2]
    highs = sums[3]
    zero = np.float32(0)
    for i in range(len(scores)):
        quiet = valid[i] * max(least, base + slope * background[i])
        counts[i] += valid[i]
        noises[i] += quiet
        lows[i] += quiet * min(scores[i], zero) * scores[i]
        highs[i] += quiet * max(scores[i], zero) * scores[i]


@kernel
def pool_sides(
    scores: np.ndarray,
    valid: np.ndarray,
    background: np.ndarray,
    line: Variance,
    edges: tuple[np.ndarray, ...],
    sums: np.ndarray,
) -> None:
    """Add to each cell's four sums, of 1, v, v · (scores below 0)² and v · (scores above 0)².

    They run over the valid samples, and v is the variance without the sources.
    """
    for plane in range(sums.shape[1]):
        for row in range(sums.shape[2]):
            lines = np.zeros((4, scores.shape[2]), np.float32)
            for z in range(edges[0][plane], edges[0][plane + 1]):
                for y in range(edges[1][row], edges[1][row + 1]):
                    _add_sides(lines, scores[z, y], valid[z, y], background[z, y], line)
            for column in range(sums.shape[3]):
                for k in range(4):
                    for x in range(np.uint64(edges[2][column]), np.uint64(edges[2][column + 1])):
                        sums[k, plane, row, column] += lines[k, x]


@kernel
def add_over_noise(
    typical: float, background: np.ndarray, line: Variance, extra: np.ndarray
) -> None:
    """In flat frames, replace an extra variance by typical + extra / that without the sources."""
    base = np.float32(line.base)
    slope = np.float32(line.slope)
    least = np.float32(line.least)
    for i in range(len(extra)):
        quiet = max(least, base + slope * background[i])
        extra[i] = np.float32(typical) + max(extra[i], np.float32(0)) / quiet
