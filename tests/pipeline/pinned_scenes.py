"""Seeded scenes whose tables are pinned. Run this file to store them again.

`PYTHONPATH=scripts python tests/pipeline/pinned_scenes.py`, after a change that is meant to alter
results and that the scoreboard approves of.
"""

from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage
from simulator import KINDS, movie
from trace_simulator import INDICATORS, cell

import torchrecon as tr

STORED = Path(__file__).with_name("pinned_tables.npz")


def _imperfect(kind):
    return movie(kind, seed=7, frames=2, size=80, count=14).frames, {}


def _crowd():
    return movie("exact", 7, frames=2, size=48, count=60, sigma=1.2).frames, {}


def _long_movie():
    return movie("exact", 7, frames=70, size=32, count=2, sigma=1.2).frames, {}


def _blurred(shape, sigmas, count, signed=False):
    x = tr.problems.spikes(shape, count, separation=7, margin=3, signed=signed, seed=7).numpy()
    blurred = ndimage.gaussian_filter(x, sigmas)
    return np.random.default_rng(7).normal(blurred / np.abs(blurred).max(), 0.02)


def _volume():
    return _blurred((16, 40, 40), (1.5, 1.2, 1.2), 8), {"sigma": (1.4, 1.3, 1.3)}


def _signed():
    return _blurred((64, 64), 1.4, 12, signed=True), {"sigma": 1.4, "nonneg": False}


def _tiled():
    return _blurred((96, 96), 1.3, 24), {"sigma": 1.3, "tile": 48}


def _peaks():
    return _blurred((900,), 2.5, 15), {"sigma": 2.2}


def _calcium(kernel):
    return cell(INDICATORS["Medium, 60 Hz"], 7)[0][:3000], {"kernel": kernel}


def _reflectors(kernel):
    x = tr.problems.spikes((12, 400), 50, separation=1, signed=True, seed=7)
    clean = tr.Convolution(tr.ricker_kernel(0.1))(x).numpy()
    return np.random.default_rng(7).normal(clean, 0.04), {"kernel": kernel}


SCENES = {kind: partial(_imperfect, kind) for kind in KINDS} | {
    "crowd": _crowd,
    "long movie": _long_movie,
    "volume": _volume,
    "signed": _signed,
    "tiled": _tiled,
    "peaks": _peaks,
    "calcium, given": partial(_calcium, "calcium:2,25"),
    "calcium, fitted": partial(_calcium, "calcium"),
    "Ricker": partial(_reflectors, "ricker:0.1"),
    "wavelet": partial(_reflectors, "wavelet"),
}


def table_of(name):
    data, options = SCENES[name]()
    return tr.deconvolve(data, **options).spikes


if __name__ == "__main__":
    np.savez_compressed(STORED, **{name: table_of(name) for name in SCENES})
