"""Offsets that a camera adds to whole rows or columns.

A row's offset is the mean, along a long stretch of it, of how far it stands out from the rows
beside it. Structure is left out of that mean, and nothing is taken off where no stripes show.
The offset is measured in two adjacent stretches of 65 pixels, and counts as far as the two agree.
"""

import itertools

import numpy as np

from napari_nonlocal.noise import NoiseModel, PoissonGaussian
from napari_nonlocal.noise.models.rician import Rician

#: Half of each of two adjacent stretches of a row. Stripes show alike in both; structure does not.
_STRETCH = 32
#: A row is compared with means over so many rows on each side, for ever broader stripes. Broader
#: ones still cannot be told from shading.
_BESIDE = (1, 3, 12)
#: Structure is what varies along a row between these half widths.
_SMALL, _LARGE = 4, 16
#: Half the rows over which the two stretches are compared.
_JUDGED = 48
#: Structure of this share of the noise's variance leaves a pixel a sixteenth of its weight.
_HARMLESS = 0.15
#: The share of the offsets' power that both stretches have: by chance, and for certain stripes.
_CHANCE, _CERTAIN = 0.35, 0.85
#: The most power that broader stripes have, as a share of that of the finest.
_BROAD = 0.5
_LEAST_VARIANCE = 1e-3
#: How far along Y and X the offset of a pixel depends on others; at a border, on all of both.
REACH = max(4 * _STRETCH + _LARGE + 2 * _SMALL, 2 * (_JUDGED + sum(_BESIDE)) + _SMALL + 1)


def remove(block: np.ndarray, model: NoiseModel) -> np.ndarray:
    """A finite float64 (T, Z, Y, X) block minus the offsets of its rows and its columns."""
    if min(block.shape[-2:]) <= 2 * _SMALL:
        return block
    variance = model.variance(_mean(_mean(block, 2, -1), 2, -2))
    if isinstance(model, PoissonGaussian):  # In the dark, a single photon is no structure.
        variance += model.gain**2
    # Speckle has no variance on black.
    np.maximum(variance, _LEAST_VARIANCE * np.square(model.linear_units()[1]), out=variance)
    # Padding and saturation have no offsets to show, or to lose.
    live = _mean(np.abs(np.diff(block, axis=-1, append=block[..., -2:-1])) > 0, 2, -1) > 0.1
    rows = _row_offsets(block, variance, live)
    columns = _row_offsets(*(one.swapaxes(-1, -2) for one in (block, variance, live)))
    result = block - live * (rows + columns.swapaxes(-1, -2))
    return np.maximum(result, np.minimum(block, 0)) if isinstance(model, Rician) else result


def _row_offsets(values: np.ndarray, variance: np.ndarray, live: np.ndarray) -> np.ndarray:
    excess = values - _smooth(values, _BESIDE[-1])
    structure = _mean(_mean(excess, _SMALL, -1) - _mean(excess, _LARGE, -1), 1, -2)
    structure = _mean(_mean(structure**2 / variance, _SMALL, -1), _SMALL, -2)
    # Even in rows that are all structure the weights stay clear of rounding errors.
    weights = (live / (1 + structure / _HARMLESS) ** 4 + 1e-4) / variance
    width = values.shape[-1]
    half = min(_STRETCH, (width - 1) // 4)
    means = _mean(weights * excess, half, -1) / _mean(weights, half, -1)
    middles = np.arange(width).clip(2 * half, width - 1 - 2 * half)
    stretches = np.array([means[..., middles - half], means[..., middles + half]])
    smoothed = [stretches, *(_smooth(stretches, radius) for radius in _BESIDE[:-1]), 0 * stretches]
    finest, *broader = (_shared(*(one - other)) for one, other in itertools.pairwise(smoothed))
    # Rows are offset each on its own, so broad stripes are weaker than fine ones; structure is not.
    most = _BROAD * _power(finest)
    return finest + sum(band * np.minimum(most / _power(band), 1) for band in broader)


def _shared(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The mean of two measurements of the offsets, as far as they agree over many rows."""
    mean = (left + right) / 2
    agreement = _mean(left * right, _JUDGED, -2) / _power(mean)
    return mean * np.clip((agreement - _CHANCE) / (_CERTAIN - _CHANCE), 0, 1)


def _power(offsets: np.ndarray) -> np.ndarray:
    return np.abs(_mean(offsets**2, _JUDGED, -2)) + 1e-200


def _smooth(values: np.ndarray, radius: int) -> np.ndarray:
    return _mean(_mean(values, radius, -2), radius, -2)


def _mean(values: np.ndarray, radius: int, axis: int) -> np.ndarray:
    from scipy.ndimage import uniform_filter1d

    return uniform_filter1d(values.astype(np.float64, copy=False), 2 * radius + 1, axis)
