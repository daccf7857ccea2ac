"""Memory and time of the command as the frames grow, and its throughput on workers."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from common import machine, table

import torchrecon as tr

# Runs the command, and then prints its own peak memory (Linux).
MEASURED = """
import atexit, sys
from torchrecon.cli import main
atexit.register(lambda: print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
main(sys.argv[1:])
"""


def write_stack(path, frames):
    random, A = np.random.default_rng(0), tr.Convolution(tr.gaussian_kernel((1.2, 1.2)))
    with tifffile.TiffWriter(path) as file:
        for _ in range(frames):
            light = A(2000.0 * (random.random((128, 128)) < 0.002)).numpy().clip(0)
            file.write(random.poisson(light + 50).astype(np.uint16), contiguous=True)


def run(folder, frames, *options):
    write_stack(folder / "in.tif", frames)
    words = [
        "deconvolve",
        "in.tif",
        "--sigma",
        "1.2",
        "--upsample",
        "2",
        "--spikes",
        "s.csv",
        *options,
    ]
    start = time.perf_counter()
    out = subprocess.run(
        [sys.executable, "-c", MEASURED, *words],
        cwd=folder,
        check=True,
        capture_output=True,
        text=True,
    ).stdout
    took = time.perf_counter() - start
    return [
        frames,
        f"`{' '.join(options)}`",
        f"{took:.1f}",
        f"{frames / took:.0f}",
        int(out.split()[-1]) // 1024,
    ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        cases = [
            (100, "-o", "x.tif"),
            (1000, "-o", "x.tif"),
            (1000, "-o", "x.zarr", "--workers", "2"),
        ]
        rows = [run(Path(name), *case) for case in cases]
    table(
        machine(),
        ["Frames", "Options", "Seconds", "Frames a second", "Peak memory of the command, MB"],
        rows,
    )
