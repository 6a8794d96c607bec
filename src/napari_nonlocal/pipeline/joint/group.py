"""Filters one tile in a group of channels: in one frame, or in a window of frames."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from napari_nonlocal.methods import movie
from napari_nonlocal.methods.auto import Auto
from napari_nonlocal.methods.base import Block, BlockFilter
from napari_nonlocal.methods.movie.windows import relative
from napari_nonlocal.pipeline.blocks import BlockReader
from napari_nonlocal.pipeline.filtering import Filtering
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.joint import leaks
from napari_nonlocal.pipeline.joint.frames import Frames
from napari_nonlocal.pipeline.joint.mixing import ComponentReader, component
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.tiling.tile_map import Tile

#: Tiles of one channel and frame, each with its (Z, Y, X) result.
Results = Iterator[tuple[Tile, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Group:
    """Related channels, or one alone.

    Each function reads one of the `channels`, and filters the component that its row of the
    `mixing` makes.
    """

    channels: tuple[Mapping[str, int], ...]
    functions: tuple[Filtering, ...]
    mixing: np.ndarray

    @classmethod
    def resolved(
        cls,
        members: Sequence[tuple[Mapping[str, int], BlockFilter, BlockReader]],
        mixing: np.ndarray,
        source: Source,
        progress: Progress | None,
    ) -> "Group":
        """Let the filter of each member make its open choices on its component."""
        channels, filters, readers = zip(*members, strict=True)
        if len(members) == 1:
            alone = Filtering.resolved(filters[0], readers[0], source, channels[0], progress)
            return cls(channels, (alone,), mixing)
        read = tuple(zip(channels, readers, strict=True))
        functions = []
        for at, filter, reader, row in zip(channels, filters, readers, mixing, strict=True):
            sampler = ComponentReader(**vars(reader), channels=read, weights=tuple(row))
            function = Filtering.resolved(filter, sampler, source, at, progress)
            own = replace(
                reader, reach=function.reader.reach, fill_depth=function.reader.fill_depth
            )
            functions.append(replace(function, reader=own))
        widest = np.max([function.reader.reach for function in functions], axis=0) + leaks.REACH
        return cls(channels, tuple(functions), mixing).reaching(tuple(widest.tolist()))

    def reaching(self, reach: tuple[int, ...]) -> "Group":
        """The same group, whose blocks have this halo and hold variance-stabilised values."""

        def reader(old: BlockReader) -> BlockReader:
            depth = tuple(map(min, old.fill_depth, reach))
            return replace(old, reach=reach, fill_depth=depth, averaging=False)

        functions = tuple(replace(one, reader=reader(one.reader)) for one in self.functions)
        return replace(self, functions=functions)

    def in_frame(self, tile: Tile) -> Results:
        """The results in the tile's own frame."""
        tiles = self._tiles(tile)
        if len(tiles) == 1:
            yield tiles[0], self.functions[0](tiles[0])
            return
        reads = [one.reader.read(own) for one, own in zip(self.functions, tiles, strict=True)]
        blocks = {n: read[0] for n, read in enumerate(reads) if read is not None}
        frame = next((block.frame for block in blocks.values()), 0)
        filtered = self._filtered(
            blocks, slice(frame, frame + 1), lambda filter, block: filter.filter(block)[None]
        )
        for n, (function, own, read) in enumerate(zip(self.functions, tiles, reads, strict=True)):
            if read is None:
                yield own, own.pixels()
            else:
                yield own, function.finished(own, *read, read[1].restore(filtered[n][0]))

    def in_movie(self, tile: Tile, window: slice, wanted: slice) -> Results:
        """The results in the `wanted` frames of a window."""
        tiles, frames = self._tiles(tile), relative(wanted, window)
        reads = [
            None if one.reader.model.is_noiseless else Frames.read(one, own, window)
            for one, own in zip(self.functions, tiles, strict=True)
        ]
        filtered = self._filtered(
            {n: read.block for n, read in enumerate(reads) if read is not None},
            frames,
            lambda filter, block: movie.denoise_frames(cast(Auto, filter), block, frames),
        )
        for (n, read), t in itertools.product(enumerate(reads), range(frames.stop - frames.start)):
            tile.checkpoint()
            own = replace(tiles[n], at={**tiles[n].at, "T": wanted.start + t})
            yield (
                own,
                own.pixels() if read is None else read.restored(filtered[n][t], frames.start + t),
            )

    def _tiles(self, tile: Tile) -> list[Tile]:
        def checkpoint(share: float = 0.0) -> None:
            tile.checkpoint(share / len(self.channels))

        return [replace(tile, at={**tile.at, **at}, checkpoint=checkpoint) for at in self.channels]

    def _filtered(
        self,
        blocks: Mapping[int, Block],
        frames: slice,
        denoise: Callable[[BlockFilter, Block], np.ndarray],
    ) -> dict[int, np.ndarray]:
        """Some frames of each block's core. If a channel is missing, the others are left apart."""
        if len(blocks) < max(len(self.channels), 2):
            return {n: denoise(self.functions[n].filter, block) for n, block in blocks.items()}
        wide, inner = blocks[0].grown_core(leaks.REACH)
        grown = [replace(block, core=wide) for block in blocks.values()]

        def denoised(n: int) -> np.ndarray:
            return denoise(self.functions[n].filter, component(grown, self.mixing[n]))

        result = np.array(list(blocks[0].map(denoised, blocks)), np.float32)
        mixing, unmixing = (m.astype(np.float32) for m in (self.mixing, np.linalg.inv(self.mixing)))
        for t in range(result.shape[1]):
            noisy = np.tensordot(mixing, [block.values[frames][t][wide] for block in grown], 1)
            result[:, t] = leaks.without_leaks(result[:, t], noisy, unmixing, blocks[0].checkpoint)
        return dict(enumerate(result[:, :, *inner]))
