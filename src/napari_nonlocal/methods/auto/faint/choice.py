"""Chooses the width of the blur in wide windows, and how much the result should lean on it.

Stein's unbiased risk estimate gives the error of each blur. The blurs are averaged with weights
that fall exponentially with it (Leung and Barron, 2006), which comes close to the best of them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_nonlocal._boxes import Box, whole
from napari_nonlocal.methods.auto.faint import ladder
from napari_nonlocal.methods.auto.faint.ladder import Level, Losses
from napari_nonlocal.methods.block import Geometry
from napari_nonlocal.methods.stages.bins import binned, pixels_of, ramp
from napari_nonlocal.methods.stages.noise_level import BIN_SIZES, REACH, LocalNoise
from napari_nonlocal.methods.stages.splines import Splines
from napari_nonlocal.methods.stages.stage import Input, Region, Stage
from napari_nonlocal.methods.stages.view import View

#: The (Z, Y, X) distance between windows. Smaller ones cannot tell the widest blurs apart.
_PLANE_SPACING, _VOLUME_SPACING = (1, 96, 96), (8, 32, 32)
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
    return enlarging + 2 * np.array(_spacing(geometry)) + np.maximum(blurring, (0, REACH, REACH))


class _Noise(NamedTuple):
    """In each cell, or summed under each spline.

    Attributes
    ----------
    bins, level, seen
        1, and those views of `LocalNoise`.
    variance, squares
        The variance of linear values, as the finest detail shows it; and its square.
    """

    bins: np.ndarray
    level: np.ndarray
    seen: np.ndarray
    variance: np.ndarray
    squares: np.ndarray


def choose(view: View, levels: Sequence[Level], noise: LocalNoise) -> Losses:
    """The second layer has the share that the blur should have in the result."""
    geometry, cell = view.geometry, levels[-1].binning
    splines = Splines(whole(geometry.shape), _spacing(geometry))
    on_bins, statistics = ladder.coarser(splines, cell), [level.statistics() for level in levels]
    steps = tuple(a // b for a, b in zip(cell, BIN_SIZES, strict=True))
    unit_energy = ladder.finest_energy(geometry.autocorrelation, geometry.shape[0] > 1)

    def noise_bins(knots: Box) -> Box:
        return pixels_of(on_bins.covered(knots), steps, noise.level.bins.shape)

    def in_bins(finest: np.ndarray, knots: Box) -> _Noise:
        box = noise_bins(knots)
        views = noise.level, noise.seen, noise.for_spots, noise.to_linear
        level, seen, for_spots, to_linear = (one.bins.layer(one.layer, box) for one in views)
        stacked = np.concatenate([level, seen, level * to_linear, for_spots * to_linear])
        level, seen, variance, usual = binned(Region.at(box, stacked), steps).data
        if not geometry.interpolated:
            variance = np.minimum(finest / unit_energy, _LOUDEST * usual)
        return _Noise(np.ones_like(level), level, seen, variance, variance * variance)

    def compute(knots: Box) -> tuple[np.ndarray, np.ndarray]:
        bins = on_bins.covered(knots)
        found = [one[bins] for one in statistics]
        local = in_bins(found[0][-1], knots)
        sums = _Noise(*on_bins.sums(np.stack(local), knots).astype(np.float64) + _TINY)
        products = on_bins.sums(np.concatenate([one[:-1] for one in found]), knots)
        covariances = np.concatenate([level.self_covariances(bins) for level in levels])
        own = on_bins.sums(covariances * local.variance, knots)
        # In uneven noise the loudest bins make the estimate of the risk less sure.
        sureness = math.prod(cell) * sums.variance / sums.squares
        losses = _losses(products[::2] * sureness, (products[1::2] - own) * sureness)
        return losses, _shares(geometry, ((1 - losses) * own).sum(axis=0) / sums.variance, sums)

    inputs = [Input(noise.level.bins, noise_bins)]
    inputs += [Input(one, on_bins.covered) for one in reversed(statistics)]
    cost = math.prod(splines.spacing) / _CHEAPER
    return Losses(Stage(view, splines.counts, inputs, compute, cost=cost), splines)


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
        shares = np.maximum(shares, _looked_up(_DARK_SHARES, sums.level / sums.bins))
    return (shares * ramp(sums.seen / sums.level, *_PATTERN)).astype(np.float32)[None]


def _looked_up(table: dict[float, float], at: np.ndarray) -> np.ndarray:
    return np.interp(np.log(at.clip(_TINY)), np.log(list(table)), list(table.values()))


def _spacing(geometry: Geometry) -> tuple[int, ...]:
    return _VOLUME_SPACING if geometry.shape[0] > 1 else _PLANE_SPACING
