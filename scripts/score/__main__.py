"""Run the named sections, or all of them, and write their tables into docs/scoreboard.md."""

import sys

from common import ROOT, one_thread, write_sections

from score import added, calcium, echoes, known, repeats

SECTIONS = {
    "images": known.run,
    "added": added.run,
    "repeats": repeats.run,
    "calcium": calcium.run,
    "echoes": echoes.run,
}

with one_thread():
    write_sections(ROOT / "docs" / "scoreboard.md", SECTIONS, sys.argv[1:])
