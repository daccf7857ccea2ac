"""From an operator and its data to the model, and from an image on the grid to first spikes."""

import math

import torch
from torch import Tensor

from torchrecon.operators import Convolution, Operator
from torchrecon.operators.convolution import as_convolution, geometry_of
from torchrecon.operators.rendering import Renderer
from torchrecon.ops import batch
from torchrecon.solvers.particles.model import Model
from torchrecon.solvers.particles.profile import Profile
from torchrecon.solvers.particles.spikes import Spikes, in_lists, largest_near
from torchrecon.solvers.particles.sweep import Part
from torchrecon.solvers.particles.tiles import Tiling
from torchrecon.solvers.problem import Problem

_MIRRORS = "reflect", "replicate"
# A spike may lie this many widths outside the frame.
_OUTSIDE = 2.0


def blur_of(operator: Operator) -> Convolution:
    """The convolution within, or else an error that gives the reason."""
    core, weights, *_ = operator.known_structure()
    if (blur := as_convolution(core)) is None:
        raise ValueError(
            f"ParticleFlow shifts a kernel between the cells, and a {type(core).__name__} has "
            "none: give it a Convolution, or Mask(mask) @ Convolution(kernel), or else use Lasso"
        )
    if blur.kernel.is_complex() or (weights is not None and weights.is_complex()):
        raise ValueError("ParticleFlow needs a real kernel: for a complex one, use Lasso")
    return blur


def _shape(problem: Problem) -> tuple[int, ...]:
    return tuple(problem.correlation.shape[problem.peak.ndim :])


def parts_of(problem: Problem, tol: float) -> list[Part]:
    blur = blur_of(problem.operator)
    y = problem.y
    kernels = blur.kernel.detach().reshape(-1, *blur._taps)
    owners = torch.arange(len(kernels)).reshape(blur.kernel.shape[: -blur.ndim])
    owners = owners.expand(problem.peak.shape).flatten()
    origin = [n - 1 for n in blur._taps] if blur.boundary == "valid" else blur.origin
    parts = []
    for number, kernel in enumerate(kernels):
        profile = Profile.of(kernel, blur.stride, y)
        tiling = Tiling(tuple(y.shape[-blur.ndim :]), profile, blur.boundary == "circular")
        shift = y.new_tensor([a - b for a, b in zip(profile.blur.origin, origin, strict=True)])
        # The precision of a position far from 0 is a model error too.
        rounding = torch.finfo(y.dtype).eps * max(_shape(problem)) / min(profile.widths)
        problems = (owners == number).nonzero()[:, 0].to(y.device)
        parts.append(Part(problems, tiling, shift, max(tol, profile.error, rounding)))
    return parts


def of_each_problem(parts: list[Part], values: list[list[float]], like: Tensor) -> Tensor:
    """From a list of numbers for each part to the shape (*batch, numbers)."""
    table = like.new_zeros(like.numel(), len(values[0]))
    for part, own in zip(parts, values, strict=True):
        table[part.problems] = like.new_tensor(own)
    return table.reshape(*like.shape, -1)


def model_of(problem: Problem, parts: list[Part], has_background: bool, is_final: bool) -> Model:
    """Until it is final, a boundary's mirror images are spikes of their own, outside the frame."""
    blur = blur_of(problem.operator)
    y = problem.y
    shape = _shape(problem)
    profiles = [part.tiling.profile for part in parts]
    beyond = [0] * blur.ndim
    if blur.boundary == "zero":  # light may come from outside
        beyond = [round(_OUTSIDE * min(p.widths[a] for p in profiles)) for a in range(blur.ndim)]
    if blur.boundary in _MIRRORS and not is_final:
        blur = Convolution(blur.kernel.detach(), "zero", blur.origin, blur.stride, ndim=blur.ndim)
        beyond = [max(max(p.before[a], p.after[a]) for p in profiles) for a in range(blur.ndim)]
    margin = y.new_tensor(beyond) + (math.inf if blur.boundary == "circular" else 0.5)
    _, weights, measured, *_ = problem.structure
    weights = y.new_ones(()) if weights is None else weights.to(y.dtype).to(y.device)
    flat = y.new_ones(()) if measured is None else measured.to(y.dtype).to(y.device)
    gain = weights.detach().abs().amax() / math.prod(blur.stride) ** 0.5
    return Model(
        Renderer(blur, geometry_of(blur, shape), [cells + 1 for cells in beyond]),
        y * (weights != 0),
        weights,
        flat * has_background,
        -margin,
        y.new_tensor(shape) - 1 + margin,
        gain * of_each_problem(parts, [[p.norm] for p in profiles], problem.peak)[..., 0],
        of_each_problem(parts, [list(p.widths) for p in profiles], problem.peak),
    )


def level_of(image: Tensor, model: Model) -> Tensor:
    """The background that explains most of the image."""
    flat = model.flat.expand_as(image)
    return batch.ratio(batch.dot(flat, image, model.ndim), batch.dot(flat, flat, model.ndim))


def centred(image: Tensor, model: Model) -> Tensor:
    """Without that background."""
    return image - model.flat * batch.per_problem(level_of(image, model), image)


class Centred(Operator):
    """An operator with the best background taken off its image."""

    def __init__(self, source: Operator, model: Model) -> None:
        super().__init__(source.ndim)
        self.source = source
        self.model = model

    def forward(self, x: Tensor) -> Tensor:
        return centred(self.source(x), self.model)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.source.adjoint(centred(y, self.model))

    def spike_response(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return self.source.spike_response(like)

    def _norm(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        return self.source.norm(like)


def at_peaks(x: Tensor, model: Model, problem: Problem) -> Spikes:
    """A spike at each peak of x, with the mass around it, where the data shows more than noise."""
    ndim = model.ndim
    noise = problem.noise
    widths = model.widths.reshape(-1, ndim).amin(0).tolist()
    reaches = [max(round(width / 3), 1) for width in widths]
    frames = x.reshape(-1, *x.shape[-ndim:])
    masses = Convolution(x.new_ones([2 * reach + 1 for reach in reaches]))(frames)
    highest = largest_near(frames.abs(), reaches)
    least = (problem.chance_peak(noise) / model.norms**2).reshape(-1, *[1] * ndim)
    is_peak = (frames.abs() == highest) & (masses * frames.sign() > least)
    shows = problem.correlation.abs() > batch.per_problem(problem.chance_peak(noise), x)
    is_peak &= largest_near(shows.to(x.dtype), [3 * reach for reach in reaches]).view_as(frames) > 0
    problems, *cells = is_peak.nonzero(as_tuple=True)
    spikes = in_lists(problems, len(frames), torch.stack(cells, -1).to(x.dtype), masses[is_peak])
    return Spikes(*(each.reshape(*noise.shape, *each.shape[1:]) for each in spikes))
