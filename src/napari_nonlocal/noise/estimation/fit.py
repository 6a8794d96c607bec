"""The best line of variance against level, and how far to trust it.

Too high an estimate erases data, and too low a one only leaves noise. So where texture makes the
variance uncertain, the line is lowered to its lower confidence bound.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from napari_nonlocal.noise.estimation.curve import Curve, unevenness
from napari_nonlocal.noise.estimation.hypotheses import Hypothesis
from napari_nonlocal.noise.estimation.lines import PILE, PLAIN, Line, best_line
from napari_nonlocal.noise.estimation.matmul import row_means
from napari_nonlocal.noise.estimation.patches import SIDE, SQUARE, band

#: Pixels or patches that are rarer than this hardly move a fit.
RARE = 0.002
#: So many of the brightest pairs are compared, and refute this multiple of their variance.
_PAIRS, _REFUTED = 64, 4
#: A variance that is too high by this factor costs nothing, so a nearer bound changes nothing.
SLACK = 1.25
#: Variances that stray by this log factor leave a filter of fixed strength visibly patchy.
UNEVEN = 0.4
#: Texture falls from the second ring to the finest by this log factor more than noise does.
_STEEPER = 0.3
#: Edges and spots come with any noise, so only this quietest or flattest fraction is judged.
_LOWEST = 0.1
#: Noise is as good as Gaussian from this many photons on, unless its variance spans this factor.
_MANY_PHOTONS, _SPAN = 400, 1.5


class Fit:
    """The curve of the noise under a hypothesis, and its line, in the units of the patches.

    Attributes
    ----------
    likeliest, line
        The best line, and what a model should take of it.
    lowered, doubt
        The first over the second, and that times the `doubt` about the hypothesis.
    plain
        The fraction of the patches that hold this noise and nothing else.
    counts_photons
        Whether the values step by whole photons from black.
    typical
        The σ of the median patch, in the image's units.
    sound
        Which points of the curve the choice rests on; the others are clipped or textured.
    is_sloped
        Whether the line slopes enough to matter: across the image, or in the noise's skew.
    """

    def __init__(self, noise: Hypothesis, doubt: float) -> None:
        self.noise, self.patches, self.plain = noise, noise.patches, noise.verdict[1]
        self.curve = Curve(noise)
        self.likeliest = self.line = line = best_line(noise, self.curve)
        self._ratios = (noise.variances + line.slope**2) / self._expected(line, self.patches.levels)
        self.counts_photons = bool(line.dark_end and abs(line.slope) == self.patches.step)
        if not self.counts_photons:
            self.line = self._refuted() or self._lower_bound()
        self.lowered = max(self._expected(line).mean() / self._expected(self.line).mean(), 1)
        self.doubt = 1.0 if self.counts_photons else float(doubt * self.lowered)
        self.typical = float(line.at(np.median(self.patches.levels))) ** 0.5 * self.patches.unit
        errors = self.curve.doubts(self.line.dark_end)
        self.sound = errors <= max(UNEVEN, np.median(errors))
        variances, slope = self.line.at(self.curve.levels[self.sound]), self.line.slope
        matters = max(_MANY_PHOTONS * slope**2, variances.max() / _SPAN) > variances.min()
        self.is_sloped = bool(slope and matters)

    def scale_for(self, variances: Callable[[float, np.ndarray], np.ndarray]) -> float:
        """The likeliest σ of a model that has `variances(σ, means)`, in the image's units.

        The search comes from above: a bare Rician background fits a smaller σ almost as well.
        """
        levels, unit = self.patches.in_units(self.curve.levels), self.patches.unit
        sigma = 2 * np.sqrt(self.curve.variances.max()) * unit
        for _ in range(30):
            shape = variances(sigma, levels) / unit**2
            sigma *= np.sqrt(self.curve.fit(np.maximum(shape, shape[shape > 0].min())[None])[0][0])
        return float(sigma / np.sqrt(self.lowered))

    def misfit(self, variances: np.ndarray) -> float:
        """By what fraction a point of the curve typically misses `variances`, beyond its error."""
        measured, errors = self.curve.variances, self.curve.doubts(self.likeliest.dark_end)
        missed = np.abs(np.log(measured / np.maximum(variances, 1e-3 * measured)))
        return float(np.average(np.clip(missed - 2 * errors, 0, 1), weights=errors**-2))

    def _refuted(self) -> Line | None:
        """A low constant, if the brightest pairs of neighbours differ far less than the line says.

        Given its sum, a pair of Poisson counts is split binomially. So however pairs are chosen by
        their sums, they differ as much as the model says at that level, and a scene only adds to
        it. Along a sharp line they are far more alike, though its patches pass for noisy ones.
        """
        patches, line = self.patches, self.likeliest
        sign = -1 if (line.slope or patches.peaks.sum()) < 0 else 1
        if self.curve.piles[int(sign > 0)].max() > PILE or patches.shape != SQUARE:
            return None
        heights = sign * patches.levels + 2 * np.sqrt(row_means(patches.power))
        grid = patches.pixels[np.argsort(heights)[-2 * _PAIRS :]].reshape(-1, *SQUARE).astype(float)
        grid = np.concatenate([grid, grid.mT])
        means, halves = (grid[:, 1:] + grid[:, :-1]).ravel() / 2, np.diff(grid, axis=1) ** 2 / 2
        chosen = np.argpartition(sign * means, -_PAIRS)[-_PAIRS:]
        # Noise with short tails makes them alike too. The quartile of χ² is a tenth of its mean.
        variance = max(halves.ravel()[chosen].mean(), 5 * np.quantile(halves, 1 / 4))
        variance /= 1 - max((*lags, 0)[0] for lags in self.noise.lags)
        expected = line.at(means[chosen].mean() - 3 * sign * np.sqrt(variance))
        if expected < _REFUTED * (variance + patches.step**2):
            return None
        return Line(line.score, min(variance + patches.step**2 / 12, self.curve.variances.min()))

    def _lower_bound(self) -> Line:
        """As much of the likeliest line as is surely noise, times the `SLACK`.

        Bins of one texture mislead alike, so their number does not narrow the bound. And noise is
        everywhere, so beside texture there is no more of it than the quietest bins show. If the
        line does not even follow the curve, that leaves only its lowest point.
        """
        curve, line = self.curve, self.likeliest
        ratios = (curve.variances + line.slope**2) / self._expected(line)
        seen = curve.counts * (1.001 - curve.masked)
        miss = np.average(np.abs(np.log(ratios)), weights=seen)
        if miss > SLACK * UNEVEN and self.has_loud_texture:
            return Line(line.score, curve.variances.min())
        weights = seen / curve.doubts(line.dark_end) ** 2
        sure = np.exp(np.average(np.log(np.maximum(curve.sure, _LOWEST**2)), weights=weights))
        # Clipping takes noise away, and so does rounding to a step that is larger than it.
        is_whole = (curve.piles.sum(axis=0) < PILE) & (curve.variances > self.patches.step**2)
        ratios = np.where(is_whole, ratios * (1 + curve.errors * curve.sure), 1)
        quietest = np.quantile(ratios, _LOWEST, method="lower")
        is_doubtful = quietest * SLACK < 1 and (self.plain < PLAIN or self.has_loud_texture)
        return line.times(min(sure * (quietest if is_doubtful else SLACK), 1))

    def _expected(self, line: Line, levels: np.ndarray | None = None) -> np.ndarray:
        """A line's variances with one photon's added, since less makes no difference."""
        return line.at(self.curve.levels if levels is None else levels) + line.slope**2 + 1e-30

    @cached_property
    def has_loud_texture(self) -> bool:
        """Whether the parts with more fine detail than the line allows are nearly all texture.

        More noise leaves a spectrum as flat as it was, and fills a patch evenly. Texture makes the
        spectrum steeper, or lies in a few pixels. So do photons, but only under four a pixel.
        """
        patches, noise, excess = self.patches, self.noise, np.log(self._ratios)
        loud = (patches.mean_around(excess) > UNEVEN) & (excess > 0)
        if loud.sum() <= max(2 * PILE * len(patches), SIDE) or patches.shape != SQUARE:
            return False
        powers, line = noise.ring_powers + 1e-30, self.likeliest
        steepness = patches.mean_around(np.log(powers[:, 1] / powers[:, -2:].mean(axis=1)))
        quiet = 0 if loud.all() else np.quantile(steepness[~loud], _LOWEST)
        is_steep = steepness[loud] > np.clip(quiet, -_STEEPER, _STEEPER) + _STEEPER
        is_sparse = 2 * robust_variances(patches.pixels[loud]) < noise.variances[loud]
        is_dense = (line.at(patches.levels) > 4 * line.slope**2) & ~patches.piles.any(axis=0)
        is_sparse &= is_dense[loud] & (not any(noise.lags))
        return bool(np.mean(is_steep | is_sparse) > 1 - 1.5 * _LOWEST)

    @property
    def is_uneven(self) -> bool:
        """Whether clear patches and their neighbours stray from the line together."""
        return unevenness(self.noise, self._ratios) > UNEVEN

    @property
    def is_noise(self) -> bool:
        """Whether there is more than drawing, and than what storing a clean image adds."""
        patches, slope = self.patches, abs(self.line.slope)
        if np.ptp(patches.extremes) < 1.5 * patches.step:  # A mask, or single photons.
            return self.plain > 1 / 2 and not any(self.noise.lags) and bool(slope)
        # The rounding errors of a ramp crowd into the finest detail, so all detail is asked too.
        variance = self.curve.counts.sum() / (self.curve.counts / self.curve.variances).sum()
        variance = min(variance, patches.power.mean(axis=0)[band(patches.shape, 0)].mean())
        # Rounding gives step²/12. Rare photons vary as little, but each is at least one step.
        is_more = max(8 * variance, 16 * slope**2) > patches.step**2
        is_seen = np.quantile(self.curve.masked, _LOWEST) < 1 - PILE
        return self.counts_photons or bool(is_more and is_seen and variance > patches.precision**2)


def robust_variances(pixels: np.ndarray) -> np.ndarray:
    """Each patch's variance from the median difference of its rows, which spikes hardly change."""
    squares = (pixels[:, SIDE:] - pixels[:, :-SIDE]) ** 2
    return np.sort(squares)[:, squares.shape[1] // 2] / 2 / 0.455  # The median of χ².
