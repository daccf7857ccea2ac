"""Solving a Lasso exactly on the few columns that matter (as in Massias et al., Celer, 2018)."""

import numpy as np
import torch
from torch import Tensor

from torchrecon.operators import Operator
from torchrecon.ops.gram import small_lasso

# A working set holds the support and as many columns again, within these bounds.
_FEWEST_NEW, LARGEST_SET = 150, 6000
# A cautious round's λ, over the strongest pull that it leaves out.
_CAUTION = 0.2


def solve_on_working_set(
    operator: Operator,
    x: Tensor,
    gradient: Tensor,
    lam: Tensor,
    wanted: Tensor,
    nonneg: bool,
    slack: float,
    largest: int,
    cautious: bool,
) -> Tensor:
    """Improve each wanted problem on its support and the columns that most want to join it.

    `lam` has the shape of x. A problem whose set would be too large is left as it is. While
    the run is `cautious`, λ is raised if columns outside the set still pull hard: the set would
    otherwise fill up with entries that only stand in for those.
    """
    shape = tuple(x.shape[wanted.ndim :])
    values, slopes, weights = (
        t.numpy(force=True).reshape(wanted.numel(), -1) for t in (x, gradient, lam)
    )
    values = values.copy()
    for problem in np.flatnonzero(wanted.numpy(force=True)):
        value, slope, weight = values[problem], slopes[problem], weights[problem].astype(np.float64)
        support = np.flatnonzero(value)
        pull = (-slope if nonneg else np.abs(slope)) / weight
        pull[support] = 0
        # Columns just short of joining come along, since the others' moves may bring them in.
        near = np.flatnonzero(pull > 0.7)
        room = min(max(_FEWEST_NEW, len(support)), largest - len(support))
        near = near[np.argsort(-pull[near])]
        columns = np.sort(np.concatenate([support, near[: max(room, 0)]]))
        if cautious and 0 < room < len(near):
            weight = weight * max(1, _CAUTION * pull[near[room]])
        gram = operator._gram(columns, shape, x) if room > 0 and len(columns) else None
        if gram is not None:
            value[columns] = small_lasso(
                gram, value[columns], slope[columns], weight[columns], nonneg, slack
            )
    return torch.from_numpy(values).reshape(x.shape).to(x.device)
