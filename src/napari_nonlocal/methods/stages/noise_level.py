"""How much noise there is in each part of a block.

Stabilised noise falls well below 1 where pixels see less than about two photons, or are clipped,
and filtering as if it were 1 would wipe out what little is there. The noise cannot exceed the
energy of the finest detail, so that energy caps it. With an adaptive model the level rises too,
where the finest detail is stronger than stated and as even across its spectrum as only noise is.
"""

from dataclasses import dataclass

import numpy as np

from napari_nonlocal._boxes import Box, around
from napari_nonlocal.kernels.resample import blur_planes
from napari_nonlocal.methods.block import Geometry
from napari_nonlocal.methods.stages import bands
from napari_nonlocal.methods.stages.bands import BIN, FINEST, MIDDLE
from napari_nonlocal.methods.stages.bins import bin_counts, binned, pixels_of, ramp
from napari_nonlocal.methods.stages.pyramid import Scale
from napari_nonlocal.methods.stages.stage import FLAT, Input, Region, Stage
from napari_nonlocal.methods.stages.view import View

BIN_SIZES = (1, BIN, BIN)
_WIDE = np.array([1, 3, 4, 3, 1]) / 12
_NEAR = np.array([1, 2, 1]) / 4
#: Outliers, skew and the level are each found from two more bins on each side.
_BINS_AROUND = (0, 6, 6)
REACH = BIN * (_BINS_AROUND[1] + 1) + 1

_NO_DETAIL = 1e-5  # Cells with less energy are padding or saturation, and say nothing of others.
_LEAST = 0.01  # Of the variance; keeps ratios finite where all is black.
#: Stabilised counts have the variance 1 - exp(-_RISE * height above the dark), within 10%.
_RISE = 1.25
_OWN_SHARE = 0.35  # Of a lit cell's variance, for its neighbours.

_MARGIN = 1.1  # Keeps most chance dips of the energy from lowering the noise.
_WHITE_ENOUGH = 0.6  # The least that the finest band holds of noise that is nearly white.
# Interpolation takes the finest noise and leaves the rest. So the level stays above a multiple of
# the middle band: the second where the noise is correlated or its finest bands are uneven.
_MIDDLE = (0.6, 2.5)
_INTERPOLATED = 6.0  # Half a pixel along both axes leaves a third of the middle band; twice, less.
_UNEVEN = (0.55, 0.35)  # The quietest of the finest bands over the loudest.

_AGREEMENT = 1.3  # The level rises to at most this multiple of the quietest band.
_TEXTURE = 0.35  # Texture has a quarter as much in the finest bands as in the middle one, or less.
_MOSAIC = (10.0, 5.0)  # A finest band over the middle one, down to what chance gives a cell.
_TRUSTED = 0.25  # A band that holds less of the stated noise could raise the level too easily.
_OUTLIER = 3.0  # By chance, a cell hardly ever has this multiple of the quiet ones around it.
_CLEARLY_RAISED, _RAISED_MARGIN = (1.1, 1.5), (1.0, 1.25)  # The safeguards make it err low.
_NEAR_SHARE = 0.85  # The near window follows a step sooner, but errs by this much.

_SYMMETRIC = 0.88  # Gaussian noise has at least this share of half its energy below its mean.
_SKEW_DOUBT = 30.0  # A skewness of 1 then doubles the threshold, as the tail of a ratio needs.
_LOUD = 6.0  # Skewed noise makes bins with up to this multiple of the quiet ones around them.
_MOST_FOR_SKEW = 1.5  # A block sums many pixels, so filters need far less of that doubt.
_LIT = (0.6, 0.9)  # Darker counts are skewed as the model predicts, and it has allowed for that.
_HIGH_PASS_ENERGY = 41 / 64  # Of unit white noise less its blur by `_NEAR`.


@dataclass(frozen=True)
class NoiseLevel:
    """The noise's variance in each cell of each plane: one `layer` of a stage."""

    bins: Stage
    layer: int = 0

    def input(self, scale: Scale) -> Input:
        """For a stage that looks up places in its own box, at `scale`."""
        return Input(self.bins, lambda box: self._bins(box, scale.halvings))

    def at(self, places: tuple[np.ndarray, ...], scale: Scale) -> np.ndarray:
        """The variance at each (Z, Y, X) combination of rising `places` in the image at `scale`."""
        box = self._bins(tuple(slice(int(p[0]), int(p[-1]) + 1) for p in places), scale.halvings)
        found = self.bins.layer(self.layer, box)[0]
        for axis, cell in enumerate(BIN_SIZES):
            index = (places[axis] << scale.halvings[axis]) // cell - box[axis].start
            found = found.take(index, axis, mode="clip")
        return found * scale.variance

    def over(self, box: Box, scale: Scale) -> np.ndarray:
        """The variance in the (Z, Y, X) bins that a box at `scale` touches."""
        return self.bins.layer(self.layer, self._bins(box, scale.halvings))[0] * scale.variance

    def of(self, places: np.ndarray, box: Box, scale: Scale) -> np.ndarray:
        """The variance at (n, 3) `places` in such a box."""
        corner = [span.start for span in self._bins(box, scale.halvings)]
        return self.over(box, scale)[*((places << scale.halvings) // BIN_SIZES - corner).T]

    def _bins(self, box: Box, halvings: tuple[int, ...]) -> Box:
        each = zip(box, halvings, BIN_SIZES, self.bins.shape, strict=True)
        return tuple([
            slice(min((s.start << h) // n, count - 1), min(((s.stop - 1) << h) // n + 1, count))
            for s, h, n, count in each
        ])  # fmt: skip


@dataclass(frozen=True)
class LocalNoise:
    """Four views of an image's noise, which are the layers of one stage.

    Attributes
    ----------
    level
        For filtering. It errs on the high side, which costs less.
    seen
        The energy of each cell's own finest detail: noisy, but its sums have no bias.
    for_spots
        What a spot must stand above. It stays up in the dark, where one photon is no spot.
    to_linear
        What turns these variances into those of linear values.
    """

    level: NoiseLevel
    seen: NoiseLevel
    for_spots: NoiseLevel
    to_linear: NoiseLevel

    @classmethod
    def measure(cls, view: View) -> "LocalNoise":
        """The variances of a view, times its `variance_factor`."""
        survey = _survey(view)

        def compute(box: Box) -> tuple[np.ndarray, ...]:
            seen = around(box, _BINS_AROUND, survey.shape)
            bins = _Bins.of(survey[seen], view.geometry, view.level)
            layers = view.variance_factor * _measured(bins, view.geometry)
            slopes = np.broadcast_to(view.slopes(bins.means) ** 2, bins.means.shape)
            return tuple(Region.at(seen, one[None])[box].copy() for one in (*layers, slopes))

        inputs = [survey.near(_BINS_AROUND)]
        bins = Stage(view, survey.shape, inputs, compute, cost=BIN, proportions=FLAT)
        return cls(*(NoiseLevel(bins, layer) for layer in range(4)))


def _survey(view: View) -> Stage:
    """In each cell: the stated variance, the mean, the energy below the blur and in each band."""
    geometry = view.geometry

    def needs(bins: Box) -> Box:
        z, *area = around(pixels_of(bins, BIN_SIZES, geometry.shape), (0, 1, 1), geometry.shape)
        # The last cell moves inside the image.
        return z, *(slice(min(span.start, span.stop - BIN), span.stop) for span in area)

    def compute(bins: Box) -> tuple[np.ndarray]:
        box, seen = pixels_of(bins, BIN_SIZES, geometry.shape), needs(bins)
        planes = Region.at(seen, np.ascontiguousarray(view.layer("values", seen)))

        def means(values: np.ndarray) -> np.ndarray:
            return binned(Region.at(box, values), BIN_SIZES).data

        lower = stated = np.ones_like(mean := means(planes[box]))
        if (sigma := view.layer("sigma", box)) is not None:
            stated = means(sigma * sigma + (sigma == 0))  # It is 0 deep in a hole.
        if geometry.adaptive:
            dips = Region.at(seen, blur_planes(planes.data, _NEAR))[box] - planes[box]
            lower = means(np.square(np.maximum(dips, 0, out=dips), out=dips))
        return (np.concatenate([stated, mean, lower, bands.energies(planes, box)]),)

    shape, inputs = bin_counts(geometry.shape, BIN_SIZES), [Input(view.pixels, needs)]
    return Stage(view, shape, inputs, compute, cost=BIN**2, proportions=FLAT)


def _measured(bins: "_Bins", geometry: Geometry) -> np.ndarray:
    """The first three views of `LocalNoise`."""
    ratios = bins.pooled(bins.energies, _WIDE) / bins.expected
    is_uneven = ramp(ratios[FINEST].min(axis=0) / ratios[FINEST].max(axis=0), *_UNEVEN)
    middle = ratios[MIDDLE] * _between(_MIDDLE, is_uneven if bins.is_white else 1.0)
    gain = np.maximum(_MARGIN * ratios[FINEST].mean(axis=0), middle)
    if geometry.interpolated:  # The finest detail then says nothing of the noise that matters.
        gain = np.maximum(gain, np.minimum(_INTERPOLATED * ratios[MIDDLE], 1))

    predicted = bins.predicted_around()
    level, for_spots = np.minimum(gain * predicted, 1), np.minimum(gain, 1)
    seen = (bins.energies / bins.expected)[FINEST].mean(axis=0) if bins.is_white else level
    if geometry.adaptive:
        tail = _tail(bins, seen)
        raised = _raised(bins, tail)
        raised *= raised > 1
        level = np.maximum(level, raised * np.minimum(predicted, 1))
        for_spots = np.maximum(for_spots * tail, raised * np.maximum(tail / _MOST_FOR_SKEW, 1))
    return np.stack([level, seen, for_spots]) * bins.stated


@dataclass(frozen=True)
class _Bins:
    """What is seen in the bins of some planes, in units of the variance that is `stated`.

    `predicted` is the share of that which the model leaves at a cell's brightness. `counted` is
    the same, but 0 in bins with no detail.
    """

    means: np.ndarray
    stated: np.ndarray
    lower: np.ndarray
    energies: np.ndarray
    expected: np.ndarray
    predicted: np.ndarray
    counted: np.ndarray

    @classmethod
    def of(cls, survey: np.ndarray, geometry: Geometry, level: float) -> "_Bins":
        (stated, means, lower), energies = survey[:3], survey[3:] / survey[0]
        predicted = np.ones_like(means)
        if geometry.dark is not None:
            predicted = -np.expm1(-_RISE * np.maximum(means + (level - geometry.dark), 0))
        counted = predicted * (energies.max(axis=0) > _NO_DETAIL)
        expected = bands.expected(geometry.autocorrelation[1:])
        return cls(means, stated, lower / stated, energies, expected, predicted, counted)

    @property
    def is_white(self) -> bool:
        return self.expected[0].item() > _WHITE_ENOUGH

    def pooled(self, energies: np.ndarray, taps: np.ndarray) -> np.ndarray:
        """The `energies` in a window, as they would be where the prediction is 1."""
        weights = blur_planes(self.counted, taps) + _LEAST
        return (blur_planes(energies, taps) + _LEAST * self.expected) / weights

    def predicted_around(self) -> np.ndarray:
        """For blocks, which straddle bins."""
        largest = _OWN_SHARE * _largest_near(self.predicted)
        return np.maximum(blur_planes(self.predicted, _NEAR), largest) + _LEAST


def _raised(bins: _Bins, tail: np.ndarray) -> np.ndarray:
    """The level, if it is above 1."""
    usual = _without_outliers(bins.energies, bins.expected, _OUTLIER * tail)
    wide, near = (_white_level(bins.pooled(usual, taps), bins.expected) for taps in (_WIDE, _NEAR))
    level = np.maximum(wide, _NEAR_SHARE * _largest_near(near))
    level *= _between(_RAISED_MARGIN, ramp(level, *_CLEARLY_RAISED))
    return level * np.minimum(tail, _MOST_FOR_SKEW)


def _tail(bins: _Bins, seen: np.ndarray) -> np.ndarray:
    """By what factor the variance must be taken larger, to allow for peaks of skewed noise.

    Ratios and ΔF/F at low counts have a long upper tail. Spots would pass for such a tail too, so
    it is told by the lower one, which then holds less than half the energy.
    """
    if not bins.is_white:
        return np.ones_like(seen)
    lower = blur_planes(bins.lower, _WIDE)
    # A hot pixel is no sign of skewed noise, so its cell counts as no more than a loud one.
    usual = _opened(seen.clip(1))
    seen = np.minimum(seen, _LOUD * usual)
    half = (blur_planes(seen, _WIDE) + _NO_DETAIL) * _HIGH_PASS_ENERGY / 2
    lack = np.maximum(_SYMMETRIC - lower / half, 0)
    return 1 + _SKEW_DOUBT * lack * ramp(blur_planes(bins.predicted, _WIDE), *_LIT)


def _between(ends: tuple[float, float], share: np.ndarray | float) -> np.ndarray | float:
    return ends[0] + (ends[1] - ends[0]) * share


def _largest_near(bins: np.ndarray) -> np.ndarray:
    largest = bins.copy()
    for along in (largest, largest.mT):
        pairs = np.maximum(along[:, :-1], along[:, 1:])
        along[:, :-1] = pairs
        np.maximum(along[:, 1:], pairs, out=along[:, 1:])
    return largest


def _opened(bins: np.ndarray) -> np.ndarray:
    """Without what is under three bins wide: a morphological opening."""
    return _largest_near(-_largest_near(-bins))


def _without_outliers(energies: np.ndarray, expected: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Scale down spots, edges and mosaics to at `most` a multiple of the bins around them."""
    own = (energies / expected.clip(_TRUSTED)).mean(axis=0).clip(1)
    # Unlike noise, a colour mosaic is strongest in the finest bands.
    is_noise = ramp(energies[FINEST].max(axis=0) / (energies[MIDDLE] + _NO_DETAIL), *_MOSAIC)
    usual = _opened(own**is_noise)
    return energies * np.minimum(most * usual / own, 1)


def _white_level(energies: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The level that all bands bear out, less what texture may have added to it."""
    trusted = expected.clip(_TRUSTED)
    finest = (energies / trusted)[FINEST].mean(axis=0)
    level = np.minimum(finest, _AGREEMENT * energies.min(axis=0) / trusted[0])
    return level - _TEXTURE * np.maximum(energies[MIDDLE] / expected[MIDDLE] - level, 0)
