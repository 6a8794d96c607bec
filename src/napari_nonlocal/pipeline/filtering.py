"""Tile functions that run a block filter: a method, a guide or a segmentation."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_nonlocal.methods.base import FILL_DEPTH, Block, BlockFilter, Channel, Geometry
from napari_nonlocal.methods.feed import FeedFilter
from napari_nonlocal.pipeline.blocks import BlockReader, Units
from napari_nonlocal.pipeline.feeding import feed_of
from napari_nonlocal.pipeline.image.axes import shape_of
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.tiling import tiles
from napari_nonlocal.pipeline.tiling.tile_map import Tile


@dataclass(frozen=True)
class Filtering:
    """Stabilises a tile's noise, filters it, and returns to the image's units."""

    filter: BlockFilter
    reader: BlockReader

    @classmethod
    def resolved(
        cls,
        filter: BlockFilter,
        reader: BlockReader,
        source: Source,
        at: Mapping[str, int],
        progress: Progress | None,
    ) -> Self:
        """Let the filter make its open choices on samples of the channel `at`."""
        geometry, has_labels = reader.geometry, source.labels is not None
        reader = replace(reader, averaging=filter.averages)

        def checkpoint(share: float = 0.0) -> None:
            if progress is not None:
                progress(0, 1)

        def samples(reach: tuple[int, ...], voxels: int) -> Iterator[Block]:
            depth = tuple(min(radius, FILL_DEPTH) for radius in reach)
            sampler = replace(reader, reach=reach, fill_depth=depth)
            for plane, core in tiles.sample(source.layout, voxels):
                checkpoint()
                if read := sampler.read(Tile(source, {**at, **plane}, core, checkpoint)):
                    yield read[0]

        filter = filter.resolve(Channel(geometry, has_labels, samples))
        reach, depth = filter.reach(geometry, has_labels), filter.fill_depth(geometry)
        return cls(filter, replace(reader, reach=reach, fill_depth=depth))

    @property
    def largest_tile(self) -> tuple[int, ...]:
        geometry = self.reader.geometry
        return self.filter.tile(geometry) if self._fed is None else geometry.shape

    @property
    def _fed(self) -> FeedFilter | None:
        filter, reader = self.filter, self.reader
        if isinstance(filter, FeedFilter) and not reader.model.is_noiseless:
            return filter if filter.takes_feed(reader.geometry) else None
        return None

    @property
    def threads(self) -> int:
        return self.filter.threads_per_tile(self.reader.geometry)

    def halo(self, holes: bool) -> tuple[int, ...]:
        return self.reader.halo(holes)

    def __call__(self, tile: Tile) -> np.ndarray:
        if (fed := self._fed) is not None:
            out = np.empty(shape_of(tile.core)) if tile.out is None else tile.out
            fed.filter_feed(feed_of(self.reader, tile, out, fed.kept_share), tile.core)
            return out
        read = None if self.reader.model.is_noiseless else self.reader.read(tile)
        if read is None:
            return tile.pixels()
        block, units = read
        return self.finished(tile, block, units, units.restore(self.filter.filter(block)))

    def finished(self, tile: Tile, block: Block, units: Units, result: np.ndarray) -> np.ndarray:
        """A result with the share of the noise that is to be kept, and with its holes."""
        if kept := self.filter.kept_share:
            result = kept * units.noisy.astype(np.float64) + (1 - kept) * result
        return result if block.valid is None else np.where(_valid(block), result, tile.pixels())


class Labelling(Filtering):
    """For a filter whose results are labels. Missing pixels get 0."""

    def __call__(self, tile: Tile) -> np.ndarray:
        if (read := self.reader.read(tile)) is None:
            return np.zeros(1, np.uint8)
        labels = self.filter.filter(block := read[0])
        return labels if block.valid is None else labels * _valid(block)


class Unfiltered(BlockFilter):
    """Gives each block as it was read, after any repairs."""

    kept_share = 1.0

    def reach(self, geometry: Geometry, has_labels: bool = False) -> tuple[int, ...]:
        return (0, 0, 0)

    def filter(self, block: Block) -> np.ndarray:
        return block.values[block.frame][block.core]


def _valid(block: Block) -> np.ndarray:
    assert block.valid is not None
    return block.valid[block.frame][block.core]
