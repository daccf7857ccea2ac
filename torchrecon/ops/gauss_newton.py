"""Weighted least squares of groups of overlapping point sources, by damped Gauss–Newton steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrecon.ops import gauss_newton_limits as limits
from torchrecon.ops.batch import ratio
from torchrecon.ops.dispatch import backend, can_ask
from torchrecon.ops.point_sources import (
    AMPLITUDE,
    COLUMNS,
    LARGEST,
    LEAST,
    MODES,
    PARAMETERS,
    POSITION,
    SHAPE,
    SHAPE_MEAN,
    SHAPE_SPREAD,
    SHEAR,
    SLOPE_Z,
    STRETCH,
    VALUE,
    PsfTable,
    mode_count,
)


class Windows(NamedTuple):
    """The samples that each group is fitted to. A weight of 0 pads a window."""

    points: Tensor  # (groups, samples, 3)
    data: Tensor  # (groups, samples): what the group must explain
    weights: Tensor  # (groups, samples): the inverse of each sample's variance


class GroupFit(NamedTuple):
    sources: Tensor  # (groups, sources, COLUMNS)
    errors: Tensor  # (groups, sources, PARAMETERS): standard errors, and 0 for what was not fitted
    cost: Tensor  # (groups,)
    residual: Tensor  # (groups, samples): the data less the sources, and 0 where the weight is


def fit_groups(
    psf: PsfTable, sources: Tensor, windows: Windows, bounds: Tensor, steps: int
) -> GroupFit:
    """Minimise Σ weights · (data − Σ sources)² + Σ ((shape − mean) / spread)² for each group.

    Each group stops on its own, once a step predicts next to no decrease or is as good as linear.
    Amplitudes keep their signs, and positions stay within the bounds.

    Args:
        psf: From `point_sources.tabulate`, in the dtype of the data.
        sources: The start, of shape (groups, sources, COLUMNS). An amplitude of 0 pads a group.
        bounds: Of shape (3, 2): the least and the largest position along z, y and x.
        steps: The most steps that are tried.

    Example:
        >>> from torchrecon.ops.point_sources import AMPLITUDE, COLUMNS, X, tabulate
        >>> psf = tabulate(torch.exp(-torch.linspace(-5, 5, 201) ** 2 / 2), [100], [20], [1])
        >>> points = torch.arange(9.0)[None, :, None] * torch.tensor([0, 0, 1])
        >>> data = 50 * torch.exp(-((points[..., 2] - 4.3) ** 2) / 2)
        >>> start = torch.zeros(1, 1, COLUMNS)
        >>> start[..., AMPLITUDE], start[..., X] = 30, 4
        >>> bounds = torch.tensor([[0.0, 0], [0, 0], [0, 8]])
        >>> fit = fit_groups(psf, start, Windows(points, data, torch.ones(1, 9)), bounds, 10)
        >>> round(fit.sources[0, 0, X].item(), 2)
        4.3
    """
    if backend(windows.data, psf.values, sources, windows.weights) != "cpu":
        return definition(psf, sources, windows, bounds, steps)
    from torchrecon.ops.cpu.gauss_newton import fit_each_group

    fitted = fit_each_group(psf, sources, *windows, bounds, steps)
    return GroupFit(*(torch.from_numpy(each).to(sources.dtype) for each in fitted))


def _look_up(psf: PsfTable, offsets: Tensor) -> tuple[Tensor, Tensor]:
    """The PSF at offsets of (..., 3) table points from its origin, and its slopes."""
    at = offsets + offsets.new_tensor(psf.origin)
    last = offsets.new_tensor(psf.values.shape[:3]) - 1
    nearest = torch.minimum(at.detach().round().clamp(min=0), last)
    entries = psf.values[nearest.long().unbind(-1)]
    slopes = entries[..., SLOPE_Z:]
    return entries[..., VALUE] + (slopes * (at - nearest)).sum(-1), slopes


def jacobian(psf: PsfTable, sources: Tensor, points: Tensor) -> Tensor:
    """Each source's slopes at the points, of shape (groups, sources, PARAMETERS, samples).

    The slope by the amplitude is the image of a unit source.
    """
    amplitude, z, y, x, size, stretch, shear, depth = sources[..., :PARAMETERS, None].unbind(-2)
    dz, dy, dx = (points[:, None, :, axis] - at for axis, at in enumerate((z, y, x)))
    scale_z = torch.exp(-depth)
    scale_y = torch.exp(-size - stretch) if psf.ndim > 1 else torch.ones_like(size)
    scale_x = torch.exp(-size + stretch)
    height = scale_z * scale_y * scale_x * (1 - shear**2)
    # The linear map from an offset in the data to one in the table.
    aspect = psf.widths[1] / psf.widths[2]
    zz = scale_z * psf.density[0]
    yy = scale_y * psf.density[1]
    xx = scale_x * psf.density[2]
    yx = -shear * yy * aspect
    xy = -shear * xx / aspect
    uz, uy, ux = zz * dz, yy * dy + yx * dx, xy * dy + xx * dx
    value, slopes = _look_up(psf, torch.stack([uz, uy, ux], -1))
    by_z, by_y, by_x = slopes.unbind(-1)
    others = [
        by_z * zz,
        by_y * yy + by_x * xy,
        by_y * yx + by_x * xx,
        by_y * uy + by_x * ux + min(psf.ndim, 2) * value,
        by_y * uy - by_x * ux,
        by_y * yy * aspect * dx + by_x * xx / aspect * dy + 2 * shear / (1 - shear**2) * value,
        by_z * uz + value,
    ]
    return torch.stack([height * value, *(-amplitude * height * each for each in others)], -2)


def _is_free(psf: PsfTable, sources: Tensor) -> Tensor:
    """Which parameters are fitted, of shape (groups, sources, PARAMETERS)."""
    column = torch.arange(PARAMETERS, device=sources.device)
    exists = (column >= SHAPE - psf.ndim) & (column < SHAPE + mode_count(psf.ndim))
    has_spread = (
        torch.nn.functional.pad(sources[..., SHAPE_SPREAD:COLUMNS], (SHAPE, 0), value=1) > 0
    )
    return (exists | (column == AMPLITUDE)) & has_spread & (sources[..., AMPLITUDE, None] != 0)


class _Linearized(NamedTuple):
    cost: Tensor
    residual: Tensor  # times the root of the weight
    fisher: Tensor  # of the data alone, with a 1 on the diagonal for what is not fitted
    precision: Tensor  # of the priors
    descent: Tensor  # minus half the gradient of the cost

    def normal(self, damping: Tensor) -> Tensor:
        diagonal = self.fisher.diagonal(dim1=-2, dim2=-1)
        extra = self.precision + (damping[:, None] + limits.RIDGE) * diagonal
        return self.fisher + torch.diag_embed(extra + torch.finfo(extra.dtype).tiny)


def _linearize(psf: PsfTable, sources: Tensor, windows: Windows, is_free: Tensor) -> _Linearized:
    root = windows.weights.sqrt()
    slopes = jacobian(psf, sources, windows.points) * root[:, None, None]
    residual = root * windows.data - (sources[..., AMPLITUDE, None] * slopes[:, :, AMPLITUDE]).sum(
        1
    )
    slopes = (slopes * is_free[..., None]).flatten(1, 2)
    spread = torch.where(is_free[..., SHAPE:], sources[..., SHAPE_SPREAD:COLUMNS], torch.inf)
    offset = sources[..., SHAPE:PARAMETERS] - sources[..., SHAPE_MEAN:SHAPE_SPREAD]
    precision, offset = (
        torch.nn.functional.pad(each, (SHAPE, 0)).flatten(1) for each in (spread**-2, offset)
    )
    return _Linearized(
        cost=(residual**2).sum(1) + (precision * offset**2).sum(1),
        residual=residual,
        fisher=slopes @ slopes.mT + torch.diag_embed(~is_free.flatten(1)),
        precision=precision,
        descent=(slopes @ residual[..., None])[..., 0] - precision * offset,
    )


def _moved(psf: PsfTable, sources: Tensor, step: Tensor, bounds: Tensor) -> Tensor:
    """The parameters after a step that is kept short and within bounds.

    The step is linear in amplitude × position, so a close pair keeps its centroid.
    """
    amplitude = sources[..., :POSITION]
    growth = 1 + step[..., :POSITION] / torch.where(amplitude != 0, amplitude, 1)
    growth = growth.clamp(min=limits.LEAST_AMPLITUDE_SHARE)
    longest = limits.LONGEST_MOVE * step.new_tensor(psf.widths)
    shift = (step[..., POSITION:SHAPE] / growth).clamp(-longest, longest)
    position = (sources[..., POSITION:SHAPE] + shift).clamp(bounds[:, LEAST], bounds[:, LARGEST])
    reshaping = step[..., SHAPE:].clamp(-limits.LONGEST_RESHAPING, limits.LONGEST_RESHAPING)
    mean = sources[..., SHAPE_MEAN:SHAPE_SPREAD]
    column = torch.arange(SHAPE, PARAMETERS, device=step.device)
    is_slant = (column == STRETCH) | (column == SHEAR)
    least_slant = (mean - limits.MOST_SLANT_CHANGE).clamp(min=-limits.MOST_SLANT)
    largest_slant = (mean + limits.MOST_SLANT_CHANGE).clamp(max=limits.MOST_SLANT)
    shape = (sources[..., SHAPE:PARAMETERS] + reshaping).clamp(
        torch.where(is_slant, least_slant, mean - limits.MOST_NARROWING),
        torch.where(is_slant, largest_slant, mean + limits.MOST_WIDENING),
    )
    return torch.cat([amplitude * growth, position, shape], -1)


def _nonlinearity(
    psf: PsfTable, before: Tensor, after: Tensor, step: Tensor, fisher: Tensor
) -> Tensor:
    """About the χ² by which the result of a step differs from its linear model."""
    moved = (after - before)[..., :PARAMETERS]
    amplitude = before[..., :POSITION]
    growth = after[..., :POSITION] / torch.where(amplitude != 0, amplitude, 1)
    linear = torch.cat([moved[..., :POSITION], growth * moved[..., POSITION:]], -1)
    units = step.new_tensor([torch.inf, *psf.widths, *[1] * MODES])
    error = (step - linear).abs() + (step * moved).abs() / units
    misfit = (fisher.diagonal(dim1=-2, dim2=-1) * error.flatten(1) ** 2).sum(1)
    reshaping = ((step[..., SHAPE:] / limits.LINEAR_RESHAPING) ** 2).sum((1, 2))
    return misfit + limits.NONLINEARITY * reshaping


def _closes_a_dipole(psf: PsfTable, before: Tensor, after: Tensor) -> Tensor:
    def squared_distances(sources: Tensor) -> Tensor:
        positions = sources[..., POSITION:SHAPE] / sources.new_tensor(psf.widths)
        return ((positions[:, :, None] - positions[:, None]) ** 2).sum(-1)

    is_dipole = after[:, :, None, AMPLITUDE] * after[:, None, :, AMPLITUDE] < 0
    allowed = squared_distances(before).clamp(max=limits.CLOSEST_DIPOLE**2)
    return (is_dipole & (squared_distances(after) < allowed)).flatten(1).any(1)


def definition(
    psf: PsfTable, sources: Tensor, windows: Windows, bounds: Tensor, steps: int
) -> GroupFit:
    """`fit_groups` in plain torch."""
    is_free = _is_free(psf, sources)
    local = _linearize(psf, sources, windows, is_free)
    damping = torch.full_like(local.cost, limits.FIRST_DAMPING)
    is_running = torch.ones_like(local.cost, dtype=torch.bool)
    has_failed = ~is_running
    for _ in range(steps):
        step = torch.linalg.solve(local.normal(damping), local.descent)
        is_running = is_running & ((step * local.descent).sum(1) >= limits.TOLERANCE)
        if can_ask(is_running, None) and not is_running.any():
            break
        step = step.view_as(is_free)
        moved = torch.where(is_free, _moved(psf, sources, step, bounds), sources[..., :PARAMETERS])
        trial = torch.cat([moved, sources[..., PARAMETERS:]], -1)
        is_linear = _nonlinearity(psf, sources, trial, step, local.fisher) < limits.NONLINEARITY
        is_last = is_linear & ~has_failed
        is_better = is_last | (_linearize(psf, trial, windows, is_free).cost < local.cost)
        has_failed = ~is_better | _closes_a_dipole(psf, sources, trial)
        sources = torch.where((is_running & ~has_failed)[:, None, None], trial, sources)
        is_running = is_running & (has_failed | ~is_last)
        local = _linearize(psf, sources, windows, is_free)
        raised = (limits.ESCALATION * damping).clamp(min=limits.LEAST_RETRY_DAMPING)
        damping = torch.where(has_failed, raised, limits.RELAXATION * damping)
    covariance = torch.linalg.inv(local.normal(torch.zeros_like(damping)))
    errors = covariance.diagonal(dim1=-2, dim2=-1).sqrt().view_as(is_free) * is_free
    return GroupFit(sources, errors, local.cost, ratio(local.residual, windows.weights.sqrt()))
