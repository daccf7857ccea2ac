"""Whole jobs on one thread: single-molecule movies beside Picasso, and calcium beside OASIS."""

import pickle
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from common import ROOT, one_thread, race, seconds, table
from oasis.functions import deconvolve as oasis
from simulator import APART, movie, points
from trace_simulator import transient

import torchrecon as tr

MOVIES = {
    "400 frames of 256², 100 sources each": {"frames": 400, "size": 256, "count": 100},
    "600 crowded frames of 64², 100 sources each": {"frames": 600, "size": 64, "count": 100},
}
SIGMA, ROUNDS = 1.2, 5
BOX = 7  # Picasso's default


def jaccard(found, truth):
    """Frame by frame, so that a long movie is quick to score."""
    pairs = 0
    for frame in np.unique(truth[:, 0]):
        own, true = found[found[:, 0] == frame], truth[truth[:, 0] == frame]
        pairs += len(tr.metrics.match_points(own, true).found)
    return pairs / (len(found) + len(truth) - pairs)


def picasso(frames, settings):
    """The seconds and the table of each pair of a box and a least gradient."""
    with tempfile.TemporaryDirectory() as folder:
        job = Path(folder, "job.pickle")
        job.write_bytes(pickle.dumps((frames, settings)))
        peers = ROOT / ".venv-peers" / "bin" / "python"
        subprocess.run([peers, ROOT / "scripts" / "peers.py", "time", job], check=True)
        return [(took, found * [APART, 1, 1]) for took, found in pickle.loads(job.read_bytes())]


def against_picasso(name, made):
    """Picasso gets the least gradient that scores best on the first frames' truth."""
    frames = made.frames.round().astype(np.uint16)
    choices = [(BOX, least) for least in (1000, 2000, 3500, 6000)]
    first = made.truth[made.truth[:, 0] < 10 * APART]
    best = choices[np.argmax([jaccard(found, first) for _, found in picasso(frames[:10], choices)])]
    ours, theirs, mine = jaccard(points(tr.deconvolve(frames).spikes), made.truth), [], []
    for _ in range(ROUNDS):
        ((took, found),) = picasso(frames, [best])
        theirs.append(took)
        mine.append(seconds(lambda: tr.deconvolve(frames)))
    scores = f"Jaccard {ours:.3f} against {jaccard(found, made.truth):.3f}"
    return row(name, "Picasso", min(theirs), min(mine), scores)


def row(name, peer, theirs, mine, scores):
    return [name, peer, f"{theirs:.2f}", f"{mine:.2f}", f"**{theirs / mine:.2f}×**", scores]


def against_oasis():
    random, rise, decay = np.random.default_rng(0), 1.5, 16
    spikes = (random.random((40, 20_000)) < 0.005) * random.uniform(0.7, 1.3, (40, 20_000))
    clean = [np.convolve(own, transient(np.arange(200.0)))[:20_000] for own in spikes]
    traces = 1 + np.array(clean) + random.normal(0, 0.1, spikes.shape)
    d, r = np.exp(-1 / decay), np.exp(-1 / rise)
    work = {
        "ours": lambda: tr.deconvolve(traces, f"calcium:{rise},{decay}").x.numpy(),
        "OASIS": lambda: [np.roll(oasis(y, g=(d + r, -d * r), penalty=1).s, -1) for y in traces],
    }
    times = race(work, ROUNDS)
    ours, theirs = (np.corrcoef(np.ravel(each()), spikes.ravel())[0, 1] for each in work.values())
    scores = f"Correlation {ours:.3f} against {theirs:.3f}"
    name = "40 calcium traces of 20,000 samples"
    return row(name, "OASIS AR(2)", times["OASIS"], times["ours"], scores)


def run():
    with one_thread():
        rows = [against_picasso(n, movie("exact", sigma=SIGMA, **how)) for n, how in MOVIES.items()]
        rows.append(against_oasis())
    return table("", ["Work", "Peer", "Peer, s", "torchrecon, s", "Speed", "Accuracy"], rows)
