"""Runs the levels from coarse to fine, and works out how far they reach."""

from collections.abc import Sequence

import numpy as np

from napari_nonlocal.methods.auto import noise_level
from napari_nonlocal.methods.auto.design import Level
from napari_nonlocal.methods.auto.noise_level import NoiseLevel
from napari_nonlocal.methods.auto.pieces import Box, Piece
from napari_nonlocal.methods.auto.scales import FILTER_RADIUS, coarse_box, enlarge, halve
from napari_nonlocal.methods.auto.stages import Blocks, Groups, Setup
from napari_nonlocal.methods.base import Block


def cascade(
    levels: Sequence[Level], values: Piece, box: Box, block: Block, noise: NoiseLevel
) -> np.ndarray:
    """The denoised `box` of the block's own frame, as (1, Z, Y, X).

    A coarser level sees wide, faint structure better, and has no fine noise to leave behind. So a
    level adds to the enlarged coarser result only what it finds clearly different.
    """
    level, *coarser = levels
    setup = Setup(block, level.scale, noise)
    own = slice(block.frame, block.frame + 1)
    if not coarser:
        return _estimate(level, level.passes, values, box, setup)[own]
    wide = level.merge.grid(box, level.scale).box
    scales = level.scale, coarser[0].scale
    needed = coarse_box(wide, *scales)
    small = cascade(coarser, halve(values, *scales), needed, block, noise)
    detail = _estimate(level, level.passes, values, wide, setup)[own]
    smooth = enlarge(Piece.at(needed, small), wide, *scales)
    detail -= smooth
    result = _shrunk([level.merge], Piece.at(wide, detail), box, setup, noisy=False)
    result += Piece.at(wide, smooth)[box]
    return result


def reach(levels: Sequence[Level]) -> np.ndarray:
    """How far along (Z, Y, X), in the first level's pixels, `cascade` looks beyond its box."""
    level, *coarser = levels
    scale = level.scale
    whole = tuple(slice(0, 1) for _ in scale.shape)
    pilot, passes, merge = (
        [np.array(stage.grid(whole, scale).spans) - 1 for stage in stages]
        for stages in (level.pilot, level.passes, [level.merge])
    )
    blocks = np.max(pilot, axis=0)
    # The noise is looked up at the middle of a block.
    noise = blocks // 2 + 1 + (np.array([0, 1, 1]) * noise_level.REACH >> np.array(scale.halvings))
    own = sum(passes) + np.maximum(blocks, noise)
    if not coarser:
        return own
    halved = np.subtract(coarser[0].scale.halvings, scale.halvings)
    return merge[0] + np.maximum(own, (reach(coarser) << halved) + halved * (2 * FILTER_RADIUS - 1))


def _estimate(
    level: Level, passes: Sequence[Groups], values: Piece, box: Box, setup: Setup
) -> np.ndarray:
    """`box` after the pilot and `passes`. Each pass but the last is averaged with its guide."""
    if not passes:
        return _shrunk(level.pilot, values, box, setup, noisy=True)
    wide = passes[-1].grid(box, level.scale).box
    guide = Piece.at(wide, _estimate(level, passes[:-1], values, wide, setup))
    result = passes[-1].solve(box, values, guide, setup)
    if len(passes) < len(level.passes):
        result += guide[box]
        result *= 0.5
    return result


def _shrunk(
    kinds: Sequence[Blocks], values: Piece, box: Box, setup: Setup, *, noisy: bool
) -> np.ndarray:
    sums = np.zeros((2, *values[box].shape), np.float32)
    for blocks in kinds:
        blocks.add_shrunk(sums, box, values, setup, noisy=noisy)
    return sums[0] / sums[1]
