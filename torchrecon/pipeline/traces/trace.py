"""A scene of one axis, with what its own stages add."""

from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from torchrecon.pipeline.model.scene import Scene
from torchrecon.pipeline.traces.template import Pulse


@dataclass(kw_only=True)
class Trace(Scene):
    """Until the last stage, its sources are a train: rows of a place in cells and an amplitude."""

    pulse: Pulse
    train: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    deviation: float = 1.0  # of the whitened noise
    is_active: bool = False  # whether it plainly rises faster than it falls
    is_inverted: bool = False  # whether it plainly does the reverse
    shelves: np.ndarray | float = 0.0  # the steps of its baseline, which `data` is without
    # (positive or negative, samples): the share of its price that a source on a horizon pays.
    discount: np.ndarray | float = 1.0

    clipped: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # samples
    rails: np.ndarray = field(default_factory=lambda: np.zeros(0))  # and what they read

    @classmethod
    def of(cls, scene: Scene, pulse: Pulse) -> Self:
        own: dict[str, Any] = {each.name: getattr(scene, each.name) for each in fields(scene)}
        return cls(**own, pulse=pulse)

    def __len__(self) -> int:
        return self.data.shape[2]

    @property
    def usable(self) -> np.ndarray:
        return self.valid[0, 0] > 0

    @property
    def residual(self) -> np.ndarray:
        return ((self.data - self.background - self.model) * self.valid)[0, 0].astype(np.float64)

    @property
    def times(self) -> np.ndarray:
        return self.train[:, 0] / self.pulse.phases - self.pulse.lead

    @property
    def samples(self) -> np.ndarray:
        """The nearest to each source."""
        return np.rint(self.times).astype(int).clip(0, len(self) - 1)

    def clip_at(self, samples: np.ndarray) -> None:
        self.clipped, self.rails = samples, self.data[0, 0, samples]
        self.valid[0, 0, samples] = 1

    def restore_clipped(self) -> None:
        """A clipped sample says only that the wave was at least so large."""
        if len(self.clipped):
            fitted, self.data = (self.background + self.model)[0, 0, self.clipped], self.data.copy()
            self.data[0, 0, self.clipped] = np.where(fitted / self.rails > 1, fitted, self.rails)

    def adopt(self, train: np.ndarray, pulse: Pulse | None = None) -> None:
        """These sources in place of the present ones, and with them perhaps another pulse."""
        if pulse is not None:
            times = train[:, 0] / self.pulse.phases - self.pulse.lead
            cells = ((times + pulse.lead) * pulse.phases).clip(0, pulse.cells(len(self)) - 1.001)
            train, self.pulse = np.stack([cells, train[:, 1]], 1), pulse
        self.train = train
        self.model = self.pulse.draw(train, len(self)).astype(np.float32)[None, None]
