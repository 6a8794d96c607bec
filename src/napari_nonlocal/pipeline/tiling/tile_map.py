"""Maps a function with a halo over an image: in tiles, on threads, lazily if need be."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from napari_nonlocal.errors import InputError
from napari_nonlocal.methods.base import grow
from napari_nonlocal.pipeline.image.axes import SPATIAL, Box, is_lazy, shape_of, within
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.progress import Progress, part_of
from napari_nonlocal.pipeline.tiling import tiles
from napari_nonlocal.pipeline.tiling.chunks import chunk_boxes, chunk_shape, stored_chunk_shape
from napari_nonlocal.pipeline.tiling.thread_pool import Checkpoint, Map, ThreadPool, checked_workers


@dataclass(frozen=True)
class Tile:
    """A thread's work: the (Z, Y, X) box `core`, at position `at` along all other axes.

    A function may store its result in `out` by itself, and return that.
    """

    source: Source
    at: Mapping[str, int]
    core: Box
    checkpoint: Checkpoint
    map: Map = map
    out: np.ndarray | None = None

    def with_halo(self, halo: tuple[int, ...] = (0, 0, 0, 0)) -> tuple[Box, Box]:
        """The (T, Z, Y, X) box of the tile with `halo`, and the tile's place in that."""
        layout, frame = self.source.layout, self.at.get("T", 0)
        return grow(
            (slice(frame, frame + 1), *self.core), halo, (layout.length("T"), *layout.volume)
        )

    def read(self, box: Box) -> np.ndarray:
        """The pixels of a (T, Z, Y, X) box, in the image's dtype."""
        layout = self.source.layout
        return layout.to_block(self.source.image[layout.index(self.at, box)])

    def pixels(self) -> np.ndarray:
        """The tile's own (Z, Y, X) pixels."""
        return self.read(self.with_halo()[0])[0]


class TileFunction(Protocol):
    """What is done to each tile of one channel."""

    @property
    def largest_tile(self) -> tuple[int, ...]:
        """The largest (Z, Y, X) tile that one call should get."""

    @property
    def threads(self) -> int:
        """How many threads one call can keep busy through `Tile.map`."""

    def halo(self, holes: bool) -> tuple[int, ...]:
        """How far along (T, Z, Y, X) a call reads beyond its tile, if pixels can be missing."""

    def __call__(self, tile: Tile) -> np.ndarray:
        """The tile's (Z, Y, X) result."""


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
        return tuple(by_letter.get(letter, 0) for letter in layout.axes)

    @property
    def grain(self) -> tuple[int, ...]:
        """Chunks whose sides are multiples of this have the least work in common."""
        return (1,) * len(self.source.layout.shape)

    def needed(self, box: Box) -> Box:
        """All that the result in any box depends on."""
        return grow(box, self.halo, self.source.layout.shape)[0]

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
        layout, function = self.source.layout, self.functions[0]
        spans = dict(zip(layout.axes, box, strict=True))
        outer = {a: range(s.start, s.stop) for a, s in spans.items() if a not in SPATIAL}
        planes = math.prod(map(len, outer.values()))
        at_once = math.ceil(workers / function.threads)
        cores = tiles.split(
            tuple(spans.get(letter, slice(0, 1)) for letter in layout.slots[1:]),
            function.largest_tile,
            at_once // math.gcd(at_once, planes) if planes < 4 * at_once else 1,
            layout.volume,
            function.halo(holes=False)[1:],
        )
        pool, is_helped, limit = ThreadPool(workers), at_once < workers, None
        if is_helped:
            # A plane is small, so one more can fill the gaps that serial steps leave.
            limit = at_once + 1 if layout.volume[0] == 1 else at_once

        def write(at: Mapping[str, int], core: Box, checkpoint: Checkpoint) -> None:
            tile = Tile(self.source, at, core, checkpoint, pool.map if is_helped else map)
            place = within(layout.index(at, tile.with_halo()[0]), box)
            target = layout.to_block(out[(*place, ...)])[0]
            if (result := self._result_of(replace(tile, out=target))) is not target:
                store(target, result)

        def tasks() -> Iterator[Callable[[Checkpoint], None]]:
            for at, core in itertools.product(itertools.product(*outer.values()), cores):
                yield functools.partial(write, dict(zip(outer, at, strict=True)), core)

        pool.run(tasks(), planes * len(cores), progress, steps=100, at_once=limit)

    def _result_of(self, tile: Tile) -> np.ndarray:
        layout = self.source.layout
        if layout.is_alpha(tile.at):
            return tile.pixels() if self.intensities else np.zeros(1, self.dtype)
        return self.functions[layout.channel_of(tile.at)](tile)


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
    target[...] = values
