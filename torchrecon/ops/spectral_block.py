"""The block of `ops.block` for a circular convolution by FFT, with one pair of them a step.

The residual stays in the spectrum. Real rows are transformed as complex ones of half the length.
Down the columns, where a library's FFT waits for memory, the transform is fused with the shrink.
"""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from torchrecon.ops.block import READ, Block, Recipe
from torchrecon.ops.block_tables import FIELDS, NUMBERS, STRIP_WIDTH
from torchrecon.ops.convolution import Spectral
from torchrecon.ops.dispatch import backend

# Below these counts of samples and of steps, going in and out of the spectrum costs too much.
_FEWEST_SAMPLES, _FEWEST_STEPS = 8192, 5


def _floats(values: Tensor) -> np.ndarray:
    """As rows, in the same memory if that is in order."""
    array = np.ascontiguousarray(values.numpy())
    return array.reshape(-1, array.shape[-1]).view(array.real.dtype)


class _Room:
    """The tables of one convolution. A real array's spectrum is kept as one row of each pair."""

    def __init__(self, blur: Spectral) -> None:
        from torchrecon.ops.cpu.butterflies import frequencies_of, twiddles_for
        from torchrecon.ops.cpu.spectral import KERNEL, RESIDUALS

        self.shape = shape = blur.geometry.shape
        rows = np.arange(math.prod(shape[:-1])).reshape(shape[:-1])
        opposite = rows[np.ix_(*(-np.arange(n) % n for n in shape[:-1]))]
        pairs = np.c_[rows.ravel(), np.ravel(opposite)]
        self.pairs, self.half = pairs[pairs[:, 0] <= pairs[:, 1]], shape[-1] // 2
        self.spectra = blur.spectrum.new_empty(RESIDUALS + 2, len(self.pairs), shape[-1])
        self.put(KERNEL, blur.spectrum)
        turns = -1j * np.exp(-2j * np.pi * np.arange(self.half) / shape[-1])
        self.turns = np.stack([turns, turns.conj()]).view(float).astype(_floats(self.spectra).dtype)
        self.height = height = shape[0] if len(shape) > 1 else 1
        self.twiddles = twiddles_for(height, self.turns.dtype)
        self.places = rows.reshape(height, -1)[frequencies_of(height).argsort()].ravel()[self.pairs]
        # The axes that are left to torch: the odd factor of the first, and the others.
        odd = height // (height & -height)
        self.blocks = -1, *[odd] * (odd > 1), *shape[1:-1], self.half

    def in_strips(self, values: Tensor) -> Tensor:
        strips = values.reshape(self.height, -1, STRIP_WIDTH).transpose(0, 1)
        return strips.clone(memory_format=torch.contiguous_format).flatten(1)

    def from_strips(self, strips: Tensor) -> Tensor:
        return strips.unflatten(1, (-1, STRIP_WIDTH)).transpose(0, 1).reshape(self.shape)

    def put(self, home: int, spectrum: Tensor) -> None:
        rows, out, half = spectrum.reshape(-1, self.half + 1), self.spectra[home], self.half
        out[:, : half + 1] = rows[self.pairs[:, 0]]
        out[:, half + 1 :] = rows[self.pairs[:, 1], 1:half].flip(1).conj()

    def take(self, home: int) -> Tensor:
        own, half = self.spectra[home], self.half
        rows = own.new_empty(math.prod(self.shape[:-1]), half + 1)
        rows[self.pairs[:, 1]] = torch.cat([own[:, half:], own[:, :1]], 1).flip(1).conj()
        rows[self.pairs[:, 0]] = own[:, : half + 1]
        return torch.fft.irfftn(rows.reshape(*self.shape[:-1], -1), self.shape)


def _advance(
    blur: Spectral,
    room: _Room,
    own: dict[str, Tensor],
    iteration: int,
    recipe: Recipe,
    traces: np.ndarray,
) -> int:
    """Iterate on one problem, whose values are replaced. Returns the steps."""
    from torchrecon.ops.cpu import parallel, spectral

    shape, size = room.shape, own["x"].numel()
    numbers = {name: float(own[name]) for name in NUMBERS if name in own}
    momentum, threshold = numbers.get("momentum", 0.0), numbers["threshold"]
    extrapolated = torch.lerp(own["residual"], own["previous_residual"], -momentum)
    gradient = blur.adjoint(extrapolated - own["excess"] if "excess" in own else extrapolated)
    gradient = torch.view_as_complex(gradient.contiguous().view(*room.blocks, 2))
    x, previous = (room.in_strips(own[name]) for name in FIELDS[:2])
    truth = room.in_strips(own["truth"]) if "truth" in own else None
    homes = {"y": spectral.DATA, "excess": spectral.EXCESS, "residual": spectral.RESIDUALS}
    for name in homes.keys() & own.keys():
        room.put(homes[name], torch.fft.rfftn(own[name]))
    rows, step = torch.view_as_real(room.spectra).flatten(1).numpy(), numbers["step"]
    tables, iterates = (room.places, room.turns), (x.numpy(), previous.numpy())
    axes = tuple(range(1, gradient.ndim))
    floor = float(np.finfo(rows.dtype).min) if recipe.nonneg else -threshold
    with parallel.team(size) as threads:
        sums, scratch = (
            np.zeros((threads, 8)),
            np.zeros((threads, shape[-1] + 2 * STRIP_WIDTH), rows.dtype),
        )
        strips = x.new_empty(threads, x.shape[1]).numpy()
        for done in range(1, traces.shape[1] + 1):
            settings = step, threshold, floor, momentum
            now, last = iterates[done % 2], iterates[1 - done % 2]
            columns = _floats(gradient).reshape(room.height, -1)
            spectral.shrink_strips(
                last, now, columns, strips, room.twiddles, settings, done > 1, sums
            )
            x, previous, (total, uphill, *_) = previous, x, sums.sum(0).tolist()
            if "age" in numbers:
                age = 1.0 if recipe.restart and uphill > 0 else numbers["age"]
                numbers["age"] = (1 + math.sqrt(1 + 4 * age * age)) / 2
                numbers["momentum"] = momentum = (age - 1) / numbers["age"]
            packed = torch.fft.fftn(gradient, dim=axes).contiguous()
            is_fed = "excess" in own and (iteration + done) % recipe.inner_steps == 0
            flags = done % 2, int("excess" in own), int(is_fed)
            spectral.filter_rows(_floats(packed), rows, *tables, scratch, flags, momentum, sums)
            misfit = numbers["misfit"] = math.sqrt(abs(sums[:, 0].sum()) / size)
            error = 0 if truth is None else float(torch.dist(x, truth))
            traces[:, done - 1] = misfit, total, error
            if misfit <= numbers.get("goal", -math.inf) or not misfit <= numbers["ceiling"]:
                break
            if done < traces.shape[1]:
                gradient = torch.fft.ifftn(packed, dim=axes, norm="forward").contiguous()
                step = numbers["step"] / size
    slots = {"residual": done % 2, "previous_residual": 1 - done % 2}
    homes = {name: spectral.RESIDUALS + slot for name, slot in slots.items()}
    for name, home in (homes | {"excess": spectral.EXCESS}).items():
        if name in own:
            own[name] = room.take(home)
    own |= {"x": room.from_strips(x), "previous": room.from_strips(previous)}
    own |= {name: x.new_tensor(n) for name, n in numbers.items()}
    return done


def run_spectral_block(
    blur: Spectral,
    values: Mapping[str, Tensor | None],
    running: Tensor,
    iteration: int,
    length: int,
    recipe: Recipe,
) -> Block | None:
    """As `run_block`."""
    tensors = {name: value for name in READ if (value := values.get(name)) is not None}
    x, geometry = tensors["x"], blur.geometry
    is_worth = math.prod(geometry.shape) >= _FEWEST_SAMPLES and length >= _FEWEST_STEPS
    is_periodic = geometry.boundary == "circular" and max(geometry.stride) == 1
    fits = (
        is_periodic and x.shape[-1] % STRIP_WIDTH == 0 and x.shape[running.ndim :] == geometry.shape
    )
    if not (is_worth and fits) or "dt" in tensors or backend(*tensors.values()) != "cpu":
        return None
    names = tensors.keys() & {*FIELDS, "momentum", "age", "misfit"}
    changed = {name: tensors[name].detach().clone() for name in names}
    steps = torch.zeros_like(running, dtype=torch.int64)
    traces = x.new_zeros(3, length, *running.shape)
    room = blur.spare.pop() if blur.spare else _Room(blur)  # so that no two threads share it
    for at in map(tuple, running.nonzero().tolist()):
        own = {name: value[at].detach() for name, value in tensors.items()}
        steps[at] = _advance(blur, room, own, iteration, recipe, traces.numpy()[:, :, *at])
        for name in names:
            changed[name][at] = own[name]
    blur.spare = [room]
    return Block(changed, steps, traces[:, : int(steps.max())])
