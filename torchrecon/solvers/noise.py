"""Finding the noise where it does not show in y: from what a fit leaves over."""

import math

import torch
from torch import Tensor

from torchrecon._records import replace
from torchrecon.operators.convolution import as_convolution
from torchrecon.operators.noise import noise_level
from torchrecon.ops import batch
from torchrecon.ops.differences import lagged_products
from torchrecon.solvers import defaults
from torchrecon.solvers.momentum import ahead, next_momentum, points_uphill
from torchrecon.solvers.problem import Problem

# From this ratio of the largest eigenvalue of AAᴴ to their mean, a misfit does not look white.
_COLOURING = 6.0
# Neighbours of white noise correlate by at most this, beyond chance.
_CORRELATION = 0.06
# The steps at each λ of the trial path, and those of a refit.
_PATH_STEPS = 30
_REFIT_STEPS = 20
# Where the path ends, over the λ that gives x = 0: for a blur, and for other operators.
_LOWEST_FOR_BLURS = 2e-3
_LOWEST = 1e-5
# A λ is consistent with a noise whose chance peak is up to this many times higher.
_CONSISTENT = 1.3
# A fit on this share of the measurements refutes a noise if it suggests so many times less.
_WIDE_SHARE = 0.75
_REFUTING = 100
# A fit with more non-zeros than this share of the measurements proves little.
SPARSE_SHARE = 0.6
# A residual below this many ε of y may be rounding.
ROUNDING = 30


def colours_misfits(problem: Problem) -> Tensor:
    """Whether signal that is left over can be told from noise, as it can after a blur."""
    redundancy = problem.unknowns / torch.as_tensor(problem.measurements_of_a_vector)
    mean = problem.spike_response[0] * redundancy.clamp(min=1)
    return (problem.norm**2 > _COLOURING * mean).expand_as(problem.peak)


def is_white(problem: Problem, residual: Tensor) -> Tensor:
    """Whether measurements one and two apart are unrelated, along each axis."""
    ndim = problem.data_ndim
    axes = range(-problem.operator.out_ndim, 0)
    shifts = [(lag, axis) for axis in axes for lag in (1, 2) if residual.shape[axis] > 2 * lag]
    if not shifts:
        return problem.peak >= 0
    products = lagged_products(residual, ndim, [(0, -1), *shifts])
    pairs: Tensor | int = math.prod(residual.shape[-ndim:])
    if problem.structure.measured is not None:
        pairs = lagged_products(problem.taken, ndim, shifts)
    by_chance = (_CORRELATION * pairs + 3 * pairs**0.5) / problem.measurements
    return (products[1:].abs() <= by_chance * products[0]).all(0)


def from_residual(problem: Problem, residual: Tensor, wanted: Tensor) -> Problem:
    """With the noise of the wanted problems whose residual shows nothing else."""
    wanted = wanted & ~problem.is_noise_known
    if not wanted.any():
        return problem
    misfit = batch.norm(residual.detach(), problem.data_ndim)
    wanted = wanted & (misfit > _rounding(problem)) & colours_misfits(problem)
    noise = misfit / problem.measurements**0.5
    return problem.having_found(noise, wanted & is_white(problem, residual.detach()))


def _rounding(problem: Problem) -> Tensor:
    size = batch.norm(problem.y.detach(), problem.data_ndim)
    return ROUNDING * torch.finfo(size.dtype).eps * size


def _refit(problem: Problem, x: Tensor, steps: int = _REFIT_STEPS) -> tuple[Tensor, Tensor]:
    """The noise by least squares on the support of x, and the residual of that fit.

    The same steps on noise of deviation 1 show how much of it the fit takes up.
    """
    operator = problem.operator
    ndim = problem.ndim
    data_ndim = problem.data_ndim
    residual = operator(x) - problem.y
    shape = residual.shape[residual.ndim - data_ndim :]
    generator = torch.Generator().manual_seed(0)
    probe = torch.randn(shape, generator=generator, dtype=residual.dtype).sgn().to(residual.device)
    left = torch.stack([residual, probe * problem.taken])
    direction = torch.zeros_like(x)
    power = torch.zeros_like(problem.peak)
    for _ in range(steps):
        slope = (x != 0) * operator.adjoint(left)
        before = power
        power = batch.dot(slope, slope, ndim)
        direction = slope + batch.per_problem(batch.ratio(power, before), slope) * direction
        image = operator(direction)
        length = batch.ratio(batch.dot(left, image, data_ndim), batch.dot(image, image, data_ndim))
        left = left - batch.per_problem(length, image) * image
    return batch.ratio(*batch.norm(left, data_ndim)), left[0]


def _judged(problem: Problem, x: Tensor, lam: Tensor) -> tuple[Tensor, Tensor]:
    """The noise that a Lasso solution at this λ suggests, and whether that can be trusted."""
    noise, left = _refit(problem, x)
    is_rounding = batch.norm(left, problem.data_ndim) <= _rounding(problem)
    # Without colour to go by, a scene that was not resolved would pass for noise.
    is_minor = noise**2 * problem.measurements < batch.norm(problem.y, problem.data_ndim) ** 2 / 3
    is_minor &= problem.chance_peak(noise) <= _CONSISTENT * lam
    is_noise = torch.where(colours_misfits(problem), is_white(problem, left), is_minor)
    is_sparse = problem.count_nonzero(x) < 0.9 * problem.measurements
    return noise, (is_noise | is_rounding) & is_sparse


def _descend(problem: Problem, x: Tensor, lam: Tensor, steps: int = _PATH_STEPS) -> Tensor:
    """Some steps of FISTA."""
    step = batch.per_problem(defaults.step(problem, None, 1.0), x)
    previous = x
    age = torch.ones_like(lam)
    momentum = torch.zeros_like(lam)
    for _ in range(steps):
        z = ahead(x, previous, momentum)
        v = z - step * (problem.operator.normal(z) - problem.correlation)
        v = v.relu() if problem.nonneg else v
        previous = x
        x = problem.penalty.prox(v, step * batch.per_problem(lam, x), problem.ndim)
        age, momentum = next_momentum(age, points_uphill(z, x, previous, problem.ndim))
    return x


def _challenged(found: Problem, x: Tensor, lam: Tensor, wanted: Tensor) -> Problem:
    """Many small spikes pass for noise at a high λ, but a wide fit from the lowest explains them.

    It takes up only part of true noise. Where it holds every unknown, it is simply right.
    """
    for share in (0.5, 0.15, 0.05):
        x = _descend(found, x, share * lam, 4 * _PATH_STEPS)
    ranks = batch.flatten(x.abs(), found.ndim).argsort(-1, descending=True).argsort(-1)
    most = _WIDE_SHARE * found.measurements * torch.ones_like(lam)
    is_whole = ranks.shape[-1] <= most
    x = torch.where(batch.per_problem(is_whole, x) & (x == 0), torch.finfo(lam.dtype).tiny, x)
    noise = _refit(found, x * (ranks < most[..., None]).reshape(x.shape), 5 * _REFIT_STEPS)[0]
    is_refuted = wanted & (_REFUTING * noise < found.noise)
    is_known = found.is_noise_known & ~is_refuted
    found = replace(found, noise=found.noise * ~is_refuted, is_noise_known=is_known)
    is_exact = noise * found.measurements**0.5 <= _rounding(found)
    return found.having_found(noise, wanted & (is_whole | is_exact))


@torch.no_grad()
def from_solution(problem: Problem, x: Tensor, lam: Tensor, wanted: Tensor) -> Problem:
    """With the noise of the wanted problems whose Lasso solution x is sparse and consistent."""
    wanted = wanted & ~problem.is_noise_sought
    if not wanted.any():
        return problem
    noise, is_trusted = _judged(problem, x, lam)
    is_trusted &= problem.count_nonzero(x) < SPARSE_SHARE * problem.measurements
    return problem.having_found(noise, wanted & is_trusted & (problem.chance_peak(noise) < lam))


@torch.no_grad()
def from_path(problem: Problem, wanted: Tensor, harmless: Tensor) -> Problem:
    """With the noise of the wanted problems by a trial path of λ, unless it must be `harmless`.

    A high λ leaves signal in the residual, and a low one fits the noise. The estimate is that at
    the lowest λ that the noise itself would call for.
    """
    wanted = wanted & ~problem.is_noise_sought
    problem = replace(problem, is_noise_sought=problem.is_noise_sought | wanted)
    if 1 <= problem.data_ndim <= 3 and problem.structure.measured is None and wanted.any():
        wanted = wanted & (noise_level(problem.y, problem.data_ndim) >= harmless)
    if not wanted.any():
        return problem
    is_blur = colours_misfits(problem)
    found = problem
    is_doubtful = wanted & (~is_blur | (as_convolution(problem.structure.core) is None))
    lowest = problem.peak * torch.where(is_blur, _LOWEST_FOR_BLURS, _LOWEST)
    x = torch.zeros_like(problem.correlation)
    lam = problem.peak
    for _ in range(math.ceil(-math.log2(_LOWEST))):
        lam = torch.where(wanted, lam / 2, lam)
        x = torch.where(batch.per_problem(wanted, x), _descend(problem, x, lam), x)
        noise, is_trusted = _judged(problem, x, lam)
        found = found.having_found(noise, wanted & is_trusted)
        is_over = is_trusted & (noise * problem.measurements**0.5 <= _rounding(problem))
        is_over |= found.is_noise_known & (problem.chance_peak(noise) > lam) & is_blur
        is_over |= problem.count_nonzero(x) > 0.9 * problem.measurements
        wanted = wanted & ~is_over & (lam > lowest)
        if not wanted.any():
            break
    return _challenged(found, x, lam, is_doubtful) if is_doubtful.any() else found
