import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

import torchrecon as tr

ROOT = Path(__file__).parents[2]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


@pytest.mark.parametrize("name", PAGES)
def test_examples_run_and_links_lead_somewhere(name, command):
    text, scope = PAGES[name].read_text(encoding="utf-8"), {}
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text):
        assert (PAGES[name].parent / target).exists(), target
    frames = np.stack(
        [tr.problems.blurred_spikes((32, 32), 3, sigma=1.1, snr=25, seed=s).y for s in range(2)]
    )
    tifffile.imwrite("frames.tif", frames, photometric="minisblack")
    zarr.save_array("frames.zarr", frames)
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, name, "exec"), scope)
    for words in re.findall(r"^\S*torchrecon (deconvolve frames\.[^#\n]*)", text, re.MULTILINE):
        if not re.search("--(scheduler|workers)", words):
            assert command(*shlex.split(words))[0] == 0, words
