"""Run the command on the Deep-STORM frames, and score its table against their true positions."""

import subprocess
import sys

import numpy as np
from common import data_folder

import torchrecon as tr

folder = data_folder() / "microscopy"
options = "--sigma 1.1 --upsample 4 -o runs/out.tif --spikes runs/spikes.csv --logdir runs/frames"
subprocess.run(
    [
        sys.executable,
        "-m",
        "torchrecon",
        "deconvolve",
        folder / "ArtificialDataset_demo1.tif",
        *options.split(),
    ],
    check=True,
)
found = np.genfromtxt("runs/spikes.csv", delimiter=",", names=True)
true = np.genfromtxt(folder / "positions_demo1.csv", delimiter=",", names=True)
matching = tr.metrics.match_points(
    np.c_[10 * found["frame"], found["y"], found["x"]],
    np.c_[10 * (true["frame"] - 1), true["y_nm"] / 100 - 0.5, true["x_nm"] / 100 - 0.5],
)
print(
    f"Jaccard {matching.jaccard:.3f}, precision {matching.precision:.3f}, recall "
    f"{matching.recall:.3f}"
)
