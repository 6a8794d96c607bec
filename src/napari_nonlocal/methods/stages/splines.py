"""Linear B-splines: overlapping triangular windows that add up to 1.

With knots a `spacing` s apart, window k has the weight

    bₖ(x) = max(1 - |x - (k + ½) s + ½| / s, 0)

at pixel x, and the product of such weights in several dimensions. The first and the last stay at 1
up to the border, so that none holds only a few pixels. `sums` gives Σₓ bₖ(x) f(x), and
`interpolated` its transpose, Σₖ bₖ(x) cₖ.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_nonlocal._boxes import Box, overlap, placed, shape_of, within
from napari_nonlocal.kernels.resample import Taps
from napari_nonlocal.methods.stages.bins import bins_of


@dataclass(frozen=True)
class Splines:
    """The windows over the box `extent` of an image. Boxes of windows are called knots."""

    extent: Box
    spacing: tuple[int, ...]
    counts: tuple[int, ...]

    @classmethod
    def over(cls, extent: Box, spacing: tuple[int, ...]) -> "Splines":
        """As many windows as have their middle inside the box."""
        pairs = zip(shape_of(extent), spacing, strict=True)
        return cls(extent, spacing, tuple(max((n + step // 2) // step, 1) for n, step in pairs))

    def binned(self, sizes: Sequence[int]) -> "Splines":
        """The same windows on a binned image."""
        spacing = tuple(step // size for step, size in zip(self.spacing, sizes, strict=True))
        return Splines(bins_of(self.extent, sizes), spacing, self.counts)

    def touching(self, box: Box) -> Box:
        """The windows that cover a box of pixels."""
        each = zip(within(box, self.extent), self.spacing, self.counts, strict=True)
        return tuple(
            slice(
                min(max((2 * span.start + 1 - step) // (2 * step), 0), count - 1),
                min(-((step + 1 - 2 * span.stop) // (2 * step)) + 1, count),
            )
            for span, step, count in each
        )

    def covered(self, knots: Box) -> Box:
        """The pixels that some windows cover."""
        pairs = zip(knots, self.spacing, strict=True)
        box = tuple(
            slice(s.start * step - step // 2, s.stop * step + step // 2) for s, step in pairs
        )
        return overlap(placed(box, self.extent), self.extent)

    def sums(self, data: np.ndarray, knots: Box) -> np.ndarray:
        """The weighted sum under each of some windows, of `data` in the box that they cover."""
        pixels = within(self.covered(knots), self.extent)
        for axis in self._axes:
            ends = knots[axis].start, knots[axis].stop, pixels[axis].start, pixels[axis].stop
            data = _summing(*ends, self.spacing[axis], self.counts[axis])(data, axis)
        return data

    def interpolated(self, heights: np.ndarray, box: Box) -> np.ndarray:
        """The sum over `box` of the windows that are `touching` it, with these `heights`."""
        knots, pixels = self.touching(box), within(box, self.extent)
        for axis in reversed(self._axes):
            ends = pixels[axis].start, pixels[axis].stop, knots[axis].start, knots[axis].stop
            heights = _spreading(*ends, self.spacing[axis], self.counts[axis])(heights, axis)
        return heights

    def matrix(self, span: slice) -> tuple[slice, np.ndarray]:
        """On one axis: all that the windows `touching` a span cover, and their weights there."""
        knots = self.touching((span,))
        (covered,) = self.covered(knots)
        return covered, self.sums(np.eye(covered.stop - covered.start), knots).T

    @property
    def _axes(self) -> list[int]:
        """Counted from the end. Along the others, each pixel is a window of its own."""
        return [
            axis
            for axis in range(-len(self.spacing), 0)
            if shape_of(self.extent)[axis] > self.counts[axis]
        ]


def _places(pixels: np.ndarray, step: int, count: int) -> np.ndarray:
    """Where pixels lie among the knots."""
    return np.clip((pixels + 0.5) / step - 0.5, 0, count - 1)


@functools.lru_cache(maxsize=256)
def _summing(first: int, last: int, start: int, stop: int, step: int, count: int) -> Taps:
    splines = np.arange(first, last)[:, None]
    pixels = splines * step + np.arange(-(step // 2), step + step // 2)
    weights = np.maximum(1 - np.abs(_places(pixels, step, count) - splines), 0)
    return Taps.of(pixels - start, weights * ((pixels >= start) & (pixels < stop)), stop - start)


@functools.lru_cache(maxsize=256)
def _spreading(start: int, stop: int, first: int, last: int, step: int, count: int) -> Taps:
    beyond, before = np.modf(_places(np.arange(start, stop), step, count))
    sources = before.astype(int)[:, None] + np.arange(2) - first
    return Taps.of(sources, np.column_stack([1 - beyond, beyond]), last - first)
