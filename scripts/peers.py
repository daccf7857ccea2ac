"""Picasso and sep on saved frames: `peers.py FRAMES.npz RESULT.pickle`.

This runs in an environment of its own, since Picasso pins old versions of our other peers. For each
movie and peer, the result lists the tables of frame, y and x that a range of settings gives.
`peers.py time JOB.pickle` replaces frames and settings by Picasso's seconds and tables.
"""

import os
import pickle
import sys
import time
from pathlib import Path

import numpy as np
import sep

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
from picasso import localize

CAMERA = {"Baseline": 0, "Sensitivity": 1, "Gain": 1, "Qe": 1, "Pixelsize": 100}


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


if __name__ == "__main__":
    if sys.argv[1] == "time":
        frames, choices = pickle.loads(Path(sys.argv[2]).read_bytes())
        timed(frames[:2], *choices[0])  # compiles
        results = [timed(frames, *choice) for choice in choices]
    else:
        results = {
            name: {"Picasso": list(with_picasso(frames)), "sep": list(with_sep(frames))}
            for name, frames in np.load(sys.argv[1]).items()
        }
    Path(sys.argv[2]).write_bytes(pickle.dumps(results))
