"""Tables I and II of Shah and Majumdar, and the claims around them."""

import time

import numpy as np
import torch
from common import machine, race, table
from sklearn import datasets, linear_model

import torchrecon as tr

# Rows, columns, non-zeros; the published seconds and NMSE of ISTA, the ℓ2 and the ℓ1 method.
PUBLISHED = [
    (750, 1250, 50, (3.1, 4.93e-6), (1.8, 4.96e-6), (4.7, 3.7e-2)),
    (1500, 2500, 100, (14.9, 5.77e-6), (5.6, 5.76e-6), (7.7, 2.7e-2)),
    (3000, 5000, 200, (58.4, 6.27e-6), (8.4, 6.10e-6), (17, 1.8e-2)),
    (4800, 8000, 320, (149.5, 6.59e-6), (11.5, 6.63e-6), (28.5, 1.4e-2)),
    (6000, 10000, 400, (232.03, 7.27e-6), (16.16, 7.03e-6), (41.5, 1.33e-2)),
]
SCENES = 2


def score(solver, problem):
    start = time.perf_counter()
    x = solver(problem.y)
    return time.perf_counter() - start, float(tr.metrics.nmse(x, problem.x))


def tables():
    rows = []
    for m, n, count, *published in PUBLISHED:
        scores = []
        for seed in range(SCENES):
            problem = tr.problems.compressed(m, n, count, seed=seed)
            A = problem.operator
            lam = 5e-4 * A.adjoint(problem.y).abs().max()
            solvers = (
                tr.ISTA(A, lam),
                tr.NumericalGradISTA(A, lam),
                tr.NumericalGradISTA(A, 1.0, "l1"),
            )
            scores.append([score(solver, problem) for solver in solvers])
        pairs = zip(published, np.mean(scores, 0), strict=True)
        rows.append([f"{m}×{n}", *(f"{e:.1e} in {t:.1f} s" for pair in pairs for t, e in pair)])
    names = ("ISTA", "ℓ2 loss", "ℓ1 loss")
    table(
        "NMSE and time",
        ["Size", *(f"{n}, {who}" for n in names for who in ("paper", "ours"))],
        rows,
    )


def claims():
    problem = tr.problems.compressed(dtype=torch.float64)
    blind = tr.FunctionOperator(problem.operator.matrix.numpy().dot, 1250)
    runs = (
        tr.ISTA(problem.operator).iterate(problem.y),
        tr.NumericalGradISTA(blind).iterate(problem.y),
    )
    apart = max(float((a.x - b.x).abs().max()) for a, b in zip(*runs, strict=True))
    rows = [
        ["ℓ2 loss on a NumPy function: largest distance from `ISTA` at any step", f"{apart:.0e}"]
    ]

    problems = [tr.problems.compressed(outliers=0.05, seed=seed) for seed in range(5)]
    worst = max(score(tr.NumericalGradISTA(p.operator, 1.0, "l1"), p)[1] for p in problems)
    rows.append(["ℓ1 loss, 750×1250, 5% gross outliers: worst NMSE of 5 scenes", f"{worst:.0e}"])

    matrix, r, h = torch.randn(3000, 5000), torch.randn(3000), 0.1
    times = race(
        {
            "fused": lambda: tr.ops.central_difference(matrix, r, h),
            "literal": lambda: (
                (r[:, None] + h * matrix).abs() / (2 * h)
                - (r[:, None] - h * matrix).abs() / (2 * h)
            ).sum(0),
        }
    )
    rows.append(
        [
            "Fused central difference against the literal P − Q, 3000×5000",
            f"{times['literal'] / times['fused']:.0f}× faster",
        ]
    )

    random, excess = np.random.default_rng(0), []
    cases = [
        (random.standard_normal(s), random.standard_normal(s[0])) for s in ((50, 300), (300, 50))
    ]
    for matrix, y in [datasets.load_diabetes(return_X_y=True), *cases]:
        for lam in np.abs(matrix.T @ y).max() * np.array([0.3, 0.03, 0.003]):
            peer = linear_model.Lasso(lam / len(y), fit_intercept=False, tol=1e-13, max_iter=10**6)
            answers = tr.Lasso(matrix, lam)(y).numpy(), peer.fit(matrix, y).coef_
            ours, theirs = (
                ((matrix @ x - y) ** 2).sum() / 2 + lam * np.abs(x).sum() for x in answers
            )
            excess.append(ours / theirs - 1)
    rows.append(
        [
            "`Lasso` on the diabetes data and random problems: most above scikit-learn's objective",
            f"{max(excess):.0e}",
        ]
    )
    table("Checks", ["Check", "Measured"], rows)


if __name__ == "__main__":
    print(machine(), end="\n\n")
    claims()
    tables()
