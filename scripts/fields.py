"""Run the documented command on each field's file, draw it, and score the star field."""

import subprocess
import sys

import numpy as np
from common import PICTURES, data_folder, table
from PIL import Image

import torchrecon as tr

COMMANDS = {
    "microscopy": "microscopy/ArtificialDataset_demo1.tif --sigma 1.1",
    "stars": "astronomy/spitzer_example_image.fits --sigma 1",
    "stars_psf": (
        "astronomy/spitzer_example_image.fits --kernel astronomy/irac_ch2_flight.fits "
        "--oversampling 3.957"
    ),
    "tissue": "microscopy/img_hybiss_2d.tif",
    "volume": "microscopy/xyz_16bit__spots.tif --sigma 1,1.2,1.2",
    "cells": "calcium/suite2p_F.npy --kernel calcium",
    "seismic": "seismic/viking_small.segy --kernel wavelet",
    "f3": "seismic/f3.sgy --kernel wavelet",
    "ultrasound": (
        "ultrasound/exp_data.mat73.mat --key exp_data.time_data --axes TQ --kernel wavelet"
    ),
}
RUNS = PICTURES.parent.parent / "runs"


def score_stars(name):
    found = np.genfromtxt(RUNS / f"{name}.csv", delimiter=",", names=True)
    known = np.genfromtxt(
        data_folder() / "astronomy" / "spitzer_catalog_pixels.csv", delimiter=",", names=True
    )
    matching = tr.metrics.match_points(
        np.c_[found["y"], found["x"]], np.c_[known["y_row"], known["x_col"]]
    )
    ratios = found["amplitude"][matching.found] / known["flux_mJy"][matching.true]
    off = np.abs(ratios / np.median(ratios) - 1)
    row = [
        len(found),
        f"{len(ratios)} of {len(known)} ({matching.recall:.1%})",
        f"{1.4826 * np.median(off):.1%}",
        int((off > 0.25).sum()),
    ]
    table(
        "The Spitzer field",
        [
            "Sources",
            "Catalogue stars within 1 pixel",
            "Flux scatter, robust",
            "Fluxes off by over 25%",
        ],
        [row],
    )


for name in sys.argv[1:] or COMMANDS:
    outputs = ["--spikes", RUNS / f"{name}.csv", "--plot", RUNS / f"{name}.png"]
    subprocess.run(
        [sys.executable, "-m", "torchrecon", "deconvolve", *COMMANDS[name].split(), *outputs],
        cwd=data_folder(),
        check=True,
    )
    if name != "stars_psf":
        Image.open(RUNS / f"{name}.png").convert("RGB").save(PICTURES / f"{name}.jpg", quality=80)
    if name.startswith("stars"):
        score_stars(name)
