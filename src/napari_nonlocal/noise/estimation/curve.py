"""The noise's variance as a function of the level, and the likelihood of a guess at it.

Patches are binned by brightness, as Foi et al. do [1]. Each bin's mean spectrum, in which patches
with texture count for little, is then split into noise and texture by `likelihood.Mixture`.

[1] A. Foi, M. Trimeche, V. Katkovnik and K. Egiazarian, "Practical Poissonian-Gaussian noise
    modeling and fitting for single-image raw-data", IEEE Transactions on Image Processing 17(10),
    1737-1754, 2008. https://doi.org/10.1109/TIP.2008.2001399
"""

import numpy as np

from napari_nonlocal.noise.estimation import bins
from napari_nonlocal.noise.estimation.hypotheses import Hypothesis
from napari_nonlocal.noise.estimation.likelihood import Mixture, rings, student, textures
from napari_nonlocal.noise.estimation.matmul import row_means

#: The fractions by which a model may miss the curve: a detector's, up to that of uneven gain.
_TOLERANCES = np.array([0.02, 0.06, 0.2, 0.6])
#: Masked noise is as likely anywhere down to this log factor under its upper limit.
_DEPTH = 4
#: A texture masks the noise if it has this multiple of its power in the third finest ring.
_MASKING = 4
#: Standard errors by which a patch's own level must differ from its neighbours' to be believed.
_OWN_LEVEL = 4
#: A patch counts for half if its neighbours have this multiple of the quietest ones' variance.
_ROUGH = 1.4
#: So many patches fix a bin's variance to 4%.
_BEST_FEW = 32
#: Clipping a fraction of the pixels changes their variance by about this many times that fraction.
_CLIPPING_ERROR = 5
#: What a pattern may copy of the scene into a ring, as a fraction of its mean power.
_COPIED = 0.3


class Curve:
    """What the patches show under a hypothesis, for each bin of them, in their units.

    Attributes
    ----------
    levels, variances, errors, counts
        The bin's mean, the variance of its noise, that one's relative error, and its size.
    masked
        The probability that texture masks the noise, so that the variance is only an upper limit.
    sure
        The fraction of the variance that is noise even if the texture reaches the finest detail.
    piles
        The fractions of its pixels at the image's darkest value (first row) and its brightest.
    weights
        How much each patch counts in its bin.
    unevenness
        The log factor by which the variance differs from place to place within bins.
    """

    def __init__(self, noise: Hypothesis) -> None:
        patches, groups = noise.patches, _level_bins(noise)
        self.counts, self.weights = np.bincount(groups), _weights(noise, groups)
        shares = self.weights / np.bincount(groups, self.weights)[groups]
        self.piles = np.array([np.bincount(groups, shares * one) for one in patches.piles])
        each = patches.levels, noise.variances, row_means(patches.power)
        self.levels, direct, total = (np.bincount(groups, shares * one) for one in each)
        self.variances, errors, self.masked, sure = _floors(noise, groups, shares)
        clear = np.bincount(groups, noise.clear) / self.counts
        self.sure = sure ** (1 - clear)
        if noise.is_coloured or patches.has_pattern:
            # The rings were levelled already, so clear patches have no texture left to take off.
            self.variances *= (direct / self.variances) ** clear
            self.masked *= 1 - clear
        if patches.has_pattern:  # It copies the scene's coarse detail into the fine, in any shape.
            copied = _COPIED * np.maximum(total / self.variances - 1, 0)
            self.masked = np.maximum(self.masked, copied / (1 + copied))
        ratios = noise.variances / direct[groups]
        self.unevenness = unevenness(noise, ratios)
        # At few photons, patches differ far more than Gaussian noise would have it.
        scatter = np.bincount(groups, (shares * (ratios - 1)) ** 2) + (self.unevenness / 2) ** 2
        self.errors = np.maximum(errors, np.sqrt(scatter))

    def fit(
        self, shapes: np.ndarray, dark_end: int = 0, scaled: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """For rows of variances, the factor that fits each best, and its log-likelihood then.

        A bin's log variance has Student's distribution around the model's if its noise is seen,
        and lies anywhere above it if that is masked. With a `dark_end` of 1 or -1, the darkest or
        the brightest value may stand for no photons, and is then no sign of clipping.
        """
        # The axes are shape, tolerance and bin.
        misses = np.log(self.variances / np.maximum(shapes, 1e-30)).astype(np.float32)[:, None]
        # A bin that was merged from several counts as they would.
        votes = np.float32(np.maximum(self.counts / self.counts.sum() * bins.MOST, 1))
        slack = np.hypot(_TOLERANCES[:, None], self.errors * np.sqrt(votes - 1))
        tight, errors = (np.hypot(self.doubts(one, 0), slack, dtype="f4") for one in (dark_end, 0))
        seen, unseen = np.array([1 - self.masked + 1e-3, self.masked / _DEPTH], np.float32)
        weights = votes * seen / errors**2
        for _ in range(3 if scaled else 1):  # Iteratively reweighted least squares.
            logs = scaled * (weights * misses).sum(-1) / weights.sum(-1)
            left = (misses - logs[..., None]) / errors
            density = student(left)
            near = seen * (density / errors + student(left * errors / tight) / tight) * (3 / 16)
            chances = near + unseen * np.where(left < 0, density, 1)
            # An upper limit pulls down what is above it, but lifts nothing.
            weights = votes * np.where(left < 0, 1, near / chances) / errors**2 / (4 + left**2)
        scores = (votes * np.log(chances)).sum(axis=-1, dtype=np.float64)
        best = np.arange(len(shapes)), scores.argmax(axis=1)
        return np.exp(logs[best], dtype=np.float64), scores[best]

    def doubts(self, dark_end: int = 0, depth: float = _DEPTH) -> np.ndarray:
        """The errors together with those of clipping and masking; `dark_end` is as for `fit`."""
        clipped = self.piles[0] * (dark_end <= 0) + self.piles[1] * (dark_end >= 0)
        return np.hypot(self.errors, np.hypot(_CLIPPING_ERROR * clipped, depth * self.masked))


def unevenness(noise: Hypothesis, ratios: np.ndarray) -> float:
    """The log factor by which clear patches stray together with their neighbours from a model.

    It is the root of the covariance of their log `ratios`, to which chance adds nothing.
    """
    weights = noise.clear * (_CLIPPING_ERROR * noise.patches.piles.sum(axis=0) < 1 / 4) + 1e-30
    own = np.log(ratios).clip(-3, 3)
    own -= np.average(own, weights=weights)
    near = noise.patches.mean_around(own * weights)
    return float(np.sqrt(max(np.average(own * near, weights=weights), 0)))


def _floors(noise: Hypothesis, groups: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, ...]:
    """The variance under each bin's texture, its relative error, `masked` and `sure`."""
    shape, own = noise.patches.shape, noise.ring_powers * shares[:, None]
    powers = np.column_stack([np.bincount(groups, one) for one in own.T]) + 1e-30
    # A few photons or spots can make most of a bin's power, whose shape is then as rough as theirs.
    own /= powers[groups]
    scatter = np.column_stack([np.bincount(groups, one**2) for one in own.T - row_means(own)])
    sizes = rings(shape) @ np.minimum(np.atleast_2d(noise.spectrum).mean(axis=0), 1)
    freedom = 2 / np.maximum(np.outer(np.bincount(groups, shares**2), 2 / sizes), scatter)
    mixture = Mixture(powers, freedom, textures(shape, noise.is_coloured))
    posterior, logs = mixture.posterior()[0].astype(np.float64), mixture.log_variances
    reach = mixture.textures[-3:][0]
    masked = (posterior @ (reach > _MASKING)).clip(0, 1)
    sure = posterior @ (1 / (1 + (2 * _MASKING * mixture.textures[-1]) ** 2))
    posterior *= (reach <= _MASKING) / (posterior @ (reach <= _MASKING))[:, None]
    variances = (posterior * np.exp(logs, dtype=np.float64)).sum(axis=1)
    spread = np.sqrt((logs - np.log(variances)[:, None]) ** 2 + 2 / mixture.freedom)
    return variances, (posterior * spread).sum(axis=1), masked, sure


def _weights(noise: Hypothesis, groups: np.ndarray) -> np.ndarray:
    """Weights that favour patches without texture, among neighbours with little fine detail.

    Choosing by a patch's own fine detail would favour weak noise. In dense texture, choosing by the
    shape of its spectrum would favour strong noise.
    """
    counts, usual = np.bincount(groups), bins.quantiles(groups, noise.variances, 1 / 2)[groups]
    around = np.exp(noise.patches.mean_around(np.log(noise.variances / usual).clip(-2.3)))
    around /= bins.quantiles(groups, around, 1 / 5)[groups]
    # In a bin that has few clear patches, they are so by chance.
    clear = noise.clear * ((np.bincount(groups, noise.clear) / counts)[groups] > 1 / 3)
    weights = clear / (1 + np.minimum(around / _ROUGH, 1e6) ** 8)
    # Where those are too few, clear patches count whatever their neighbours are. Then the smoothest
    # count too, since bright spots are never clear.
    few, coarse = np.minimum(_BEST_FEW, counts / 2), noise.ring_powers[:, 0] * around + 1e-30
    smooth = np.minimum(bins.quantiles(groups, coarse, few / counts / 2)[groups] / coarse, 1) ** 3
    for more, power in ((clear, 1), (smooth + 1e-20, 2)):
        lacking = np.maximum(1 - np.bincount(groups, weights) / few, 0)[groups]
        weights += np.maximum(more - weights, 0) * lacking**power
    # Among a few photons on black, any choice would be one by the places and heights of those.
    return np.maximum(weights, noise.patches.piles.max(axis=0) > 3 / 4)


def _level_bins(noise: Hypothesis) -> np.ndarray:
    """Group patches by their neighbours' level, unless their own clearly differs.

    Sorted by the noise in their own level, they would show the noise's skew and not the gain.
    """
    levels, mean_around = noise.patches.levels, noise.patches.mean_around
    own = noise.variances * (weights := noise.clear + 0.01)
    variances = np.maximum(own, mean_around(own) / mean_around(weights, 1))
    error = np.sqrt(variances * noise.spectrum.max() / noise.patches.pixels.shape[1])
    reach = _OWN_LEVEL * error
    keys = mean_around(levels, levels).clip(levels - reach, levels + reach)
    return bins.merge_close(bins.bin_by(keys), levels, error / 2)
