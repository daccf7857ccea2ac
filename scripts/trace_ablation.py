"""Switch off each stage of the trace pipeline in turn, and score what is left."""

from functools import cache
from unittest import mock

import numpy as np
import trace_simulator as simulated
from common import data_folder, table
from score import calcium
from waves import jaccard

import torchrecon as tr

TRACES = "torchrecon.pipeline.traces."
GIVEN = "calcium:1.5,16"
# What takes the place of each.
SWITCHES = {
    "Glitches": ("artefacts.drop_glitches", lambda _: None),
    "Dark frames": ("artefacts.is_dark", lambda values: np.zeros(len(values), bool)),
    "Jumps of the baseline": ("artefacts.level_baseline", lambda _: None),
    "Drift": ("baseline.does_drift", lambda *_: False),
    "The fit of the rise and the decay": ("indicator.fit_constants", lambda t, f, _: (f, t)),
    "The indicator's response": ("calcium.knee_of", lambda _: np.inf),
    "Events in the activity": ("grading._CERTAIN", 0.0),
    "The blur of faint spikes": ("grading._BLUR", 0.0),
    "A lower penalty in bursts": ("spike_fit._IN_BURST", 1.0),
    "Passes along a section": ("sections._SIDES", ()),
}


@cache
def scenes():
    """Traces, their kernel and their truth."""
    traces, truth = simulated.echoes(simulated.transient, 0.06, 0, (4, 2000), 150, signed=False)
    t = np.arange(2000)
    glitches = 2 * (np.random.default_rng(0).random(traces.shape) < 0.003)
    changes = {
        "dark frames": -3 * (t % 700 < 4),
        "a jump": 2 * (t > 900),
        "a drift": np.sin(t / 250),
    }
    made = {name: (traces + change, GIVEN, truth) for name, change in changes.items()}
    section, horizons = simulated.section(simulated.ricker, 0.35, 0, (60, 200))
    echoes, places = simulated.echoes(simulated.ricker, 0.05, 0, (4, 2000))
    made["glitches"] = echoes + glitches, "ricker:0.1", places
    return made | {"a section": (section, "ricker:0.1", horizons)}


def scores():
    found = {
        name: jaccard(tr.deconvolve(traces, kernel).spikes, truth, 2)
        for name, (traces, kernel, truth) in scenes().items()
    }
    paths = sorted((data_folder() / "calcium" / "ground_truth").glob("*.npz"))
    results = [calcium.with_ours(*cell) for path in paths for cell in calcium.stored_cells(path)]
    activity, events = np.mean([[each.score for each in pair] for pair in results], 0)
    return found | {"measured activity": activity, "measured events": events}


def row(name, target, stand_in, whole):
    with mock.patch(TRACES + target, stand_in):
        without = scores()
    gains = {scene: whole[scene] - without[scene] for scene in whole}
    best, worst = (pick(gains, key=gains.get) for pick in (max, min))
    cells = [
        f"{scene}: {without[scene]:.3f} to {whole[scene]:.3f}"
        if sign * gains[scene] > 0.002
        else "None"
        for scene, sign in ((best, 1), (worst, -1))
    ]
    return [name, *cells]


if __name__ == "__main__":
    whole = scores()
    rows = [row(name, *switch, whole) for name, switch in SWITCHES.items()]
    table("", ["Stage", "Its largest gain", "Its largest loss"], rows)
