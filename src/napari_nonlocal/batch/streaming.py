"""Denoises one series from its file into another, chunk by chunk."""

import functools
import math
import os
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_nonlocal.batch.inputs import digest
from napari_nonlocal.batch.journal import Journal
from napari_nonlocal.batch.options import BatchOptions, loaded_if_small
from napari_nonlocal.batch.outputs import OutputFile
from napari_nonlocal.batch.schedulers import Scheduler, Threads, call
from napari_nonlocal.errors import InputError, Notice
from napari_nonlocal.io.limits import check_disk, check_memory
from napari_nonlocal.io.series import Series
from napari_nonlocal.io.staging import staged
from napari_nonlocal.io.writer import Writer
from napari_nonlocal.pipeline.image.axes import Box, as_image, shape_of
from napari_nonlocal.pipeline.planning import Plan
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.tiling.chunks import chunk_boxes, chunk_shape
from napari_nonlocal.pipeline.tiling.tile_map import TileMap


def denoise_series(
    series: Series,
    output: OutputFile,
    options: BatchOptions,
    scheduler: Scheduler,
    report: Progress,
) -> tuple[Any, list[Notice]]:
    """Write the denoised series. Return its plan, and what the user should be told."""
    as_image(series.data)
    dtype = options.result_dtype(series, output.writer.default_dtype)
    with staged(output.path, output.overwrite) as new:
        writer = output.writer(new, series, dtype, output.compress)
        if not (writer.chunked and new.exists()):
            check_disk(new.parent, writer.disk_bytes)
        planner = functools.partial(_planned, series, options, dtype, scheduler.is_local)
        plan, notices = call(scheduler, planner, lambda *_: report(0, 1))
        made = {"recipe": plan.recipe.to_dict()} if isinstance(plan, Plan) else plan.record
        # A denoised image is still in its state, and a converted one is still denoised.
        kept = {k: v for k, v in (series.record or {}).items() if k in ("conversion", "recipe")}
        writer.series = replace(series, record={**kept, **made, **output.origin})
        resumed = _write(plan.tile_map, writer, scheduler, report)
    if not scheduler.is_local:  # The plan came back with a copy of the image.
        series.data.notes.update(plan.tile_map.source.image.notes)
    notices += (Notice("", text) for text in writer.losses())
    if resumed:
        notices.append(Notice("", f"Resumed an earlier run at {resumed:.0%}."))
    return plan, notices


def _planned(
    series: Series, options: BatchOptions, dtype: np.dtype, is_local: bool, progress: Progress
) -> tuple[Plan, list[Notice]]:
    """Make the plan. One that is sent to a cluster holds neither the image nor noise samples."""
    image = loaded_if_small(series.data) if is_local else series.data
    plan = options.plan_for(series, image, dtype, progress)
    return plan if is_local else replace(plan, findings=()), plan.notices(series.channel_names)


def _write(tile_map: TileMap, writer: Writer, scheduler: Scheduler, report: Progress) -> float:
    """Write the missing chunks. Returns the fraction that an earlier run had already written."""
    data = writer.series.data
    voxels = scheduler.chunk_voxels(data.size)
    grain = list(map(math.lcm, writer.grain, tile_map.grain))
    size = chunk_shape(data.shape, data.chunks, tile_map.halo, grain, voxels)
    journal = Journal(writer.path, digest(writer.series.record, type(writer).__name__), size)
    chunks = dict(enumerate(chunk_boxes(writer.series.layout.whole, journal.chunk_shape)))
    sizes = [math.prod(shape_of(box)) for box in chunks.values()]
    written = sum(sizes[number] for number in journal.done)
    resumed = written / data.size
    check_disk(writer.path.parent, writer.disk_bytes * (1 - resumed))
    if scheduler.is_local:
        _check_memory(tile_map, journal.chunk_shape)

    def done(number: int) -> None:
        nonlocal written
        written += sizes[number]
        if writer.chunked:
            journal.add(number)

    def progress(begun: Mapping[int, float]) -> None:
        report(written + sum(int(sizes[n] * part) for n, part in begun.items()), data.size)

    def heartbeat(*_: int) -> None:
        progress({})

    writer.open(journal.chunk_shape)
    with _SharedWriter(writer) as shared:
        on_workers = writer.chunked and call(scheduler, shared.is_within_reach, heartbeat)
        remaining = {number: box for number, box in chunks.items() if number not in journal.done}
        scheduler.denoise(tile_map, remaining, shared.write, on_workers, done, progress)
        finisher = scheduler if on_workers else Threads()
        for steps in writer.later_passes():
            list(finisher.map(lambda step, _: shared.checked().do(step), steps, heartbeat))
        call(finisher, lambda report: shared.checked().finish(report), heartbeat)
    return resumed


class _SharedWriter:
    """A writer for any process, for as long as this run is the last to have claimed the output.

    A cluster's tasks outlive a killed command, and must not write into the next run's output.
    """

    def __init__(self, writer: Writer) -> None:
        self._writer, self._claim = writer, writer.path.with_name("claim")
        self._token = uuid.uuid4().hex

    def __enter__(self) -> "_SharedWriter":
        self._claim.write_text(self._token)
        return self

    def __exit__(self, *_: object) -> None:
        self._claim.unlink(missing_ok=True)

    def is_within_reach(self, progress: Progress | None = None) -> bool:
        """Whether this process sees the output as the claiming run does, and may write to it."""
        try:
            return self._claim.read_text() == self._token and os.access(self._writer.path, os.W_OK)
        except OSError:
            return False

    def checked(self) -> Writer:
        if self._writer.chunked and not self.is_within_reach():
            raise InputError(f"A worker cannot write to {self._claim.parent}; all must see it.")
        return self._writer

    def write(self, box: Box, block: np.ndarray) -> None:
        self.checked().write(box, block)


def _check_memory(tile_map: TileMap, size: Sequence[int]) -> None:
    lengths = zip(size, tile_map.halo, tile_map.source.layout.shape, strict=True)
    read = math.prod(min(side + 2 * halo, length) for side, halo, length in lengths)
    one = read * tile_map.source.image.dtype.itemsize + math.prod(size) * tile_map.dtype.itemsize
    check_memory(one if tuple(size) == tile_map.source.layout.shape else 2 * one)
