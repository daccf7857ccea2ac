"""Run the named sections, or all of them, and write their tables into the docs."""

from common import ROOT, one_thread, write_pages

from score import added, calcium, echoes, known, measured, repeats, restored

SECTIONS = {
    "images": known.run,
    "added": added.run,
    "repeats": repeats.run,
    "calcium": calcium.run,
    "echoes": echoes.run,
}
OF_IMAGES = {
    "measured": measured.run,
    "noises": measured.noises,
    "variation": restored.variation,
    "prior": restored.prior,
    "cine": restored.cine,
}

with one_thread():
    write_pages({ROOT / "docs" / "scoreboard.md": SECTIONS, ROOT / "docs" / "images.md": OF_IMAGES})
