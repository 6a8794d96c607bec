"""The candidates for the noise's variance against the level, and the choice among them.

Each is scored by the likelihood of the measured curve, less a cost for each of its parameters.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_nonlocal.errors import InputError
from napari_nonlocal.noise import Gaussian, PoissonGaussian, Rician, Speckle
from napari_nonlocal.noise.estimation.bins import bin_quantiles
from napari_nonlocal.noise.estimation.curve import Curve, level_bins, quiet_weights
from napari_nonlocal.noise.estimation.low_counts import with_dark_end
from napari_nonlocal.noise.estimation.measurement import Measurement
from napari_nonlocal.noise.estimation.patches import PROBED, band
from napari_nonlocal.noise.estimation.spectrum import PARAMETER_COST
from napari_nonlocal.noise.estimation.texture import is_loud_texture, sure_share
from napari_nonlocal.noise.models.rician import variance_at_mean

#: How far beyond the dimmest level the variance may vanish, as a multiple of the levels' range.
_DISTANCES = np.geomspace(1e-5, 10, 19)
#: Each search lies between the best distance's neighbours; three fix the gain to a percent.
_SEARCHES = 3
#: A bin with a larger relative error says too little to bound a line, or to be plotted.
_LARGEST_ERROR = 0.35
#: The least share of a bin at the darkest value, if that value is to stand for no photons.
_PILE = 0.01
#: A gain within this log factor of one step, or within three errors, may be exactly that.
_ONE_STEP = 0.2
#: A patch is a stray, as with a hot pixel, above this multiple of the upper quartile of its bin;
_WILD = 20
#: and once there is a line, this many standard errors above it plus a pulse of this many gains.
_STRAY, _LARGEST_PULSE = 12, 8
#: If nine bins in ten are hidden with this chance, no noise was seen.
_NO_FLOOR = 0.99
#: With this share of plain patches a view of the noise is sound, and no other is needed.
SOUND = 0.4
#: Skew counts for no more log-likelihood than this, so that a clear curve outweighs it.
_MOST_FOR_SKEW = 2 * PARAMETER_COST
#: Chance and sorting move the level of a bin by up to this many σ, over the root of its size.
_LEVEL_ERROR = 1.6
#: A level this many σ above zero may be all shot noise, which wins a tie by this log-likelihood.
_LIT, _SHOT_NOISE_PRIOR = 3, 1
#: No more than this share of the patches is darker than no light.
_RIM = 0.02
#: Noise is as good as Gaussian from this many photons on, unless its variance spans this factor.
_MANY_PHOTONS, _SPAN = 400, 1.5
#: Rounding to whole steps gives a σ of 0.29 steps.
_ROUNDING = 0.35
#: Even noise has a mean variance within this factor of its line, whatever the scene.
_UNEVEN_GAIN = 1.25
#: The relative precision of float32, in which images are stored and measured.
_PRECISION = 2e-7


@dataclass(frozen=True)
class Line:
    """A candidate: variance = `intercept` + `slope` × level. A negative slope is inverted contrast.

    `dark_end` is as for `Curve.doubts`.
    """

    score: float
    intercept: float
    slope: float = 0.0
    dark_end: int = 0

    @classmethod
    def through(cls, zero: float, slope: float, score: float, dark_end: int = 0) -> "Line":
        return cls(float(score), float(-slope * zero), float(slope), dark_end)

    def at(self, levels: np.ndarray | float) -> np.ndarray:
        return np.maximum(self.intercept + self.slope * levels, 0)


class Fit:
    """The curve of a measurement, and the candidate that explains it best.

    `caution` is the share of that candidate's variance that `line` keeps.
    """

    line: Line

    def __init__(self, measured: Measurement) -> None:
        self.measured, self.patches, self.caution = measured, measured.patches, 1.0
        bins = level_bins(measured)
        self._quiet = quiet_weights(measured, bins)
        limits = _WILD * bin_quantiles(bins, measured.variances, 0.75)[bins]
        self._tame = self._quiet * (measured.variances <= limits)
        self._choose(bins, limits)
        usual = np.maximum(
            self.line.at(measured.levels), bin_quantiles(bins, measured.variances, 0.5)[bins]
        )
        pulse = (_LARGEST_PULSE * self.line.slope) ** 2 / self.patches.pixels.shape[1]
        closer = (1 + _STRAY * np.sqrt(2 / measured.band.sum())) * usual + pulse
        if np.any((measured.variances > limits) != (measured.variances > closer)):
            self._choose(bins, closer)

    @cached_property
    def has_loud_texture(self) -> bool:
        """Whether the parts with more fine detail than the best candidate allows are texture."""
        return is_loud_texture(self.measured, self._expected(self.measured.levels))

    def err_low(self) -> None:
        """Lower the line, if texture may have passed for noise."""
        is_white = not any(self.measured.spectrum.lags)
        is_doubtful = self.measured.is_textured or (is_white and self.has_loud_texture)
        if is_doubtful and not self.counts_photons:
            line, curve = self.line, self.curve
            shares = (curve.variances + line.slope**2) / self._expected(curve.levels)
            share = self.caution = sure_share(curve, shares, self.patches.step)
            self.line = replace(line, intercept=share * line.intercept, slope=share * line.slope)

    def cover_loud_parts(self) -> None:
        """Raise the line to the mean variance, if the gain is uneven.

        It was fitted to the quiet patches. A filter finds a lower level far more surely than a
        higher one, above all among single photons.
        """
        if self.counts_photons or self.caution < 1 or self.plain < SOUND:
            return
        measured, line = self.measured, self.line
        weights = measured.clear * ~self.patches.is_one_pixel
        excess = float(weights @ measured.variances / (weights @ line.at(measured.levels) + 1e-30))
        if excess > _UNEVEN_GAIN and not (measured.has_pattern or measured.is_textured):
            self.line = replace(line, intercept=excess * line.intercept, slope=excess * line.slope)

    def _expected(self, levels: np.ndarray) -> np.ndarray:
        """The line's variances with one photon's added, since less makes no difference."""
        return self.line.at(levels) + self.line.slope**2 + 1e-30

    def _choose(self, bins: np.ndarray, limits: np.ndarray) -> None:
        measured = self.measured
        self.weights = self._quiet * np.where(measured.variances > limits, 1e-30, 1)
        self.curve = Curve.of(measured, bins, self.weights)
        (variance,), (score,) = self.curve.fit(np.ones((1, len(self.curve.levels))))
        self.constant = Line(float(score) - PARAMETER_COST, float(variance))
        candidates = [self.constant, *self._sloped(1), *self._from_zero()]
        # Highlights are the smoothest part of many a texture, and of a smoothed image.
        if self.plain > SOUND or not (measured.is_textured or any(measured.spectrum.lags)):
            candidates += self._sloped(-1)
        self.line = max(candidates, key=lambda line: line.score - self._lack_of_skew(line))
        if not self.line.slope and self._shows_skew and self._skew[1] > PARAMETER_COST:
            self.line = max(self.line, self._skewed(), key=lambda line: line.score)

    def _from_zero(self) -> Iterator[Line]:
        """Shot noise from the image's own zero, for bright spots that hide their own noise."""
        zero = -self.patches.origin / self.patches.unit
        light = self.curve.levels - zero
        if self.curve.hidden[-1] > 1 / 2 and light.min() > _LIT * np.sqrt(self.constant.intercept):
            (gain,), (score,) = self.curve.fit(light[None])
            yield Line.through(zero, gain, score - PARAMETER_COST + _SHOT_NOISE_PRIOR)

    def _sloped(self, sign: int) -> Iterator[Line]:
        """Shot noise: from any level, from the darkest value, and in whole photons from that."""
        curve, step = self.curve, self.patches.step
        levels = sign * curve.levels
        # A few unsound bins may lie beyond the zero, as the rim of padding does.
        bulk = np.quantile(self.measured.levels, _RIM)
        sound = levels[self._sound(sign) | (levels >= bulk)] if sign > 0 else levels
        if (span := np.ptp(sound)) > 0:
            yield from self._free_line(sign, sound.min(), span * _DISTANCES)
        if (curve.low if sign > 0 else curve.high).max() > _PILE:
            dark = self.patches.extremes[sign < 0]
            light = (levels - sign * dark)[None]
            (gain,), (score,) = curve.fit(light, sign)
            yield Line.through(dark, sign * gain, score - PARAMETER_COST, sign)
            if abs(np.log(gain / step)) < max(_ONE_STEP, 3 * curve.errors.min()):
                yield Line.through(
                    dark, sign * step, curve.fit(step * light, sign, False)[1][0], sign
                )

    def _free_line(self, sign: int, dimmest: float, distances: np.ndarray) -> Iterator[Line]:
        """The best line whose zero lies about one of `distances` beyond the `dimmest` level."""
        for search in range(_SEARCHES):
            zeros = dimmest - distances
            gains, scores = self.curve.fit(sign * self.curve.levels - zeros[:, None], sign)
            best = int(scores.argmax())
            if not search and scores[best] - PARAMETER_COST < self.constant.score:
                return
            nearer, further = distances.take([best - 1, best + 1], mode="clip")
            distances = np.geomspace(nearer, further, len(distances))
        # Noisier parts reach further in level by chance, which fakes a slope.
        cost = PARAMETER_COST * (2 + self.curve.unevenness**2)
        yield Line.through(sign * zeros[best], sign * gains[best], scores[best] - cost)

    def _skewed(self) -> Line:
        """The line with the slope that the noise's skew implies, and the evidence of that too."""
        slope, evidence = self._skew
        level = np.average(self.measured.levels, weights=self.weights)
        variance = np.average(self.measured.variances, weights=self._tame)
        zero = level - variance / slope
        # Levels that differ only by the noise in them do not test the line.
        away = self.curve.levels - level
        chance = _LEVEL_ERROR * np.sqrt(variance / self.curve.counts)
        light = level - zero + away - away.clip(-chance, chance)
        (gain,), (score,) = self.curve.fit(np.sign(slope) * light[None])
        # The noise of a ratio is skewed upward, but falls with the level.
        trend = np.sign(slope) * away / max(np.ptp(away), np.abs(away).max(), 1e-30)
        along, against = self.curve.fit(np.exp([trend, -trend]))[1]
        is_borne_out = against < along + PARAMETER_COST
        score += is_borne_out * min(evidence, _MOST_FOR_SKEW) - 2 * PARAMETER_COST
        return Line.through(zero, np.sign(slope) * gain, score)

    def _lack_of_skew(self, line: Line) -> float:
        """The evidence against a steep line, in noise that is not as skewed as so few photons are.

        Read noise has no skew, and may be all that the quietest bin has.
        """
        lead = line.score - self.constant.score
        if not (line.slope and 0 < lead < _MOST_FOR_SKEW and self._shows_skew):
            return 0.0
        slope, evidence = self._skew
        mean = np.average(line.at(self.measured.levels), weights=self._tame) + 1e-30
        least = abs(line.slope) * (1 - line.at(self.curve.levels).min() / mean) / 2
        lack = max(least - slope * np.sign(line.slope), 0)
        return evidence * (lack / slope) ** 2

    @property
    def _shows_skew(self) -> bool:
        """Spots and patterns have a skew of their own, and a 2D blur takes that of the noise."""
        measured = self.measured
        is_fine = measured.spectrum.is_nearly_white or not all(measured.spectrum.lags)
        return self.plain > SOUND and is_fine and not measured.has_pattern

    @cached_property
    def _skew(self) -> tuple[float, float]:
        return self.measured.skew(self._tame * self.measured.clear)

    def _sound(self, dark_end: int) -> np.ndarray:
        errors = self.curve.doubts(dark_end)
        return errors <= max(_LARGEST_ERROR, np.median(errors))

    @property
    def sound(self) -> np.ndarray:
        """Which points of the curve the choice rests on; the others are clipped or textured."""
        return self._sound(self.line.dark_end)

    @property
    def plain(self) -> float:
        """The share of the patches that hold this noise and nothing else."""
        return self.measured.spectrum.verdict.plain

    @property
    def typical(self) -> float:
        """The variance of the usual patch, in the image's units."""
        return float(self.line.at(np.median(self.measured.levels))) * self.patches.unit**2

    @property
    def is_sloped(self) -> bool:
        """Whether the line slopes enough to matter: across the image, or in the noise's skew."""
        variances = self.line.at(self.curve.levels[self.sound])
        is_skewed = _MANY_PHOTONS * self.line.slope**2 > variances.min()
        return bool(self.line.slope and (is_skewed or variances.max() > _SPAN * variances.min()))

    @property
    def counts_photons(self) -> bool:
        """Whether the values step by whole photons."""
        return abs(self.line.slope) == self.patches.step

    @property
    def unevenness(self) -> float:
        """The log factor by which clear patches and their neighbours stray from the line."""
        return self.measured.unevenness(self.line.at(self.measured.levels), self.line.slope)

    def misfit(self, variances: np.ndarray) -> float:
        """By what share a point of the curve typically misses `variances`, beyond its own error."""
        curve, errors = self.curve, self.curve.doubts(self.line.dark_end)
        missed = np.abs(np.log(curve.variances / np.maximum(variances, 1e-3 * curve.variances)))
        return float(np.average(np.clip(missed - 2 * errors, 0, 1), weights=errors**-2))

    @property
    def is_noise(self) -> bool:
        """Whether there is more than drawing, and than what storing a clean image adds."""
        patches = self.patches
        if patches.is_binary:
            return (
                self.plain > 1 / 2
                and not any(self.measured.spectrum.lags)
                and bool(self.line.slope)
            )
        if self.counts_photons:
            return True
        if np.quantile(self.curve.hidden, 0.1) > _NO_FLOOR:
            return False
        sigma = np.sqrt(self.constant.intercept)
        if sigma < _PRECISION * (5 + abs(patches.origin) / patches.unit):
            return False
        # The rounding errors of a ramp crowd into the finest detail, so all detail is asked too.
        detail = patches.detail[:: len(patches) // PROBED + 1, band(patches.shape, 0)]
        sigma = min(sigma, np.sqrt(np.mean(detail**2)))
        # Rare photons vary as little as rounding does, but each of them is at least one step.
        return bool(sigma > _ROUNDING * patches.step or abs(self.line.slope) > patches.step / 4)

    def gaussian(self) -> Gaussian:
        """Of noise that depends on the signal, this is the root mean square over the image."""
        variance = np.average(self.line.at(self.curve.levels), weights=self.curve.counts)
        if not self.is_sloped:  # So slight a slope may well be texture.
            variance = (variance + self.line.at(self.curve.levels[self.sound]).min()) / 2
        return Gaussian(np.sqrt(variance) * self.patches.unit)

    def speckle(self) -> Speckle:
        if not (self._levels > 0).any():
            raise InputError(
                "The image is nowhere above zero, but speckle grows from zero with the signal; "
                "pass the raw intensities, or use Gaussian noise."
            )
        levels = np.maximum(self._levels, self._levels[self._levels > 0].min())
        return Speckle(np.sqrt(self.curve.scale_of(levels) * self.patches.unit))

    def rician(self) -> Rician:
        """Dark magnitudes vary less than σ, by an amount that itself depends on σ."""
        # From above: a bare background fits a smaller σ with some signal almost as well.
        variance = self.constant.intercept / float(variance_at_mean(np.zeros(1))[0])
        for _ in range(30):
            variance = self.curve.scale_of(variance_at_mean(self._levels / np.sqrt(variance)))
        return Rician(np.sqrt(variance) * self.patches.unit)

    def poisson_gaussian(self) -> PoissonGaussian:
        """Of noise that does not depend on the signal, this is a line that hardly rises."""
        line, patches = self.line, self.patches
        slope = line.slope or 1e-3 * np.sqrt(line.intercept)
        zero = -line.intercept / slope
        offset = float(patches.in_units(zero))
        if abs(offset) < 5 * _PRECISION * (abs(patches.origin) + patches.unit):
            offset = 0.0
        model = PoissonGaussian(abs(slope) * patches.unit, offset, inverted=bool(slope < 0))
        if self.counts_photons:
            return model
        return with_dark_end(model, self.measured, self.weights, zero, slope)

    @property
    def _levels(self) -> np.ndarray:
        """The curve's levels above the image's own zero."""
        return self.patches.in_units(self.curve.levels) / self.patches.unit
