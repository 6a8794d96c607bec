"""Bins that are tied to the image's corner, and the variance of filtered noise.

Axes are counted from the end: -3, -2 and -1 are Z, Y and X.
"""

import functools
from collections.abc import Sequence

import numpy as np

from napari_nonlocal._boxes import Box
from napari_nonlocal.kernels.resample import Taps
from napari_nonlocal.methods.stages.stage import Region

AXES = (-3, -2, -1)


def ramp(values: np.ndarray, zero: float, one: float) -> np.ndarray:
    """From 0 to 1 between two values: a decision that rounding cannot flip."""
    return np.minimum(np.maximum((values - zero) * (1 / (one - zero)), 0), 1)


def bins_of(box: Box, sizes: Sequence[int]) -> Box:
    """The bins of these (Z, Y, X) sizes that a box touches."""
    return tuple([slice(s.start // n, -(-s.stop // n)) for s, n in zip(box, sizes, strict=True)])


def pixels_of(bins: Box, sizes: Sequence[int], shape: tuple[int, ...]) -> Box:
    """The pixels of some bins, in an image of `shape`."""
    each = zip(bins, sizes, shape, strict=True)
    return tuple([slice(s.start * n, min(s.stop * n, length)) for s, n, length in each])


def bin_counts(shape: tuple[int, ...], sizes: Sequence[int]) -> tuple[int, ...]:
    """How many bins cover an image."""
    return tuple(-(-length // n) for length, n in zip(shape, sizes, strict=True))


def binned(region: Region, sizes: Sequence[int]) -> Region:
    """The means of bins of these (Z, Y, X) sizes. A bin that is cut has that of what is left."""
    data = region.data
    for axis, start, size in zip(AXES, region.start, sizes, strict=True):
        if size > 1:
            data = _binning(start % size, data.shape[axis], size)(data, axis)
    return Region(data, tuple(i // size for i, size in zip(region.start, sizes, strict=True)))


@functools.lru_cache(maxsize=256)
def _binning(start: int, length: int, size: int) -> Taps:
    pixels = np.arange(-start, length, size)[:, None] + np.arange(size)
    inside = (pixels >= 0) & (pixels < length)
    return Taps.of(pixels, inside / inside.sum(axis=1, keepdims=True), length)


def covariance(autocorrelation: tuple[float, ...], length: int) -> np.ndarray:
    """The covariance matrix of `length` pixels in a row, in unit noise."""
    places = np.arange(length)
    return np.append(autocorrelation, 0 * places)[np.abs(places[:, None] - places)]


def filtered_variance(taps: np.ndarray, autocorrelation: tuple[float, ...]) -> np.ndarray:
    """hᵀ C h: what each filter h in the last axis of `taps` leaves of such noise."""
    return ((taps @ covariance(autocorrelation, taps.shape[-1])) * taps).sum(axis=-1)
