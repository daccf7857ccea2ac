"""Whether the data contradicts a stated boundary."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrecon._records import replace
from torchrecon.operators.convolution import as_convolution, with_boundary
from torchrecon.operators.window import Window
from torchrecon.ops import batch
from torchrecon.ops.dispatch import can_ask
from torchrecon.solvers import split_defaults as defaults
from torchrecon.solvers.image_problem import plain_problem
from torchrecon.solvers.policies.base import Policy
from torchrecon.solvers.split_state import smooth_start
from torchrecon.solvers.state import of_problems, plain_state
from torchrecon.terms.data import with_blur

_STEPS = 12
# Both fits allow for at least this noise over the range of y.
_LEAST_NOISE = 0.01
# The boundary is wrong if it costs this many variances of the noise for each sample on the border.
_PLAINLY = 3.5
# A scene is not tried if it has more than twice the samples of x, and more than these.
_LARGEST = 2**23


@dataclass(frozen=True)
class BoundaryCheck(Policy[Any]):
    """It fits the data by total variation with the boundary and without, and compares the costs."""

    iterate: defaults.Iteration

    @torch.no_grad()
    def faults(self, state: Any) -> list[str]:
        problem = state.problem
        blur = as_convolution(problem.structure.core)
        if blur is None or not blur.is_boundary_stated or blur.boundary == "valid":
            return []
        opened = with_blur(problem.operator, lambda own: with_boundary(own, None))
        terms = [
            plain_problem(replace(problem, operator=A)).term for A in (problem.operator, opened)
        ]
        frame = terms[1].frame
        is_large = math.prod(frame.shape) > max(2 * math.prod(frame.counts), _LARGEST)
        if frame.is_whole or is_large or not can_ask(problem.noise, None):
            return []
        fits = [smooth_start(plain_state(state), problem, term) for term in terms]
        noise = problem.noise.maximum(_LEAST_NOISE * defaults.range_of_data(fits[1]))
        lam = defaults.with_rule_of_thumb(fits[1], noise).lam
        costs = []
        for term in terms:
            fit: Any = fits.pop(0)  # so that its memory is freed as it goes on
            fit = replace(fit, rho=lam / fit.threshold)
            for _ in range(_STEPS - 1):
                fit = self.iterate(fit)[0]
            fit, residual = defaults.with_residual(fit, self.iterate)
            # Far from the borders the two differ only in how far they have converged.
            near = _near_borders(Window(residual.shape[-blur.ndim :]), blur._taps, residual)
            sizes = fit.prior.sizes(fit.scene) * _near_borders(fit.data.frame, blur._taps, residual)
            of_prior = lam * batch.norm(sizes, fit.prior.ndim, 1)
            costs.append(term.value(near * residual, problem.data_ndim) + of_prior)
        lengths = zip(problem.y.shape[-blur.ndim :], blur._taps, strict=True)
        border = problem.measurements * sum(2 / length for length, taps in lengths if taps > 1)
        is_wrong = (costs[0] - costs[1] > _PLAINLY * border * noise**2) & problem.is_noise_known
        if blur.boundary == "zero":
            is_wrong = is_wrong & ~terms[1].is_padded
        if not is_wrong.any():
            return []
        return [
            f"the data{of_problems(is_wrong)} contradicts boundary={blur.boundary!r}, which spoils "
            "the result: leave out boundary, so that the scene beyond the frame is solved for"
        ]


def _near_borders(frame: Window, widths: tuple[int, ...], like: Tensor) -> Tensor:
    """0 for the samples that lie further inside the frame than these widths, and 1 elsewhere."""
    inner = like.real.new_ones(())
    last = slice(-len(widths), None)
    for length, start, count, width in zip(
        frame.shape[last], frame.starts[last], frame.counts[last], widths, strict=True
    ):
        index = torch.arange(length, device=like.device) - start
        inner = inner[..., None] * ((index >= width - 1) & (index <= count - width))
    return 1 - inner
