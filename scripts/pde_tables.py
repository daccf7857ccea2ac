"""Tables 1 to 3 of Mao, Dong and Osher with the paper's parameters, beside our defaults."""

import warnings

import numpy as np
import torch
from common import machine, steps_to, table

import torchrecon as tr

# μ, dt, and the published steps of FPC and PDE-FPC.
TABLE_1 = [
    (0.5, 0.2, 2824, 2816),
    (0.2, 0.5, 2196, 1705),
    (0.1, 2, 2585, 1324),
    (0.05, 4.5, 3365, 1291),
    (0.01, 300, 4997, 587),
    (0.002, 800, 9622, 280),
    (0.001, 1200, 13386, 243),
]
TABLE_2 = [
    (0.5, 0.25, 5327, 4808),
    (0.2, 0.9, 4115, 2904),
    (0.1, 2, 4651, 2562),
    (0.05, 5, 5836, 1876),
    (0.01, 300, 8460, 1030),
    (0.002, 1500, 14996, 446),
    (0.001, 2000, 22466, 328),
]
# μ, dt, and the published steps and least error of FPC and of PDE-FPC.
TABLE_3 = [
    (0.8, 0.01, 13299, 0.112, 13417, 0.104),
    (0.5, 0.05, 6086, 0.0268, 6033, 0.0163),
    (0.2, 0.5, 3663, 0.057, 3321, 0.024),
    (0.05, 1.5, 2127, 0.0487, 1424, 0.0142),
    (0.01, 3, 2404, 0.0517, 1651, 0.0147),
    (0.005, 4, 2511, 0.09, 1406, 0.0193),
    (0.002, 45, 2985, 0.187, 571, 0.0126),
    (0.001, 40, 2730, 0.405, 623, 0.0522),
]
SCENES = 5


def errors(solver, y, x, steps, until=0.0):
    """The error traces of a run that ends once every scene has been below `until`."""
    state, traces = None, []
    for solver.max_iter in range(1000, steps + 1, 1000):
        result = solver.solve(y, x0=state, truth=x)
        state = result.state
        traces.append(result.history["error"].nan_to_num(torch.inf))
        if (torch.cat(traces).amin(0) < until).all():
            break
    return torch.cat(traces)


def paper_runs(mu, dt, steps, until=0.0, **scene):
    problems = [
        tr.problems.blurred_spikes(seed=seed, separation=10, **scene) for seed in range(SCENES)
    ]
    x, y = torch.stack([p.x for p in problems]), torch.stack([p.y for p in problems])
    operator, settings = problems[0].operator, {"step": 2, "threshold": mu, "tol": 0}
    solvers = (
        tr.FPCBregman(operator, **settings),
        tr.PDEFPCBregman(operator, dt=dt, limiter=False, **settings),
    )
    return [errors(solver, y, x, steps, until) for solver in solvers]


def speed_table(number, sigma, published):
    rows = []
    for mu, dt, *paper in published:
        fpc, pde = (steps_to(error) for error in paper_runs(mu, dt, 40_000, 0.01, sigma=sigma))
        rows.append(
            [
                mu,
                dt,
                paper[0],
                f"{np.median(fpc):.0f}",
                paper[1],
                f"{np.median(pde):.0f}",
                int(np.isinf(pde).sum()),
            ]
        )
    header = [
        "μ",
        "dt",
        "FPC, paper",
        "FPC, ours",
        "PDE-FPC, paper",
        "PDE-FPC, ours",
        "PDE-FPC failures",
    ]
    table(
        f"Table {number}: steps to 1% error, σ = {sigma}, median of {SCENES} scenes", header, rows
    )


def noise_table():
    rows = []
    for mu, dt, *paper in TABLE_3:
        runs = paper_runs(mu, dt, 15_000, sigma=5.5, size=21, snr=15.87)
        fpc, pde = (
            f"{error.amin(0).median():.3f} at {error.argmin(0).median() + 1}" for error in runs
        )
        rows.append(
            [mu, dt, f"{paper[1]:.3f} at {paper[0]}", fpc, f"{paper[3]:.3f} at {paper[2]}", pde]
        )
    header = ["μ", "dt", "FPC, paper", "FPC, ours", "PDE-FPC, paper", "PDE-FPC, ours"]
    table(f"Table 3: least error and its step under noise, median of {SCENES} scenes", header, rows)


def defaults_table(scenes=40):
    steps = {"FPC at its best μ for each scene": [], "Transport alone": [], "With the finish": []}
    thresholds = torch.tensor([0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 1.0])
    for seed in range(scenes):
        sigma = 4 + 0.5 * seed / (scenes - 1)
        problem = tr.problems.blurred_spikes(count=5 + seed % 4, sigma=sigma, seed=3000 + seed)
        operator, y, x = problem.operator, problem.y, problem.x
        fpc = tr.FPCBregman(operator, threshold=thresholds, tol=0)
        runs = [
            errors(fpc, y.expand(len(thresholds), -1, -1), x, 8000),
            errors(tr.PDEFPCBregman(operator, tol=0), y, x, 10_000, 0.01),
            tr.PDEFPCBregman(operator).solve(y, truth=x).history["error"],
        ]
        for each, error in zip(steps.values(), runs, strict=True):
            each.append(steps_to(error).min())
    rows, baseline = [], np.array(next(iter(steps.values())))
    for name, each in steps.items():
        gains = f"{np.median(baseline / each):.1f}×", f"{min(baseline / each):.1f}×"
        rows.append([name, f"{np.median(each):.0f}", f"{max(each):.0f}", *gains])
    header = ["Solver", "Median", "Worst", "Median gain", "Least gain"]
    table(f"Steps to 1% error on {scenes} scenes", header, rows)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*diverged")
    print(machine(), end="\n\n")
    speed_table(1, 4.0, TABLE_1)
    speed_table(2, 4.5, TABLE_2)
    noise_table()
    defaults_table()
