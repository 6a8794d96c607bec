"""Fits a Gaussian to each peak with a bank of matched filters, and says how far to trust it.

Lengths are in binned pixels unless they say otherwise.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from napari_nonlocal.methods.block import Geometry
from napari_nonlocal.methods.intensity.spots.peaks import Peaks
from napari_nonlocal.methods.stages.bins import binned, filtered_variance, ramp
from napari_nonlocal.methods.stages.stage import Region
from napari_nonlocal.methods.stages.view import View

RADIUS, DEPTH_RADIUS = 4, 5
# The widths that are tried, a third apart so that a spot between two loses under 1% of its score.
# The first is a rival: it fits a lone pixel, or a spot that a finer binning fits better.
_PIXEL_WIDTHS, _BINNED_WIDTHS = (0.25, 0.55, 0.72, 0.95), (0.5, 0.62, 0.8, 1.02, 1.3)
_OFFSETS = (-0.6, -0.3, 0.0, 0.3, 0.6)
_DEPTHS, _DEPTH_OFFSETS = (0.5, 0.8, 1.3, 2.1, 3.2), (-0.4, 0.0, 0.4)
_RIVAL = (1.04, 1.0)  # A rival's score over the spot's, from a sure loss to a sure win.

# For each binning, the standard errors at which a spot begins to count. Noise shows a spot of 1 σ
# once in some fifty million pixels. Narrow spots and volumes have more filters to try.
_PLANE_BARS, _VOLUME_BARS = {1: 5.8, 2: 5.5, 4: 5.2}, {1: 6.15, 2: 5.8}
_SURE = 0.3  # So much higher, it counts in full.
_BAR_AMONG_SPOTS = 4.75  # Noise gets there once in a quarter of a million pixels.
_COMPANY = (1.2, 2.7)

# A filament or an edge crosses every circle around a peak. A spot, even one with neighbours, has a
# circle that is clear. These radii, in pixels, are tried for each binning.
_CIRCLES = {1: (2, 3, 5, 8, 11), 2: (3.5, 5, 8, 12, 17), 4: (7, 10, 13, 19, 28)}
_DIRECTIONS = 32
_RIDGE_DOUBT = 2.25  # A ridge under a peak adds about twice its share of the height to the score.
_RIPPLE = 0.12  # In σ. The noise that is left in the result makes every circle this uneven.
_FEW_PHOTONS = 6.0  # Stabilised. On a darker ground the pulses of a detector decide the tail.
_UNDERSTATED = (1.3, 1.0)  # The noise around a peak, over the level that was found there.
_NOISE_DEPTH = 2  # The planes on each side in which the noise around a peak is measured.
_NOISE_DOUBT = 4.5  # Two standard errors of that measure, for one pixel.
_TINY = 1e-6
_FIT_GAIN = 1.7  # The most that a fit adds to a peak's score, as a factor.


def reach(geometry: Geometry, binning: int) -> np.ndarray:
    """How far along (Z, Y, X) from a peak its fit looks at the result, in pixels."""
    across = math.ceil(max(_CIRCLES[binning])) + binning
    return np.array([DEPTH_RADIUS * (geometry.shape[0] > 1), across, across])


@dataclass(frozen=True)
class Spots:
    """The (n, 3) centres and widths of spots in pixels, their ground and a trust from 0 to 1."""

    centers: np.ndarray
    widths: np.ndarray
    grounds: np.ndarray
    trust: np.ndarray

    @classmethod
    def fit(
        cls,
        peaks: Peaks,
        company: np.ndarray,
        trust: np.ndarray,
        binning: int,
        noisy: Region,
        filtered: Region,
        view: View,
    ) -> "Spots | None":
        """Those of the `peaks` of the `noisy` image that are spots, if any are.

        The `filtered` image gives the ground around them, and has room for their `reach`.
        """
        geometry = view.geometry
        is_deep = geometry.shape[0] > 1
        depth, sizes = DEPTH_RADIUS * is_deep, np.array([1, binning, binning])
        corners, places = peaks.corners, peaks.corners // sizes
        ridge = _ridge(filtered, corners, binning, int(is_deep))
        bar = (_VOLUME_BARS if is_deep else _PLANE_BARS)[binning]
        bars = bar + (_BAR_AMONG_SPOTS - bar) * ramp(company, *_COMPANY)

        # Most peaks lie on filaments and edges, and their own pixel is enough to tell.
        values = binned(noisy, (1, binning, binning))
        top = values.data[0][tuple((places - values.start).T)]
        own_ground = _grounds(filtered, corners, binning, 0)[:, 0]
        ridge = (ridge - own_ground - _RIPPLE * np.sqrt(peaks.variances)).clip(0)
        most = (
            _FIT_GAIN * peaks.scores * (1 - _RIDGE_DOUBT * ridge / (top - own_ground).clip(_TINY))
        )
        if not (kept := most > bars).any():
            return None
        corners, ridge = corners[kept], ridge[kept]

        index, inside = windows(values, places[kept], (depth, RADIUS, RADIUS))
        ground = _grounds(filtered, corners, binning, depth)[..., None, None]
        above = (values.data.ravel()[index] - ground) * inside
        score, rival, height, offsets, widths = _best_match(above, binning, geometry)
        stated, seen = peaks.variances[kept], _noise_around(noisy, filtered, corners, depth)
        # Where the noise was understated, the company may be noise too.
        bars = bar + (bars[kept] - bar) * ramp(seen / stated, *_UNDERSTATED)
        sure, ridge = score / np.sqrt(np.maximum(stated, seen)), ridge / height
        if view.model.is_root:
            # The root flattens a peak; this brings its score back to that of the likelihood ratio.
            roots = np.maximum(own_ground[kept] + view.level, _FEW_PHOTONS)
            sure *= 1 + np.log1p(height / roots) / 6
        trust = trust[kept] * ramp(sure * (1 - _RIDGE_DOUBT * ridge) - bars, 0, _SURE)
        trust *= ramp(rival / score, *_RIVAL)
        centers = corners + (sizes - 1) / 2 + offsets * sizes
        found = centers, widths * sizes, own_ground[kept], trust
        return cls(*(one[trust > 0] for one in found)) if trust.any() else None


def windows(
    region: Region, middles: np.ndarray, radii: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The (n, Z, Y, X) flat indices around pixels, and which of them lie in `region`."""
    index, inside = np.zeros((), np.intp), np.ones((), bool)
    for axis, (radius, length) in enumerate(zip(radii, region.data.shape[1:], strict=True)):
        places = middles[:, axis, None] - region.start[axis] + np.arange(-radius, radius + 1)
        places = places.reshape(-1, *(2 * radius + 1 if i == axis else 1 for i in range(3)))
        index = index * length + np.minimum(np.maximum(places, 0), length - 1)
        inside = inside & (places >= 0) & (places < length)
    return index, inside


def _noise_around(noisy: Region, filtered: Region, middles: np.ndarray, depth: int) -> np.ndarray:
    """The least variance that the pixels around each peak bear out, as where the gain is steep.

    Only those below the result count, so that spots do not raise it.
    """
    radii = (min(depth, _NOISE_DEPTH), RADIUS, RADIUS)
    (index, inside), (there, _) = (windows(one, middles, radii) for one in (noisy, filtered))
    dips = np.minimum(noisy.data.take(index) - filtered.data.take(there), 0) * inside
    count = inside.sum(axis=(1, 2, 3))
    return 2 * np.square(dips).sum(axis=(1, 2, 3)) / (count + _NOISE_DOUBT * np.sqrt(count))


def _best_match(above: np.ndarray, binning: int, geometry: Geometry) -> tuple[np.ndarray, ...]:
    """For (n, Z, Y, X) windows: the best filter's score, the rival's, and the spot that it fits.

    That is its height, and its (n, 3) offsets and widths.
    """
    count, planes, side, _ = above.shape
    widths = _PIXEL_WIDTHS if binning == 1 else _BINNED_WIDTHS
    deep, *across = geometry.autocorrelation
    depths, shifts = (_DEPTHS, _DEPTH_OFFSETS) if planes > 1 else ((1.0,), (0.0,))
    along_z, z_norms = _bank(depths, shifts, planes // 2, deep, 1)
    (along_y, y_norms), (along_x, x_norms) = (
        _bank(widths, _OFFSETS, RADIUS, lags, binning) for lags in across
    )
    # Each window has small products of its own, so its scores do not depend on the others.
    deep_sums = along_z.reshape(-1, planes) @ above.reshape(count, planes, side * side)
    lateral = np.einsum("wjy,wix->yxwji", along_y, along_x).reshape(side * side, -1)
    scores = (deep_sums @ lateral).reshape(
        count, len(depths) * len(shifts), len(widths), len(_OFFSETS) ** 2
    )
    rival = scores[:, :, 0].max(axis=(1, 2))
    shape = (len(depths), len(shifts), len(widths) - 1, len(_OFFSETS), len(_OFFSETS))
    own = scores[:, :, 1:].reshape(count, math.prod(shape))
    depth, z, width, y, x = np.unravel_index(own.argmax(axis=1), shape)
    width = width + 1
    score = np.maximum(own.max(axis=1), _TINY)
    return (
        score,
        rival,
        score / (z_norms[depth, z] * y_norms[width, y] * x_norms[width, x]),
        np.column_stack([np.take(shifts, z), np.take(_OFFSETS, y), np.take(_OFFSETS, x)]),
        np.column_stack([np.take(depths, depth), *[np.take(widths, width)] * 2]),
    )


@functools.lru_cache(maxsize=32)
def _bank(
    widths: tuple[float, ...],
    offsets: tuple[float, ...],
    radius: int,
    lags: tuple[float, ...],
    binning: int,
) -> tuple[np.ndarray, np.ndarray]:
    """(width, offset, pixel) filters that keep unit noise at 1, and their scores at height 1."""
    distances = np.arange(-radius, radius + 1) - np.array(offsets)[:, None]
    shapes = np.exp(-0.5 * (distances / np.reshape(widths, (-1, 1, 1))) ** 2)
    filters = shapes / np.sqrt(filtered_variance(shapes, lags, binning))[..., None]
    return filters.astype(np.float32), (filters * shapes).sum(axis=-1)


def _ridge(filtered: Region, corners: np.ndarray, binning: int, depth: int) -> np.ndarray:
    """The highest point of the lowest circle around each peak."""
    circles = (_circle(filtered, corners, binning, radius, depth) for radius in _CIRCLES[binning])
    return np.min([circle.max(axis=(0, 1)) for circle in circles], axis=0)


def _grounds(filtered: Region, corners: np.ndarray, binning: int, depth: int) -> np.ndarray:
    """The (n, plane) level around each peak: a median, which a neighbour does not raise."""
    ring = np.sort(_circle(filtered, corners, binning, RADIUS * binning, depth).T, axis=1)
    return ring[:, ring.shape[1] // 2]


def _circle(
    filtered: Region, corners: np.ndarray, binning: int, radius: float, depth: int
) -> np.ndarray:
    """The (plane, direction, n) pixels on a circle around bins, in `depth` planes on each side."""
    rows, columns = filtered.data.shape[2:]
    strides = np.array([rows * columns, columns, 1])
    steps = (
        np.arange(-depth, depth + 1)[:, None] * strides[0] + _ring(binning, radius) @ strides[1:]
    )
    return filtered.data.ravel().take(steps[..., None] + (corners - filtered.start) @ strides)


@functools.cache
def _ring(binning: int, radius: float) -> np.ndarray:
    """The (Y, X) steps from a bin's corner to a circle around its middle."""
    directions = np.exp(2j * np.pi * (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS)
    points = (binning - 1) / 2 + radius * np.column_stack([directions.imag, directions.real])
    return np.unique(np.rint(points).astype(int), axis=0)
