"""A dense Lasso, to an objective within 1e-4 of the optimum."""

from functools import partial

import celer
import numpy as np
import skglm
import torch
from common import race, table
from sklearn import linear_model

import torchrecon as tr


def run():
    problem = tr.problems.compressed(3000, 5000, 200, dtype=torch.float64)
    # All get the matrix by columns, which is what the peers want.
    matrix, y = np.asfortranarray(problem.operator.matrix.numpy()), problem.y.numpy()
    lam = 5e-4 * np.abs(matrix.T @ y).max()

    def objective(x):
        return ((matrix @ x - y) ** 2).sum() / 2 + lam * np.abs(x).sum()

    def peer(library, tol):
        return library.Lasso(lam / len(y), fit_intercept=False, tol=tol).fit(matrix, y).coef_

    best = objective(peer(skglm, 1e-13))
    work = {"torchrecon": lambda: tr.Lasso(matrix, lam)(y).numpy()}
    assert objective(work["torchrecon"]()) < best * (1 + 1e-4)
    for name, library in (("skglm", skglm), ("celer", celer), ("scikit-learn", linear_model)):
        runs = (partial(peer, library, tol) for tol in np.logspace(-2, -11, 19))
        work[name] = next(each for each in runs if objective(each()) < best * (1 + 1e-4))
    times = race(work)
    rows = [
        [name, f"{1e3 * took:.0f}", f"{took / times['torchrecon']:.1f}×"]
        for name, took in times.items()
    ]
    return table("", ["Library", "ms", "Over torchrecon"], rows)
