"""The image at full, half and quarter size, with the noise that each has."""

import functools
from dataclasses import dataclass

import numpy as np

from napari_nonlocal._boxes import Box
from napari_nonlocal.kernels.resample import Taps
from napari_nonlocal.methods.block import Geometry
from napari_nonlocal.methods.stages.stage import Input, Region, Stage

# A symmetric fit to the amplitude of Daubechies' five-moment low-pass filter. It keeps cubics, so
# flux and slopes survive the way down and up, and it leaves white noise all but white.
_HALF_TAPS = np.array([0.4873075, 0.0795092, -0.0772854, -0.0002268, 0.013845, -0.0031495])
_TAPS = np.concatenate([_HALF_TAPS[::-1], _HALF_TAPS])
FILTER_RADIUS = len(_HALF_TAPS)

SMALLEST_SIDE = 8
_FEWEST_PLANES = 3
_WHITE_ENOUGH = 0.1


@dataclass(frozen=True)
class Scale:
    """One size of the image. Tuples are ordered (Z, Y, X).

    `halvings` counts how often each axis was halved, and `variance` is what that leaves of the
    noise's.
    """

    shape: tuple[int, ...]
    steps: tuple[float, ...]
    autocorrelation: tuple[tuple[float, ...], ...]
    halvings: tuple[int, ...] = (0, 0, 0)
    variance: float = 1.0

    @classmethod
    def pyramid(cls, geometry: Geometry, most: int) -> list["Scale"]:
        """Up to `most` scales, finest first."""
        scales = [
            cls(geometry.shape, geometry.steps, tuple(map(_notable, geometry.autocorrelation)))
        ]
        while len(scales) < most and min(scales[-1].shape[1:]) >= 2 * SMALLEST_SIDE:
            scales.append(scales[-1]._coarser())
        return scales

    def _coarser(self) -> "Scale":
        # Z is halved only once that leaves the voxels nearer to cubes.
        deep = self.shape[0] >= 2 * _FEWEST_PLANES and self.steps[0] < 1.5 * min(self.steps[1:])
        halved = np.array([deep, True, True], int)
        variance, correlations = self.variance, list(self.autocorrelation)
        for axis in np.flatnonzero(halved):
            lags = correlations[axis]
            filtered = np.convolve([*lags[:0:-1], *lags], np.convolve(_TAPS, _TAPS))
            kept = filtered[len(filtered) // 2 :: 2]
            variance *= kept[0]
            correlations[axis] = _notable(tuple((kept / kept[0]).tolist()))
        return Scale(
            tuple(((self.shape + halved) >> halved).tolist()),
            tuple(np.multiply(self.steps, 1 + halved).tolist()),
            tuple(correlations),
            tuple((self.halvings + halved).tolist()),
            float(variance),
        )


def halved(values: Stage, fine: Scale, coarse: Scale) -> Stage:
    """`values` at the next coarser scale, where pixel j lies between 2j and 2j + 1."""
    axes = _halved_axes(fine, coarse)

    def needs(box: Box) -> Box:
        spans = list(box)
        for axis in axes:
            first = 2 * box[axis].start + 1 - FILTER_RADIUS
            last = 2 * box[axis].stop - 1 + FILTER_RADIUS
            spans[axis] = slice(max(first, 0), min(last, fine.shape[axis]))
        return tuple(spans)

    def compute(box: Box) -> tuple[np.ndarray]:
        data = values[seen := needs(box)]
        for axis in axes:
            first, count = 2 * box[axis].start - seen[axis].start, box[axis].stop - box[axis].start
            data = _halving(first, count, data.shape[axis + 1])(data, axis + 1)
        return (data,)

    cost = 2 ** len(axes) / 2
    return Stage(values.threads, coarse.shape, [Input(values, needs)], compute, cost=cost)


@functools.lru_cache(maxsize=64)
def _halving(first: int, count: int, length: int) -> Taps:
    starts = first + 2 * np.arange(count) + 1 - FILTER_RADIUS
    return Taps.of(starts[:, None] + np.arange(len(_TAPS)), _TAPS, length)


def coarse_box(box: Box, fine: Scale, coarse: Scale) -> Box:
    """What `enlarge` needs of the coarser scale to give `box`."""
    needed = list(box)
    for axis in _halved_axes(fine, coarse):
        first = (box[axis].start + 1 - FILTER_RADIUS) // 2
        last = (box[axis].stop - FILTER_RADIUS) // 2 + FILTER_RADIUS
        needed[axis] = slice(max(first, 0), min(last, coarse.shape[axis]))
    return tuple(needed)


def enlarge(region: Region, box: Box, fine: Scale, coarse: Scale) -> np.ndarray:
    """`box` of the finer scale, interpolated from its `coarse_box`."""
    data = region.data
    for axis in reversed(_halved_axes(fine, coarse)):
        start, count = box[axis].start - 2 * region.start[axis], box[axis].stop - box[axis].start
        data = _enlarging(start, count, data.shape[axis + 1])(data, axis + 1)
    return data


@functools.lru_cache(maxsize=64)
def _enlarging(start: int, count: int, length: int) -> Taps:
    pixels = np.arange(start, start + count)[:, None]
    sources = (pixels + 1 - FILTER_RADIUS) // 2 + np.arange(FILTER_RADIUS)
    return Taps.of(sources, 2 * _TAPS[pixels - 2 * sources + FILTER_RADIUS - 1], length)


def _notable(lags: tuple[float, ...]) -> tuple[float, ...]:
    """Allowing for a weak correlation costs time, and made real images slightly worse."""
    return lags if max(map(abs, lags[1:]), default=0) > _WHITE_ENOUGH else (1.0,)


def _halved_axes(fine: Scale, coarse: Scale) -> list[int]:
    return [axis for axis in range(3) if coarse.halvings[axis] > fine.halvings[axis]]
