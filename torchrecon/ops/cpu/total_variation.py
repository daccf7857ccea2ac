"""The CPU version of `ops.total_variation.split_update`, a row at a time."""

import math

import numpy as np
import torch
from torch import Tensor

from torchrecon.ops.cpu.parallel import in_parallel, team
from torchrecon.ops.cpu.runtime import inner, kernel, share, vectorized, view


@vectorized
def _relax(
    here: np.ndarray, ahead: np.ndarray, z: np.ndarray, b: np.ndarray, gain: float, v: np.ndarray
) -> float:
    """Write v for the differences from one row to another. Returns their squared mismatch."""
    total = v.dtype.type(0)
    factor = v.dtype.type(gain)
    for i in range(len(ahead)):
        change = ahead[i] - here[i] - z[i]
        v[i] = z[i] + b[i] + factor * change
        total += change * change
    return total


@vectorized
def _add_squares(v: np.ndarray, count: int, squares: np.ndarray) -> None:
    for i in range(count):
        squares[i] += v[i] * v[i]


@vectorized
def _to_shares(squares: np.ndarray, threshold: float) -> None:
    """Of v, which the shrink takes off."""
    level = squares.dtype.type(threshold)
    least = squares.dtype.type(max(threshold * threshold, 1e-37))
    for i in range(len(squares)):
        squares[i] = level / np.sqrt(max(squares[i], least))


@vectorized
def _shrink(v: np.ndarray, count: int, shares: np.ndarray, b: np.ndarray) -> None:
    for i in range(count):
        b[i] = v[i] * shares[i]
        v[i] -= b[i]
    for i in range(count, len(v)):
        b[i] = 0


@vectorized
def _add_difference(z: np.ndarray, b: np.ndarray, sign: float, out: np.ndarray) -> None:
    factor = out.dtype.type(sign)
    for i in range(len(z)):
        out[i] += factor * (z[i] - b[i])


@inner
def _neighbour(row: int, axis: int, step: int, depth: int, height: int) -> tuple[int, bool]:
    """The row beside this one along z (−3) or y (−2), and whether that crosses the border."""
    plane, line = divmod(row, height)
    if axis == -3:
        return (plane + step) % depth * height + line, not 0 <= plane + step < depth
    return plane * height + (line + step) % height, not 0 <= line + step < height


@inner
def _update_rows(
    part: int,
    parts: int,
    x: np.ndarray,
    old: tuple[np.ndarray, np.ndarray],
    new: tuple[np.ndarray, np.ndarray],
    thresholds: np.ndarray,
    gain: float,
    height: int,
    scratch: np.ndarray,
    mismatches: np.ndarray,
) -> None:
    problems, channels, ndim, rows, width = old[0].shape
    for task in range(*share(problems * rows, part, parts)):
        p, row = divmod(task, rows)
        squares = scratch[part]
        for i in range(width):
            squares[i] = 0
        for stage in range(2):
            for c in range(channels):
                for k in range(ndim):
                    v = new[0][p, c, k, row]
                    other, is_border = _neighbour(row, k - ndim, 1, rows // height, height)
                    inside = width - 1 if k == ndim - 1 else 0 if is_border else width
                    if stage == 1:
                        _shrink(v, inside, squares, new[1][p, c, k, row])
                        continue
                    here, z, b = x[p, c, row], old[0][p, c, k, row], old[1][p, c, k, row]
                    if k < ndim - 1:
                        mismatches[task] += _relax(here, x[p, c, other], z, b, gain, v)
                    else:
                        mismatches[task] += _relax(here, here[1:], z, b, gain, v)
                        mismatches[task] += _relax(
                            here[-1:], here[:1], z[-1:], b[-1:], gain, v[-1:]
                        )
                    _add_squares(v, inside, squares)
            if stage == 0:
                _to_shares(squares, thresholds[p])


@inner
def _spread_rows(
    part: int, parts: int, z: np.ndarray, b: np.ndarray, height: int, out: np.ndarray
) -> None:
    problems, channels, ndim, rows, width = z.shape
    for task in range(*share(problems * channels * rows, part, parts)):
        image, row = divmod(task, rows)
        p, c = divmod(image, channels)
        line = out[p, c, row]
        for i in range(width):
            line[i] = 0
        for k in range(ndim):
            own_z, own_b = z[p, c, k, row], b[p, c, k, row]
            _add_difference(own_z, own_b, -1.0, line)
            if k < ndim - 1:
                other = _neighbour(row, k - ndim, -1, rows // height, height)[0]
                _add_difference(z[p, c, k, other], b[p, c, k, other], 1.0, line)
            else:
                _add_difference(own_z[:-1], own_b[:-1], 1.0, line[1:])
                line[0] += own_z[-1] - own_b[-1]


@kernel
def _update(
    threads: int,
    x: np.ndarray,
    old: tuple[np.ndarray, np.ndarray],
    new: tuple[np.ndarray, np.ndarray],
    thresholds: np.ndarray,
    gain: float,
    height: int,
    spread: np.ndarray,
) -> np.ndarray:
    scratch = np.empty((threads, x.shape[3]), x.dtype)
    mismatches = np.zeros(x.shape[0] * x.shape[2])
    arguments = x, old, new, thresholds, gain, height, scratch, mismatches
    in_parallel(_update_rows, threads, arguments)
    in_parallel(_spread_rows, threads, (new[0], new[1], height, spread))
    return mismatches


def update(
    x: Tensor, z: Tensor, b: Tensor, threshold: Tensor, relaxation: float, ndim: int
) -> tuple[Tensor, ...]:
    """The fields of a `Split`. The real and the imaginary part are two more channels."""
    if x.is_complex():
        axis = threshold.ndim
        parts = (torch.stack([each.real, each.imag], axis) for each in (x, z, b))
        *fields, mismatch = update(
            next(parts), next(parts), next(parts), threshold, relaxation, ndim
        )
        return *(torch.complex(*each.unbind(axis)) for each in fields), mismatch
    rows = math.prod(x.shape[-ndim:-1])
    images = threshold.numel(), -1, rows, x.shape[-1]
    slopes = threshold.numel(), -1, ndim, rows, x.shape[-1]
    results = [torch.empty(each.shape, dtype=x.dtype) for each in (z, b, x)]
    old = view(z).reshape(slopes), view(b).reshape(slopes)
    new = view(results[0]).reshape(slopes), view(results[1]).reshape(slopes)
    numbers = view(threshold).ravel(), float(relaxation), x.shape[-2] if ndim > 1 else 1
    with team(x.numel()) as threads:
        spread = view(results[2]).reshape(images)
        squares = _update(threads, view(x).reshape(images), old, new, *numbers, spread)
    mismatch = np.sqrt(squares.reshape(threshold.numel(), -1).sum(1))
    return *results, torch.from_numpy(mismatch).to(x.dtype).view(threshold.shape)
