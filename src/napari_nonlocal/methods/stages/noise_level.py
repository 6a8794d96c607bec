"""The local variance of stabilised noise, in bins of 8 × 8 pixels.

The variance falls well below 1 where pixels see less than about two photons, or are clipped, and
filtering as if it were 1 would wipe out what little is there. It rises above 1 after a flat-field
or bleach correction. So it is taken as the model's prediction p times a smooth local scale:

    variance = p · (Σ w E) / (Σ w p),

where E is a bin's energy in the finest DCT bands over that of unit noise, and w a window of 5 × 5
bins. Structure can only add to E, so this is an upper bound, and it may always lower the variance.
It may raise it only with an adaptive model, and only as far as all bands agree: noise fills them
alike, whereas edges, spots, fringes and a colour mosaic fill some more than others.

Noise from the finest DCT coefficients: Ponomarenko et al., SPIE 6748, 2007, as analysed by Colom
and Buades, Image Processing On Line, 2013. https://doi.org/10.5201/ipol.2013.45
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import grey_opening, maximum_filter

from napari_nonlocal._boxes import Box, around, grow, within
from napari_nonlocal.kernels.auto.sliding_dct import cosines, noise_spectrum
from napari_nonlocal.kernels.resample import Taps, blur_planes
from napari_nonlocal.methods.block import Geometry
from napari_nonlocal.methods.stages.bins import bin_counts, binned, pixels_of, ramp
from napari_nonlocal.methods.stages.pyramid import Scale
from napari_nonlocal.methods.stages.stage import FLAT, Dependency, Region, Stage
from napari_nonlocal.methods.stages.view import View

BIN_SIZES = (1, 8, 8)
#: Outliers, skew and the level are each found from two more bins on each side.
_BINS_AROUND = (0, 6, 6)
REACH = BIN_SIZES[1] * (_BINS_AROUND[1] + 1) + 1
_WIDE, _NEAR = np.array([1, 3, 4, 3, 1]) / 12, np.array([1, 2, 1]) / 4
#: Each band's first and last (Y, X) frequency: the corner of the spectrum, its far ends along Y and
#: along X, and last the middle band inside those three finest.
_BANDS = (((5, 7), (5, 7)), ((6, 7), (1, 4)), ((1, 4), (6, 7)), ((2, 5), (2, 5)))

_NO_DETAIL = 1e-5  # Bins with less energy are padding or saturation, and say nothing of others.
_LEAST = 0.01  # Of the variance; keeps ratios finite where all is black.
#: Stabilised counts have the variance p = 1 - exp(-_RISE * height above the dark), within 10%.
_RISE = 1.25
_LENT = 0.35
_MARGIN = 1.1  # Keeps most chance dips of the energy from lowering the noise.
#: Interpolation takes the finest noise and leaves the rest, so the variance stays above a multiple
#: of the middle band: for white noise, for correlated noise, and after a known interpolation.
_WHITE, _CORRELATED, _INTERPOLATED = 0.6, 2.5, 6.0
_AGREEMENT = 1.3  # The variance rises to at most this multiple of the weakest band.
_TEXTURE = 0.35  # Texture has a quarter as much in the finest bands as in the middle one, or less.
_MOSAIC = (10.0, 5.0)  # A finest band over the middle one, down to what chance gives a bin.
_OUTLIER = 3.0  # By chance, a bin hardly ever has this multiple of the lowest ones around it.
_SYMMETRIC = 0.88  # Gaussian noise has at least this share of half its energy below its mean.
_SKEW = 30.0  # A skewness of 1 then doubles the threshold, as the tail of a ratio needs.
_MOST_FOR_SKEW = 1.5  # A block sums many pixels, so filters need far less of that allowance.


@dataclass(frozen=True)
class NoiseLevel:
    """The noise's variance in each bin of each plane: one `layer` of a stage."""

    bins: Stage
    layer: int = 0

    def input(self, scale: Scale) -> Dependency:
        """For a stage that looks up places in its own box, at `scale`."""
        return Dependency(self.bins, lambda box: self._bins(box, scale.halvings))

    def at(self, places: tuple[np.ndarray, ...], scale: Scale) -> np.ndarray:
        """The variance at each (Z, Y, X) combination of rising `places` in the image at `scale`."""
        box = self._bins(tuple(slice(int(p[0]), int(p[-1]) + 1) for p in places), scale.halvings)
        found = self.bins.layer(self.layer, box)[0]
        for axis, size in enumerate(BIN_SIZES):
            index = (places[axis] << scale.halvings[axis]) // size - box[axis].start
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


def local_noise(view: View) -> Stage:
    """A stage on the grid of bins, with four layers of variances.

    The first is for filtering, and errs on the high side, which costs less. The second is what a
    spot must stand above; it stays up in the dark, where one photon is no spot. The third is each
    bin's own E: noisy, but its sums have no bias. The last turns the others into linear units.
    """
    survey = _survey(view)

    def compute(box: Box) -> tuple[np.ndarray, ...]:
        seen, inner = grow(box, _BINS_AROUND, survey.shape)
        stated, means, lower, *energies = survey[seen]
        found = _variances(means + view.level, lower / stated, energies / stated, view.geometry)
        slopes = np.broadcast_to(view.slopes(means) ** 2, means.shape)
        layers = (*(view.variance_factor * stated * one for one in found), slopes)
        return tuple(one[None, *inner].astype(np.float32) for one in layers)

    inputs = [survey.near(_BINS_AROUND)]
    return Stage(view, survey.shape, inputs, compute, cost=BIN_SIZES[1], proportions=FLAT)


def _survey(view: View) -> Stage:
    """In each bin: the stated variance, the mean, the energy below the blur and in each band."""
    shape, side = view.geometry.shape, BIN_SIZES[1]

    def needs(bins: Box) -> Box:
        z, *area = around(pixels_of(bins, BIN_SIZES, shape), (0, 1, 1), shape)
        return z, *(slice(min(span.start, span.stop - side), span.stop) for span in area)

    def compute(bins: Box) -> tuple[np.ndarray]:
        box, seen = pixels_of(bins, BIN_SIZES, shape), needs(bins)
        planes, inner = np.ascontiguousarray(view.layer("values", seen)), within(box, seen)

        def means(values: np.ndarray) -> np.ndarray:
            return binned(Region.at(box, values), BIN_SIZES).data

        lower = stated = np.ones_like(mean := means(planes[:, *inner]))
        if (sigma := view.layer("sigma", box)) is not None:
            stated = means(sigma * sigma)
        if view.geometry.adaptive:
            dips = (blur_planes(planes, _NEAR) - planes)[:, *inner]
            lower = means(np.square(np.maximum(dips, 0, out=dips), out=dips))
        for axis in (-2, -1):
            planes = _transform(inner[axis].start, inner[axis].stop, planes.shape[axis])(
                planes, axis
            )
        rows, columns = np.square(planes, out=planes).shape[2:]
        energies = [_band(*x, columns)(_band(*y, rows)(planes, -2), -1) for y, x in _BANDS]
        return (np.concatenate([stated, mean, lower, *energies]),)

    inputs = [Dependency(view.pixels, needs)]
    return Stage(
        view, bin_counts(shape, BIN_SIZES), inputs, compute, cost=side**2, proportions=FLAT
    )


def _variances(
    means: np.ndarray, lower: np.ndarray, energies: np.ndarray, geometry: Geometry
) -> tuple[np.ndarray, ...]:
    """The first three layers of `local_noise`, in units of the stated variance."""
    predicted, expected = np.ones_like(means), _expected(geometry.autocorrelation[1:])
    if geometry.dark is not None:
        predicted = -np.expm1(-_RISE * np.maximum(means - geometry.dark, 0))
    weights = blur_planes(predicted * (energies.max(axis=0) > _NO_DETAIL), _WIDE) + _LEAST

    def pooled(energies: np.ndarray) -> np.ndarray:
        return (blur_planes(energies, _WIDE) + _LEAST * expected) / weights

    is_white, (*finest, middle) = expected[0].item() > _WHITE, pooled(energies) / expected
    scale = np.maximum(
        _MARGIN * np.mean(finest, axis=0), middle * (_WHITE if is_white else _CORRELATED)
    )
    if geometry.interpolated:  # The finest detail then says nothing of the noise that matters.
        scale = np.maximum(scale, _INTERPOLATED * middle)
    # Blocks straddle bins, so a lit bin lends a part of its variance to its neighbours.
    nearby = np.maximum(blur_planes(predicted, _NEAR), _LENT * maximum_filter(predicted, (1, 3, 3)))
    nearby += _LEAST
    level, for_spots = np.minimum(scale * nearby, 1), np.minimum(scale, 1)
    seen = (energies / expected)[:-1].mean(axis=0) if is_white else level
    if not geometry.adaptive:
        return level, for_spots, seen

    tail = _tail(seen, lower, predicted) if is_white else np.ones_like(seen)
    # A band that holds little of the stated noise could raise the variance too easily.
    reliable = expected.clip(1 / 4)
    usual = pooled(_without_outliers(energies, reliable, _OUTLIER * tail))
    raised = np.minimum(
        (usual / reliable)[:-1].mean(axis=0), _AGREEMENT * usual.min(axis=0) / reliable[0]
    )
    raised -= _TEXTURE * np.maximum(usual[-1] / expected[-1] - raised, 0)
    # All these safeguards make it err low, by up to a fifth once it is clearly raised.
    raised *= np.clip(raised / _MARGIN, 1, 1.25) * np.minimum(tail, _MOST_FOR_SKEW)
    raised *= raised > 1
    level = np.maximum(level, raised * np.minimum(nearby, 1))
    return level, np.maximum(for_spots * tail, raised * np.maximum(tail / _MOST_FOR_SKEW, 1)), seen


def _tail(seen: np.ndarray, lower: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """By what factor the variance must be taken larger, to allow for peaks of skewed noise.

    Ratios and ΔF/F at low counts have a long upper tail. Spots would pass for such a tail too, so
    it is told by the `lower` one, which then holds less than half the energy.
    """
    # A hot pixel is no sign of skewed noise, so its bin counts only as much as such noise can.
    seen = np.minimum(seen, 2 * _OUTLIER * _opened(seen.clip(1)))
    # White noise less its blur by `_NEAR` has the variance 41/64.
    half = (blur_planes(seen, _WIDE) + _NO_DETAIL) * (41 / 64 / 2)
    lack = np.maximum(_SYMMETRIC - blur_planes(lower, _WIDE) / half, 0)
    # Darker counts are skewed as the model predicts, and it has allowed for that.
    return 1 + _SKEW * lack * ramp(blur_planes(predicted, _WIDE), 0.6, 0.9)


def _without_outliers(energies: np.ndarray, expected: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Scale down spots, edges and mosaics to at `most` a multiple of the bins around them."""
    own = (energies / expected).mean(axis=0).clip(1)
    # Unlike noise, a colour mosaic is strongest in the finest bands.
    is_noise = ramp(energies[:-1].max(axis=0) / (energies[-1] + _NO_DETAIL), *_MOSAIC)
    return energies * np.minimum(most * _opened(own**is_noise) / own, 1)


def _opened(bins: np.ndarray) -> np.ndarray:
    """Without what is under three bins wide."""
    return grey_opening(bins, (1, 3, 3), mode="nearest")


@functools.lru_cache(maxsize=64)
def _transform(start: int, stop: int, length: int) -> Taps:
    """The DCT of each bin along one axis."""
    side = BIN_SIZES[1]
    # A mirrored bin has half its coefficients at zero, so the last one moves inside instead.
    pixels = np.minimum(np.arange(start, stop, side), stop - side)[:, None] + np.arange(side)
    return Taps.of(pixels.repeat(side, 0), np.tile(cosines(side), (len(pixels), 1)), length)


@functools.lru_cache(maxsize=64)
def _band(first: int, last: int, length: int) -> Taps:
    """The mean of some frequencies of each bin along one axis."""
    frequencies = np.arange(length).reshape(-1, BIN_SIZES[1])[:, first : last + 1]
    return Taps.of(frequencies, 1 / (last + 1 - first), length)


@functools.lru_cache(maxsize=16)
def _expected(autocorrelation: tuple[tuple[float, ...], ...]) -> np.ndarray:
    """The energy in each band of unit noise with this (Y, X) correlation."""
    spectrum = np.outer(*(noise_spectrum(BIN_SIZES[1], along) for along in autocorrelation))
    means = [spectrum[y[0] : y[1] + 1, x[0] : x[1] + 1].mean() for y, x in _BANDS]
    return np.array(means, np.float32).reshape(-1, 1, 1, 1)
