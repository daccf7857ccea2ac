"""Matplotlib figures. None of them needs a screen."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchrecon.problems import Problem
from torchrecon.solvers import Result

# From this many traces on, they are drawn side by side as an image.
_SECTION = 16
_CORNER = 160


def comparison(problem: Problem, results: Mapping[str, Result]) -> Figure:
    """A 2-D scene's data, each solver's answer with the truth circled, and the error curves."""
    figure = Figure(figsize=(3.1 * (len(results) + 2), 3.3), layout="constrained")
    *panels, curves = figure.subplots(1, len(results) + 2)
    rows, columns = problem.x.numpy().nonzero()
    images = {"Blurred data": problem.y} | {
        f"{name}, {r.iterations} steps": r.x for name, r in results.items()
    }
    for panel, (title, image) in zip(panels, images.items(), strict=True):
        panel.imshow(image.numpy(), cmap="magma")
        panel.scatter(columns, rows, s=130, facecolors="none", edgecolors="cyan", linewidths=0.7)
        panel.set(title=title, xticks=[], yticks=[])
    for name, result in results.items():
        curves.loglog(
            range(1, result.iterations + 1),
            result.history["error"].clamp(min=1e-7).numpy(),
            label=name,
        )
    curves.set(xlabel="Step", title="Relative error")
    curves.legend()
    return figure


def deconvolution(
    data: np.ndarray,
    model: np.ndarray,
    frames: np.ndarray,
    places: np.ndarray,
    amplitudes: np.ndarray,
) -> Figure:
    """Data, sources and residual, for data and a model of shape (frames, *shape).

    Many traces are drawn as a section, and otherwise the first frame; a volume by its maximum.
    """
    if data.ndim == 2 and len(data) < _SECTION:
        own = frames == 0
        figure = Figure(figsize=(12, 6), layout="constrained")
        top, middle, bottom = figure.subplots(3, sharex=True)
        top.plot(data[0], color="grey", linewidth=0.5)
        top.plot(model[0], linewidth=0.7)
        middle.vlines(places[own, 0], 0, amplitudes[own], linewidth=0.8)
        bottom.plot(data[0] - model[0], color="grey", linewidth=0.5)
        for panel, title in (
            (top, "Data and fit"),
            (middle, f"{own.sum()} sources"),
            (bottom, "Residual"),
        ):
            panel.set_title(title)
        bottom.set_xlabel("Sample")
        return figure
    is_section = data.ndim == 2
    if is_section:
        image, residual, spots = data.T, (data - model).T, (frames, places[:, 0])
    else:
        image, residual, spots = data[0], data[0] - model[0], (places[:, -1], places[:, -2])
    if image.ndim == 3:
        strongest = np.abs(np.nan_to_num(residual)).argmax(0)[None]
        image, residual = np.fmax.reduce(image), np.take_along_axis(residual, strongest, 0)[0]
    whole = image.shape
    if not is_section:  # of a large frame, a corner in which sources can be told apart
        image, residual = image[:_CORNER, :_CORNER], residual[:_CORNER, :_CORNER]
    low, high = (
        np.percentile(image[np.isfinite(image)], [1, 99.7]) if np.isfinite(image).any() else (0, 1)
    )
    reach = max(abs(low), abs(high)) if is_section else (high - low) / 2
    figure = Figure(
        figsize=(14, 5.5 if is_section else min(6, 0.9 + 4.3 * len(image) / image.shape[1])),
        layout="constrained",
    )
    left, middle, right = figure.subplots(1, 3, sharex=True, sharey=True)
    signed: dict[str, Any] = {
        "cmap": "RdBu_r",
        "vmin": -reach,
        "vmax": reach,
        "aspect": "auto" if is_section else "equal",
    }
    plain = signed if is_section else {"cmap": "gray", "vmin": low, "vmax": high}
    figure.colorbar(left.imshow(image, **plain), shrink=0.8)
    if is_section:
        section = np.zeros(image.shape)
        np.add.at(
            section, (spots[1].round().astype(int).clip(0, len(image) - 1), spots[0]), amplitudes
        )
        middle.imshow(section, **signed)
    else:
        middle.imshow(image, **plain)
        middle.scatter(
            *spots, np.clip(3000 / image.shape[1], 1, 20), "red", marker="+", linewidths=0.6
        )
    figure.colorbar(right.imshow(residual, **signed), shrink=0.8)
    for panel, title in ((left, "Data"), (middle, f"{len(places)} sources"), (right, "Residual")):
        panel.set(title=title, xlabel="Trace" if is_section else "x")
    left.set_ylabel("Sample" if is_section else "y")
    if image.shape != whole:
        left.set(
            title="Data, a corner", xlim=(-0.5, image.shape[1] - 0.5), ylim=(len(image) - 0.5, -0.5)
        )
    return figure
