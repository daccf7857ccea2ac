"""(AᴴA + d)⁻¹Aᴴ, scaled so that it passes a lone spike at about its own height."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchrecon._module import tensors_of
from torchrecon.learn.probing import is_a_blur, random_signs
from torchrecon.operators import Convolution, Operator
from torchrecon.operators.base import Multiple
from torchrecon.operators.convolution import as_convolution
from torchrecon.operators.matrix import dense_matrix_of
from torchrecon.operators.normal_equations import NormalEquations
from torchrecon.ops import batch
from torchrecon.ops.convolution import Geometry, Spectral
from torchrecon.ops.dispatch import is_traced, to_host
from torchrecon.ops.krylov import Map
from torchrecon.ops.linear import implicit_change
from torchrecon.solvers.problem import Problem

# The most unknowns, or samples along an axis, for which a decomposition is worth its time.
_DENSE, _AXIS = 2500, 1024
# Up to this length, a product with a matrix is the quickest convolution.
_SHORT = 256
# A kernel is an outer product to within this share.
_SEPARABLE = 1e-5
# The least d over ‖A‖².
_LEAST_DAMPING = 2e-6
# The same for the rough inverse, and its steps.
_LEAST_IF_ROUGH = 3e-3
_ROUGH_STEPS = 12

# From a residual and each problem's d.
Inverse = Callable[[Tensor, Tensor], Tensor]


class _Factors(NamedTuple):
    """A = U·diag(values)·Vᴴ, where U and V act on each axis in turn."""

    left: list[Tensor]  # Uᴴ
    values: Tensor
    right: list[Tensor]  # V
    grams: list[Tensor] | None = None  # AᴴA along each axis of a small blur


def _along_axes(matrices: list[Tensor], x: Tensor) -> Tensor:
    """A matrix for each of the last axes; their leading axes broadcast against the batch."""
    ndim = len(matrices)
    if ndim == 1:
        return x @ matrices[0].T if matrices[0].ndim == 2 else (matrices[0] @ x[..., None])[..., 0]
    for matrix in matrices:  # each turn brings the next axis to the end
        x = x.movedim(-ndim, -1) @ (matrix.mT[..., None, :, :] if ndim == 3 else matrix.mT)
    return x


def _rounding(operator: Operator) -> float:
    """Of its coarsest tensor."""
    kinds = (each.dtype for each in tensors_of(operator) if each.is_floating_point())
    return max((torch.finfo(kind).eps for kind in kinds), default=0.0)


def _placed(values: Tensor, like: Tensor) -> Tensor:
    """From the host, which has float64, to the precision and then the device of `like`."""
    return values.resolve_conj().to(like.dtype).to(like.device)


def _decomposed(matrices: list[Tensor], like: Tensor) -> _Factors:
    left, right, product = [], [], None
    for axis, matrix in enumerate(matrices):
        u, values, vh = torch.linalg.svd(matrix, full_matrices=False)
        values = values.reshape(
            *values.shape[:-1], *[1] * axis, -1, *[1] * (len(matrices) - 1 - axis)
        )
        left.append(_placed(u.mH, like))
        right.append(_placed(vh.mH, like))
        product = values if product is None else product * values
    assert product is not None
    return _Factors(left, _placed(product, like.real), right)


def _of_axes(blur: Convolution, like: Tensor) -> _Factors | None:
    """If each kernel is an outer product."""
    ndim, shape = blur.ndim, like.shape[-blur.ndim :]
    if blur.kernel.is_complex() or max(shape) > _AXIS:
        return None
    matrices, rest = [], to_host(blur.kernel).double()
    for axis in range(ndim):
        taps = rest
        if later := blur._taps[axis + 1 :]:
            u, values, vh = torch.linalg.svd(batch.flatten(rest, len(later)), full_matrices=False)
            if (
                values[..., 1:].sum(-1) > max(_SEPARABLE, 2 * _rounding(blur)) * values[..., 0]
            ).any():
                return None
            taps, rest = u[..., 0], (values[..., :1] * vh[..., 0, :]).unflatten(-1, later)
        sizes = (shape[axis],), (taps.shape[-1],), (blur.origin[axis],), (blur.stride[axis],)
        line = Spectral(taps[..., None, :], Geometry(*sizes, blur.boundary))
        matrices.append(line.forward(torch.eye(shape[axis]).to(taps)).mT)
    grams = [_placed(each.mT @ each, like) for each in matrices] if max(shape) <= _SHORT else None
    return _decomposed(matrices, like)._replace(grams=grams)


def _is_one_matrix(operator: Operator, like: Tensor) -> bool:
    """Not if it differs between problems, or is linear only over the reals."""
    image = operator(like.new_zeros(like.shape[-operator.ndim :]))
    return image.ndim == operator.out_ndim and image.is_complex() == like.is_complex()


def _of_columns(operator: Operator, like: Tensor) -> _Factors | None:
    """If one small matrix serves the whole batch."""
    shape = like.shape[-operator.ndim :]
    if (matrix := dense_matrix_of(operator, like)) is None:
        if math.prod(shape) > _DENSE or not _is_one_matrix(operator, like):
            return None
        spikes = torch.eye(math.prod(shape)).to(like).reshape(-1, *shape)
        matrix = batch.flatten(operator(spikes), operator.out_ndim).T
    if min(matrix.shape) > _DENSE:
        return None
    matrix = to_host(matrix)
    return _decomposed([matrix.to(torch.promote_types(matrix.dtype, torch.float64))], like)


@torch.no_grad()
def _factors(operator: Operator, like: Tensor) -> _Factors | None:
    def decompose() -> _Factors | None:
        blur = as_convolution(operator)
        return (_of_axes(blur, like) if blur else None) or _of_columns(operator, like)

    if operator.known_structure().is_volatile:
        return None
    key = "factors", like.shape[-operator.ndim :], like.dtype, like.device
    return operator._cache.get(key, tensors_of(operator), decompose)


def _left_over(problem: Problem, correction: Tensor, residual: Tensor, damping: Tensor) -> Tensor:
    """What the correction leaves of its equation, with the slope in the operator.

    In float32 its value would be amplified rounding, so there it is 0.
    """
    operator, fixed = problem.operator, correction.detach()
    left = operator.adjoint(residual.detach() - operator(fixed))
    slope = implicit_change(left, torch.neg)
    if damping.dtype != torch.float64:
        return slope
    return slope + left.detach() - batch.per_problem(damping.detach(), fixed) * fixed


def _damped_solve(factors: _Factors, target: Tensor, damping: Tensor) -> Tensor:
    """(AᴴA + d)⁻¹ times the target."""
    seen = _along_axes([matrix.mH for matrix in factors.right], target)
    powers = factors.values**2 + batch.per_problem(damping, seen)
    solved = _along_axes(factors.right, seen / powers)
    if seen.shape == target.shape:
        return solved
    unseen = target - _along_axes(factors.right, seen)  # what A does not see meets d alone
    return solved + unseen / batch.per_problem(damping, unseen)


def _by_factors(problem: Problem, factors: _Factors, residual: Tensor, damping: Tensor) -> Tensor:
    operator, shape = problem.operator, problem.correlation.shape[-problem.operator.ndim :]
    is_flat = len(factors.left) != operator.ndim or operator.ndim != operator.out_ndim

    def flat(values: Tensor, ndim: int) -> Tensor:
        return batch.flatten(values, ndim) if is_flat else values

    def shaped(values: Tensor) -> Tensor:
        return values.unflatten(-1, shape) if is_flat else values

    inner = _along_axes(factors.left, flat(residual, operator.out_ndim))
    powers = factors.values**2 + batch.per_problem(damping, inner)
    correction = shaped(_along_axes(factors.right, inner * (factors.values / powers)))
    # The factors are constants, so a step of refinement carries their slope.
    if damping.dtype == torch.float64 or is_traced(*tensors_of(operator)):
        left = flat(_left_over(problem, correction, residual, damping), operator.ndim)
        correction = correction + shaped(_damped_solve(factors, left, damping))
    if isinstance(operator, Convolution):
        return correction / batch.per_problem(_share_passed(problem, damping), correction)
    passed = _along_axes(
        [matrix.abs() ** 2 for matrix in factors.right], factors.values**2 / powers
    )
    # A blur hardly sees the cells at its edge, and would blow up what little it says of them.
    typical = batch.flatten(passed, len(factors.right)).mean(-1) * is_a_blur(problem)
    return correction / shaped(passed).maximum(
        batch.per_problem(typical.clamp(min=1e-3), correction)
    )


def _power(problem: Problem, sizes: list[int]) -> Tensor:
    """The spectrum of AᴴA for a convolution, without what a stride folds."""
    blur = problem.operator
    assert isinstance(blur, Convolution)
    spectrum = torch.fft.fftn(
        blur.kernel.to(problem.correlation), sizes, list(range(-blur.ndim, 0))
    )
    return (spectrum.real.square() + spectrum.imag.square()) / math.prod(blur.stride)


def _share_passed(problem: Problem, damping: Tensor) -> Tensor:
    blur = problem.operator
    assert isinstance(blur, Convolution)
    power = batch.flatten(_power(problem, list(blur._taps)), blur.ndim)
    return (power / (power + damping[..., None])).mean(-1)


def _roughly_solved(problem: Problem, target: Tensor, damping: Tensor) -> Tensor:
    """By a few steps of conjugate gradients, which a convolution's spectrum preconditions."""
    operator, ndim, d = problem.operator, problem.ndim, batch.per_problem(damping, target)
    shape, axes = target.shape[-operator.ndim :], list(range(-operator.ndim, 0))

    def guess(values: Tensor) -> Tensor:
        if not isinstance(operator, Convolution):
            return values
        sizes = [max(n, taps) for n, taps in zip(shape, operator._taps, strict=True)]
        solved = torch.fft.ifftn(
            torch.fft.fftn(values, sizes, axes) / (_power(problem, sizes) + d), dim=axes
        )
        return (solved if values.is_complex() else solved.real)[..., *map(slice, shape)]

    x, left, direction = torch.zeros_like(target), target, guess(target)
    energy = batch.dot(left, direction, ndim)
    # Past this, a step would divide rounding by rounding.
    least = torch.finfo(energy.dtype).eps * energy.detach() + torch.finfo(energy.dtype).tiny ** 0.5
    for _ in range(_ROUGH_STEPS):
        image = operator.normal(direction) + d * direction
        length = batch.per_problem(energy / (batch.dot(direction, image, ndim) + least), x)
        x, left, before = x + length * direction, left - length * image, energy
        energy = batch.dot(left, better := guess(left), ndim)
        direction = better + batch.per_problem(energy / (before + least), x) * direction
    return x


def _by_solving(problem: Problem, solve: Inverse, residual: Tensor, damping: Tensor) -> Tensor:
    operator = problem.operator
    correction = solve(operator.adjoint(residual), damping)
    if isinstance(operator, Convolution):
        return correction / batch.per_problem(_share_passed(problem, damping), correction)
    probe = random_signs(problem)
    passed = batch.dot(probe, solve(operator.normal(probe), damping), problem.ndim)
    passed = passed / batch.dot(probe, probe, problem.ndim)
    return correction / batch.per_problem(passed.clamp(min=1e-3), correction)


def inverse_of(problem: Problem) -> tuple[Inverse, float]:
    """By factors for a matrix, a separable kernel or a small problem, which is quicker there.

    Also returns the least d, over ‖A‖², at which it can be trusted. An operator that no size lets
    decompose gets a rough inverse, on which the output of stored nets depends.
    """
    operator = problem.operator
    if isinstance(operator, Multiple) and not operator.factor.is_complex():
        inner, least = inverse_of(replace(problem, operator=operator.source))
        factor = operator.factor.to(problem.peak).where(operator.factor != 0, 1)
        return lambda residual, d: inner(residual / factor, d / factor**2), least
    least = max(_LEAST_DAMPING, 16 * _rounding(operator) ** 2)
    if factors := _factors(operator, problem.correlation):
        return partial(_by_factors, problem, factors), least
    like = problem.correlation
    if operator.known_structure().is_volatile or not _is_one_matrix(operator, like):
        return partial(_by_solving, problem, partial(_roughly_solved, problem)), _LEAST_IF_ROUGH
    return partial(_by_solving, problem, NormalEquations(operator, like).solve), least


def normal_of(problem: Problem) -> Map:
    """AᴴA, for use many times over."""
    operator = problem.operator
    factors = None if is_traced(*tensors_of(operator)) else _factors(operator, problem.correlation)
    return partial(_along_axes, factors.grams) if factors and factors.grams else operator.normal
