"""Fitting a block of frames round by round, under the eyes of callbacks if there are any."""

import itertools
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchrecon.ops.threads import for_each
from torchrecon.pipeline import catalog
from torchrecon.pipeline.images import driver as image_driver
from torchrecon.pipeline.model.instrument import Settings
from torchrecon.pipeline.model.scene import Fit, Scene
from torchrecon.pipeline.traces import driver as trace_driver
from torchrecon.solvers import Callback, State
from torchrecon.solvers.callback import watch
from torchrecon.solvers.state import Status


class Deconvolve(nn.Module):
    """Stands for `deconvolve` where a callback expects a solver."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.settings = settings

    def extra_repr(self) -> str:
        settings = self.settings
        widths = ", ".join(f"{width:.3g}" for width in settings.psf.widths)
        return f"widths=({widths}), threshold={settings.threshold:g}, nonneg={settings.nonneg}"


def _state(fits: Sequence[Fit], settings: Settings, iteration: int, is_last: bool) -> State:
    """In the units of the data. A missing sample takes its fitted value, and leaves no residual."""
    ndim = settings.psf.ndim
    shape = fits[0].scene.data.shape[-ndim:]
    spikes = catalog.spikes_of(fits, range(len(fits)), np.zeros(ndim), settings.psf)
    whole = tuple(slice(0, n) for n in shape)
    x = catalog.draw_sparse(spikes, range(len(fits)), whole, catalog.Grid(shape, settings.upsample))
    fitted = np.stack([scene.as_read(scene.background + scene.model) for scene, _ in fits])
    left = np.stack([scene.unit * scene.residual.reshape(scene.data.shape) for scene, _ in fits])
    residual = torch.from_numpy(-left.reshape(-1, *shape))
    y = torch.from_numpy((fitted + left).reshape(-1, *shape)).float()
    misfit = residual.flatten(1).float().norm(dim=1)
    is_done = torch.tensor([is_last and fit.scene.is_settled for fit in fits])
    return State(
        x=torch.from_numpy(x),
        y=y,
        residual=residual.float(),
        iteration=iteration,
        misfit=misfit,
        gap=misfit,
        scale=y.flatten(1).norm(dim=1),
        floor=torch.zeros_like(misfit),
        ceiling=torch.full_like(misfit, torch.inf),
        code=torch.where(is_done, Status.CONVERGED, Status.RUNNING),
        steps=torch.full(misfit.shape, iteration),
    )


def _with_traces(state: State) -> tuple[State, dict[str, Tensor]]:
    return state, {"residual": state.misfit[None], "l1": state.x.abs().flatten(1).sum(1)[None]}


def estimate(
    frames: np.ndarray, corner: np.ndarray, settings: Settings, callbacks: Sequence[Callback] = ()
) -> list[Fit]:
    """The fits of (frames, *shape), whose first sample lies at `corner` of the whole frame.

    Callbacks see the first guess, then each round, and last the sources that are reported.
    """
    driver = trace_driver if settings.psf.ndim == 1 else image_driver
    scenes: list[Scene] = driver.start(frames, corner, settings)
    runs = [itertools.chain([scene], driver.rounds(scene, settings)) for scene in scenes]
    if not callbacks:
        return driver.finish(for_each(lambda run: deque(run, 1).pop(), runs), settings)
    fits: list[Fit] = []

    def states() -> Iterator[State]:
        for iteration, latest in enumerate(itertools.zip_longest(*runs)):
            scenes[:] = [
                old if new is None else new for new, old in zip(latest, scenes, strict=True)
            ]
            so_far = [Fit(scene, scene.sources_so_far()) for scene in scenes]
            yield _state(so_far, settings, iteration, is_last=False)
        fits.extend(driver.finish(scenes, settings))
        yield _state(fits, settings, iteration + 1, is_last=True)

    each = states()
    watch(Deconvolve(settings), next(each), map(_with_traces, each), None, callbacks)
    return fits
