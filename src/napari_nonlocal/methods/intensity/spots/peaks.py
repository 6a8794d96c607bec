"""Finds the places where a spot may be: the local maxima of a difference of two blurs."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from napari_nonlocal._boxes import Box, around, shape_of
from napari_nonlocal.kernels.resample import blur_along, blur_planes, box_sum
from napari_nonlocal.methods.block import Geometry
from napari_nonlocal.methods.stages.bins import binned, bins_of, filtered_variance, pixels_of, ramp
from napari_nonlocal.methods.stages.noise_level import BIN_SIZES, REACH, NoiseLevel
from napari_nonlocal.methods.stages.stage import Input, Region, Stage
from napari_nonlocal.methods.stages.view import View

_NARROW_CORE = np.array([0.14, 0.72, 0.14])  # Tells apart spots that lie two pixels apart.
_BINNED_CORE = np.array([0.04, 0.24, 0.44, 0.24, 0.04])
_DEPTH = np.array([0.08, 0.25, 0.34, 0.25, 0.08])
_GROUND = np.full(9, 1 / 9)
_BLUR_REACH = len(_GROUND) // 2 + 4
_LEFT_BY_GROUND = 0.9  # Of the core's variance.

_WORTH_A_FIT = 3.0  # Standard errors. A fitted spot can have half as many again.
_LIKELY = (4.5, 5.5)  # From a peak that noise makes now and then, to one that it does not.
_BESIDE = np.array([(-1, 0), (1, 0), (0, -1), (0, 1)])
_RING = np.argwhere(np.pad(np.zeros((5, 5)), 1, constant_values=1)) - 3
# In standard errors, the neighbours of the narrowest spot have 2.5 or more, and a lone pixel's 0.
_SPREAD, _LONE = (1.5, 2.5), (1.2, 0.2)
_WINGS_NEEDED = (-2.5, 4.5)  # Among spots alone, and among lone pixels alone.
#: Along one of these directions a filament goes on both ways. Its peaks are no company for a spot.
_ALONG = np.array([(0, 3), (1, 3), (2, 2), (3, 1), (3, 0), (3, -1), (2, -2), (1, -3)])
_ROUND = (0.3, 0.12)
_CALMED = 4.0  # As if so many lone pixels were there, where most have been replaced.
_PRIOR = 0.5  # As if so many spots were always there.
#: Likely peaks are counted in bins of this size, so many bins around.
_BIN = (4, 16, 16)
_PLANE_BINS, _VOLUME_BINS = (0, 4, 4), (2, 3, 3)


def binnings(geometry: Geometry) -> tuple[int, ...]:
    """From the widest. A wide spot in a volume holds so many voxels that the cascade keeps it."""
    return (2, 1) if geometry.shape[0] > 1 else (4, 2, 1)


def reach(geometry: Geometry) -> np.ndarray:
    """How far along (Z, Y, X) what is known of a peak depends on the image."""
    filters = np.maximum(_radii(geometry), (0, REACH, REACH))
    return np.add(_bins_around(geometry), 1) * _BIN + filters


@dataclass(frozen=True)
class Peaks:
    """Peaks of the image, binned along Y and X.

    Attributes
    ----------
    corners
        The (n, 3) first pixels of their bins.
    scores, wings
        How many standard errors each stands above its ground, and its four neighbours do.
    ridges
        The most that two opposite points near it both have, as a share of its height.
    variances
        Of the noise of unbinned pixels, at each.
    """

    corners: np.ndarray
    scores: np.ndarray
    wings: np.ndarray
    ridges: np.ndarray
    variances: np.ndarray

    def __getitem__(self, which: slice | np.ndarray) -> "Peaks":
        return Peaks(*(getattr(self, one.name)[which] for one in fields(self)))

    @classmethod
    def joined(cls, several: Sequence["Peaks"]) -> "Peaks":
        """All of `several`."""
        names = (one.name for one in fields(cls))
        return cls(*(np.concatenate([getattr(one, name) for one in several]) for name in names))


def found(view: View, noise: NoiseLevel) -> Stage:
    """A stage whose layers are the `Peaks` of each binning."""
    geometry = view.geometry

    def compute(box: Box) -> tuple[Peaks, ...]:
        seen = whole_bins(box, _radii(geometry), geometry)
        values = Region.at(seen, view.layer("values", seen))
        variances = noise.around(box)
        return tuple(_find(values, box, size, variances, geometry) for size in binnings(geometry))

    inputs = [
        Input(noise.bins, lambda box: bins_of(box, BIN_SIZES)),
        Input(view.pixels, lambda box: whole_bins(box, _radii(geometry), geometry)),
    ]
    return Stage(view, geometry.shape, inputs, compute, cost=1 / 2)


def whole_bins(box: Box, radii: Sequence[int], geometry: Geometry) -> Box:
    """`box` widened by `radii`, and then to whole bins of every binning."""
    sizes = (1, *[max(binnings(geometry))] * 2)
    return pixels_of(bins_of(around(box, radii, geometry.shape), sizes), sizes, geometry.shape)


def neighbourhood(box: Box, geometry: Geometry) -> Box:
    """The peaks that `among_others` needs."""
    bins = around(bins_of(box, _BIN), _bins_around(geometry), geometry.shape)
    return pixels_of(bins, _BIN, geometry.shape)


def among_others(
    peaks: Peaks, box: Box, geometry: Geometry
) -> tuple[Peaks, np.ndarray, np.ndarray]:
    """Those in a box that are more than a lone pixel, their company, and the trust in them.

    The company is the number of likely spots around: among spots, one more is less of a surprise.
    Noisy pixels and amplified photons are as high as spots, but their neighbours are not. The more
    such lone pixels lie around, the higher the neighbours of a peak must be.
    """
    if not len(peaks.scores):
        return peaks, peaks.scores, peaks.scores
    wide = neighbourhood(box, geometry)
    peaks = peaks[inside(peaks.corners, wide)]
    own, bins = inside(peaks.corners, box), bins_of(wide, _BIN)
    shape = shape_of(bins)
    index = np.ravel_multi_index((peaks.corners // _BIN - [s.start for s in bins]).T, shape)

    def others(kind: np.ndarray) -> np.ndarray:
        likely = kind * ramp(peaks.scores, *_LIKELY)
        if not likely.any():
            return likely[own]
        counts = np.bincount(index, likely, math.prod(shape)).reshape(shape)
        return (box_sum(counts, _bins_around(geometry)).ravel()[index[own]] - likely[own]).clip(0)

    company = others(ramp(peaks.wings, *_SPREAD) * ramp(peaks.ridges, *_ROUND))
    lone = others(ramp(peaks.wings, *_LONE)) + _CALMED * geometry.noisy_pixels
    needed = np.interp(lone / (lone + company + _PRIOR), (0, 1), _WINGS_NEEDED)
    trust = ramp(peaks.wings[own] - needed, 0, 1)
    return peaks[np.flatnonzero(own)[trust > 0]], company[trust > 0], trust[trust > 0]


def inside(points: np.ndarray, box: Box) -> np.ndarray:
    """Which of (n, 3) points lie in a box."""
    z, y, x = (
        (along >= s.start) & (along < s.stop) for along, s in zip(points.T, box, strict=True)
    )
    return z & y & x


def _radii(geometry: Geometry, binning: int = 0) -> tuple[int, ...]:
    return (len(_DEPTH) // 2 + 1, *[_BLUR_REACH * (binning or max(binnings(geometry)))] * 2)


def _find(values: Region, box: Box, binning: int, variances: Region, geometry: Geometry) -> Peaks:
    sizes = (1, binning, binning)
    seen = whole_bins(box, _radii(geometry, binning), geometry)
    values = binned(Region.at(seen, np.ascontiguousarray(values[seen])), sizes)
    heights = _heights(values.data[0], geometry, binning)
    places = _maxima(heights, _WORTH_A_FIT * float(variances.data.min()) ** 0.5)
    corners = (places + values.start) * sizes
    places, corners = places[own := inside(corners, box)], corners[own]
    variance = variances.data[0][tuple((corners // BIN_SIZES - variances.start).T)]
    scores = heights[tuple(places.T)] / np.sqrt(variance)
    places, corners, scores, variance = (
        one[scores > _WORTH_A_FIT] for one in (places, corners, scores, variance)
    )
    wings = _wings(values.data[0], places) * binning / np.sqrt(variance)
    return Peaks(corners, scores, wings, _ridges(heights, places), variance)


def _heights(values: np.ndarray, geometry: Geometry, binning: int) -> np.ndarray:
    """How many standard errors of unit noise each pixel stands above its ground."""
    core = _NARROW_CORE if binning == 1 else _BINNED_CORE
    if is_deep := geometry.shape[0] > 1:
        values = blur_along(values, -3, _DEPTH)
    heights = blur_planes(values, core)
    heights -= blur_planes(values, _GROUND)
    heights *= 1 / _standard_error(geometry.autocorrelation, binning, is_deep)
    return heights


@functools.lru_cache(maxsize=16)
def _standard_error(
    autocorrelation: tuple[tuple[float, ...], ...], binning: int, is_deep: bool
) -> float:
    core, (deep, *across) = _NARROW_CORE if binning == 1 else _BINNED_CORE, autocorrelation
    variance = math.prod(float(filtered_variance(core, lags, binning)) for lags in across)
    return math.sqrt(
        _LEFT_BY_GROUND * variance * (filtered_variance(_DEPTH, deep) if is_deep else 1)
    )


def _maxima(heights: np.ndarray, least: float) -> np.ndarray:
    """The (n, 3) places above `least` and above all that touch them."""
    margins = np.array([len(heights) > 1, 1, 1])
    padded = _padded(heights, margins, -np.inf)
    flat = padded.ravel()
    # Of two equal neighbours, the first is the peak.
    is_peak = (flat[1:-1] > flat[:-2]) & (flat[1:-1] >= flat[2:]) & (flat[1:-1] > least)
    found = np.flatnonzero(is_peak) + 1
    for step in _steps_around(padded.shape):
        higher = np.greater if step < 0 else np.greater_equal
        found = found[higher(flat[found], flat[found + step])]
    return np.column_stack(np.unravel_index(found, padded.shape)) - margins


@functools.lru_cache(maxsize=32)
def _steps_around(shape: tuple[int, ...]) -> list[int]:
    """The flat steps to a pixel's neighbours in other rows. Those that rule out most come first."""
    margins = np.array([shape[0] > 1, 1, 1])
    steps = (np.argwhere(np.ones(2 * margins + 1)) - margins) @ (math.prod(shape[1:]), shape[2], 1)
    others = steps[np.abs(steps) > 1].tolist()
    return sorted(others, key=lambda step: (step % shape[2] != 0, abs(step)))


def _padded(array: np.ndarray, margins: np.ndarray, value: float) -> np.ndarray:
    padded = np.full(array.shape + 2 * margins, value, array.dtype)
    padded[*map(slice, margins, margins + array.shape)] = array
    return padded


def _wings(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """How many standard errors of unit noise the four neighbours stand above a ring around them."""
    around = _at_steps(values, places, np.concatenate([_BESIDE, _RING]))
    beside, ring = around[:, : len(_BESIDE)], np.sort(around[:, len(_BESIDE) :], axis=1)
    middle = (ring[:, len(_RING) // 2 - 1] + ring[:, len(_RING) // 2]) / 2
    return (sum(beside.T) / len(_BESIDE) - middle) * len(_BESIDE) ** 0.5


def _ridges(heights: np.ndarray, places: np.ndarray) -> np.ndarray:
    one, other = np.split(_at_steps(heights, places, np.concatenate([_ALONG, -_ALONG])), 2, axis=1)
    return np.minimum(one, other).max(axis=1) / heights[tuple(places.T)]


def _at_steps(planes: np.ndarray, places: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The (n, step) values at some (Y, X) `steps` from `places`, or at the border."""
    rows, columns = planes.shape[1:]
    z, y, x = places.T[..., None]
    y, x = (y + steps[:, 0]).clip(0, rows - 1), (x + steps[:, 1]).clip(0, columns - 1)
    return planes.take((z * rows + y) * columns + x)


def _bins_around(geometry: Geometry) -> tuple[int, ...]:
    return _VOLUME_BINS if geometry.shape[0] > 1 else _PLANE_BINS
