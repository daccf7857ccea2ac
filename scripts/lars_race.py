"""A default solve, construction included, against scikit-learn's LassoLars on the dense matrix."""

import numpy as np
import torch
from common import machine, race, table
from sklearn.linear_model import LassoLars

import torchrecon as tr

rows = []
for seed in range(4):
    sigma = 4 + seed / 6
    p = tr.problems.blurred_spikes(count=5 + seed, sigma=sigma, seed=seed, dtype=torch.float64)
    dense = np.asfortranarray(
        p.operator(torch.eye(2500, dtype=torch.float64).reshape(-1, 50, 50)).flatten(1).T
    )
    y, x = p.y.flatten().numpy(), p.x.flatten().numpy()

    def lars(share, dense=dense, y=y):
        alpha = share * np.abs(dense.T @ y).max() / len(y)
        return (
            LassoLars(alpha, fit_intercept=False, fit_path=False, max_iter=5000)
            .fit(dense * 1e3, y * 1e3)
            .coef_
        )

    def ours(sigma=sigma, y=p.y):
        return tr.PDEFPCBregman(tr.Convolution(tr.gaussian_kernel((sigma, sigma), 41)))(y)

    for share in 1e6 * np.logspace(-2, -6, 9):
        if np.linalg.norm(lars(share) - x) < 0.01 * np.linalg.norm(x):
            break
    times = race({"ours": ours, "lars": lambda share=share, lars=lars: lars(share)})
    rows.append(
        [
            seed,
            f"{1e3 * times['ours']:.1f}",
            f"{1e3 * times['lars']:.0f}",
            f"{times['lars'] / times['ours']:.0f}×",
        ]
    )
table(machine(), ["Scene", "torchrecon, ms", "LassoLars, ms", "Ratio"], rows)
