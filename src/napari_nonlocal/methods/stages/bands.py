"""The energy of fine detail in each cell of a plane, in four bands of its DCT.

Noise fills all bands alike. Edges, spots, fringes and a colour mosaic fill some more than others.
"""

import functools

import numpy as np

from napari_nonlocal._boxes import Box
from napari_nonlocal.kernels.resample import Taps
from napari_nonlocal.methods.stages.bins import filtered_variance
from napari_nonlocal.methods.stages.stage import Region

BIN = 8
#: The bands: the corner of the spectrum, its far ends along Y and along X, and the ring inside.
FINEST, MIDDLE = slice(0, 3), 3

_DCT = np.cos(np.pi / BIN * np.outer(np.arange(BIN), np.arange(BIN) + 0.5))
_DCT /= np.linalg.norm(_DCT, axis=1, keepdims=True)
#: Each band's rectangle of (Y, X) frequencies, from the first to the last.
_RECTANGLES = np.array([[(5, 7), (5, 7)], [(6, 7), (1, 4)], [(1, 4), (6, 7)], [(2, 5), (2, 5)]])
_QUIETEST = 0.02  # No frequency is trusted to have less than this share of the noise.
_LOWEST = 1  # The first frequency that any band holds.
_FREQUENCIES = np.arange(_LOWEST, BIN)
_MEANS = (_RECTANGLES[..., :1] <= _FREQUENCIES) & (_RECTANGLES[..., 1:] >= _FREQUENCIES)
_MEANS = _MEANS / _MEANS.sum(axis=2, keepdims=True)


def energies(planes: Region, box: Box) -> np.ndarray:
    """The (band, Z, Y, X) mean squares of the coefficients, in the bins that fill a `box`."""
    data = planes.data[0]
    for axis in (-2, -1):
        start, stop = (end - planes.start[axis] for end in (box[axis].start, box[axis].stop))
        data = _transform(start, stop, data.shape[axis])(data, axis)
    squares = np.square(data, out=data)
    rows, columns = squares.shape[1:]
    return np.stack([
        _means(band, 1, columns)(_means(band, 0, rows)(squares, -2), -1)
        for band in range(len(_MEANS))
    ])  # fmt: skip


@functools.lru_cache(maxsize=64)
def _transform(start: int, stop: int, length: int) -> Taps:
    # A mirrored cell has half its coefficients at zero, so the last one moves inside instead.
    pixels = np.minimum(np.arange(start, stop, BIN), stop - BIN)[:, None] + np.arange(BIN)
    weights = np.tile(_DCT[_LOWEST:], (len(pixels), 1))
    return Taps.of(pixels.repeat(len(_FREQUENCIES), 0), weights, length)


@functools.lru_cache(maxsize=64)
def _means(band: int, axis: int, length: int) -> Taps:
    weights = _MEANS[band, axis]
    places = np.arange(length).reshape(-1, len(_FREQUENCIES))
    return Taps.of(places[:, weights > 0], weights[weights > 0], length)


@functools.lru_cache(maxsize=16)
def expected(autocorrelation: tuple[tuple[float, ...], ...]) -> np.ndarray:
    """The `energies` of unit noise with this (Y, X) correlation."""
    y, x = (filtered_variance(_DCT[_LOWEST:], lags).clip(_QUIETEST) for lags in autocorrelation)
    return np.float32((_MEANS[:, 0] @ y) * (_MEANS[:, 1] @ x)).reshape(-1, 1, 1, 1)
