"""Finds the places where a spot may be, and what their surroundings say of them.

A peak is a local maximum of a difference of two blurs, in standard errors of the noise. Two priors
come from the peaks around it (empirical Bayes). Among spots, one more is less of a surprise. And
among single bright pixels, as noisy pixels and amplified photons are, a peak must have bright
neighbours to count.

All this is done at one scale of a pyramid, and lengths are in its pixels.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from napari_nonlocal._boxes import Box, around, overlap, shape_of, within
from napari_nonlocal.kernels.resample import blur_along, blur_planes, box_sum
from napari_nonlocal.methods.block import Geometry
from napari_nonlocal.methods.stages import noise_level
from napari_nonlocal.methods.stages.bins import bins_of, filtered_variance, pixels_of, ramp
from napari_nonlocal.methods.stages.noise_level import NoiseLevel
from napari_nonlocal.methods.stages.pyramid import Scale
from napari_nonlocal.methods.stages.stage import Region, Stage

#: The centre of the detector: at full scale, where spots may lie two pixels apart; at the others;
#: and along Z.
_FINEST_CENTER, _CENTER = np.array([0.14, 0.72, 0.14]), np.array([0.04, 0.24, 0.44, 0.24, 0.04])
_DEPTH = np.array([0.08, 0.25, 0.34, 0.25, 0.08])
_SURROUND = np.full(9, 1 / 9)
_LOWEST_SCORE = 3.0  # Standard errors. A fitted spot can have half as many again.
_LIKELY = (4.5, 5.5)  # From a peak that noise makes now and then, to one that it does not.
# In standard errors, the neighbours of the narrowest spot have 2.5 or more, and a lone pixel's 0.
_SPREAD, _SINGLE = (1.5, 2.5), (1.2, 0.2)
_CONTRAST_NEEDED = (-2.5, 4.5)  # Of the neighbours, among spots alone and among single pixels.
_ROUND = (0.3, 0.12)  # What two opposite points near a peak both have of its height.
#: Likely peaks are counted in bins of this size at full scale, so many bins around.
_BIN = (4, 16, 16)
_PLANE_BINS, _VOLUME_BINS = (0, 4, 4), (2, 3, 3)

#: `spot` and `single` say how surely it is one; `contrast` is that of its four neighbours.
_PEAK = np.dtype(
    [
        ("place", int, 3),
        *((name, "f4") for name in ("score", "variance", "contrast", "spot", "single")),
    ]
)


def reach(geometry: Geometry) -> np.ndarray:
    """How far along (Z, Y, X), at full scale, what is known of a peak depends on the image."""
    return np.add(_bins_around(geometry.shape), 1) * _BIN + (
        3,
        noise_level.REACH,
        noise_level.REACH,
    )


def found(values: Stage, scale: Scale, noise: NoiseLevel) -> Stage:
    """A stage whose layer is an array of the peaks in each part."""
    is_deep = scale.shape[0] > 1
    margins = (int(is_deep), 4, 4)
    radii = np.add(margins, (len(_DEPTH) // 2, len(_SURROUND) // 2, len(_SURROUND) // 2)).tolist()
    deep, *across = scale.autocorrelation
    center = _CENTER if any(scale.halvings) else _FINEST_CENTER
    # The surround takes a tenth of the centre's variance.
    error = 0.9 * math.prod(filtered_variance(center, own) for own in across)
    error *= filtered_variance(_DEPTH, deep) if is_deep else 1

    def compute(box: Box) -> tuple[np.ndarray]:
        seen = around(box, radii, scale.shape)
        noisy = values[seen]
        smooth = blur_along(noisy, -3, _DEPTH) if is_deep else noisy
        detail = blur_planes(smooth, center) - blur_planes(smooth, _SURROUND)
        least = _LOWEST_SCORE * math.sqrt(error * float(noise.over(box, scale).min()))
        heights, planes = (Padded(Region.at(seen, one), box, margins) for one in (detail, noisy))
        places = _maxima(heights, box, least)
        variances = noise.of(places, box, scale)
        scores = heights.at(places, np.zeros((1, 3), int))[0] / np.sqrt(error * variances)
        is_high = scores > _LOWEST_SCORE
        peaks = np.empty(is_high.sum(), _PEAK)
        peaks["place"], peaks["score"], peaks["variance"] = (
            places[is_high],
            scores[is_high],
            variances[is_high],
        )
        places, likely = peaks["place"], ramp(peaks["score"], *_LIKELY)
        ring = planes.at(places, circle(4))
        beside = planes.at(places, circle(1, 4)).mean(axis=0) - middle(ring)
        peaks["contrast"] = 2 * beside / np.sqrt(peaks["variance"])
        # A filament goes on both ways, and its peaks are no spots.
        opposite = np.minimum(heights.at(places, circle(3)), heights.at(places, -circle(3)))
        ridge = opposite.max(axis=0) / (peaks["score"] * np.sqrt(error * peaks["variance"]))
        peaks["spot"] = likely * ramp(peaks["contrast"], *_SPREAD) * ramp(ridge, *_ROUND)
        peaks["single"] = likely * ramp(peaks["contrast"], *_SINGLE)
        return (peaks,)

    inputs = [noise.input(scale), values.near(radii)]
    return Stage(values.threads, scale.shape, inputs, compute, cost=1 / 2)


def neighbourhood(box: Box, scale: Scale) -> Box:
    """The peaks that `among_others` needs."""
    sizes = np.right_shift(_BIN, scale.halvings).tolist()
    return pixels_of(
        around(bins_of(box, sizes), _bins_around(scale.shape), scale.shape), sizes, scale.shape
    )


def among_others(stage: Stage, box: Box, scale: Scale, singles: float) -> tuple[np.ndarray, ...]:
    """The peaks in a box that are more than one pixel, how many spots lie around each, and weights.

    A weight goes from 0 to 1. `singles` is added to the count of single pixels.
    """
    wide, sizes = neighbourhood(box, scale), np.right_shift(_BIN, scale.halvings)
    peaks, bins = gathered(stage, wide), bins_of(wide, sizes.tolist())
    own, shape = inside(peaks["place"], box), shape_of(bins)
    index = np.ravel_multi_index((peaks["place"] // sizes - [s.start for s in bins]).T, shape)

    def others(kind: str) -> np.ndarray:
        counts = np.bincount(index, peaks[kind], math.prod(shape)).reshape(shape)
        return (box_sum(counts, _bins_around(scale.shape)).ravel()[index] - peaks[kind])[own].clip(
            0
        )

    spots, singles = others("spot"), others("single") + singles
    needed = np.interp(singles / (singles + spots + 0.5), (0, 1), _CONTRAST_NEEDED)
    weights = ramp(peaks["contrast"][own] - needed, 0, 1)
    return peaks[own][weights > 0], spots[weights > 0], weights[weights > 0]


def gathered(stage: Stage, box: Box) -> np.ndarray:
    """The items of a stage whose "place" is in a box, in C order, however its parts were cut."""
    items = np.concatenate([layers[0] for _, layers in stage.parts(box)])
    items = items[inside(items["place"], box)]
    return items[np.lexsort(items["place"].T[::-1])]


def inside(points: np.ndarray, box: Box) -> np.ndarray:
    """Which of (n, 3) points lie in a box."""
    return np.all(
        [(at >= s.start) & (at < s.stop) for at, s in zip(points.T, box, strict=True)], axis=0
    )


class Padded:
    """All of a `region` within `radii` of a box. Beyond the image lie zeros, or a `repeat`."""

    def __init__(self, region: Region, box: Box, radii: Sequence[int], repeat: bool = True) -> None:
        self.box = tuple(slice(s.start - r, s.stop + r) for s, r in zip(box, radii, strict=True))
        seen = overlap(self.box, region.box)
        self.data, own = np.zeros(shape_of(self.box), region.data.dtype), within(seen, self.box)
        self.data[own] = region[seen][0]
        for axis, span in enumerate(own if repeat else ()):
            along = self.data.swapaxes(0, axis)
            along[: span.start], along[span.stop :] = along[span.start], along[span.stop - 1]
        self._strides = np.array(self.data.strides) // self.data.itemsize

    def index(self, places: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The (step, n) flat indices of the pixels at (Z, Y, X) `steps` from (n, 3) `places`."""
        corner = [span.start for span in self.box]
        return np.add.outer(steps @ self._strides, (places - corner) @ self._strides)

    def at(self, places: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The values there."""
        return self.data.take(self.index(places, steps))


@functools.cache
def circle(radius: float, directions: int = 32) -> np.ndarray:
    """The (Z, Y, X) steps to the pixels on a circle."""
    points = radius * np.exp(2j * np.pi * np.arange(directions) / directions)
    return np.unique(np.rint([0 * points.real, points.imag, points.real]).astype(int).T, axis=0)


@functools.cache
def window(*radii: int) -> np.ndarray:
    """The (Z, Y, X) steps to all pixels of a box, in C order."""
    return np.argwhere(np.ones(2 * np.array(radii) + 1)) - radii


def middle(values: np.ndarray) -> np.ndarray:
    """The median along the first axis. NumPy's own takes several times as long."""
    ordered = np.sort(np.moveaxis(values, 0, -1))
    return (ordered[..., len(values) // 2] + ordered[..., (len(values) - 1) // 2]) / 2


def _maxima(heights: Padded, box: Box, least: float) -> np.ndarray:
    """The (n, 3) places in a box that are above `least`, and no lower than any that touch them."""
    z, y, x = within(box, heights.box)
    own, left, right = (heights.data[z, y, x.start + n : x.stop + n] for n in (0, -1, 1))
    found = np.flatnonzero((own > least) & (own >= left) & (own >= right))
    places = np.column_stack(np.unravel_index(found, own.shape)) + [span.start for span in box]
    for radii in ((0, 1, 0), (z.start, 1, 1)):  # The first few neighbours rule out most.
        near = heights.at(places, window(*radii))
        places = places[near[len(near) // 2] >= near.max(axis=0)]
    return places


def _bins_around(shape: tuple[int, ...]) -> tuple[int, ...]:
    return _VOLUME_BINS if shape[0] > 1 else _PLANE_BINS
