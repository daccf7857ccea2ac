"""The time series of a Neurodata Without Borders file, which is HDF5. Time comes first."""

from typing import Any

from torchrecon.io.axes import Axis, with_axes
from torchrecon.io.recording import Recording, plain_key
from torchrecon.io.times import even_step

# The schema gives a movie the axes frame, x, y and z, in that order.
_MOVIES = ("ImageSeries", "OnePhotonSeries", "TwoPhotonSeries", "OpticalSeries")


def is_nwb(file: Any) -> bool:
    return "nwb_version" in file.attrs or file.filename.lower().endswith(".nwb")


def is_series(group: Any) -> bool:
    if not (hasattr(group, "keys") and "data" in group):
        return False
    is_marked = "neurodata_type" in group.attrs or is_nwb(group.file)
    return is_marked and ("starting_time" in group or "timestamps" in group)


def series_among(file: Any, key: str | None) -> dict[str, Any]:
    """Each series by its path, or by the key if its path ends in that. Its data may be a link."""
    series = {}

    def note(name: str, item: Any) -> None:
        if is_series(item) and getattr(item.get("data"), "shape", None):
            series[name] = item

    def follow(name: str, link: Any) -> None:
        if hasattr(link, "filename") and hasattr(item := file.get(name), "visititems"):
            note(name, item)
            item.visititems(lambda inner, member: note(f"{name}/{inner}", member))

    file.visititems(note)
    file.visititems_links(follow)
    named = [
        name for name in series if key and f".{plain_key(name)}".endswith(f".{plain_key(key)}")
    ]
    return {key: series[named[0]]} if key and len(named) == 1 else series


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def recording_of(series: Any) -> Recording:
    data, axes, notes = series["data"], {}, []
    kind = _text(series.attrs.get("neurodata_type", ""))
    is_movie = kind in _MOVIES and data.ndim in (3, 4)
    # The schema gives this kind colours where the others have z.
    is_colour = kind == "OpticalSeries" and data.ndim == 4
    if is_movie and (grid := series.get("imaging_plane/grid_spacing")) is not None:
        unit = _text(grid.attrs.get("unit", "m"))
        axes = {letter: Axis(float(size), unit) for letter, size in zip("XYZ", grid, strict=False)}
    if "timestamps" in series:
        times = series["timestamps"][()]
        if len(times) == len(data) and (step := even_step(times)):
            axes["T"] = Axis(step, "s", times[0])
        else:
            notes.append(
                "its timestamps are uneven, so times are in samples: look each one up in the file"
            )
    elif rate := series["starting_time"].attrs.get("rate"):
        axes["T"] = Axis(1 / float(rate), "s", series["starting_time"][()])
    letters = (
        ("TXYS" if is_colour else "TXYZ"[: data.ndim]) if is_movie else "T".ljust(data.ndim, "Q")
    )
    return with_axes(Recording(data, letters, notes=tuple(notes)), axes)
