"""Figure 1 of Mao, Dong and Osher, and what transport gains on each thresholding solver."""

from functools import partial

import numpy as np
import torch
from common import PICTURES, steps_to, table
from matplotlib.figure import Figure

import torchrecon as tr

STEPS = 10_000


def figure():
    A, places = tr.Convolution(tr.gaussian_kernel(6.0)), torch.arange(160.0)
    one, two = torch.zeros(2, 160)
    one[95], two[[45, 115]] = 1, 0.5
    cases = [
        ("One spike", one, 70, 14),
        ("Local minimum", two, 30, 8),
        ("Global minimum", two, 80, 30),
    ]
    picture = Figure(figsize=(13, 5.5), layout="constrained")
    for panels, (name, truth, centre, width) in zip(
        picture.subplots(3, 6, sharex=True), cases, strict=True
    ):
        start = torch.exp(-(((places - centre) / width) ** 2) / 2)
        y, start = A(truth), start / start.sum()
        panels[0].plot(y.numpy(), "k")
        panels[0].set(title="Data", ylabel=name)
        for panel, steps in zip(panels[1:], (0, 50, 250, 750, 2000), strict=True):
            x = tr.MotionFlow(A, max_iter=steps, tol=0)(y, x0=start)
            panel.plot(x.numpy())
            panel.set_title(
                f"Step {steps}: residual {(A(x) - y).norm() / y.norm():.2f}", fontsize=10
            )
            for spike in truth.nonzero()[:, 0].tolist():
                panel.axvline(spike, color="grey", linestyle=":")
    picture.savefig(PICTURES / "motion.png", dpi=70)


def gains():
    problems = [
        tr.problems.blurred_spikes((32, 32), 4, sigma=2.5, size=21, seed=s) for s in range(7)
    ]
    A, x, y = problems[0].operator, *(torch.stack([getattr(p, n) for p in problems]) for n in "xy")

    def bregman(A, transport, **options):
        return (tr.PDEFPCBregman if transport else tr.FPCBregman)(A, **options)

    kinds = {
        "`ISTA`": tr.ISTA,
        "`FISTA`": tr.FISTA,
        "`FPCBregman`": bregman,
        "Bregmanized operator splitting": partial(bregman, inner_steps=1),
        "`LinearizedBregman`": tr.LinearizedBregman,
        "`NumericalGradISTA`, ℓ2 loss, momentum": partial(tr.NumericalGradISTA, momentum=True),
    }
    rows = []
    for name, kind in kinds.items():
        runs = (
            kind(A, transport=on, max_iter=STEPS, tol=0).solve(y, truth=x) for on in (False, True)
        )
        steps = [np.median(steps_to(run.history["error"])) for run in runs]
        rows.append([name, *(f"{n:.0f}" if n <= STEPS else f"over {STEPS}" for n in steps)])
    table(
        "Median steps to 1% error", ["Solver, with its defaults", "Without transport", "With"], rows
    )


if __name__ == "__main__":
    figure()
    gains()
