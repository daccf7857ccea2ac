"""`deconvolve` as a Dask graph, with a task for each job."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from torchrecon import __version__
from torchrecon._checks import require_extra
from torchrecon.pipeline.common.sample import Probes
from torchrecon.pipeline.model.families import Family
from torchrecon.pipeline.options import Options
from torchrecon.pipeline.run.frames import Frames
from torchrecon.pipeline.run.work import Work, calibrate, read_probes, summary, widest


def lazy_fields(frames: Frames, family: Family, options: Options) -> tuple[Any, ...]:
    """The fields of a `Deconvolution`, as Dask arrays and delayed values. `frames` are a `Part`."""
    da = require_extra("dask.array", "dask")
    delayed = require_extra("dask", "dask").delayed
    part = frames.array
    if not isinstance(part.whole, da.Array):
        part = replace(part, whole=da.from_zarr(part.whole))
    frames = Frames(part, frames.axes, frames.channel_axis)
    dtype = np.result_type(part.dtype, np.float32)
    calibrations = []
    for channel in frames.by_channel():
        probes, blocks = read_probes(channel)
        learn = partial(calibrate, count=len(channel), family=family, options=options)
        calibrations.append(delayed(learn)(delayed(Probes)(*probes), blocks))
    if not family.values:  # the jobs' sizes depend on the kernel's
        settled = require_extra("dask", "dask").compute(*calibrations)
        family = widest(family, settled)
        calibrations = [delayed(each, traverse=False) for each in settled]
    tiling = options.tiling(frames, family)
    upsample = options.factors(family.ndim)
    plan = partial(Work, tiling, channels=frames.channels, options=options, version=__version__)
    work = delayed(plan)(calibrations)
    xs = []
    activities = []
    levels = []
    noises = []
    groups = []
    for group in range(tiling.groups):
        own = dict(enumerate(tiling.jobs(group), group * len(tiling.cores)))
        done = {
            number: delayed(Work.solve, nout=2)(
                work, number, frames.read(job.neighbourhood, job.window)
            )
            for number, job in own.items()
        }
        groups.append(delayed(Work.join)(work, group, [findings for findings, _ in done.values()]))
        count = len(tiling.job(group, 0).frames)
        noises.append(da.from_delayed(groups[-1].noise, (count,), np.float64))
        for number, job in own.items():
            size = [axis.stop - axis.start for axis in job.core]
            drawn = delayed(Work.draw)(work, number, groups[-1])
            fine = np.multiply(size, upsample).tolist()
            xs.append(da.from_delayed(drawn, (count, *fine), np.float32))
            graded = delayed(Work.activity)(work, number, groups[-1])
            activities.append(da.from_delayed(graded, (count, *size), np.float32))
            levels.append(da.from_delayed(done[number][1], (count, 2, *size), dtype))

    def assemble(blocks: list[Any]) -> Any:
        for count in reversed([len(edges) - 1 for edges in tiling.edges]):
            blocks = [blocks[first : first + count] for first in range(0, len(blocks), count)]
        whole = da.block(blocks)
        return whole.reshape(frames.batch + whole.shape[1:]).transpose(frames.order)

    return (
        assemble(xs),
        delayed(np.concatenate)([group.spikes for group in groups]),
        assemble([each[:, 0] for each in levels]),
        da.concatenate(noises).reshape(frames.batch),
        *delayed(summary, nout=3)(work, groups),
        assemble(activities),
        assemble([each[:, 1] for each in levels]),
    )


def compute(values: Sequence[Any], options: dict[str, Any]) -> Sequence[Any]:
    """Evaluate arrays and delayed values together, each job once.

    Dask returns a mix of the two kinds out of order, so the arrays go in as delayed blocks.
    """
    dask = require_extra("dask", "dask")

    def delayed(value: Any) -> Any:
        if not isinstance(value, require_extra("dask.array", "dask").Array):
            return value
        return dask.delayed(np.block)(value.to_delayed(optimize_graph=False).tolist())

    return dask.compute(*map(delayed, values), **options)
