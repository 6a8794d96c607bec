"""Overlapping linear windows that add up to 1."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_nonlocal.kernels.resample import Taps
from napari_nonlocal.methods.auto.cells import AXES, cell_counts
from napari_nonlocal.methods.auto.grids import Region
from napari_nonlocal.methods.base import Box


@dataclass(frozen=True)
class Tents:
    """So many (Z, Y, X) `counts` of tents, with a top in the middle of each cell of size `pitch`.

    The outer ones are flat up to the border of the image, so none holds only a few pixels.
    """

    shape: tuple[int, ...]
    pitch: tuple[int, ...]
    counts: tuple[int, ...]

    @classmethod
    def over(cls, shape: tuple[int, ...], pitch: tuple[int, ...]) -> "Tents":
        """For an image of `shape`."""
        pairs = zip(shape, pitch, strict=True)
        return cls(shape, pitch, tuple(max((n + step // 2) // step, 1) for n, step in pairs))

    def coarser(self, binning: Sequence[int]) -> "Tents":
        """The same tents on a binned image."""
        pitch = tuple(step // size for step, size in zip(self.pitch, binning, strict=True))
        return Tents(cell_counts(self.shape, binning), pitch, self.counts)

    def touching(self, box: Box) -> Box:
        """The tents that cover a box of pixels."""
        return tuple(
            slice(
                min(max((2 * span.start + 1 - step) // (2 * step), 0), count - 1),
                min(-((step + 1 - 2 * span.stop) // (2 * step)) + 1, count),
            )
            for span, step, count in zip(box, self.pitch, self.counts, strict=True)
        )

    def covered(self, tents: Box) -> Box:
        """The pixels that some tents cover."""
        return tuple(
            slice(max(span.start * step - step // 2, 0), min(span.stop * step + step // 2, length))
            for span, step, length in zip(tents, self.pitch, self.shape, strict=True)
        )

    def sums(self, data: np.ndarray, tents: Box) -> np.ndarray:
        """The weighted sum under each of some tents, of `data` in the box that they cover."""
        for axis, own, span in zip(AXES, tents, self.covered(tents), strict=True):
            if (step := self.pitch[axis]) > 1 or self.shape[axis] > self.counts[axis]:
                ends = own.start, own.stop, span.start, span.stop
                data = _summing(*ends, step, self.counts[axis])(data, axis)
        return data

    def interpolated(self, heights: Region, box: Box) -> np.ndarray:
        """The sum over `box` of the tents that touch it, with these `heights`."""
        data = heights.data
        for axis in reversed(AXES):
            span, first = box[axis], heights.start[axis]
            if (step := self.pitch[axis]) > 1 or self.shape[axis] > self.counts[axis]:
                ends = span.start, span.stop, first, first + data.shape[axis]
                data = _spreading(*ends, step, self.counts[axis])(data, axis)
        return data


def _places(pixels: np.ndarray, step: int, count: int) -> np.ndarray:
    """Where pixels lie among the tops."""
    return np.clip((pixels + 0.5) / step - 0.5, 0, count - 1)


@functools.lru_cache(maxsize=256)
def _summing(first: int, last: int, start: int, stop: int, step: int, count: int) -> Taps:
    tents = np.arange(first, last)[:, None]
    pixels = tents * step + np.arange(-(step // 2), step + step // 2)
    weights = np.maximum(1 - np.abs(_places(pixels, step, count) - tents), 0)
    return Taps.of(pixels - start, weights * ((pixels >= start) & (pixels < stop)), stop - start)


@functools.lru_cache(maxsize=256)
def _spreading(start: int, stop: int, first: int, last: int, step: int, count: int) -> Taps:
    beyond, before = np.modf(_places(np.arange(start, stop), step, count))
    sources = before.astype(int)[:, None] + np.arange(2) - first
    return Taps.of(sources, np.column_stack([1 - beyond, beyond]), last - first)
