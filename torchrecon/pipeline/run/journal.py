"""The finished jobs of a run, kept on disk so that it can be resumed."""

import hashlib
import json
import os
import shutil
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon._atomic import atomic, resolved
from torchrecon.pipeline.catalog import Findings
from torchrecon.pipeline.model.calibration import Calibration
from torchrecon.pipeline.model.families import Family
from torchrecon.pipeline.model.instrument import Instrument, as_plain, from_plain

_VERSION = 6
_HASHED = 1 << 20


def fingerprint(paths: Sequence[Path]) -> str:
    """Of each file's name, size and time of change, and of a single file's two ends."""
    digest = hashlib.sha256()
    own = sorted(set(map(resolved, paths)))
    files = [f for path in own for f in (sorted(path.rglob("*")) if path.is_dir() else [path])]
    common = os.path.commonpath(own)
    for file in filter(Path.is_file, files):
        name = str(file.relative_to(common))
        status = file.stat()
        digest.update(repr((name, status.st_size, status.st_mtime_ns)).encode())
    if len(files) == 1:
        with files[0].open("rb") as stream:
            digest.update(stream.read(_HASHED))
            stream.seek(max(0, files[0].stat().st_size - _HASHED))
            digest.update(stream.read())
    return digest.hexdigest()


def _stored(calibration: Calibration) -> dict[str, Any]:
    family, instrument, warnings = calibration
    stored = {"values": family.values, "smoothing": family.smoothing, "warnings": warnings}
    return stored | {"instrument": as_plain(instrument)}


def _calibration(stored: dict[str, Any], given: Family) -> Calibration:
    """The reverse of `_stored`."""
    instrument = from_plain(Instrument, stored["instrument"])
    measured = instrument.psf if given.name == "wavelet" else given.measured
    values = tuple(stored["values"])
    family = replace(given, values=values, measured=measured, smoothing=stored["smoothing"])
    return Calibration(family, instrument, tuple(stored["warnings"]))


class Journal:
    """A hidden folder beside the first output, with a file for each finished job."""

    def __init__(self, output: Path, identity: dict[str, Any]) -> None:
        target = resolved(output)
        self.folder = target.with_name(f".{target.name}.resume")
        self.identity = json.loads(json.dumps(identity | {"journal version": _VERSION}))

    def resume(self, given: Family) -> list[Calibration]:
        """What `begin` stored, or none if there is nothing to go on from."""
        if not (self.folder / "run.json").exists():
            return []
        stored = json.loads((self.folder / "run.json").read_text())
        if changed := [
            name for name, value in self.identity.items() if stored["identity"].get(name) != value
        ]:
            raise ValueError(
                f"cannot resume, since this has changed: {', '.join(changed)}; restore it, or "
                "start afresh without --resume"
            )
        return [_calibration(own, given) for own in stored["channels"]]

    def begin(self, calibrations: Sequence[Calibration]) -> None:
        stored = {"identity": self.identity, "channels": [_stored(own) for own in calibrations]}
        self.discard()
        with atomic(self.folder / "run.json") as draft:
            draft.write_text(json.dumps(stored))

    def has(self, number: int) -> bool:
        return zipfile.is_zipfile(self.folder / f"{number}.npz")

    def add(self, number: int, findings: Findings) -> None:
        with atomic(self.folder / f"{number}.npz") as draft:
            spikes, *facts, activity = findings
            np.savez(draft, spikes=spikes, facts=np.array(facts), activity=activity)

    def get(self, number: int) -> Findings:
        with np.load(self.folder / f"{number}.npz", allow_pickle=False) as stored:
            return Findings._make([stored["spikes"], *stored["facts"], stored["activity"]])

    def discard(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
