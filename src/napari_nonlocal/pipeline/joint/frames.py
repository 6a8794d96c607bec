"""Reads the frames of one tile as one block, and fills what is missing from other frames."""

from dataclasses import dataclass, replace

import numpy as np

from napari_nonlocal.methods.base import Block
from napari_nonlocal.pipeline.blocks import Units
from napari_nonlocal.pipeline.filtering import Filtering
from napari_nonlocal.pipeline.tiling.tile_map import Tile

#: Standard errors by which a constant line must differ from its usual level to count as blank.
_BLANK = 5.0


@dataclass(frozen=True)
class Frames:
    """The `block` of all frames of one channel, and each frame's tile as it was read.

    The block has one `sigma` for all frames.
    """

    block: Block
    function: Filtering
    tiles: list[Tile]
    reads: list[tuple[Block, Units] | None]

    @classmethod
    def read(cls, function: Filtering, tile: Tile, window: slice) -> "Frames | None":
        """None if every pixel of the tile is missing in every frame of the window."""
        tiles = [replace(tile, at={**tile.at, "T": t}) for t in range(window.start, window.stop)]
        reads = list(tile.map(function.reader.read, tiles))
        present = {t: read[0] for t, read in enumerate(reads) if read is not None}
        if not present:
            return None
        first = next(iter(present.values()))
        values = np.zeros((len(tiles), *first.values.shape[1:]), np.float32)
        valid = np.zeros(values.shape, bool)
        for t, block in present.items():
            np.add(block.values[0], block.level - first.level, out=values[t])
            valid[t] = True if block.valid is None else block.valid[0]
        for axis in (2, 3):
            valid &= ~_blank_lines(values, valid, axis)
        _fill_from_other_frames(values, valid)
        whole = replace(first, values=values, valid=None if valid.all() else valid)
        if maps := [block.sigma for block in present.values() if block.sigma is not None]:
            whole = replace(whole, sigma=np.sqrt(sum(map(np.square, maps)) / len(maps)))
        return cls(whole, function, tiles, reads)

    def restored(self, filtered: np.ndarray, frame: int) -> np.ndarray:
        """The filtered core of a frame of the block, in the image's units."""
        if (read := self.reads[frame]) is None:
            return self.tiles[frame].pixels()
        block, units = read
        result = units.restore(filtered + (self.block.level - block.level))
        if self.block.valid is not None:
            block = replace(block, valid=self.block.valid[frame, None])
        return self.function.finished(self.tiles[frame], block, units, result)


def _blank_lines(values: np.ndarray, valid: np.ndarray, axis: int) -> np.ndarray:
    """Rows or columns that are constant in some frames only: dropped, padded or saturated."""
    highest = values.max(axis, keepdims=True)
    constant = highest == values.min(axis, keepdims=True)
    if not constant.any():
        return constant
    usual = ~constant & valid.any(axis, keepdims=True)
    counts = usual.sum(axis=0)
    level = np.sum(values.mean(axis, keepdims=True) * usual, axis=0) / np.maximum(counts, 1)
    return constant & (counts > 0) & (np.abs(highest - level) * values.shape[axis] ** 0.5 > _BLANK)


def _fill_from_other_frames(values: np.ndarray, valid: np.ndarray) -> None:
    """Fill each gap in a pixel's trace with a mirror image of the valid frames before it."""
    frames = np.arange(len(values), dtype=np.int32)[:, None]
    for z, y in np.argwhere(np.any(valid != valid[0], axis=(0, 3))):
        row, known = values[:, z, y], valid[:, z, y]
        known = known | ~known.any(axis=0)
        seen = np.cumsum(known, axis=0, dtype=np.int32)
        into_gap = frames - np.maximum.accumulate(np.where(known, frames, -1), axis=0)
        ranks = (seen - 1 - into_gap) % (2 * seen[-1])
        ranks = np.minimum(ranks, 2 * seen[-1] - 1 - ranks)
        sources = np.take_along_axis(np.argsort(~known, axis=0, stable=True), ranks, axis=0)
        row[...] = np.take_along_axis(row, sources, axis=0)
