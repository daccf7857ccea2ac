"""`PDEFPCBregman` up to its first exact fit, in NumPy, for one small and clean problem.

There the loop's hundreds of torch calls on single numbers cost three times the kernels. This makes
the same run with the same kernels, and leaves to the loop any problem that it does not finish.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon.operators import Convolution
from torchrecon.operators.noise import orders_for, shows_noise
from torchrecon.ops.block import Recipe, advance
from torchrecon.ops.dispatch import backend
from torchrecon.ops.gram import signed_fit
from torchrecon.ops.separable import Separable
from torchrecon.solvers import defaults, support_refinement, supports
from torchrecon.solvers.continuation import MOST_LOWERING, BregmanState
from torchrecon.solvers.problem import L1, Problem
from torchrecon.solvers.state import Result, Status

_MOST_CELLS = 80 * 80
# Where x alone is asked for, an exact fit is the same whenever it is found, so it is tried early.
EARLY = 5


def _small_blur(operator: Any, y: Any) -> Separable | None:
    is_simple = type(operator) is Convolution and max(operator.stride) == 1
    if not (is_simple and operator.boundary == "zero" and isinstance(y, Tensor)):
        return None
    if y.ndim != operator.ndim or y.numel() > _MOST_CELLS or backend(y) != "cpu":
        return None
    is_short = all(map(int.__le__, operator.kernel.shape, y.shape))
    parts = operator._separable(y) if is_short and supports.is_one_block(y.shape) else None
    return parts[0] if parts else None


def _settings(blur: Separable, y: np.ndarray, size: float) -> dict[str, Any] | None:
    """What `Problem` and `defaults` would give, unless noise shows."""
    from torchrecon.ops.cpu import differences

    orders = orders_for(y.shape)
    taps = blur.kernel.numpy()
    rows = [orders, *([int(a == b) for a in range(y.ndim)] for b in range(-1, y.ndim))]
    leaked, energy, *slopes = differences.energies_of(taps, rows, (1,) * y.ndim).tolist()
    median = float(differences.medians_of(y, orders, _MOST_CELLS))
    if taps.min() < 0 or not energy or shows_noise(median, (leaked / energy) ** 0.5, size, y.size):
        return None
    correlation = blur.correlation(y)
    if not (peak := float(np.abs(correlation).max())):
        return None
    step = defaults.BREGMAN_GAIN / float(taps.sum()) ** 2
    return {
        "correlation": correlation,
        "peak": peak,
        "step": step,
        "threshold": defaults.LEVEL_WITH_TRANSPORT * step * peak,
        "dt": energy / (max(slopes) * peak),
        "ceiling": 2 * defaults.DIVERGENCE * size,
    }


def _fitted(
    blur: Separable, x: np.ndarray, correlation: np.ndarray, tol: float
) -> np.ndarray | None:
    """Least squares on the support of x with its signs kept, if that leaves few members."""
    cells = x.ravel().nonzero()[0]
    fit = np.zeros(x.size, x.dtype)
    most = supports.CROWDED * x.size
    if not 0 < len(cells) <= supports.MOST_CELLS:
        return None
    signed_zeros = 0 * x.take(cells)
    gradient = -correlation.take(cells)
    fit[cells] = signed_fit(blur.gram(cells), signed_zeros, gradient, tol, math.ceil(most))
    return fit.reshape(x.shape) if np.count_nonzero(fit) < most else None


def opening(
    operator: Any, y: Any, recipe: Recipe, tol: float, length: int
) -> dict[str, Any] | None:
    """The arrays and numbers of a run on defaults, if a fit after so many steps is exact."""
    if (blur := _small_blur(operator, y)) is None:
        return None
    data = y.contiguous().numpy(force=True)
    size = math.sqrt(np.vdot(data, data))
    if not 0 < size < math.inf or (run := _settings(blur, data, size)) is None:
        return None
    zeros = np.zeros(data.shape, data.dtype)
    start = {"x": zeros, "residual": -data, "excess": zeros, "y": data, "goal": tol * size}
    fields, steps, traces = advance(blur, run | start, np.array(True), 0, length, recipe)
    if not traces[0, -1] <= run["ceiling"]:
        return None
    if (x := _fitted(blur, fields["x"], run["correlation"], tol)) is None:
        return None
    residual = blur.on_array(x, adjoint=False) - data
    misfit = math.sqrt(np.vdot(residual, residual))
    if not misfit <= size * support_refinement.exactness(tol, y.dtype):
        return None
    ending = {"x": x, "residual": residual, "misfit": misfit, "gap": traces[0, -1], "scale": size}
    return run | ending | {"excess": fields["excess"], "steps": steps, "traces": traces}


def result_of(run: dict[str, Any], operator: Any, y: Tensor, nonneg: bool) -> Result:
    """As the loop would have returned it."""
    run, x = dict(run), run["x"]
    steps = run.pop("steps")
    traces = run.pop("traces")
    traces[:2, -1] = run["misfit"], np.abs(x).sum()
    run |= {
        "noise": run["misfit"] / math.sqrt(x.size - np.count_nonzero(x)),
        "floor": 0,
        "least_threshold": run["threshold"] / MOST_LOWERING,
        "best": np.zeros_like(x),
        "best_misfit": run["scale"],
    }
    fields: dict[str, Any] = {n: torch.from_numpy(np.asarray(v, x.dtype)) for n, v in run.items()}
    yes = torch.tensor(True)
    no = torch.tensor(False)
    zero = torch.tensor(0)
    known = [fields.pop(name) for name in ("correlation", "peak", "noise")]
    state = BregmanState(
        **fields,
        problem=Problem(operator, L1, nonneg, y, *known, yes, yes, no),  # type: ignore[call-arg, arg-type]
        y=y,
        previous=fields["best"],
        previous_residual=-y,
        iteration=int(steps),
        steps=torch.from_numpy(steps),
        code=torch.tensor(int(Status.CONVERGED)),
        checks=zero,
        best_step=zero,
    )
    history = {"residual": torch.from_numpy(traces[0]), "l1": torch.from_numpy(traces[1])}
    return Result(state.x, state, history)
