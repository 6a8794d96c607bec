"""Adapt the Anscombe transform to a real detector at a few photons.

Photomultiplier pulses differ in height, read noise blurs the counts and a black level cuts them
off. Each changes the variance after the transform, and with it the inverse.
"""

from dataclasses import dataclass, replace

import numpy as np

from napari_nonlocal.noise import PoissonGaussian
from napari_nonlocal.noise.estimation.bins import bin_by, bin_means, merge_close
from napari_nonlocal.noise.estimation.matmul import times
from napari_nonlocal.noise.estimation.measurement import Measurement
from napari_nonlocal.noise.estimation.patches import basis, row_means
from napari_nonlocal.noise.models import anscombe

#: Above this many photons every detector stabilises alike.
_DIM = 100
_SMALLER_SHIFTS = (0.25, 0.16, 0.1, 0.06, 0.035)
#: This many patches fix a variance to a percent, and this few say nothing.
_ENOUGH, _TOO_FEW = 512, 8
#: The share of a bin's pixels that the root may cut off.
_MOST_CUT_OFF = 0.05
#: The share of all dim pixels that it may cut off without a knee.
_RARE = 1e-3
#: Noise that is stronger than a filter expects stays in, which is this many times the worse.
_EXCESS_COST = 16
#: Anscombe's shift is kept if the mean square of the log variances is below this.
_EVEN_ENOUGH = 0.03


def with_dark_end(
    model: PoissonGaussian, measured: Measurement, weights: np.ndarray, zero: float, slope: float
) -> PoissonGaussian:
    """The model with a shift and an inverse that suit the patches, in whose units the rest is."""
    patches = measured.patches
    dim = np.flatnonzero((measured.levels - zero) / slope < _DIM)
    if len(dim) < _TOO_FEW:
        return model
    dim = dim[:: len(dim) // (_ENOUGH + 1) + 1]
    photons = (patches.pixels[dim] - np.float32(zero)) / np.float32(slope)
    functions = basis(patches.shape)[measured.band]
    functions = functions / np.sqrt(measured.spectrum.power[measured.band].sum())
    dark_end = _DarkEnd(photons, weights[dim] / weights[dim].max(), functions)
    shift = dark_end.best_shift()
    dark_end = replace(dark_end, knee=dark_end.best_knee(shift))
    black = (patches.extremes[slope < 0] - zero) / slope if patches.flat >= _TOO_FEW else None
    correction = dark_end.inverse_correction(shift, black)
    return replace(model, root_shift=shift, knee=dark_end.knee, inverse_correction=correction)


@dataclass(frozen=True)
class _DarkEnd:
    """The dim patches in photons, their weights, and the functions whose power is their noise."""

    photons: np.ndarray
    weights: np.ndarray
    functions: np.ndarray
    knee: float = 0.0

    def best_shift(self) -> float:
        """What to add under the root so that the variance stays nearest to one.

        Anscombe's 3/8 leaves it far lower below one photon, where detail is then smoothed away.
        Pulses of varying height bear a smaller shift; whole counts and read noise do not.
        """
        levels = row_means(self.photons)
        bins = merge_close(bin_by(levels), levels, 0.3 * np.maximum(levels, 0.5))
        totals = np.bincount(bins, self.weights)

        def cost(shift: float) -> float:
            variances = bin_means(bins, self._stabilized(shift)[1], self.weights)
            misses = np.log(np.maximum(variances, 0.1))
            return float(
                np.average(np.where(misses > 0, _EXCESS_COST, 1) * misses**2, weights=totals)
            )

        best, lowest = anscombe.POISSON_SHIFT, cost(anscombe.POISSON_SHIFT)
        for shift in _SMALLER_SHIFTS if lowest > _EVEN_ENOUGH else ():
            cut_off = bin_means(bins, row_means(self.photons < -shift), self.weights)
            if cut_off[totals > 4].max(initial=0) > _MOST_CUT_OFF or (now := cost(shift)) > lowest:
                break
            best, lowest = shift, now
        return best

    def best_knee(self, shift: float) -> float:
        """The level of the patches whose pixels the root cuts off; 0 if it cuts next to none."""
        cut_off = row_means(self.photons < -shift)
        if cut_off.mean() < _RARE:
            return 0.0
        level = np.average(row_means(self.photons), weights=cut_off * self.weights + 1e-30)
        return round(float(max(level, 0) + shift), 4)

    def inverse_correction(
        self, shift: float, black: float | None
    ) -> tuple[tuple[float, float], ...]:
        """Measure the gap that `anscombe` describes, less that of pure shot noise.

        `black` is the level, in photons, of any regions that are evenly dark.
        """
        table = anscombe.poisson_table(0.0, shift, self.knee)
        means, variances = self._stabilized(shift)
        shifted = self.photons + np.float32(shift)
        unsquared = row_means(shifted - anscombe.root(shifted.copy(), self.knee) ** 2 / 4)
        surplus = unsquared + variances / 4 - table(means)
        bins = merge_close(bin_by(means), means, 0.15 * np.maximum(means, 1))
        values, totals = bin_means(bins, means, self.weights), np.bincount(bins, self.weights)
        # A bin of few patches is drawn toward no correction.
        added = bin_means(bins, surplus, self.weights) * totals / (totals + 4)
        pairs = [*zip(values, added, strict=True), (2 * values[-1] + 2, 0.0)]
        if black is not None and not self.knee:
            value = 2 * np.sqrt(max(black + shift, 0))
            pairs.append((value, min(black + shift, 0) - table(value)))
        rounded = {round(float(value), 4): round(float(photons), 4) for value, photons in pairs}
        return tuple(sorted(rounded.items()))

    def _stabilized(self, shift: float) -> tuple[np.ndarray, np.ndarray]:
        """Each patch's mean and variance after the transform."""
        values = anscombe.root(self.photons + np.float32(shift), self.knee)
        variances = row_means(times(values, self.functions.T) ** 2) * len(self.functions)
        return row_means(values).astype(np.float64), variances
