"""Movies: a wrapper that averages what stays over all frames, and filters what changes apart.

Between two `scene_cuts`, a window of stabilised frames v is modelled as

    v(t, x) = Σₙ bₙ(t) Sₙ(x) + C(t, x) + noise.

The two images Sₙ of the `static` part, the mean and the trend, are denoised by the wrapped method.
The `changes` C are filtered in three steps. A pilot from sliding DCTs in space and time guides
`temporal_pca`. That result guides groups of similar patches, which follow the `motion`. Last,
`events` get their height and onset back.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from napari_nonlocal._boxes import Box, around, relative, shared
from napari_nonlocal.kernels.auto.sliding_dct import cosines, noise_spectrum
from napari_nonlocal.methods import intensity
from napari_nonlocal.methods.base import Block, BlockFilter, Geometry, Method
from napari_nonlocal.methods.movie import gaps
from napari_nonlocal.methods.movie.changes import denoise_changes
from napari_nonlocal.methods.movie.scene_cuts import segments
from napari_nonlocal.methods.movie.section import Section
from napari_nonlocal.methods.movie.static import StaticPart
from napari_nonlocal.methods.stages.pyramid import SMALLEST_SIDE
from napari_nonlocal.methods.stages.splines import Splines
from napari_nonlocal.methods.stages.stage import Stage
from napari_nonlocal.methods.stages.view import Estimate, View, scaled
from napari_nonlocal.methods.stages.windows import Windows

#: Each doubling of a window gains 0.1 to 0.3 dB on calcium movies, and doubles the memory.
_FRAMES, _VOLUMES, _FADE = 256, 64, 8
_PLANES, _PLANE_MARGIN = 16, 3
#: The most frames for which a tile has a side, and that side. Longer windows get `_SIDE`.
_SHORT_SIDES = {16: 512, 64: 256}
_SIDE = 128
#: Local sums are kept over about twice this many frames. Those of single frames would add noise.
_POOLED_FRAMES = 4


@dataclass(frozen=True)
class Temporal(BlockFilter):
    """Filters a movie in `windows` along (T, Z, Y, X), each with a (Z, Y, X) `margin`.

    They follow from the movie's shape alone, and each is denoised as a movie of its own. So no
    result depends on chunks or threads.
    """

    method: BlockFilter
    windows: tuple[Windows, ...]
    margin: tuple[int, ...]

    averages: ClassVar[bool] = False
    keeps_intensity: ClassVar[bool] = True
    is_streamed: ClassVar[bool] = True

    @staticmethod
    def suits(methods: Sequence[Method], geometry: Geometry, frames: int) -> bool:
        """Whether the methods take movies, and there are frames with room for blocks."""
        has_room = frames > 1 and min(geometry.shape[1:]) >= SMALLEST_SIDE
        return has_room and all(method.takes_movies for method in methods)

    @classmethod
    def of(cls, method: BlockFilter, geometry: Geometry, frames: int) -> "Temporal":
        """For a movie of so many frames."""
        depth, height, width = geometry.shape
        sides = [side for most, side in _SHORT_SIDES.items() if frames <= most and depth == 1]
        side = max(sides, default=_SIDE)
        time = Windows(frames, _FRAMES if depth == 1 else _VOLUMES, _FADE)
        windows = time, Windows(depth, _PLANES), Windows(height, side), Windows(width, side)
        return cls(method, windows, (_PLANE_MARGIN * (depth > 1), *[side // 16 + 6] * 2))

    @property
    def kept_share(self) -> float:
        return self.method.kept_share

    @property
    def variance_factor(self) -> float:
        return self.method.variance_factor

    def reach(self, geometry: Geometry, has_labels: bool = False) -> tuple[int, ...]:
        return self.margin

    def filter(self, block: Block) -> np.ndarray:
        """One frame of a block that holds a whole window."""
        return denoise_frames(self.method, block, slice(block.frame, block.frame + 1))[0]

    def open_views(self, open_frames: Callable[[slice], View], frames: slice) -> Iterator[View]:
        """One for each window along time. It writes its first frames faded with those before."""
        time, tail = self.windows[0], np.empty(0)
        windows = list(time.touching(frames))
        for window in windows:
            view = open_frames(window)
            box = around(view.core, self.margin, view.geometry.shape)
            view = view.holding(gaps.filled(view.read(box)), box)
            wanted = relative(shared(window, frames), window)
            splines = Splines.over((slice(0, window.stop - window.start),), (_POOLED_FRAMES,))
            computed, pooling = splines.matrix(wanted)
            before, tail = tail, np.empty((time.overlap, *view.geometry.shape))
            yield replace(
                view,
                frames=computed,
                extent=view.core,
                pooling=pooling,
                write=functools.partial(_faded, view, time.weights(window), wanted, before, tail),
                checkpoint=scaled(view.checkpoint, 1 / len(windows)),
            )

    def as_stages(self, view: View) -> Estimate:
        """One stage, which computes all that is asked of it at once."""
        shape = view.geometry.shape

        def compute(box: Box) -> tuple[np.ndarray]:
            block = view.block(box, shape)
            if block.sigma is not None:  # One map serves all frames.
                block = replace(block, sigma=np.sqrt(np.mean(block.sigma**2, 0, keepdims=True)))
            return (denoise_frames(self.method, block, view.frames),)

        inputs = [view.pixels.near(shape)]
        return Estimate(
            view.restored(Stage(view, shape, inputs, compute, cost=0, least_rows=shape[1]))
        )


def _faded(
    view: View,
    weights: np.ndarray,
    wanted: slice,
    before: np.ndarray,
    tail: np.ndarray,
    result: np.ndarray,
    box: Box,
) -> None:
    """Write the `wanted` frames of a window's result, but for those that the next one shares.

    These go to `tail`. The first frames are faded with `before`, the tail of the last window.
    """
    result = result.astype(np.float64)
    area, first = box[1:], len(weights) - len(tail) * (weights[-1] < 1)
    for frame in range(wanted.start, wanted.stop):
        own = result[frame - box[0].start]
        if frame >= first:
            tail[frame - first][area] = own
        elif weights[frame] < 1:
            own += (1 - weights[frame]) * (before[frame][area] - own)
    if (frames := slice(wanted.start, min(wanted.stop, first))).stop > frames.start:
        view.write(result[relative(frames, box[0])], (frames, *area))


def denoise_frames(method: BlockFilter, block: Block, frames: slice) -> np.ndarray:
    """The denoised (T, Z, Y, X) core of a block, in some of its `frames`."""
    result = np.empty(block.values[frames, *block.core].shape, np.float32)
    for segment in segments(block):
        first, last = np.searchsorted(segment, (frames.start, frames.stop)).tolist()
        if first < last:
            part = _frames_of(block, segment, (last - first) / len(result))
            filtered = _denoise_segment(method, part, slice(first, last))
            result[segment[first:last] - frames.start] = filtered
    return result


def _frames_of(block: Block, segment: np.ndarray, work: float) -> Block:
    """The block of some frames, which are a share `work` of all that is to do."""
    taken = slice(None) if len(segment) == len(block.values) else segment
    return replace(
        block,
        values=block.values[taken],
        geometry=replace(block.geometry, shape=block.values.shape[1:]),
        frame=0,
        origin=(0, 0, 0),
        valid=None,
        checkpoint=scaled(block.checkpoint, work),
    )


def _denoise_segment(method: BlockFilter, block: Block, frames: slice) -> np.ndarray:
    if len(block.values) == 1:
        return intensity.filtered(method, block)[None]
    static = StaticPart.of(block, method)
    planes, *area = block.core
    result = np.zeros(block.values[frames, *block.core].shape, np.float32)
    # A volume is filtered in slabs of four planes, one DCT frequency along Z at a time.
    slabs = Windows(block.values.shape[1], step=3, overlap=1)
    count = sum(slab.stop - slab.start for slab in slabs.touching(planes))
    for slab in slabs.touching(planes):
        across = cosines(slab.stop - slab.start).astype(np.float32)
        variances = noise_spectrum(len(across), block.geometry.autocorrelation[0])
        kept = shared(slab, planes)
        shares = (across * slabs.weights(slab))[:, relative(kept, slab)]
        changes, background = static.split(block.values, slab)
        for cosine, variance, share in zip(across, variances.tolist(), shares, strict=True):
            section = Section(
                _combined(changes, cosine),
                _combined(background, cosine),
                variance * method.variance_factor,
                block,
                share=1 / count,
            )
            filtered = denoise_changes(section, (frames, *area), getattr(method, "effort", "best"))
            result[:, relative(kept, planes)] += share[:, None, None] * filtered[:, None]
    result *= static.sigma[block.core]
    result += static.at(frames, block.core)
    return result


def _combined(slab: np.ndarray, cosine: np.ndarray) -> np.ndarray:
    return slab[:, 0] if len(cosine) == 1 else np.einsum("tzyx,z->tyx", slab, cosine)
