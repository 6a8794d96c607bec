"""The photon transfer method: a camera's offset, read noise and gain from dark and flat frames.

Over time, a pixel's variance grows with its mean as

    variance − read noise² = gain × (mean − offset)

The dark frames give the offset and the read noise, and each stack of flat frames gives some points
of that line. Frames are visited once, in order, and only sums over them are kept.

The gain includes any excess noise of amplification. On an EMCCD it is twice the counts for each
electron, which is the value that describes the noise.

References
----------
- EMVA Standard 1288, "Standard for characterization of image sensors and cameras", release 4.0.
- Huang et al., "Video-rate nanoscopy using sCMOS camera-specific single-molecule localization
  algorithms", Nature Methods, 2013. https://doi.org/10.1038/nmeth.2488
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage, signal, stats

from napari_nonlocal.errors import InputError
from napari_nonlocal.noise import PoissonGaussian
from napari_nonlocal.noise.models.maps import Value

#: Chance takes one value in a billion this many standard errors from its mean.
_SIGMAS = 6
#: The light is taken to be smooth over this many pixels; finer patterns are the sensor's.
_WIDTH = 31
#: The share of a variance that may be something other than shot noise and read noise.
_TOLERANCE = 0.05


@dataclass(frozen=True)
class Calibration:
    """A camera's model, and sentences that say which data was left out.

    The transfer curve is `signals` and `variances`, both above the dark, and which were `used`.
    """

    model: PoissonGaussian
    notes: list[str]
    signals: np.ndarray
    variances: np.ndarray
    used: np.ndarray


def measure(dark: Iterable[np.ndarray], flats: Mapping[str, Iterable[np.ndarray]]) -> Calibration:
    """Calibrate from float64 frames of one shape. `flats` holds each stack by its name.

    The mean gain is Σ variance / Σ signal over all usable pixels and frames. That rests mostly on
    the bright levels, where a small drift of the offset does no harm.
    """
    black = _Dark(dark)
    levels = [_Flat(name, frames, black) for name, frames in flats.items()]
    signals, variances, weights = np.hstack([np.zeros((3, 0)), *(one.points for one in levels)])
    gain, notes = None, []
    if levels:
        typical = _typical_gain(levels)
        notes = [note for level in levels for note in level.select(typical)]
        weights *= np.concatenate([level.on_line for level in levels])
        gain = _gain_map(levels, black, variances @ weights / (signals @ weights))
        if count := int(np.any([one.defects for one in levels], axis=0).sum()):
            notes.append(f"Left out of the gain: {count} hot or dead pixel{'s' * (count > 1)}.")
    model = PoissonGaussian(gain, black.offset, black.read_noise, profile="new calibration")
    return Calibration(model, notes, signals, variances, weights > 0)


class _Dark:
    """The offset and the read noise. The even and the odd frames give two estimates of each."""

    def __init__(self, frames: Iterable[np.ndarray]) -> None:
        for at, frame in enumerate(frames):
            if not at:  # Sums of differences from the first frame keep their digits.
                first, (sums, squares), drifts = frame, np.zeros((2, 2, *frame.shape)), []
            change = frame - first
            drifts.append(change.mean())  # A shift of the whole frame is not a pixel's noise.
            change -= drifts[-1]
            sums[at % 2] += change
            squares[at % 2] += change**2
        self.count, first = len(drifts), first + np.mean(drifts)
        n = np.array([self.count + 1, self.count])[:, None, None] // 2
        variance = (squares.sum(0) - sums.sum(0) ** 2 / self.count) / (self.count - 1)
        offset, self.hot, _ = _supported(first + sums.sum(0) / self.count, first + sums / n)
        # The cube root of a variance is nearly Gaussian (Wilson and Hilferty, 1931), but biased.
        root, _, steady = _supported(np.cbrt(variance), np.cbrt((squares - sums**2 / n) / (n - 1)))
        mean = variance[steady].mean()
        self.variance = root**3 * (mean and mean / np.mean(root[steady] ** 3))
        self.offset = _rounded(offset, np.sqrt(mean / self.count))
        self.read_noise = _rounded(np.sqrt(self.variance), np.sqrt(mean / self.count / 2))


def _supported(values: np.ndarray, halves: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What of a measured map is not its own noise; its high outliers; and its steady pixels.

    `halves` are the same map from each half of the frames, so a quarter of their squared difference
    is the error variance, whatever the distribution (an EMCCD's is far from Gaussian). Each value
    moves toward the mean by the share of the map's variance that is error (James and Stein, 1961),
    and all the way if that is over half. Pixels that stand out in both halves keep their own value.
    Those whose halves disagree, as after a cosmic ray, are not steady and take the lower one.
    """
    low, high = halves.min(axis=0), halves.max(axis=0)
    centre, chance = np.median(values), 2 * np.quantile(high - low, 0.999, method="lower")
    reach = _SIGMAS * stats.median_abs_deviation(values, axis=None, scale="normal")
    above = low > centre + max(reach, chance)
    outliers, steady = above | (high < centre - max(reach, chance)), high - low <= chance
    values = np.where(steady, values, low)
    bulk, error = values[~outliers], np.mean((high - low)[steady & ~outliers] ** 2) / 4
    shrunk = bulk.mean() + _reliability(bulk.var(), error) * (values - bulk.mean())
    return np.where(outliers, values, shrunk), above, steady


def _reliability(variance: float, error: float) -> float:
    """The share of a map's variance that is real, or 0 if the map is mostly its own noise."""
    return 1 - error / variance if variance > 2 * error else 0.0


def _rounded(values: np.ndarray, error: float) -> Value:
    """One number if all are equal; else steps of under half the error, so that files are small."""
    if values.min() == values.max():
        return float(values.flat[0])
    step = 2.0 ** np.floor(np.log2(error / 2)) if error else 1
    return np.round(values / step) * step


class _Flat:
    """One stack of lit frames: each pixel's `signal` and `variance` above the dark.

    `light` is the signal without the sensor's pattern. By it the usable pixels are sorted into up
    to eight `groups`, each a column of `points`: signal, variance and weight.
    """

    def __init__(self, name: str, frames: Iterable[np.ndarray], dark: _Dark) -> None:
        mean, noise, shared, peak, lamps = _moments(frames, dark.offset)
        self.name, self.degrees = name, len(lamps) - 1
        around = ndimage.median_filter(mean, 3, mode="mirror")
        reach = np.abs(around) / 2 + _SIGMAS * np.sqrt(max(noise.mean(), 0) / len(lamps))
        self.defects = dark.hot | (np.abs(mean - around) > reach)
        self.light = _smooth(np.where(self.defects, around, mean)).astype(np.float32)
        # Beside clipped pixels, those that stayed under the limit were picked for their low noise.
        at_top = (peak == peak.max()) & ~self.defects
        self.clipped = ndimage.uniform_filter(at_top * 1.0, 7, mode="constant") > 2.5 / 7**2
        lit = (np.abs(around - self.light) < reach / 2) & ~(self.defects | self.clipped)
        lit &= self.light > np.sqrt(dark.variance.mean())

        self.signal, self.variance = np.array([mean, noise - dark.variance], np.float32)
        parts = min(lit.sum() // _WIDTH**2, 8) or 1
        edges = np.quantile(self.light[lit], np.arange(parts) / parts) if lit.any() else []
        self.groups = np.where(lit, np.digitize(self.light, np.unique(edges)), 0).astype(np.int8)
        # What is left of `noise` without this is half the variance of the neighbours' difference.
        shared = np.where(_neighbours(lit), shared + (noise - _neighbours(noise)) / 2, 0)
        sizes, signals, variances, totals, covariances = (
            np.bincount(self.groups.ravel(), one.ravel())[1:]
            for one in (lit, mean, self.variance, noise, shared)
        )
        weights = sizes * self.degrees
        self.points = np.array([signals / sizes, variances / sizes, weights])
        self._errors = np.sqrt(2 / weights) * totals / sizes
        self._unshared = (variances - covariances) / signals
        self._within_drift = covariances.sum() < np.var(lamps) * sizes.sum()
        self.shared = covariances.sum() / (totals.sum() or 1)
        self.is_still = self.shared < _TOLERANCE + _SIGMAS / np.sqrt(weights.sum() or 1)

    def select(self, gain: float) -> list[str]:
        """Use the points on the line of this `gain`, and say which pixels are left out.

        Saturated pixels do not follow the lamp, which looks like a change of the scene. But that
        change is smaller than the lamp's, or else the brightest pixels have lost their own noise.
        """
        is_saturated = self.clipped.any() or any(self._unshared[-1:] < gain / 2)
        if not (self.is_still or is_saturated or self._within_drift):
            raise _moving(self)
        expected = gain * self.points[0]
        reach = _TOLERANCE * expected + _SIGMAS / 2 * self._errors
        self.on_line = self.is_still & (np.abs(self.points[1] - expected) <= reach)
        self.used = np.append(False, self.on_line)[self.groups]
        causes = {
            "saturated": self.clipped,
            "too dim or uneven": (self.groups == 0) & ~(self.clipped | self.defects),
            "off the curve (saturated, or changing?)": (self.groups > 0) & ~self.used,
        }
        shares = {cause: round(100 * where.mean()) for cause, where in causes.items()}
        return [f"Left out of {self.name}: {n}% that is {why}." for why, n in shares.items() if n]


def _moments(frames: Iterable[np.ndarray], offset: Value) -> tuple[Any, ...]:
    """Each pixel's mean above the offset, variance, covariance and maximum; and each frame's mean.

    The lamp may drift or flicker. So the variance is taken around a fit of each pixel's values y to
    the frames' means m:  (Σy² − (Σym)² / Σm²) / (frames − 1).  The same formula gives the
    covariance with a neighbour. Shot noise has none, so it measures a change of the scene.
    """
    lamps: list[float] = []
    for frame in frames:
        if not lamps:
            peak, unclipped = frame, (frame < frame.max()) | (np.ptp(frame) == 0)
            total, squares, along, products = np.zeros((4, *frame.shape))
        peak, frame = np.maximum(peak, frame), frame - offset
        lamps.append(frame.mean(where=unclipped))
        total += frame
        squares += frame**2
        along += lamps[-1] * frame
        products += frame * _neighbours(frame)
    along /= np.linalg.norm(lamps) or 1
    spreads = np.array([squares - along**2, products - along * _neighbours(along)])
    return total / len(lamps), *spreads / (len(lamps) - 1), peak, lamps


def _neighbours(image: np.ndarray) -> np.ndarray:
    """Each pixel's neighbour on the diagonal, with which it shares no row or column noise."""
    return np.roll(image, (1, 1), (0, 1))


def _moving(level: _Flat) -> InputError:
    return InputError(
        f"The scene moves or changes in {level.name}: neighbouring pixels share {level.shared:.0%} "
        "of their variance. Record a still, even, unsaturated field, with the camera's filters off."
    )


def _smooth(image: np.ndarray) -> np.ndarray:
    """Local parabolas (Savitzky and Golay, 1964), which follow vignetting right to the borders."""
    for axis, length in enumerate(image.shape):
        image = signal.savgol_filter(image, min(_WIDTH, length - 1 + length % 2), 2, axis=axis)
    return image


def _typical_gain(levels: list[_Flat]) -> float:
    """The gain that most points agree on. Those of saturated pixels scatter."""
    still = [level.points for level in levels if level.is_still]
    signals, variances, _ = np.hstack([np.zeros((3, 0)), *still])
    if not (variances > 0).any():
        saturated = InputError("The flat frames are all saturated, or no brighter than the dark.")
        raise next((_moving(level) for level in levels if not level.is_still), saturated)
    gains = (variances / signals)[variances > 0]
    agree = np.abs(gains / gains[:, None] - 1) < _TOLERANCE
    return np.median(gains[agree[agree.sum(axis=1).argmax()]]).item()


def _gain_map(levels: list[_Flat], dark: _Dark, mean: float) -> Any:
    """The gain of each pixel, as far as the frames support it, and otherwise the `mean`.

    There are two measures of a pixel's gain over the mean gain, less one:

    - The slope of its own transfer curve (Huang et al.), which is `evidence / precision`. Its
      error is √(2 / frames), so a spread of 3% needs thousands of frames.
    - `response`, its signal over the smooth light. The error is only 1 / √(photons in all frames),
      but it lacks broad patterns, and it also holds dust and the quantum efficiency.

    So the response counts as far as the slopes of all pixels together confirm it. What it leaves
    of the slopes is added where that is more than noise: first its local mean, then each pixel's.
    """
    evidence, precision, signals, light, noise = np.zeros((5, *dark.variance.shape))
    for level in levels:
        shot = mean * np.where(level.used, level.light, 1)
        variance = shot + dark.variance
        # The error of a variance, with the long tail of a few photons, and that of the dark's.
        error = (2 * variance**2 + 3 * mean**2 * shot) / level.degrees
        weight = level.used * shot**2 / (error + 2 * len(levels) * dark.variance**2 / dark.count)
        evidence += weight * (level.variance - mean * level.signal) / shot
        precision += weight
        frames = level.used * (level.degrees + 1)
        signals += frames * level.signal
        light += frames * level.light
        noise += frames * variance
    known = precision > 0
    light[~known] = 1
    response = known * (signals / light - 1)
    error = np.mean((noise / light**2)[known])
    share = _reliability(response[known].var(), error)
    information = np.sum(precision * response**2) or 1
    confirmed, doubt = np.sum(response * evidence) / information, information**-0.5
    if confirmed < _SIGMAS / 2 * doubt or confirmed < 1 / 2:
        share = 0
    pattern = response * (share if confirmed > share - _SIGMAS / 2 * doubt else confirmed)
    for width in (_WIDTH // 2, 1):
        rest, weight = (
            ndimage.uniform_filter(one, width, mode="constant") * width**2
            for one in (evidence - precision * pattern, precision)
        )
        excess = np.mean(rest[known] ** 2 / weight[known]) - 1
        if excess > max(1, _SIGMAS * width * np.sqrt(2 / known.sum())):
            pattern += rest / (weight + weight[known].mean() / excess)
    return _rounded(mean * (1 + pattern).clip(1 / 4), mean * max(error**0.5, pattern.std() / 16))
