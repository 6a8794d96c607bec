"""`Auto` along time: what stays is averaged over all frames, and what changes is filtered apart.

1. `shots` parts the frames at flashes and changes of scene.
2. `still` takes each pixel's mean and trend, and denoises those two images with `Auto`.
3. `changes` filters what is left. A pilot from sliding DCTs in space and time guides `in_place`,
   which learns the time courses of each square. That result guides groups of similar patches,
   which follow the `motion`. Last, `events` get their height and onset back.
"""

from dataclasses import replace

import numpy as np

from napari_nonlocal.kernels.auto.sliding_dct import cosines, noise_spectrum
from napari_nonlocal.methods.auto import Auto
from napari_nonlocal.methods.auto.scales import SMALLEST_SIDE
from napari_nonlocal.methods.base import Block, Geometry
from napari_nonlocal.methods.movie.changes import denoise_changes
from napari_nonlocal.methods.movie.section import Section
from napari_nonlocal.methods.movie.shots import shots
from napari_nonlocal.methods.movie.still import Still
from napari_nonlocal.methods.movie.windows import Windows, relative, shared

#: Each doubling of a window gains 0.1 to 0.3 dB on calcium movies, and doubles the memory.
_FRAMES, _VOLUMES, _FADE = 256, 64, 8
_PLANES, _PLANE_MARGIN = 16, 3
#: The most frames for which a tile has a side, and that side. Longer windows get `_SIDE`.
_SHORT_SIDES = {16: 512, 64: 256}
_SIDE = 128
#: Changes in a volume are filtered in slabs of four planes, one DCT frequency along Z at a time.
_SLAB_STEP = 3


def suits(geometry: Geometry, frames: int) -> bool:
    """Whether there is more than one frame, and room for blocks in it."""
    return frames > 1 and min(geometry.shape[1:]) >= SMALLEST_SIDE


def tiling(geometry: Geometry, frames: int) -> tuple[tuple[Windows, ...], tuple[int, ...]]:
    """The tiles along (T, Z, Y, X), and the (Z, Y, X) halo that each is given.

    They follow from the movie's shape alone, and each block is denoised as a movie of its own.
    So no result depends on chunks or threads.
    """
    depth, height, width = geometry.shape
    sides = [side for most, side in _SHORT_SIDES.items() if frames <= most and depth == 1]
    side = max(sides, default=_SIDE)
    along = (
        Windows(frames, _FRAMES if depth == 1 else _VOLUMES, _FADE),
        Windows(depth, _PLANES),
        Windows(height, side),
        Windows(width, side),
    )
    margin = side // 16 + 6
    return along, (_PLANE_MARGIN * (depth > 1), margin, margin)


def denoise_frames(method: Auto, block: Block, frames: slice) -> np.ndarray:
    """The denoised (T, Z, Y, X) core of a block, in some of its `frames`."""
    result = np.empty(block.values[frames, *block.core].shape, np.float32)
    for shot in shots(block):
        first, last = np.searchsorted(shot, (frames.start, frames.stop)).tolist()
        if first < last:
            part = _frames_of(block, shot, (last - first) / len(result))
            filtered = _denoise_shot(method, part, slice(first, last))
            result[shot[first:last] - frames.start] = filtered
    return result


def _frames_of(block: Block, shot: np.ndarray, work: float) -> Block:
    """The block of some frames, which are a share `work` of all that is to do."""
    taken = slice(None) if len(shot) == len(block.values) else shot
    return replace(
        block,
        values=block.values[taken],
        geometry=replace(block.geometry, shape=block.values.shape[1:]),
        origin=(0, 0, 0),
        valid=None,
        checkpoint=lambda share=0.0: block.checkpoint(share * work),
    )


def _denoise_shot(method: Auto, block: Block, frames: slice) -> np.ndarray:
    if len(block.values) == 1:
        return method.filter(block)[None]
    still = Still.of(block, method)
    planes, *area = block.core
    result = np.zeros(block.values[frames, *block.core].shape, np.float32)
    slabs = Windows(block.values.shape[1], _SLAB_STEP, overlap=1)
    count = sum(slab.stop - slab.start for slab in slabs.touching(planes))
    for slab in slabs.touching(planes):
        across = cosines(slab.stop - slab.start).astype(np.float32)
        variances = noise_spectrum(len(across), block.geometry.autocorrelation[0])
        kept = shared(slab, planes)
        shares = (across * slabs.weights(slab))[:, relative(kept, slab)]
        changes, backdrop = still.split(block.values, slab)
        for wave, variance, share in zip(across, variances.tolist(), shares, strict=True):
            section = Section(
                _combined(changes, wave),
                _combined(backdrop, wave),
                variance * max(method.strength, 1),
                block,
                share=1 / count,
            )
            filtered = denoise_changes(section, (frames, *area), method.effort)
            result[:, relative(kept, planes)] += share[:, None, None] * filtered[:, None]
    result *= still.sigma[block.core]
    result += still.at(frames, block.core)
    return result


def _combined(slab: np.ndarray, wave: np.ndarray) -> np.ndarray:
    return slab[:, 0] if len(wave) == 1 else np.einsum("tzyx,z->tyx", slab, wave)
