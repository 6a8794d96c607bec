"""Pieces from all over a channel, side by side in one block, which is quick to filter often."""

import itertools
import math
from dataclasses import fields, replace
from typing import Any

import numpy as np

from napari_nonlocal._boxes import Box, whole
from napari_nonlocal.methods.block import Block, Channel

#: How many voxels are looked at, and about how many of them are kept.
_READ, _KEPT = 1 << 20, 1 << 17
_SIDE = 128
_FEWEST_PIECES = 4


def mosaic(channel: Channel) -> tuple[Block, np.ndarray] | None:
    """A block of pieces, and its (Z, Y, X) pixels that are valid and clear of the seams.

    The pieces are spread evenly over the ranking of all by their variance. The busiest is always
    one, so that a sparse specimen is not tuned away. None if the channel has no valid pixels.
    """
    frames = 2 * channel.geometry.time_radius + 1
    blocks = list(channel.samples((0, 0, 0), _READ // frames))
    if not blocks:
        return None
    # Those near the ends of a movie have fewer frames, or the wanted one elsewhere among them.
    model = max(blocks, key=lambda block: len(block.values))
    blocks = [b for b in blocks if (len(b.values), b.frame) == (len(model.values), model.frame)]
    depth, height, width = np.min([block.values[0][block.core].shape for block in blocks], 0)
    voxels = _KEPT / math.sqrt(frames)
    side = _SIDE if len(blocks) * depth * height * width > voxels else math.inf
    rows, columns = (max(round(length / side), 1) for length in (height, width))
    size = (depth, height // rows, width // columns)
    pieces = []
    for block, row, column in itertools.product(blocks, range(rows), range(columns)):
        corner = np.add([span.start for span in block.core], (0, row * size[1], column * size[2]))
        pieces.append((block, (slice(None), *map(slice, corner, corner + size))))
    pieces.sort(key=lambda piece: -_variance(*piece))
    count = min(max(round(voxels / math.prod(size)), _FEWEST_PIECES), len(pieces))
    pieces = [pieces[n * len(pieces) // count] for n in range(count)]

    shape = (*size[:2], count * size[2])
    parts = {field.name: _joined(pieces, field.name, model) for field in fields(Block)}
    geometry = replace(model.geometry, shape=shape)
    joined = replace(Block(**parts), geometry=geometry, origin=(0, 0, 0), core=whole(shape))
    rim = size[2] // 16 * (count > 1)
    scored = np.broadcast_to((np.arange(shape[2]) + rim) % size[2] >= 2 * rim, shape)
    scored = scored if joined.valid is None else scored & joined.valid[joined.frame]
    return (joined, scored) if scored.any() else None


def _variance(block: Block, box: Box) -> float:
    values = block.values[box]
    return float(values.var() if block.valid is None else values.var() * block.valid[box].mean())


def _joined(pieces: list[tuple[Block, Box]], name: str, model: Block) -> Any:
    """One of the pieces' arrays along X, on the level of `model`. Other fields are its own."""
    if not any(isinstance(getattr(block, name), np.ndarray) for block, _ in pieces):
        return getattr(model, name)
    level, parts = {"values": "level", "compared": "compared_level"}.get(name), []
    for block, box in pieces:
        array = getattr(block, name)
        part = np.ones(block.values[box].shape, bool) if array is None else array[box]
        parts.append(part + (getattr(block, level) - getattr(model, level)) if level else part)
    return np.ascontiguousarray(np.concatenate(parts, axis=3))
