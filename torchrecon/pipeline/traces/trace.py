"""A scene of one axis, with what its own stages add."""

from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from torchrecon.pipeline.model.scene import Scene
from torchrecon.pipeline.model.sources import SOURCE
from torchrecon.pipeline.traces.compiled.columns import AMPLITUDE, CELL
from torchrecon.pipeline.traces.template import Template


@dataclass(kw_only=True)
class Trace(Scene):
    """Until the last stage, its sources are a spike train: rows of a cell and an amplitude.

    `model` and `background` are then those of the events, and afterwards those of the activity.
    """

    template: Template
    spike_train: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    baseline: np.ndarray | None = None  # under the firing, if the kernel is causal
    lasso_noise: np.ndarray | None = None  # around each sample, if it started from the Lasso
    activity: np.ndarray = field(default_factory=lambda: np.zeros(0))  # last, in the data's units
    deviation: float = 1.0  # of the whitened noise
    is_active: bool = False  # whether it plainly rises faster than it falls
    is_inverted: bool = False  # whether it plainly does the reverse
    is_mostly_missed: bool = False  # whether its events leave out much of its activity
    baseline_steps: np.ndarray | float = 0.0  # the steps of its baseline, which `data` is without
    # (positive or negative, samples): the share of its penalty that a source on a horizon pays.
    discount: np.ndarray | float = 1.0

    clipped: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # samples
    rails: np.ndarray = field(default_factory=lambda: np.zeros(0))  # and what they read

    @classmethod
    def of(cls, scene: Scene, template: Template) -> Self:
        own: dict[str, Any] = {each.name: getattr(scene, each.name) for each in fields(scene)}
        return cls(**own, template=template)

    def __len__(self) -> int:
        return self.data.shape[2]

    @property
    def usable(self) -> np.ndarray:
        return self.valid[0, 0] > 0

    @property
    def values(self) -> np.ndarray:
        """With NaN where a sample is missing."""
        return np.where(self.usable, self.data[0, 0].astype(np.float64), np.nan)

    @property
    def residual(self) -> np.ndarray:
        return super().residual[0, 0].astype(np.float64)

    @property
    def decay(self) -> float:
        """Of a causal kernel, in samples."""
        return self.constants[1] if self.constants else self.template.psf.decay

    @property
    def times(self) -> np.ndarray:
        return self.spike_train[:, CELL] / self.template.phases - self.template.lead

    @property
    def samples(self) -> np.ndarray:
        """The nearest to each source."""
        return np.rint(self.times).astype(int).clip(0, len(self) - 1)

    @property
    def significances(self) -> np.ndarray:
        """Of each source, in deviations of the typical noise."""
        return np.abs(self.spike_train[:, AMPLITUDE]) * self.template.norm / self.deviation

    def sources_so_far(self) -> np.ndarray:
        sources = np.zeros(len(self.spike_train), SOURCE)
        sources["position"][:, -1], sources["amplitude"] = self.template.exact(self.spike_train)
        return sources

    def clip_at(self, samples: np.ndarray) -> None:
        self.clipped = samples
        self.rails = self.data[0, 0, samples]
        self.valid[0, 0, samples] = 1

    def restore_clipped(self) -> None:
        """A clipped sample says only that the wave was at least so large."""
        if len(self.clipped):
            fitted = (self.background + self.model)[0, 0, self.clipped]
            self.data = self.data.copy()
            self.data[0, 0, self.clipped] = np.where(fitted / self.rails > 1, fitted, self.rails)

    def adopt(self, spike_train: np.ndarray, template: Template | None = None) -> None:
        """These sources in place of the present ones, and with them perhaps another template."""
        if template is not None and template.psf is self.template.psf:
            self.template = template
        elif template is not None:
            times = spike_train[:, CELL] / self.template.phases - self.template.lead
            cells = ((times + template.lead) * template.phases).clip(
                0, template.cells(len(self)) - 1.001
            )
            spike_train = np.stack([cells, spike_train[:, AMPLITUDE]], 1)
            self.template = template
        self.spike_train = spike_train
        self.model = self.template.draw(spike_train, len(self)).astype(np.float32)[None, None]
