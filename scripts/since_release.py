"""`deconvolve` on sparse frames beside an earlier commit: `since_release.py [COMMIT]`."""

import os
import subprocess
import sys
import tempfile

from common import ROOT, machine, table

TIMED = """
import sys, torch, torchrecon as tr
from common import seconds
from simulator import movie, points
torch.set_num_threads(1)
made = movie("exact", 100, int(sys.argv[1]), 256, 100, sigma=1.25)
found = tr.deconvolve(made.frames, sigma=1.25)
print(min(seconds(lambda: tr.deconvolve(made.frames, sigma=1.25)) for _ in range(3)))
print(tr.metrics.match_points(points(found.spikes), made.truth).jaccard)
"""


def timed(checkout, frames):
    """The seconds and the Jaccard index."""
    environment = os.environ | {"PYTHONPATH": str(ROOT / "scripts")}
    words = [sys.executable, "-c", TIMED, str(frames)]
    return map(float, subprocess.check_output(words, cwd=checkout, env=environment).split())


if __name__ == "__main__":
    rows, commit = [], (*sys.argv[1:], "9c54a01")[0]
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        for frames in (1, 10, 50):
            (now, score), (then, old_score) = timed(ROOT, frames), timed(earlier, frames)
            rows.append(
                [frames, f"{now:.2f}", f"{then / now:.1f}×", f"{score:.3f} / {old_score:.3f}"]
            )
    header = ["Frames", "Seconds", f"Speed over {commit}", "Jaccard, now / then"]
    table(f"{machine()}; timed on one thread", header, rows)
