"""`deconvolve` as a Dask graph, with a task for each job."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from torchrecon._checks import require_extra
from torchrecon.pipeline import jobs, plan
from torchrecon.pipeline.families import Family
from torchrecon.pipeline.frames import Frames
from torchrecon.pipeline.learning import diagnosis
from torchrecon.pipeline.learning.calibration import Calibration
from torchrecon.pipeline.options import Options
from torchrecon.pipeline.tiles import Tiling


class _Tasks:
    """The steps of the graph. Each takes the calibration, which is itself a task."""

    def __init__(self, options: Options, tiling: Tiling) -> None:
        self.options, self.tiling = options, tiling

    def run(
        self, calibration: Calibration, block: np.ndarray, group: int, tile: int
    ) -> tuple[jobs.Findings, np.ndarray]:
        job, settings = (
            self.tiling.job(group, tile),
            self.options.settings(calibration.family, calibration.instrument),
        )
        findings, background = jobs.run_job(block, job, self.tiling.shape, settings)
        return findings, background.astype(np.result_type(block.dtype, np.float32))

    def join(self, calibration: Calibration, parts: Sequence[jobs.Findings]) -> jobs.Findings:
        return jobs.join(
            parts,
            self.tiling.cores,
            self.tiling.shape,
            self.options.settings(calibration.family, calibration.instrument),
        )

    def draw(
        self, findings: jobs.Findings, group: int, tile: int, upsample: Sequence[int]
    ) -> np.ndarray:
        job = self.tiling.job(group, tile)
        return jobs.draw_sparse(findings.spikes, job.frames, job.core, self.tiling.shape, upsample)


def _warnings(calibration: Calibration, groups: Sequence[jobs.Findings]) -> tuple[str, ...]:
    return calibration.warnings + diagnosis.Symptoms().add(*groups).warnings()


def _psf(calibration: Calibration) -> np.ndarray:
    return calibration.instrument.image()


def lazy_fields(frames: Frames, family: Family, options: Options) -> tuple[Any, ...]:
    """The fields of a `Deconvolution`, as Dask arrays and delayed values."""
    da, delayed = require_extra("dask.array", "dask"), require_extra("dask", "dask").delayed
    frames = Frames(
        frames.array if isinstance(frames.array, da.Array) else da.from_zarr(frames.array),
        frames.axes,
    )
    windows, boxes = plan.read_probes(frames)
    learn = partial(plan.calibrate, boxes=boxes, family=family, options=options)
    calibration = delayed(learn)(windows)
    if not family.values:  # the jobs' sizes depend on the kernel's
        settled = calibration.compute()
        family, calibration = settled.family, delayed(settled, traverse=False)
    tiling, upsample = options.tiling(frames, family), options.settings(family).upsample
    tasks, dtype = _Tasks(options, tiling), np.result_type(frames.array.dtype, np.float32)
    xs, backgrounds, noises, groups = [], [], [], []
    for group in range(tiling.groups):
        own = tiling.jobs(group)
        done = [
            delayed(tasks.run, nout=2)(
                calibration, frames.read(job.frames, job.window), group, tile
            )
            for tile, job in enumerate(own)
        ]
        groups.append(delayed(tasks.join)(calibration, [result[0] for result in done]))
        noises.append(
            da.from_delayed(
                delayed(getattr)(groups[-1], "noise"), (len(own[0].frames),), np.float64
            )
        )
        for tile, (job, result) in enumerate(zip(own, done, strict=True)):
            size = [axis.stop - axis.start for axis in job.core]
            drawn = delayed(tasks.draw)(groups[-1], group, tile, upsample)
            xs.append(
                da.from_delayed(
                    drawn, (len(job.frames), *np.multiply(size, upsample).tolist()), np.float32
                )
            )
            backgrounds.append(da.from_delayed(result[1], (len(job.frames), *size), dtype))

    def assemble(blocks: list[Any]) -> Any:
        for count in reversed([len(edges) - 1 for edges in tiling.edges]):
            blocks = [blocks[first : first + count] for first in range(0, len(blocks), count)]
        whole = da.block(blocks)
        return whole.reshape(frames.batch + whole.shape[1:])

    return (
        assemble(xs),
        delayed(np.concatenate)([delayed(getattr)(group, "spikes") for group in groups]),
        assemble(backgrounds),
        da.concatenate(noises).reshape(frames.batch),
        delayed(str)(delayed(getattr)(calibration, "family")),
        delayed(_warnings)(calibration, groups),
        delayed(_psf)(calibration),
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
