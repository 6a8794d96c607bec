"""The noise's variance as a function of the level, and the score of a guess at it."""

from dataclasses import dataclass

import numpy as np

from napari_nonlocal.noise.estimation.bins import (
    MOST_BINS,
    bin_by,
    bin_means,
    bin_quantiles,
    merge_close,
)
from napari_nonlocal.noise.estimation.floors import Floors
from napari_nonlocal.noise.estimation.matmul import times
from napari_nonlocal.noise.estimation.measurement import Measurement
from napari_nonlocal.noise.estimation.patches import band

#: The shares by which a model may miss the curve: a detector's, up to that of uneven gain.
_TOLERANCES = np.array([0.02, 0.06, 0.2, 0.6])
#: Hidden noise is as likely anywhere down to this log factor under its upper limit.
_DEPTH = 4
#: Rounds of reweighting, after which stray bins have lost their pull.
_ROUNDS = 5
#: Standard errors by which a patch's own level must differ from its neighbours' to be believed.
_OWN_LEVEL = 4
#: A patch counts for half if its neighbours have more fine detail than the quietest have, by this
#: many standard errors of one patch.
_ROUGH = 1.65
#: Under the first share of a bin, clear patches are so by chance; from the second on, they count.
_CLEAR_SHARES = (0.25, 0.55)
#: So many patches fix a bin's variance to 4%.
_BEST_FEW = 32
#: Clipping a share of the pixels changes their variance by about this many times that share.
_CLIPPING_ERROR = 3
#: A patch with a larger share of clipped pixels is quiet for that reason, and not for its gain.
_CLIPPED = 0.05
#: A bin's patches lie in about this many parts of an image whose gain is uneven.
_PARTS = 4


@dataclass(frozen=True)
class Curve:
    """For each bin of patches: its level, its variance, that one's relative error, and its size.

    With the chance `hidden`, texture hides the noise and the variance is only an upper limit.
    `low` and `high` are the shares of its pixels at the image's darkest and brightest value.
    `unevenness` is the log factor by which the variance differs from place to place within bins.
    """

    levels: np.ndarray
    variances: np.ndarray
    errors: np.ndarray
    hidden: np.ndarray
    counts: np.ndarray
    low: np.ndarray
    high: np.ndarray
    unevenness: float

    @classmethod
    def of(cls, measured: Measurement, bins: np.ndarray, weights: np.ndarray) -> "Curve":
        counts, shares = np.bincount(bins), weights / np.bincount(bins, weights)[bins]
        usual = bin_means(bins, measured.variances, weights)[bins] + 1e-30
        low, high = measured.patches.extreme_shares
        # At few photons, patches differ far more than Gaussian noise would have it.
        scatter = np.bincount(bins, (shares * (measured.variances / usual - 1)) ** 2)
        uneven = measured.unevenness(usual, kept=low + high < _CLIPPED)
        floors = Floors.of(measured, bins, shares)
        return cls(
            bin_means(bins, measured.levels, weights),
            floors.variances,
            np.sqrt(np.maximum(floors.errors**2, scatter + uneven**2 / _PARTS)),
            floors.hidden,
            counts,
            np.bincount(bins, low) / counts,
            np.bincount(bins, high) / counts,
            uneven,
        )

    def fit(
        self, shapes: np.ndarray, dark_end: int = 0, scaled: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """For rows of variances, the factor that fits each best, and its log-likelihood then.

        With a `dark_end` of 1 or -1, the darkest or the brightest value may stand for no photons.
        """
        # The axes are shape, tolerance and bin.
        misses = np.log(self.variances / np.maximum(shapes, 1e-30)).astype(np.float32)[:, None]
        # A bin that was merged from several counts as they would.
        votes = np.float32(np.maximum(self.counts / self.counts.sum() * MOST_BINS, 1))
        tolerances = np.hypot(_TOLERANCES[:, None], self.errors * np.sqrt(votes - 1))
        tight, loose = (
            np.hypot(self._with_clipping(end), tolerances, dtype=np.float32)
            for end in (dark_end, 0)
        )
        seen, unseen = np.array([1 - self.hidden + 1e-3, self.hidden / _DEPTH], np.float32)

        left, logs = misses, np.zeros((len(shapes), len(tight), 1), np.float32)
        weights = votes * seen / loose**2
        for _ in range(_ROUNDS * scaled):
            logs = (weights * misses).sum(-1, keepdims=True) / weights.sum(-1, keepdims=True)
            left = misses - logs
            # An upper limit pulls down what is above it, but lifts nothing.
            near = seen * _density(left, loose)
            pull = np.where(left < 0, 1, near / (near + unseen))
            weights = votes * pull / (4 * loose**2 + left**2)
        chances = seen * (_density(left, tight) + _density(left, loose)) / 2
        chances += unseen * _density(np.minimum(left, 0), loose) / _density(0, loose)
        scores = (votes * np.log(chances)).sum(axis=-1, dtype=np.float64)
        best = np.arange(len(shapes)), scores.argmax(axis=1)
        return np.exp(logs[best][:, 0], dtype=np.float64), scores[best]

    def doubts(self, dark_end: int = 0) -> np.ndarray:
        """All errors together; `dark_end` is as for `fit`."""
        return np.hypot(self._with_clipping(dark_end), _DEPTH * self.hidden)

    def _with_clipping(self, dark_end: int) -> np.ndarray:
        clipped = self.low * (dark_end <= 0) + self.high * (dark_end >= 0)
        return np.hypot(self.errors, _CLIPPING_ERROR * clipped)

    def scale_of(self, shape: np.ndarray) -> float:
        """The factor on one row of variances that fits best."""
        return float(self.fit(shape[None])[0][0])


def _density(misses: np.ndarray | float, errors: np.ndarray) -> np.ndarray:
    """That of Student's t with 4 degrees of freedom, which forgives stray bins."""
    spread = 4 + (misses / errors) ** 2
    return 12 / (errors * spread * spread * np.sqrt(spread))


def quiet_weights(measured: Measurement, bins: np.ndarray) -> np.ndarray:
    """Weights that favour patches without texture, among neighbours with little fine detail.

    Choosing by a patch's own fine detail would favour weak noise. In dense texture, choosing by the
    shape of its spectrum would favour strong noise.
    """
    variances, counts = measured.variances, np.bincount(bins)
    usual = bin_quantiles(bins, variances, 0.5)[bins] + 1e-30
    around = np.exp(measured.patches.mean_around(np.log(np.maximum(variances / usual, 0.1))))
    around /= bin_quantiles(bins, around, 0.2)[bins]
    limit = 1 + _ROUGH * np.sqrt(2 / measured.band.sum())
    belief = np.interp(np.bincount(bins, measured.clear) / counts, _CLEAR_SHARES, (1e-20, 1))
    clear = measured.clear * belief[bins]
    weights = clear / (1 + np.minimum(around / limit, 1e6) ** 8)

    # Where those are too few, clear patches count whatever their neighbours are,
    few = np.minimum(_BEST_FEW, counts / 2)
    weights += (clear - weights) * _lacking(bins, weights, few)
    # and then the smoothest count too, since bright spots are never clear.
    coarse = times(measured.power, ~band(measured.patches.shape, 0.35)) * around + 1e-30
    smooth = np.minimum(bin_quantiles(bins, coarse, few / counts / 2)[bins] / coarse, 1) ** 3
    return weights + (1 - weights) * smooth * _lacking(bins, weights, few) ** 2


def _lacking(bins: np.ndarray, weights: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The share of the `wanted` weight that each patch's bin lacks."""
    return np.maximum(1 - np.bincount(bins, weights) / wanted, 0)[bins]


def level_bins(measured: Measurement) -> np.ndarray:
    """Group patches by their neighbours' level, unless their own clearly differs.

    Sorted by the noise in their own level, they would show the noise's skew and not the gain.
    """
    patches, levels, weights = measured.patches, measured.levels, measured.weights
    shared = measured.spectrum.power.max() / patches.pixels.shape[1]
    noise = measured.variances * weights
    around = patches.mean_around(noise) / (patches.mean_around(weights) + 1e-30)
    wander = np.sqrt(np.maximum(noise, around) * shared)
    keys = patches.mean_around(levels).clip(
        levels - _OWN_LEVEL * wander, levels + _OWN_LEVEL * wander
    )
    return merge_close(bin_by(keys), levels, wander / 2)
