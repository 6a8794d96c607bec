"""Tile functions that run filters, and the last step that all their results go through."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from napari_nonlocal._boxes import Box, cut, shape_of, split
from napari_nonlocal.methods import intensity, joint
from napari_nonlocal.methods.base import BlockFilter
from napari_nonlocal.methods.block import Block, Channel, Geometry
from napari_nonlocal.methods.movie import Temporal
from napari_nonlocal.methods.stages.stage import Stage
from napari_nonlocal.methods.stages.view import Estimate, View, scaled
from napari_nonlocal.methods.stages.windows import Windows
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.reader import BlockReader, samples
from napari_nonlocal.pipeline.tiling.tile_map import Tile, TileFunction

#: The most pixels in a section along Z and X that is streamed at once. Memory grows with it.
_PLANE_SECTION, _VOLUME_SECTION = 4096, 80_000
#: Two strips both compute a margin at their common face, which is this much wider along X than Z.
_WIDER_MARGIN = 4
_PLANES_AROUND = 40  # That the stages work on besides a strip's own.


@dataclass(frozen=True, eq=False)
class Filtering(TileFunction):
    """Filters one channel, or several related ones in the components that `mixing` makes.

    Each of the `channels` has one of the `filters`, `readers` and `keeps`; the last says whether
    its intensity is restored.
    """

    filters: tuple[BlockFilter, ...]
    readers: tuple[BlockReader, ...]
    keeps: tuple[bool, ...]
    mixing: np.ndarray
    channels: tuple[Mapping[str, int], ...] = ()

    @classmethod
    def resolved(
        cls,
        members: Sequence[tuple[Mapping[str, int], BlockFilter, BlockReader]],
        mixing: np.ndarray,
        source: Source,
        progress: Progress | None,
        keep_intensity: bool | None = None,
        tuned: Callable[[Any, Channel], BlockFilter] | None = None,
    ) -> Self:
        """Let each channel's filter make its open choices on samples of its component."""
        channels, given, readers = zip(*members, strict=True)
        geometry, has_labels, is_alone = (
            readers[0].geometry,
            source.labels is not None,
            len(members) == 1,
        )
        keeps = tuple(
            f.keeps_intensity if keep_intensity is None else keep_intensity for f in given
        )
        # Mixing channels and finding spots both need a true variance stabilisation.
        averaging = is_alone and given[0].averages and not keeps[0]
        readers = tuple(replace(reader, averaging=averaging) for reader in readers)
        read = functools.partial(
            samples, source, list(zip(channels, readers, strict=True)), progress
        )

        def resolve(filter: BlockFilter, reader: BlockReader, weights: np.ndarray) -> BlockFilter:
            channel = joint.channel(reader.geometry, has_labels, read, weights)
            channel = replace(channel, has_guide=source.guide is not None)
            if tuned and not reader.model.is_noiseless:
                filter = tuned(filter, channel)
            return filter.resolve(channel)

        filters = tuple(map(resolve, given, readers, mixing))
        pairs = list(zip(filters, readers, strict=True))
        reach = np.max([filter.reach(own.geometry, has_labels) for filter, own in pairs], axis=0)
        if not isinstance(filters[0], Temporal):  # Its tiles are images of their own.
            reach = reach if is_alone else reach + joint.REACH
            reach = intensity.reach(geometry, reach) if any(keeps) else reach
        options = {"reach": tuple(reach.tolist()), "exact": is_alone and not filters[0].is_streamed}
        readers = tuple(
            replace(r, fill_depth=f.fill_depth(r.geometry), **options) for f, r in pairs
        )
        return cls(filters, readers, keeps, mixing, channels)

    @property
    def windows(self) -> tuple[Windows, ...]:
        return self.filters[0].windows if isinstance(self.filters[0], Temporal) else ()

    @property
    def is_streamed(self) -> bool:
        """Whether stages follow one another, so that a tile with all their halos would be waste."""
        return len(self.filters) > 1 or self.filters[0].is_streamed or self.keeps[0]

    @property
    def threads(self) -> int:
        if self.windows:
            return 4
        return 8 if self.is_streamed and math.prod(self.readers[0].geometry.shape) > 200**2 else 1

    def halo(self, holes: bool) -> tuple[int, ...]:
        return tuple(np.max([reader.halo(holes) for reader in self.readers], axis=0).tolist())

    def tiles(self, box: Box, at_least: int, shape: tuple[int, ...]) -> list[Box]:
        geometry, halo = self.readers[0].geometry, self.halo(holes=False)[1:]
        if self.windows:
            return list(itertools.product(*map(Windows.touching, self.windows[1:], box)))
        if not self.is_streamed:
            return split(box, self.filters[0].tile(geometry), at_least, shape, halo)
        # Up to three channels share a section, since narrower strips would be mostly halo.
        layers = (2 * geometry.time_radius + 1) * max(len(self.filters) / 3, 1)
        return [
            tile
            for strip in _strips(box, shape, layers)
            for tile in split(strip, shape, at_least if self.threads > 1 else 1, shape, halo)
        ]

    def __call__(self, tile: Tile) -> None:
        if self.readers[0].model.is_noiseless:
            super().__call__(tile)
            return
        checkpoint, found = scaled(tile.checkpoint, 1 / len(self.filters)), []
        for at, filter, reader in zip(self.channels, self.filters, self.readers, strict=True):
            own = replace(tile, at={**tile.at, **at}, checkpoint=checkpoint)
            options: Any = {"streamed": self.is_streamed, "factor": filter.variance_factor}
            opened = functools.partial(reader.view, own, **options)
            found.append(filter.open_views(opened, tile.frames))
        for views in zip(*found, strict=True):
            estimates = joint.estimates(self.filters, views, self.mixing, any(self.keeps))
            last = [
                one.near() for one in map(_last_step, views, estimates, self.filters, self.keeps)
            ]
            # One stage pulls all channels along, so that none runs ahead and fills the memory.
            views[0].stage(last, lambda box: ()).run(views[0].core)


def _last_step(view: View, estimate: Estimate, filter: BlockFilter, keep_intensity: bool) -> Stage:
    """The stage that restores the intensity, puts back the share that is kept, and writes.

    The view's `write` puts the holes back, and casts.
    """
    is_restored = keep_intensity and not view.is_empty
    result = intensity.restored(view, estimate) if is_restored else estimate.result

    def write(box: Box) -> tuple[()]:
        values = result[box]
        if share := filter.kept_share:
            values = share * view.layer("noisy", box).astype(np.float64) + (1 - share) * values
        view.write(values, (view.frames, *box))
        return ()

    return view.stage([result.near(), view.pixels.near()], write)


def _strips(box: Box, shape: tuple[int, ...], layers: float) -> list[Box]:
    """`box`, cut along Z and X as far as memory demands with so many `layers` for a pixel."""
    (depth, _, width), slabs, columns = shape_of(box), 1, 1
    most = _VOLUME_SECTION if shape[0] > 1 else _PLANE_SECTION
    margin = min(_PLANES_AROUND, shape[0] - depth)
    while (depth / slabs + margin) * width / columns * layers > most and columns < width:
        if _WIDER_MARGIN * depth / slabs > width / columns and slabs < depth:
            slabs += 1
        else:
            columns += 1
    return cut(box, (slabs, 1, columns))


@dataclass(frozen=True, eq=False)
class Labelling(Filtering):
    """For a filter whose results are labels. Missing pixels get 0."""

    def __call__(self, tile: Tile) -> None:
        labels = np.zeros(shape_of(tile.core), np.uint8)
        if (block := self.readers[0].read(tile)) is not None:
            labels = self.filters[0].filter(block)
            labels = (
                labels if block.valid is None else labels * block.valid[block.frame][block.core]
            )
        tile.write(tile.at, (tile.frames, *tile.core), labels[None])


class Unfiltered(BlockFilter):
    """Gives each block as it was read, after any repairs."""

    kept_share = 1.0

    def reach(self, geometry: Geometry, has_labels: bool = False) -> tuple[int, ...]:
        return (0, 0, 0)

    def filter(self, block: Block) -> np.ndarray:
        return block.values[block.frame][block.core]
