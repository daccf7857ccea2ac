"""Picasso and sep on saved frames: `peers.py FRAMES.npz RESULT.pickle`.

This runs in an environment of its own, since Picasso pins old versions of our other peers. For each
movie and peer, the result lists the tables of frame, y and x that a range of settings gives.
`peers.py time` reads names of pickles from its input. It replaces the frames and settings in each
by Picasso's seconds and tables, and then prints the name.
`peers.py score JOB.pickle` replaces a peer's name, movies and settings by its seconds and tables.
"""

import os
import pickle
import sys
import time
from pathlib import Path

import numpy as np
import sep
from scipy import ndimage

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
from picasso import localize

CAMERA = {"Baseline": 0, "Sensitivity": 1, "Gain": 1, "Qe": 1, "Pixelsize": 100}
BOX = 7  # Picasso's default
DEVIATIONS = 5
MAD_TO_DEVIATION = 1.4826
SEP_THRESHOLD = 1.5  # as in sep's tutorial


def with_picasso(frames):
    for box in (5, 7, 9):
        settings = {"Min. Net Gradient": 200, "Box Size": box}
        found = localize.localize_frames(frames, None, settings, camera_info=CAMERA, threaded=False)
        for least in np.geomspace(200, 50_000, 40):
            yield found[found["net_gradient"] > least][["frame", "y", "x"]].to_numpy(float)


def with_sep(frames):
    sep.set_extract_pixstack(frames[0].size + 1)
    for mesh in (8, 16, 32):
        skies = [sep.Background(frame, bw=mesh, bh=mesh) for frame in frames]
        for deviations in np.geomspace(1.5, 20, 12):
            found = [
                sep.extract(frame - sky, deviations, err=sky.globalrms, deblend_cont=0.001)
                for frame, sky in zip(frames, skies, strict=True)
            ]
            yield np.concatenate(
                [np.c_[np.full(len(own), n), own["y"], own["x"]] for n, own in enumerate(found)]
            )


def timed(frames, box, least):
    settings, start = {"Min. Net Gradient": least, "Box Size": box}, time.perf_counter()
    found = localize.localize_frames(frames, None, settings, camera_info=CAMERA, threaded=False)
    return time.perf_counter() - start, found[["frame", "y", "x"]].to_numpy(float)


def deviation(values):
    return MAD_TO_DEVIATION * np.median(np.abs(values - np.median(values)))


def net_gradient(frames, box):
    """Picasso's statistic at each pixel: the gradients in a box, summed towards its centre."""
    offsets = np.mgrid[:box, :box] - box // 2
    inwards = -offsets / np.hypot(*offsets).clip(1)
    # Picasso does not halve its central differences.
    slopes = 2 * np.array(np.gradient(frames.astype(float), axis=(1, 2)))
    return sum(
        ndimage.correlate(slope, weights[None])
        for slope, weights in zip(slopes, inwards, strict=True)
    )


def score_picasso(frames, box=BOX, least=None):
    if least is None:
        least = DEVIATIONS * deviation(net_gradient(frames, box))
    return timed(frames, box, least)


def extract(frame, sigma):
    """sep's stars at its usual settings, or through a matched filter if they have a wide sigma."""
    missing = ~np.isfinite(frame)
    sky = sep.Background(frame, mask=missing)
    flat = np.where(missing, 0, frame - sky.back())
    if sigma is None:
        return sep.extract(flat, SEP_THRESHOLD, err=sky.globalrms)
    smooth = ndimage.gaussian_filter(flat, sigma)
    return sep.extract(smooth, DEVIATIONS * deviation(smooth), filter_kernel=None)


def score_sep(frames, sigma=None):
    sep.set_extract_pixstack(frames[0].size + 1)
    start = time.perf_counter()
    found = [extract(frame, sigma) for frame in np.ascontiguousarray(frames, float)]
    took = time.perf_counter() - start
    tables = [np.c_[np.full(len(own), n), own["y"], own["x"]] for n, own in enumerate(found)]
    return took, np.concatenate(tables)


if __name__ == "__main__":
    if sys.argv[1] == "time":
        for job in map(Path, map(str.strip, sys.stdin)):
            frames, choices = pickle.loads(job.read_bytes())
            timed(frames[:2], *choices[0])  # compiles
            job.write_bytes(pickle.dumps([timed(frames, *choice) for choice in choices]))
            print(job, flush=True)
        sys.exit()
    if sys.argv[1] == "score":
        name, movies, settings = pickle.loads(Path(sys.argv[2]).read_bytes())
        peer = {"Picasso": score_picasso, "sep": score_sep}[name]
        peer(movies[0], **settings)  # compiles
        results = [peer(frames, **settings) for frames in movies]
    else:
        results = {
            name: {"Picasso": list(with_picasso(frames)), "sep": list(with_sep(frames))}
            for name, frames in np.load(sys.argv[1]).items()
        }
    Path(sys.argv[2]).write_bytes(pickle.dumps(results))
