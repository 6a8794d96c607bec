"""Tests of the residual, the image minus its result. It should be the noise, and all of it.

The residual is averaged over boxes of several sizes, and each mean is divided by its standard
error. These z-scores are standard normal if only noise was removed. A single large one is a lost
or an invented spot, and too large a variance of many is lost detail.

Shot noise has a long tail, so a mean m of n pixels of variance v is scored by Bernstein's
inequality, as z = m √n / √(v + g m / 3), where g is the height of a photon: S. Boucheron,
G. Lugosi and P. Massart, "Concentration Inequalities", Oxford University Press, 2013, section 2.8.
"""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from napari_nonlocal.analysis.check.spectra import Spectra
from napari_nonlocal.analysis.check.windows import LEAST_VARIANCE, Window
from napari_nonlocal.errors import Notice
from napari_nonlocal.noise import NoiseModel

#: A test fails from this many standard errors on: chance gives that once in 500 million.
SIGNIFICANT = 6.0
#: A single pixel is an outlier from this z-score on. It counts no higher in a box, and is no spot.
OUTLIER = 4.5
#: Up to this share of the pixels may be outliers, since a camera has its defects; four times as
#: many if it is known to have noisy pixels.
MOST_OUTLIERS = 5e-4
#: The sides of the boxes within a plane, and their lengths along time and depth.
_SIDES, _LENGTHS = (3, 7, 15), (4, 16, 64, 512)
#: The variance of z-scores is taken over this many boxes along each axis.
_POOLED = 14
#: It may be this large, and four standard errors of the noise's spectrum more.
_MOST_VARIANCE = 1.11
#: Along time and depth, where a camera's fixed pattern adds to it.
_MOST_VARIANCE_ALONG = 3.0
_MOST_INTENSITY_CHANGED = 0.03


class Residual:
    """That of one channel of a window, as (T, Z, Y, X) blocks.

    The noise model gives only the shape of the variance, which is `stated`. Its level is measured
    in the raw image, so a wrong model cannot excuse the result that it led to.
    """

    def __init__(self, model: NoiseModel, spectra: Spectra, *blocks: np.ndarray) -> None:
        self.model, self.spectra = model, spectra
        self.image, self.result, self.stated, self.photon = blocks
        self.values = np.nan_to_num(self.image - self.result)
        self.levels = spectra.noise_levels(
            spectra.of(self.image), spectra.of(self.result), self.stated
        )

    @classmethod
    def each(cls, window: Window, least: float = LEAST_VARIANCE) -> Iterator["Residual"]:
        """One for each channel. `least` is as for `Window.variance`."""
        # A result that lies below the camera's offset would have no noise, and so no test.
        stated = window.variance(window.result, least) + 1e-9 * window.variance(window.image, 1)
        photon = window.photon(window.result)
        channels = window.channels(window.image, window.result, stated, photon)
        return (cls(model, *one) for model, one in zip(window.models, channels, strict=True))

    def variance(self, *, cautious: bool = True) -> np.ndarray:
        """The stated variance, scaled to the level that was measured nearby; 0 in holes.

        Too low a level would raise a false alarm, so a `cautious` one is never below a patch's own.
        """
        spectra = self.spectra
        both = np.reshape([self.levels, spectra.patch_means(self.stated)], (2, *spectra.grid))
        around = ndimage.uniform_filter(both, (1, 1, 1, 3, 3), mode="nearest")
        own, smooth = (one[0] / np.where(both[1] > 0, one[1], np.inf) for one in (both, around))
        measured = self.stated * spectra.by_pixel(np.maximum(own * cautious, smooth).clip(1e-4))
        # Noise of less than a photon is too sparse to measure.
        return np.maximum(measured, np.minimum(self.stated, self.photon**2) * cautious)

    def failures(self) -> Iterator[tuple[str, np.ndarray]]:
        """Yield the name of each test, and a block of its z-scores that is 0 where it passes."""
        variance, shape = self.variance(), self.values.shape
        # An estimate can take dots for photons, unless the noise is seen to follow the brightness.
        low, high = np.quantile(self.stated, (0.01, 0.99))
        photon = self.photon * (high > 2 * low or not self.model.adaptive)
        scores = self._scores(self.values, variance, photon, (1, 1, 1, 1))
        allowed = MOST_OUTLIERS * (1 + 3 * self.model.noisy_pixels)
        # A zero is a dead or a thresholded pixel, and no detail.
        yield (
            "pixels",
            np.abs(scores) * _outliers(scores * (self.image != 0), variance > 0, allowed),
        )
        values = self.values * OUTLIER / np.maximum(np.abs(scores), OUTLIER)
        most = _MOST_VARIANCE + 4 * self.spectra.uncertainty
        boxes = [(1, 1, side, side) for side in _SIDES] + [
            (1, side, side, side) for side in _SIDES[:1]
        ]
        for box in dict.fromkeys(tuple(map(min, box, shape)) for box in boxes):
            scores = self._scores(values, variance, self.photon, box)
            yield "detail", _excess_variance(scores, box, most)
            peaks = np.abs(scores) * (np.abs(scores) > SIGNIFICANT)
            yield "added" if peaks.any() and self._is_added(box, peaks > 0) else "spots", peaks
        for axis, name in enumerate(("time", "depth")):
            for length in {min(length, shape[axis]) for length in _LENGTHS} - {1, 2, 3}:
                box = tuple(length if other == axis else 1 for other in range(4))
                scores = self._scores(values, variance, self.photon, box)
                yield name, _excess_variance(scores, box, _MOST_VARIANCE_ALONG)

    def evidence(self) -> Counter[str]:
        """Counts and sums, which add up over windows, for `problems`."""
        valid, found = self.stated > 0, Counter[str]()
        if not valid.any():
            return found
        places: dict[str, np.ndarray] = {}
        for name, scores in self.failures():
            places[name] = places.get(name, False) | (scores > 0)
        found.update(
            {name: ndimage.label(where)[1] for name, where in places.items() if where.any()}
        )
        dark = min(
            np.quantile(self.result[valid], 0.01), np.median(getattr(self.model, "offset", np.inf))
        )
        sums = {
            "lost": self.values.sum(),
            "intensity": abs(np.sum(self.image[valid] - dark)),
            "variance": self.variance().sum() * self.spectra.sum_factor(valid.shape),
            "erased": np.sum(self.values**2, where=places["pixels"]),
        }
        found.update(sums)
        return found

    def _scores(
        self, values: np.ndarray, variance: np.ndarray, photon: np.ndarray, box: tuple[int, ...]
    ) -> np.ndarray:
        mean, spread = (ndimage.uniform_filter(a, box, mode="constant") for a in (values, variance))
        spread = np.maximum(spread, 0) + np.maximum(photon * mean, 0) / 3
        spread *= self.spectra.sum_factor(box) / math.prod(box)
        return mean / np.sqrt(np.where((variance > 0) & (spread > 0), spread, np.inf))

    def _is_added(self, box: tuple[int, ...], where: np.ndarray) -> bool:
        """Whether the residual `where` is mostly the negative of what stands out in the result."""
        result, wider = np.nan_to_num(self.result), [3 * side if side > 1 else 1 for side in box]
        contrast = ndimage.uniform_filter(result, box) - ndimage.uniform_filter(result, wider)
        mean = ndimage.uniform_filter(self.values, box)[where]
        return bool(np.mean(np.abs(contrast[where] + mean) < np.abs(mean) / 2) > 0.5)


def _outliers(scores: np.ndarray, valid: np.ndarray, allowed: float) -> np.ndarray:
    """Lone pixels in one tail, if there are too many for the noise and for a camera's defects.

    Noise may have any shape, so each tail is extrapolated from its own 20% and 5% quantiles as an
    exponential, to a share of 0.02%. Noisy pixels fill both tails, and so cancel.
    """
    tails = []
    for side in (scores, -scores):
        inner, outer = np.quantile(side[valid] if valid.any() else 0.0, (0.8, 0.95))
        tails.append(side > max(OUTLIER, outer + 4 * (outer - inner)))
    fewer, more = sorted(tails, key=np.sum)
    chance = 3 * math.sqrt(more.sum() + fewer.sum())
    return more & (more.sum() - fewer.sum() > max(allowed * valid.sum(), chance))


def _excess_variance(scores: np.ndarray, box: tuple[int, ...], most: float) -> np.ndarray:
    """By how many standard errors the local variance exceeds `most`, at its larger scores."""
    size = np.minimum(np.multiply(box, (4, 4, _POOLED, _POOLED)), scores.shape)
    # Frames may share a pattern, so they count for no more than one full plane would.
    variance = ndimage.uniform_filter(np.minimum(scores**2, OUTLIER**2), size)
    excess = (variance / most - 1) / math.sqrt(2 / min(float(np.prod(size / box)), _POOLED**2))
    return excess * ((excess > SIGNIFICANT) & (scores**2 > variance))


def problems(found: Counter[str], stack: str) -> Iterator[Notice]:
    """What a channel's summed `evidence` shows. `stack` is what to call the axis T."""
    if found["missing"]:
        share = found["missing"] / found["tested"]
        yield Notice(
            "missing", f"The result is NaN or infinite in {100 * share:.3g}% of the image."
        )
    lost, intensity = found["lost"], found["intensity"]
    chance = (SIGNIFICANT - 1) * math.sqrt(found["variance"])
    if abs(lost) > max(_MOST_INTENSITY_CHANGED * intensity, chance):
        amount = f" by {abs(lost) / intensity:.0%}" if intensity > 0 else ""
        yield Notice("light", f"The total intensity {'fell' if lost > 0 else 'rose'}{amount}.")
    persists = "Structure that persists along {} was smoothed away: it shows in the mean residual."
    for name, kind, text in (
        (
            "detail",
            "lost-structure",
            "Detail was smoothed away: the residual is larger than noise.",
        ),
        ("time", "lost-along-time", persists.format(stack)),
        ("depth", "lost-along-depth", persists.format("depth")),
        ("spots", "lost-spots", "Spots or edges lost contrast in {}."),
        ("added", "false-structure", "The result has structure that the raw image lacks, in {}."),
        ("pixels", "lost-pixels", "Single pixels far beyond the noise were erased in {}."),
    ):
        if count := found[name]:
            yield Notice(kind, text.format(f"{count} place{'s' * (count > 1)}"))
