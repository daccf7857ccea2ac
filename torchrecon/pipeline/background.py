"""The smooth background under the sources."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

# The default smoothing length in widths of the kernel, by the number of axes: with fewer axes it
# takes a longer window to see between the sources.
_SMOOTHNESS = {1: 30, 2: 8, 3: 6}
_CLIPPING_ROUNDS = 10


def smoothing_lengths(widths: np.ndarray, given: float | None) -> np.ndarray:
    """The σ of the background's window along each axis, in samples."""
    return (
        _SMOOTHNESS[len(widths)] * widths.clip(1)
        if given is None
        else np.full(len(widths), float(given))
    )


class Smoother:
    """Fits a local plane to weighted frames of shape (frames, *shape), in linear time.

    A plane, unlike a local mean, follows a ramp right up to the border.
    """

    def __init__(self, shape: Sequence[int], lengths: np.ndarray) -> None:
        self.shape = tuple(shape)
        self.edges = [
            np.linspace(0, n, min(n, max(2, round(2 * n / length))) + 1).round().astype(int)
            for n, length in zip(shape, lengths, strict=True)
        ]
        self.centres = [(edges[:-1] + edges[1:] - 1) / 2 for edges in self.edges]
        self.lengths = lengths
        self.window = [
            0,
            *(
                length * len(c) / n
                for length, c, n in zip(lengths, self.centres, shape, strict=True)
            ),
        ]

    def _bin(self, values: np.ndarray) -> np.ndarray:
        for axis, edges in reversed(list(enumerate(self.edges, 1))):
            values = np.add.reduceat(values, edges[:-1], axis)
        return values.astype(np.float64)

    def _gather(self, moment: np.ndarray) -> np.ndarray:
        """A Gaussian window, with a faint wide skirt that bridges holes."""
        near = ndimage.gaussian_filter(moment, self.window, mode="constant")
        return near + 0.01 * ndimage.gaussian_filter(
            moment, 3 * np.array(self.window), mode="constant"
        )

    def _spread(self, coarse: np.ndarray) -> np.ndarray:
        for axis, (centres, length) in enumerate(zip(self.centres, self.shape, strict=True), 1):
            if len(centres) > 1:
                places = np.arange(length)
                left = (np.searchsorted(centres, places) - 1).clip(0, len(centres) - 2)
                share = ((places - centres[left]) / np.diff(centres)[left]).reshape(
                    -1, *[1] * (coarse.ndim - axis - 1)
                )
                coarse = coarse.take(left, axis) + share * np.diff(coarse, axis=axis).take(
                    left, axis
                )
        return coarse

    def __call__(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A second pass over what the first left follows hills and hollows too."""
        first = self.once(values, weights)
        return first + self.once(values - first, weights)

    def once(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        weights = weights.astype(np.float64)
        mass = self._bin(weights)
        safe = np.where(mass > 0, mass, 1)
        # Each bin acts as one sample at its centre of weight.
        terms = [
            np.ones_like(mass),
            *(self._bin(weights * place) / safe for place in np.ix_(*map(np.arange, self.shape))),
        ]
        signal, count = self._bin(weights * values), len(terms)
        matrix = np.empty((*mass.shape, count, count))
        for i in range(count):
            for j in range(i + 1):
                matrix[..., i, j] = matrix[..., j, i] = self._gather(mass * terms[i] * terms[j])
        target = np.stack([self._gather(signal * term) for term in terms], -1)
        total = np.maximum(matrix[..., 0, 0], 1e-300)
        mean, level = matrix[..., 0, 1:] / total[..., None], target[..., 0] / total
        scatter = (
            matrix[..., 1:, 1:] / total[..., None, None] - mean[..., None] * mean[..., None, :]
        )
        rise = target[..., 1:] / total[..., None] - mean * level[..., None]
        # A little damping keeps the slope finite where all the weight lies on a line.
        slope = np.linalg.solve(scatter + np.diag(1e-4 * self.lengths**2), rise[..., None])[..., 0]
        centres = np.stack(np.meshgrid(*self.centres, indexing="ij"), -1)
        return self._spread(level + (slope * (centres - mean)).sum(-1))


def first_background(
    frames: np.ndarray,
    valid: np.ndarray,
    noise: np.ndarray,
    widths: np.ndarray,
    smoother: Smoother,
    nonneg: bool,
) -> np.ndarray:
    """Smooth the frames again and again, leaving out what stands above the last estimate."""
    if not nonneg:
        return smoother(frames, valid)
    background = smoother.once(frames, valid)
    window = [1, *(2 * np.round(widths).astype(int) + 1)]
    limit = 2 * noise.reshape(-1, *[1] * len(widths)) / np.sqrt(np.prod(window))
    for turn in range(_CLIPPING_ROUNDS):
        excess = ndimage.uniform_filter((frames - background) * valid, window)
        # Sources only add, so what lies below shows how wrong the estimate still is. A tighter
        # limit would leave out the places where it is too low, and they would never recover.
        below = np.minimum(excess, 0).reshape(len(frames), -1)
        doubt = np.sqrt((below**2).sum(1) / np.count_nonzero(below, 1).clip(1)).reshape(limit.shape)
        smooth = smoother if turn >= _CLIPPING_ROUNDS - 3 else smoother.once
        background = smooth(frames, valid & (excess <= np.maximum(limit, 1.5 * doubt)))
    return background
