"""Chooses the width of the blur in wide windows, and how much the result should lean on it.

Stein's unbiased risk estimate gives the error of each blur. The blurs are averaged with weights
that fall exponentially with it (Leung and Barron, 2006), which comes close to the best of them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_nonlocal.methods.auto.cells import binned, pixels_of, ramp
from napari_nonlocal.methods.auto.faint import ladder
from napari_nonlocal.methods.auto.faint.ladder import Level, Losses
from napari_nonlocal.methods.auto.grids import Region
from napari_nonlocal.methods.auto.image import Image
from napari_nonlocal.methods.auto.noise_level import CELL_SIZES, REACH, LocalNoise
from napari_nonlocal.methods.auto.streams import Input, Stream
from napari_nonlocal.methods.auto.tents import Tents
from napari_nonlocal.methods.base import Box, Geometry

#: The (Z, Y, X) distance between windows. Smaller ones cannot tell the widest blurs apart.
_PLANE_PITCH, _VOLUME_PITCH = (1, 96, 96), (8, 32, 32)
#: Where the blurs between two of the ladder lie, as gains of their rung.
_BETWEEN = np.array([1, 2 / 3, 1 / 3], np.float32)[:, None, None, None]
_TEMPERATURE = 1.5  # A blur whose error is larger by so many variances weighs 1/e as much.

_LOUDEST = 8.0  # A cell counts with at most this multiple of its noise level, as at a hot pixel.
_PATTERN = (1.5, 1.2)  # From this multiple of the level on, fine detail is more than noise.

#: The blur's share of the result, against the share of the noise that it lets through. The wider
#: the best blur, the less there is for the cascade to find. Fitted on the robustness benchmark.
_PLANE_SHARES = {0.0004: 0.9, 0.003: 0.6, 0.02: 0.3, 0.045: 0.0}
_VOLUME_SHARES = {0.0002: 0.9, 0.002: 0.35, 0.007: 0.0}
#: The same against the mean noise level, which falls with the photons. On black, every cluster of
#: photons is an object, and too few of them pass a threshold.
_DARK_SHARES = {0.09: 0.8, 0.2: 0.2, 0.7: 0.0}
_BEYOND_DOUBT = 1e9  # Variances. A larger step in the risk would swallow the digits of the others.
_NO_LOSS = 1e-3  # A rung that loses less is kept whole, which saves its work.
_CHEAPER = 16  # Than work on every pixel of a window.
_TINY = 1e-20


def reach(geometry: Geometry) -> np.ndarray:
    """How far along (Z, Y, X) the tuned blur depends on the image."""
    enlarging, blurring = ladder.reach(geometry)
    return enlarging + 2 * np.array(_pitch(geometry)) + np.maximum(blurring, (0, REACH, REACH))


class _Noise(NamedTuple):
    """In each cell, or summed under each tent.

    Attributes
    ----------
    cells, level, seen
        1, and those views of `LocalNoise`.
    variance, squares
        The variance of linear values, as the finest detail shows it; and its square.
    """

    cells: np.ndarray
    level: np.ndarray
    seen: np.ndarray
    variance: np.ndarray
    squares: np.ndarray


def choose(image: Image, levels: Sequence[Level], noise: LocalNoise) -> Losses:
    """The second layer has the share that the blur should have in the result."""
    geometry, cell = image.geometry, levels[-1].binning
    tents = Tents.over(geometry.shape, _pitch(geometry))
    on_cells, statistics = tents.coarser(cell), [level.statistics() for level in levels]
    steps = tuple(a // b for a, b in zip(cell, CELL_SIZES, strict=True))
    unit_energy = ladder.finest_energy(geometry.autocorrelation, geometry.shape[0] > 1)

    def noise_cells(tops: Box) -> Box:
        return pixels_of(on_cells.covered(tops), steps, noise.level.cells.shape)

    def in_cells(finest: np.ndarray, tops: Box) -> _Noise:
        box = noise_cells(tops)
        views = noise.level, noise.seen, noise.for_spots, noise.to_linear
        level, seen, for_spots, to_linear = (one.cells.layer(one.layer, box) for one in views)
        stacked = np.concatenate([level, seen, level * to_linear, for_spots * to_linear])
        level, seen, variance, usual = binned(Region.at(box, stacked), steps).data
        if not geometry.interpolated:
            variance = np.minimum(finest / unit_energy, _LOUDEST * usual)
        return _Noise(np.ones_like(level), level, seen, variance, variance * variance)

    def compute(tops: Box) -> tuple[np.ndarray, np.ndarray]:
        cells = on_cells.covered(tops)
        found = [one[cells] for one in statistics]
        local = in_cells(found[0][-1], tops)
        sums = _Noise(*on_cells.sums(np.stack(local), tops).astype(np.float64) + _TINY)
        products = on_cells.sums(np.concatenate([one[:-1] for one in found]), tops)
        covariances = np.concatenate([level.self_covariances(cells) for level in levels])
        own = on_cells.sums(covariances * local.variance, tops)
        # In uneven noise the loudest cells make the estimate of the risk less sure.
        sureness = math.prod(cell) * sums.variance / sums.squares
        losses = _losses(products[::2] * sureness, (products[1::2] - own) * sureness)
        return losses, _shares(geometry, ((1 - losses) * own).sum(axis=0) / sums.variance, sums)

    inputs = [Input(noise.level.cells, noise_cells)]
    inputs += [Input(one, on_cells.covered) for one in reversed(statistics)]
    cost = math.prod(tents.pitch) / _CHEAPER
    return Losses(Stream(image.feed, tents.counts, inputs, compute, cost=cost), tents)


def _losses(energy: np.ndarray, match: np.ndarray) -> np.ndarray:
    """The mean loss of each rung, from its energy and its match with the clean image."""
    scale = _BEYOND_DOUBT / np.maximum(np.abs(energy - 2 * match), _BEYOND_DOUBT)
    energy, match = energy * scale, match * scale
    steps = energy - 2 * match
    wider = np.cumsum(steps[::-1], axis=0)[::-1] - steps
    risks = wider[:, None] + _BETWEEN**2 * energy[:, None] - 2 * _BETWEEN * match[:, None]
    least = np.minimum(risks.min(axis=(0, 1)), 0)  # The widest blur has the risk 0.
    weights = np.exp((least - risks) / _TEMPERATURE)
    whole = weights.sum(axis=1)
    kept = np.cumsum(whole, axis=0) - whole + (weights * _BETWEEN).sum(axis=1)
    gains = kept / (whole.sum(axis=0) + np.exp(least / _TEMPERATURE))
    return ramp(gains, 1 - _NO_LOSS, 0).astype(np.float32)


def _shares(geometry: Geometry, passed: np.ndarray, sums: _Noise) -> np.ndarray:
    shares = _looked_up(_VOLUME_SHARES if geometry.shape[0] > 1 else _PLANE_SHARES, passed)
    if geometry.dark is not None:
        shares = np.maximum(shares, _looked_up(_DARK_SHARES, sums.level / sums.cells))
    return (shares * ramp(sums.seen / sums.level, *_PATTERN)).astype(np.float32)[None]


def _looked_up(table: dict[float, float], at: np.ndarray) -> np.ndarray:
    return np.interp(np.log(at.clip(_TINY)), np.log(list(table)), list(table.values()))


def _pitch(geometry: Geometry) -> tuple[int, ...]:
    return _VOLUME_PITCH if geometry.shape[0] > 1 else _PLANE_PITCH
