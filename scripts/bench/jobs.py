"""Whole jobs on one thread: single-molecule movies beside Picasso, and calcium beside OASIS."""

import pickle
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from common import ROOT, data_folder, one_thread, race, seconds, table
from oasis.functions import deconvolve as oasis
from score import calcium
from score.runs import timed
from simulator import APART, movie, points
from trace_simulator import transient

import torchrecon as tr

SIGMA, ROUNDS = 1.2, 5
HEADER = ["Work", "Peer", "Peer, s", "torchrecon, s", "Speed", "Accuracy"]
BOX = 7  # Picasso's default
LEAST_GRADIENTS = (1000, 2000, 3500, 6000)


def simulated(kind, frames, size):
    made = movie(kind, frames=frames, size=size, count=100, sigma=SIGMA)
    return made.frames.round().astype(np.uint16), made.truth


def repeated(name, count):
    """A short public movie, over and over."""
    frames = np.asarray(tr.io.read(data_folder() / "microscopy" / name).data)
    return np.resize(frames, (count, *frames.shape[1:]))


def deep_storm():
    frames = repeated("ArtificialDataset_demo1.tif", 400)
    true = np.genfromtxt(
        data_folder() / "microscopy/positions_demo1.csv", delimiter=",", names=True
    )
    truth = np.c_[APART * (true["frame"] - 1), true["y_nm"] / 100 - 0.5, true["x_nm"] / 100 - 0.5]
    return frames, truth


# Each gives frames, and the truth of the first of them if there is one.
MOVIES = {
    "400 frames of 256², 100 Airy spots each": lambda: simulated("Airy", 400, 256),
    "The same with Gaussians of σ 1.1 to 1.5": lambda: simulated("mixed widths", 400, 256),
    "`pMHC_AF647.npz`, repeated to 2,000 frames": lambda: (repeated("pMHC_AF647.npz", 2000), None),
    "600 crowded frames of 64², 100 Gaussians each": lambda: simulated("exact", 600, 64),
    "Deep-STORM's filaments, repeated to 400 frames": deep_storm,
}


def jaccard(found, truth):
    """Frame by frame, so that a long movie is quick to score."""
    pairs = 0
    for frame in np.unique(truth[:, 0]):
        own, true = found[found[:, 0] == frame], truth[truth[:, 0] == frame]
        pairs += len(tr.metrics.match_points(own, true).found)
    return pairs / (len(found) + len(truth) - pairs)


@cache
def peer_process():
    """One for all rounds, since Picasso takes long to start. It ends when its input closes."""
    words = [ROOT / ".venv-peers" / "bin" / "python", ROOT / "scripts" / "peers.py", "time"]
    return subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def picasso(frames, settings):
    """The seconds and the table of each pair of a box and a least gradient."""
    process = peer_process()
    with tempfile.TemporaryDirectory() as folder:
        job = Path(folder, "job.pickle")
        job.write_bytes(pickle.dumps((frames, settings)))
        print(job, file=process.stdin, flush=True)
        if not any(line.strip() == str(job) for line in process.stdout):
            raise RuntimeError("Picasso's process has ended")
        return [(took, found * [APART, 1, 1]) for took, found in pickle.loads(job.read_bytes())]


def least_gradient(frames, truth):
    """The one at which Picasso best matches the truth of the first frames, or else our table."""
    first = frames[:10]
    known = points(tr.deconvolve(first).spikes) if truth is None else truth
    known = known[known[:, 0] < len(first) * APART]
    tables = picasso(first, [(BOX, least) for least in LEAST_GRADIENTS])
    return LEAST_GRADIENTS[np.argmax([jaccard(found, known) for _, found in tables])]


def against_picasso(name, frames, truth):
    settings = [(BOX, least_gradient(frames, truth))]
    ours, theirs, mine = points(tr.deconvolve(frames).spikes), [], []
    for _ in range(ROUNDS):
        ((took, found),) = picasso(frames, settings)
        theirs.append(took)
        mine.append(seconds(lambda: tr.deconvolve(frames)))
    if truth is None:
        scores = f"No truth; {len(ours):,} sources against {len(found):,}"
    else:
        ours, found = (each[each[:, 0] <= truth[:, 0].max()] for each in (ours, found))
        scores = f"Jaccard {jaccard(ours, truth):.3f} against {jaccard(found, truth):.3f}"
    return row(name, "Picasso", min(theirs), min(mine), scores)


def row(name, peer, theirs, mine, scores):
    return [name, peer, f"{theirs:.2f}", f"{mine:.2f}", f"**{theirs / mine:.2f}×**", scores]


def against_oasis(density, noise):
    random, rise, decay = np.random.default_rng(0), 1.5, 16
    spikes = (random.random((40, 20_000)) < density) * random.uniform(0.7, 1.3, (40, 20_000))
    clean = [np.convolve(own, transient(np.arange(200.0)))[:20_000] for own in spikes]
    traces = 1 + np.array(clean) + random.normal(0, noise, spikes.shape)
    d, r = np.exp(-1 / decay), np.exp(-1 / rise)
    work = {
        "ours": lambda: tr.deconvolve(traces, f"calcium:{rise},{decay}").x.numpy(),
        "OASIS": lambda: [np.roll(oasis(y, g=(d + r, -d * r), penalty=1).s, -1) for y in traces],
    }
    times = race(work, ROUNDS)
    ours, theirs = (np.corrcoef(np.ravel(each()), spikes.ravel())[0, 1] for each in work.values())
    scores = f"Correlation {ours:.3f} against {theirs:.3f}"
    name = f"40 calcium traces of 20,000 samples, {density:.1%} events, noise {noise}"
    return row(name, "OASIS AR(2)", times["OASIS"], times["ours"], scores)


def measured_cells():
    """One call a cell, and each side fits its own kernel."""
    paths = sorted((data_folder() / "calcium" / "ground_truth").glob("*.npz"))
    cells = [cell for path in paths for cell in calcium.stored_cells(path)]
    np.random.seed(0)  # noqa: NPY002 (OASIS replaces an unstable decay by a random one)
    methods = {
        "ours": lambda y: tr.deconvolve(y, "calcium").activity,
        "OASIS": lambda y: oasis(y.astype(float), g=(None, None), penalty=1).s,
    }
    for method in methods.values():
        method(cells[0][0])
    # In turns, so that a busy moment slows both sides.
    results = {who: np.zeros(2) for who in methods}
    for trace, spikes, rate in cells:
        for who, method in methods.items():
            took, x = timed(method, trace)
            results[who] += took, calcium.correlation(x, spikes, rate) / len(cells)
    scores = f"Correlation {results['ours'][1]:.3f} against {results['OASIS'][1]:.3f}"
    name = f"{len(cells)} measured cells, with the kernel fitted"
    return row(name, "OASIS AR(2)", results["OASIS"][0], results["ours"][0], scores)


def run():
    with one_thread():
        rows = [against_picasso(name, *make()) for name, make in MOVIES.items()]
    return table("", HEADER, rows)


def traces():
    with one_thread():
        rows = [against_oasis(0.005, 0.1), against_oasis(0.01, 0.2), measured_cells()]
    return table("", HEADER, rows)
