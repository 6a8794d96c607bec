"""Maps a function with a halo over an image: in tiles, on threads, lazily if need be."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_nonlocal._boxes import Box, around, grow, overlap, shape_of, split, within
from napari_nonlocal.errors import InputError
from napari_nonlocal.methods.stages.windows import Windows
from napari_nonlocal.pipeline.image.axes import CHANNELS, SPATIAL, is_lazy
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.progress import Progress, part_of
from napari_nonlocal.pipeline.tiling.blas import serial_blas
from napari_nonlocal.pipeline.tiling.chunks import chunk_boxes, chunk_shape, stored_chunk_shape
from napari_nonlocal.pipeline.tiling.thread_pool import Checkpoint, Map, ThreadPool, checked_workers


@dataclass(frozen=True)
class Tile:
    """A thread's work: the (Z, Y, X) box `core`, at position `at` along all other axes.

    It spans `length` frames from its position along T. `write(at, box, values)` stores results in
    a (T, Z, Y, X) box of a channel.
    """

    source: Source
    at: Mapping[str, int]
    core: Box
    checkpoint: Checkpoint
    map: Map = map
    write: Callable[[Mapping[str, int], Box, np.ndarray], None] = lambda at, box, values: None
    length: int = 1

    @property
    def frames(self) -> slice:
        return slice(self.at.get("T", 0), self.at.get("T", 0) + self.length)

    def with_halo(self, halo: tuple[int, ...] = (0, 0, 0, 0)) -> tuple[Box, Box]:
        """The (T, Z, Y, X) box of the tile with `halo`, and the tile's place in that."""
        layout = self.source.layout
        return grow((self.frames, *self.core), halo, (layout.length("T"), *layout.volume))

    def read(self, box: Box) -> np.ndarray:
        """The pixels of a (T, Z, Y, X) box, in the image's dtype."""
        layout = self.source.layout
        return layout.to_block(self.source.image[layout.index(self.at, box)])


class TileFunction:
    """What is done to each tile of one channel. This base class copies it."""

    #: All the channels that one call writes, if they are several.
    channels: tuple[Mapping[str, int], ...] = ()

    @property
    def windows(self) -> tuple[Windows, ...]:
        """The tiles along (T, Z, Y, X), if they are fixed. A call then gets all its frames."""
        return ()

    @property
    def threads(self) -> int:
        """How many threads one call can keep busy through `Tile.map`."""
        return 1

    def halo(self, holes: bool) -> tuple[int, ...]:
        """How far along (T, Z, Y, X) a call reads beyond its tile, if pixels can be missing."""
        return (0, 0, 0, 0)

    def tiles(self, box: Box, at_least: int, shape: tuple[int, ...]) -> list[Box]:
        """The tiles for a (Z, Y, X) box in a `shape`; `at_least` so many, if that pays."""
        return split(box, (1, 512, 1024), at_least, shape, self.halo(holes=False)[1:])

    def __call__(self, tile: Tile) -> np.ndarray | None:
        """The tile's (Z, Y, X) result, unless the function writes it by itself."""
        box = (tile.frames, *tile.core)
        tile.write(tile.at, box, tile.read(box))
        return None


@dataclass(frozen=True)
class TileMap:
    """A result that is computed on request, from one function for each of the layout's channels.

    Alpha passes through if the results are `intensities`, and is 0 otherwise.
    """

    source: Source
    functions: tuple[TileFunction, ...]
    dtype: np.dtype
    intensities: bool = True

    @property
    def halo(self) -> tuple[int, ...]:
        """How far `compute` reads, along each axis of the image, beyond a box of whole grains."""
        layout = self.source.layout
        widest = np.max([each.halo(self.source.may_have_holes) for each in self.functions], 0)
        by_letter = dict(zip(layout.slots, widest.tolist(), strict=True))
        if "T" in self._windows:  # A window's first frames fade into the last of the one before.
            by_letter["T"] += self._windows["T"].step
        return tuple(by_letter.get(letter, 0) for letter in layout.axes)

    @property
    def grain(self) -> tuple[int, ...]:
        """Chunks whose sides are multiples of this have the least work in common."""
        layout, windows = self.source.layout, self._windows
        return tuple(
            min(windows[a].step, layout.length(a)) if a in windows else 1 for a in layout.axes
        )

    def needed(self, box: Box) -> Box:
        """All that the result in any box depends on."""
        layout, windows = self.source.layout, self._windows
        pairs = list(zip(layout.axes, box, strict=True))
        covered = tuple(windows[a].cover(span) if a in windows else span for a, span in pairs)
        halo = [
            0 if a == "T" and a in windows else n
            for a, n in zip(layout.axes, self.halo, strict=True)
        ]
        return around(covered, halo, layout.shape)

    @property
    def _windows(self) -> dict[str, Windows]:
        """The axes along which tiles are fixed. Joint channels make one window."""
        layout = self.source.layout
        windows = dict(zip(layout.slots, self.functions[0].windows, strict=False))
        if any(len(function.channels) > 1 for function in self.functions):
            windows |= {a: Windows(layout.length(a), layout.length(a)) for a in CHANNELS}
        return windows

    def result(self, workers: int | None = None, progress: Progress | None = None) -> Any:
        """The whole result: lazy if the image is."""
        if is_lazy(self.source.image):
            return self.lazy(workers)
        return self.compute(self.source.layout.whole, workers, progress)

    def lazy(self, workers: int | None = None) -> Any:
        """The whole result as a Dask array. Each task runs on one thread, unless told."""
        from napari_nonlocal.pipeline.tiling.dask_graph import lazy_result

        return lazy_result(self, workers or 1)

    def loaded(self, box: Box) -> "TileMap":
        """The same map, with all that the result in `box` depends on held in memory."""
        return replace(self, source=self.source.loaded(self.needed(box)))

    def compute(
        self, box: Box, workers: int | None = None, progress: Progress | None = None
    ) -> np.ndarray:
        """The result in a box of the image. A lazy image is read a chunk at a time."""
        image, threads = self.source.image, checked_workers(workers)
        out = np.empty(shape_of(box), self.dtype)
        size = out.shape
        if is_lazy(image):
            size = chunk_shape(out.shape, stored_chunk_shape(image), self.halo, self.grain)
        chunks = list(chunk_boxes(box, size))
        for number, chunk in enumerate(chunks):
            part = progress and part_of(progress, number, len(chunks))
            self.loaded(chunk)._fill(out[within(chunk, box)], chunk, threads, part)
        return out

    def __getitem__(self, box: Box) -> np.ndarray:
        return self.compute(box)

    def _fill(self, out: np.ndarray, box: Box, workers: int, progress: Progress | None) -> None:
        """The one loop over tiles."""
        layout, first = self.source.layout, self.functions[0]
        spans = dict(zip(layout.axes, box, strict=True))
        wanted = tuple(spans.get(letter, slice(0, 1)) for letter in layout.slots)
        length = shape_of(wanted)[0] if first.windows else 1
        outer = {
            letter: range(span.start, span.stop, length if letter == "T" else 1)
            for letter, span in spans.items()
            if letter not in SPATIAL + CHANNELS
        }
        jobs = self._jobs(spans)
        planes = math.prod(map(len, outer.values()))
        at_once, count = math.ceil(workers / first.threads), planes * len(jobs)
        at_least = at_once // math.gcd(at_once, count) if count < 4 * at_once else 1
        work = [
            (*job, core)
            for job in jobs
            for core in job[1].tiles(wanted[1:], at_least, layout.volume)
        ]
        pool, is_helped, limit = ThreadPool(workers), at_once < workers, None
        if is_helped:
            # One more tile fills the gaps that serial steps leave, unless it is a large volume.
            limit = at_once + (layout.volume[0] == 1 or bool(first.windows))

        def write(at: Mapping[str, int], own: Box, values: np.ndarray) -> None:
            part = overlap(own, wanted)
            if min(shape_of(part)) > 0 and _holds(spans, at):
                target = out[(*within(layout.index(at, part), box), ...)]
                store(layout.to_block(target), values[within(part, own)])

        def run(
            at: Mapping[str, int], function: TileFunction, core: Box, check: Checkpoint
        ) -> None:
            tile = Tile(self.source, at, core, check, pool.map if is_helped else map, write, length)
            if (result := function(tile)) is not None:
                write(at, (tile.frames, *core), result[None])

        tasks = (
            functools.partial(run, dict(zip(outer, plane, strict=True)) | channel, function, core)
            for plane in itertools.product(*outer.values())
            for channel, function, core in work
        )
        # Movies and joint channels use large matrix products.
        with serial_blas() if self._windows else contextlib.nullcontext():
            pool.run(tasks, planes * len(work), progress, steps=100, at_once=limit)

    def _jobs(self, spans: Mapping[str, slice]) -> list[tuple[dict[str, int], TileFunction]]:
        """The channels in a box with their functions. Of joint channels, one stands for all."""
        layout, jobs = self.source.layout, {}
        for at in layout.positions(CHANNELS):
            if layout.is_alpha(at):
                function = TileFunction() if self.intensities else _Zero()
            else:
                function = self.functions[layout.channel_of(at)]
            if _holds(spans, at):
                jobs[str(function.channels or at)] = at, function
        return list(jobs.values())


class _Zero(TileFunction):
    def __call__(self, tile: Tile) -> np.ndarray:
        return np.zeros(shape_of(tile.core), np.uint8)


def _holds(spans: Mapping[str, slice], at: Mapping[str, int]) -> bool:
    return all(spans[letter].start <= index < spans[letter].stop for letter, index in at.items())


def store(target: np.ndarray, values: np.ndarray) -> None:
    """Write `values` to `target`; to integers, rounded and clipped."""
    if target.dtype.kind != "f" and values.dtype != target.dtype:
        if np.isnan(values).any():
            raise InputError(
                f"dtype={target.dtype.name!r} cannot hold the image's NaN pixels; use 'float32'."
            )
        limits = np.iinfo(target.dtype)
        # The largest 64-bit integers round up to a float that no longer fits.
        top = limits.max if float(limits.max) == limits.max else np.nextafter(limits.max, 0)
        values = np.clip(np.rint(values, dtype=np.float64), limits.min, top)
    try:
        with np.errstate(over="raise"):
            target[...] = values
    except FloatingPointError:
        raise InputError(
            f"dtype={target.dtype.name!r} cannot hold the image's largest values; use 'float64'."
        ) from None
