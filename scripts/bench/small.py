"""The PDE paper's 50×50 problem, to 1% error."""

import time
from functools import partial

import celer
import deepinv
import numpy as np
import pylops
import skglm
import torch
from common import PICTURES, race, table
from matplotlib.figure import Figure
from sklearn.linear_model import LassoLars

import torchrecon as tr

SCENES, PATIENCE = 4, 20


class Scene:
    def __init__(self, seed):
        self.sigma = 4 + seed / 6
        self.problem = p = tr.problems.blurred_spikes(
            count=5 + seed, sigma=self.sigma, seed=seed, dtype=torch.float64
        )
        columns = p.operator(torch.eye(2500, dtype=torch.float64).reshape(-1, 50, 50))
        # The peers' tolerances are absolute, so they get columns of about unit norm.
        self.dense = np.asfortranarray(15 * columns.flatten(1).T)
        self.y = 15 * p.y.flatten().numpy()
        self.peak = np.abs(self.dense.T @ self.y).max()

    def error(self, x):
        return float(tr.metrics.relative_error(torch.as_tensor(x).reshape(50, 50), self.problem.x))

    def solver(self, **options):
        A = tr.Convolution(tr.gaussian_kernel((self.sigma, self.sigma), 41))
        return tr.PDEFPCBregman(A, **options)

    def ours(self, y=None, **options):
        return self.solver(**options).solve(self.problem.y if y is None else y).x

    def lars(self, share):
        model = LassoLars(
            share * self.peak / 2500, fit_intercept=False, fit_path=False, max_iter=5000
        )
        return model.fit(self.dense, self.y).coef_

    def descent(self, library, share, tol):
        model = library.Lasso(share * self.peak / 2500, fit_intercept=False, tol=tol)
        return model.fit(self.dense, self.y).coef_

    def pylops(self, steps):
        kernel = self.problem.operator.kernel.numpy()
        A = pylops.signalprocessing.Convolve2D((50, 50), kernel, offset=(20, 20), method="fft")
        return pylops.optimization.sparsity.fista(
            A, self.y / 15, niter=steps, eps=2 * self.lam, alpha=1.1, tol=0
        )[0]

    def deepinv(self, steps):
        kernel = self.problem.operator.kernel[None, None]
        physics = deepinv.physics.Blur(kernel, padding="constant", use_fft=True)
        return deepinv_fista(self.lam, 1.1, steps)(self.problem.y[None, None], physics)

    @property
    def lam(self):
        return 3e-3 * self.peak / 225


def under_noise(seed):
    """At 40 dB, beside `LassoLars` at the λ that gives its least error."""
    scene = Scene(seed)
    scale = np.sqrt(np.mean(scene.y**2)) / 100
    scene.y = scene.y + np.random.default_rng(seed).normal(0, scale, 2500)
    y = torch.from_numpy(scene.y / 15).reshape(50, 50)
    error, share = min(
        (scene.error(scene.lars(share)), share) for share in np.logspace(-1.5, -4, 8)
    )
    times = race({"ours": lambda: scene.ours(y), "lars": lambda: scene.lars(share)})
    row = [
        f"Scene {seed} at 40 dB",
        f"`LassoLars`, to an error of {error:.1%}",
        f"{1e3 * times['lars']:.0f}",
        f"{1e3 * times['ours']:.1f}, to {scene.error(scene.ours(y)):.2%}",
    ]
    ratio = times["lars"] / times["ours"]
    return [*row, f"{ratio:.0f}×"], ratio


def deepinv_fista(lam, step, steps):
    optim = deepinv.optim
    return optim.FISTA(
        optim.L2(), optim.L1Prior(), lambda_reg=lam, stepsize=step, max_iter=steps, early_stop=False
    )


def trials(scene, runs):
    """(seconds, error, run) of ever more careful runs, until one is within 1% or too slow."""
    found = []
    for run in runs:
        if not found or found[-1][0] < 0.5:
            run()  # may compile
        start = time.perf_counter()
        error = scene.error(run())
        found.append((time.perf_counter() - start, error, run))
        if error < 0.01 or found[-1][0] > PATIENCE:
            break
    return found


def run():
    scenes, ratios, rows = [Scene(seed) for seed in range(SCENES)], [], []
    for seed, scene in enumerate(scenes):
        lars = trials(scene, [partial(scene.lars, share) for share in np.logspace(-1.5, -6, 19)])
        assert lars[-1][1] < 0.01
        assert scene.error(scene.ours()) < 0.01
        times = race({"ours": scene.ours, "lars": lars[-1][2]}, 7)
        ratios.append(times["lars"] / times["ours"])
        rows.append(
            [
                f"Scene {seed}",
                "scikit-learn `LassoLars`",
                f"{1e3 * times['lars']:.0f}",
                f"{1e3 * times['ours']:.1f}",
                f"{ratios[-1]:.0f}×",
            ]
        )
        if seed == 0:
            curves, mine = {"scikit-learn LassoLars": lars}, times["ours"]
    scene, counts = scenes[0], [round(100 * 1.6**k) for k in range(14)]
    for library in (skglm, celer):
        curves[library.__name__] = trials(
            scene, [partial(scene.descent, library, 3e-3, 10.0**-k) for k in range(2, 13)]
        )
    curves["pylops FISTA"] = trials(scene, [partial(scene.pylops, n) for n in counts])
    curves["deepinv FISTA"] = trials(scene, [partial(scene.deepinv, n) for n in counts])
    for name, found in list(curves.items())[1:]:
        (took, _error, _), over = found[-1], "over " * (found[-1][1] >= 0.01)
        rows.append(
            [
                "Scene 0",
                name,
                f"{over}{1e3 * took:.0f}",
                f"{1e3 * mine:.1f}",
                f"{over}{took / mine:.0f}×",
            ]
        )
    curves["torchrecon"] = [(mine, scene.error(scene.ours()), scene.ours)]

    figure = Figure(figsize=(7, 4), layout="constrained")
    panel = figure.subplots()
    for name, found in curves.items():
        panel.loglog(
            [t for t, _, _ in found],
            [max(e, 1e-3) for _, e, _ in found],
            "o-",
            label=name,
            markersize=3,
        )
    panel.axhline(0.01, color="grey", linestyle=":")
    panel.set(xlabel="Seconds, set-up included", ylabel="Relative error (cut off at 0.001)")
    figure.legend(loc="outside right upper")
    figure.savefig(PICTURES / "race.png", dpi=90)
    header = ["Problem", "Peer", "Peer, ms", "torchrecon, ms", "Ratio"]
    rows.append(["Median", "The fastest peer", "", "", f"**{np.median(ratios):.0f}×**"])
    noisy, ratios = zip(*map(under_noise, range(SCENES)), strict=True)
    rows += [*noisy, ["Median at 40 dB", "`LassoLars`", "", "", f"**{np.median(ratios):.0f}×**"]]
    return table("", header, rows)
