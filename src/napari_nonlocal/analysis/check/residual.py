"""Tests of the residual, the image minus its result. It should be the noise, and all of it."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from napari_nonlocal.analysis.check.spectra import BANDS, Spectra
from napari_nonlocal.analysis.check.windows import LEAST_VARIANCE
from napari_nonlocal.errors import Notice
from napari_nonlocal.noise import NoiseModel

#: An excess counts from this many standard errors on; a check makes some hundred comparisons.
_SURE = 5.0
#: A good filter removes less power than the noise has, in any band. This allows for a rough model.
_MOST_REMOVED = 1.25
#: The spectrum of correlated noise is known only to within this factor.
_MOST_REMOVED_CORRELATED = 2.0
#: Averaged along an axis, the residual may have this many times the variance of averaged noise.
_MOST_ALONG = 3.0
_RUNS = (4, 16, 64, math.inf)
#: The power around a coefficient, over the noise's, from which it is faint and strong structure.
_CONTEXTS = (1.6, 3.0, 8.0)
_BINS = (len(_CONTEXTS) + 1) * BANDS
_FEWEST_COEFFICIENTS = 100
#: A lone outlier, such as a hot pixel, is cut to this many σ, and so is no spot.
_CLIPPED_AT = 5.0
_SPOT_WIDTHS = (3, 7)
#: A spot in the residual counts from this many standard errors on, above any chance peak.
_SPOT_HEIGHT = 6.5
_MOST_LIGHT_CHANGED = 0.03
#: A flat patch is still noisy if it keeps this share of the power of its finest detail: 45% of σ.
_MOST_KEPT = 0.2
_MOST_NOISY_PATCHES = 0.25
#: A patch is flat if its middle frequencies have at most this many times the power of its finest.
_FLAT = 1.5


class ResidualTests:
    """Gathers the evidence on one channel, a window at a time."""

    def __init__(self, model: NoiseModel, axis_names: tuple[str, ...]) -> None:
        self._model, self._axis_names = model, axis_names
        self._photon = abs(float(np.median(getattr(model, "gain", 0))))
        self._bands = np.zeros((3, 2 * _BINS))
        self._along = np.zeros((2, len(_RUNS), 3))
        self._most_removed = _MOST_REMOVED
        self._light = np.zeros(3)
        self._flat = self._noisy = self._spots = 0

    def add(
        self, spectra: Spectra, image: np.ndarray, result: np.ndarray, stated: np.ndarray
    ) -> None:
        """Take in (T, Z, Y, X) blocks. `stated` is the model's variance."""
        if not stated.any():
            return
        if not spectra.is_white:
            self._most_removed = _MOST_REMOVED_CORRELATED
        whole, kept = spectra.of(image), spectra.of(result)
        levels, valid = spectra.noise_levels(whole, kept, stated), stated > 0
        self._count_noisy(spectra, whole, kept, levels)
        least = LEAST_VARIANCE * stated[valid].mean()
        floored = np.maximum(stated, least) * valid
        # Otherwise a bright line's own noise would stand out in a dark patch.
        evening = _by_patch(spectra, spectra.patch_means(floored))
        evening /= np.where(valid, floored, np.inf)
        # Noise may be measured as lower, but on black it is then a few photons, far from normal.
        least = min(least, self._photon**2) if self._photon else 0.0
        variance = np.maximum(_rescaled(spectra, floored, levels), least) * valid
        residual = np.nan_to_num(image - result)
        self._add_light(image, result, residual, variance, spectra)
        self._add_along(spectra, residual, variance)
        # A photon that is really there is no outlier, so its own noise counts too.
        limit = _CLIPPED_AT * np.sqrt(variance + self._shot_variance(residual))
        residual = np.clip(residual, -limit, limit)
        # Only where the noise is even is a coefficient's independent of its neighbours'.
        removed = spectra.of(residual * np.sqrt(evening))
        evened = spectra.noise_levels(kept + removed, kept, stated)
        levels = np.maximum(np.maximum(levels, evened), least) * (levels > 0)
        self._add_bands(spectra, kept + removed, removed, levels)
        self._count_spots(spectra, residual, variance)

    def problems(self) -> Iterator[Notice]:
        """The problems that the evidence shows."""
        if (excess := _worst_excess(*self._bands[:, :_BINS])) > self._most_removed:
            yield Notice(
                "lost-structure",
                "Detail was smoothed away: where the image has structure, the residual has up to "
                f"{excess:.1f} times the variance of the noise.",
            )
        for name, sums in zip(self._axis_names, self._along, strict=True):
            if (excess := _worst_excess(*sums.T)) > _MOST_ALONG:
                yield Notice(
                    "lost-along-time" if name != "depth" else "lost-along-depth",
                    f"Structure that persists along {name} was smoothed away: averaged that way, "
                    f"the residual is {math.sqrt(excess):.1f} times as large as noise would be.",
                )
        if (excess := _worst_excess(*self._bands[:, _BINS:])) > self._most_removed:
            yield Notice(
                "lost-along-time",
                f"Structure that persists along {self._axis_names[0]} was smoothed away: the "
                f"residual has up to {excess:.1f} times the variance of the noise.",
            )
        if self._spots:
            yield Notice(
                "lost-spots",
                f"Spots or edges lost contrast: the residual shows them in {self._spots} "
                f"place{'s' * (self._spots > 1)}.",
            )
        lost, light, variance = self._light
        if abs(lost) > max(_MOST_LIGHT_CHANGED * light, _SURE * math.sqrt(variance)):
            amount = f" by {abs(lost) / light:.0%}" if light > 0 else ""
            yield Notice("light", f"The total intensity {'fell' if lost > 0 else 'rose'}{amount}.")
        if self._noisy > max(_MOST_NOISY_PATCHES * self._flat, 1):
            yield Notice(
                "noise-left",
                f"Much of the noise is left in {self._noisy / self._flat:.0%} of the flat areas.",
            )

    def _shot_variance(self, residual: np.ndarray) -> np.ndarray:
        """The variance that light as bright as a positive residual would bring."""
        return np.maximum(residual, 0) * self._photon

    def _count_noisy(
        self, spectra: Spectra, whole: np.ndarray, kept: np.ndarray, levels: np.ndarray
    ) -> None:
        middle = (spectra.band > 2) & (spectra.frequency < spectra.frequency[spectra.fine].min())
        if middle.any():
            power = np.mean((whole**2 / spectra.noise_power)[:, middle], axis=1)
            flat = (levels > 0) & (power <= _FLAT * spectra.fine_power(whole, whole))
            left, before = (spectra.fine_power(a, a) for a in (kept, whole))
            self._flat += int(flat.sum())
            self._noisy += int((flat & (left > _MOST_KEPT * before)).sum())

    def _add_light(
        self,
        image: np.ndarray,
        result: np.ndarray,
        residual: np.ndarray,
        variance: np.ndarray,
        spectra: Spectra,
    ) -> None:
        valid = variance > 0
        dark = np.quantile(result[valid], 0.01)
        if hasattr(self._model, "offset"):
            dark = min(dark, float(np.median(self._model.offset)))
        summed = variance.sum() * _correlation_factor(spectra, residual.shape)
        self._light += residual.sum(), np.abs(np.sum(image[valid] - dark)), summed

    def _add_bands(
        self, spectra: Spectra, whole: np.ndarray, removed: np.ndarray, levels: np.ndarray
    ) -> None:
        """Sort coefficients by band and by the power around them, which their noise cannot sway."""
        noise = levels[levels > 0, None] * spectra.noise_power
        power = (whole[levels > 0] ** 2 / noise * (spectra.band > 0)).reshape(-1, *spectra.patch)
        around, count = (
            ndimage.uniform_filter(each, (1, 3, 3, 3, 3), mode="constant") * 3**4 - each
            for each in (np.minimum(power, 1e4), np.ones_like(power[:1]))
        )
        context = np.digitize(around / count.clip(1), _CONTEXTS).reshape(noise.shape)
        lasting = (np.indices(spectra.patch)[0].ravel() == 0) & (spectra.patch[0] > 1)
        bins = (lasting * _BINS + context * BANDS + spectra.band).ravel()
        ratios = removed[levels > 0] ** 2 / noise
        for sums, weights in zip(self._bands, _moments(ratios), strict=True):
            sums += np.bincount(bins, weights.ravel(), len(sums))

    def _add_along(self, spectra: Spectra, residual: np.ndarray, variance: np.ndarray) -> None:
        for axis, (which, run) in itertools.product(range(2), enumerate(_RUNS)):
            if residual.shape[axis] >= _RUNS[0]:
                starts = np.arange(0, residual.shape[axis], int(min(run, residual.shape[axis])))
                total, expected = (np.add.reduceat(a, starts, axis) for a in (residual, variance))
                widths = [residual.shape[axis] // len(starts) if a == axis else 1 for a in range(4)]
                expected *= _correlation_factor(spectra, tuple(widths))
                ratios = total[expected > 0] ** 2 / expected[expected > 0]
                self._along[axis, which] += [part.sum() for part in _moments(ratios)]

    def _count_spots(self, spectra: Spectra, residual: np.ndarray, variance: np.ndarray) -> None:
        found = np.zeros(residual.shape, bool)
        for width in _SPOT_WIDTHS:
            widths = (1, 1, *(min(width, n) for n in residual.shape[2:]))
            mean, expected = (
                ndimage.uniform_filter(a, widths, mode="constant") for a in (residual, variance)
            )
            expected = (expected + self._shot_variance(mean)) / math.prod(widths)
            expected *= _correlation_factor(spectra, widths)
            found |= (variance > 0) & (mean**2 > _SPOT_HEIGHT**2 * expected)
        self._spots += ndimage.label(found)[1]


def _rescaled(spectra: Spectra, variance: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The stated variances, raised or lowered to the `levels` of the patches nearby."""
    stated = spectra.patch_means(variance)
    ratios = np.divide(levels, stated, out=np.ones_like(levels), where=levels > 0)
    # One patch's level is rough, and too low a level would raise a false alarm.
    around = ndimage.uniform_filter(ratios.reshape(spectra.grid), (1, 1, 3, 3), mode="nearest")
    return variance * _by_patch(spectra, np.maximum(ratios, around.ravel()))


def _by_patch(spectra: Spectra, values: np.ndarray) -> np.ndarray:
    """A block in which each pixel has the value of its patch, or of the nearest."""
    values = values.reshape(spectra.grid)
    for axis, (length, side) in enumerate(zip(spectra.shape, spectra.patch, strict=True)):
        values = values.take(np.arange(length) // side, axis, mode="clip")
    return values


def _correlation_factor(spectra: Spectra, widths: tuple[int, ...]) -> float:
    """How much more a sum over a box varies than it would in white noise; at least 1."""
    factors = (
        2 * sum(value * max(1 - lag / width, 0) for lag, value in enumerate(lags)) - 1
        for lags, width in zip(spectra.autocorrelation, widths, strict=True)
    )
    return max(math.prod(factors), 1.0)


def _moments(ratios: np.ndarray) -> tuple[np.ndarray, ...]:
    return np.ones_like(ratios), ratios, ratios**2


def _worst_excess(count: np.ndarray, total: np.ndarray, squares: np.ndarray) -> float:
    """The largest mean ratio of any bin that lies surely above 1."""
    mean = total / count.clip(1)
    error = np.sqrt(np.maximum(squares / count.clip(1) - mean**2, 2) / count.clip(1))
    sure = (count >= _FEWEST_COEFFICIENTS) & (mean - _SURE * error > 1)
    return float(mean.max(initial=0, where=sure))
