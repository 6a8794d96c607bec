"""What the noise's spectrum may be: a list of hypotheses, which one score compares.

Each hypothesis divides the patches' power by a spectrum of its own, and leaves the rest to the
mixture of textures. Both correlation and texture lift the low frequencies. But noise is alike in
all patches of one brightness, while texture comes and goes.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from napari_nonlocal.noise.estimation import bins, likelihood, spectrum
from napari_nonlocal.noise.estimation.artefacts.registration import shift_spectra
from napari_nonlocal.noise.estimation.likelihood import FINE, Mixture, rings
from napari_nonlocal.noise.estimation.matmul import times
from napari_nonlocal.noise.estimation.patches import SIDE, SQUARE, Patches, thinned

#: The scatter of log variance among patches of one brightness: 0.2 by chance, and some slack.
_SCATTER = 0.25
#: Texture of this fraction of the noise, where the noise is measured, halves a patch's weight.
_HARMLESS = 0.4
#: Under the first weight a patch surely holds texture, and from the second on it has none.
_CLEAR_WEIGHTS = (0.15, 0.65)
#: From this `peakedness` on, the odds of texture rise at this rate.
_PEAKED, _PEAKED_ODDS = 0.47, 4
#: The fraction of the patches of pure noise that are seen to be so.
_ALL_PLAIN = 0.95
#: Each patch of plain white noise counts this many times against noise that it does not have.
_WITNESS = 8
#: In an image that was smoothed with its noise, the odds of texture are lower by this factor.
_SMOOTHED_ODDS = 0.2
#: Noise that correlates by the first of these along both axes looks like a fine texture. Optics
#: draw detail that correlates by the second or more, so that is never called noise.
_LIKE_TEXTURE, _FINEST_TEXTURE = 0.25, 0.755


class Hypothesis:
    """A spectrum that the noise of some patches may have.

    Attributes
    ----------
    spectrum
        The power in each coefficient of noise whose variance is one: a row, or one for each patch.
    lags, interpolated
        What a model must state to have that spectrum. One for each patch is that of interpolation.
    is_coloured
        Whether the correlation leaves some of the fine detail under half the mean power.
    measured, variances
        Where each patch's variance is measured: in its fine detail, unless the noise is coloured.
    ring_powers
        The variance that each ring (column) of each patch implies.
    """

    def __init__(self, patches: Patches, spectrum: np.ndarray, lags: tuple = ((), ())) -> None:
        self.patches, self.spectrum, self.lags = patches, spectrum, lags
        self.interpolated = spectrum.ndim > 1
        self.is_coloured = any(lags) and bool(spectrum.min() < 1 / 2)
        self._first_ring = min(FINE - self.is_coloured, len(rings(patches.shape)) - 1)
        self.measured = used = rings(patches.shape)[self._first_ring :].max(axis=0)
        self.variances = times(patches.power, used).astype(np.float64) / (spectrum @ used) + 1e-30
        self.ring_powers = likelihood.ring_means(patches.power / spectrum, patches.shape)

    @cached_property
    def clear(self) -> np.ndarray:
        """A weight for each patch, from 1 down to 0 as texture is likely to add to its variance."""
        mixture = Mixture.of_patches(self.ring_powers, self.patches.shape)
        leaks = mixture.textures[self._first_ring]
        weights = times(mixture.posterior(likelihood.ROUNDS)[0], 1 / (1 + (leaks / _HARMLESS) ** 2))
        # Level at both ends, since small differences are chance and would bias the variance.
        return np.interp(weights, _CLEAR_WEIGHTS, (1e-9, 1))

    def judged(self, some: np.ndarray) -> tuple[float, float, float]:
        """Over `some` patches: the mean log-likelihood, fraction without texture, and log variance.

        The likelihood asks too that patches of one brightness have the same noise.
        """
        shape, powers = self.patches.shape, self.ring_powers[some]
        mixture, groups = Mixture.of_patches(powers, shape), bins.bin_by(self.patches.levels[some])
        logs, (posterior, score) = mixture.log_variances, mixture.posterior()
        usual = bins.quantiles(groups, (posterior * logs).sum(axis=1), 1 / 2)[groups, None]
        posterior, score = mixture.posterior(0, likelihood.student((logs - usual) / _SCATTER))
        # The Jacobian from the rings' log powers back to the coefficients, which all share.
        scales = np.log(self.spectrum[some] if self.interpolated else self.spectrum[None])
        sums = np.log(powers + 1e-20) * rings(shape).sum(axis=1) + scales @ rings(shape).T
        return score - sums.mean(axis=0).sum() / 2, mixture.plain(posterior).mean(), usual.mean()

    @cached_property
    def verdict(self) -> tuple[float, float, float]:
        """The same for a sample of all the patches."""
        return self.judged(thinned(np.ones(len(self.patches), bool)))

    @property
    def peakedness(self) -> float:
        """The log spectrum's fall from the first ring to the second, over that on to the fourth.

        A filter's spectrum is level at the top, which gives 0.3 for a Gaussian. That of a scene
        keeps rising toward the coarse end, which gives 0.8 for a power law.
        """
        logs = np.log(likelihood.ring_means(np.atleast_2d(self.spectrum), SQUARE).mean(axis=0))
        return float((logs[0] - logs[1]) / (abs(logs[1] - logs[3]) + 1e-6))


def choose(patches: Patches, is_stack: bool, period: float | None) -> tuple[Hypothesis, float]:
    """The hypothesis with the best score, and how many times its variance the noise may yet be.

    Erasing texture is worse than leaving noise. So a rival to white noise pays for what it calls
    noise. Its score is

        log-likelihood over the white one's - odds · log(its variance / the white one's),

    with the odds that a patch holds texture. A rival that fits far better and still loses leaves a
    doubt, which becomes the upper bound of the estimate.
    """
    white = Hypothesis(patches, np.ones(patches.detail.shape[1], np.float32))
    best, lead, doubt = white, 0.0, 1.0
    for rival, part in _rivals(white, is_stack):
        some, is_whole = thinned(part), bool(part.all())
        score, plain, log_variance = rival.verdict if is_whole else rival.judged(some)
        baseline, witnesses, lowest = white.verdict if is_whole else white.judged(some)
        # A few photons on black give each patch a spectrum of its own, by chance.
        gained = score - baseline - patches.piles[:, some].mean(axis=1).max()
        gained -= 2 * likelihood.PARAMETER_COST / some.sum()
        claim = max(log_variance - lowest, np.log(rival.spectrum).std())
        odds = max(_ALL_PLAIN - plain, 0) / (plain + 1e-6)
        odds *= 1 + _WITNESS * (witnesses + patches.has_pattern / 2)
        # A spectrum that only the bright parts have must be the cliff of zero filling.
        peakedness = rival.peakedness * (not period if is_whole else 3)
        odds += _PEAKED_ODDS * max(peakedness - _PEAKED, 0)
        odds *= _SMOOTHED_ODDS ** (is_whole * max(patches.is_smoothed, 3 / 2 * bool(period)))
        net = (gained - odds * claim) * part.mean()
        if net > lead and not _is_like_texture(rival, period):
            best, lead = rival, net
        elif gained > 1 and is_whole and 2 * witnesses < 1 - _ALL_PLAIN:
            doubt = float(np.exp(claim))
    return best, doubt if best is white else 1.0


def _rivals(white: Hypothesis, is_stack: bool) -> Iterator[tuple[Hypothesis, np.ndarray]]:
    """Every hypothesis but white noise, and the patches that it is about. A new one goes here."""
    if (patches := white.patches).shape != SQUARE:
        return
    every, bright = np.ones(len(patches), bool), patches.levels >= patches.levels.mean()
    # A magnitude image has another spectrum where there is signal than in its background.
    is_split = white.verdict[1] < 2 / 3 and bright.any() and not patches.has_pattern
    for part in (every, bright) if is_split else (every,):
        if found := spectrum.fitted(patches, part):
            yield Hypothesis(patches, *found), part
    if is_stack and (spectra := shift_spectra(patches)) is not None:
        yield Hypothesis(patches, spectra), every


def _is_like_texture(rival: Hypothesis, period: float | None) -> bool:
    """Whether an even texture would look the same, so that no score can tell them apart.

    With no scene beside it, such noise is all that the image shows, and so may be the scene. Only
    a trace of smoothing says otherwise, unless the pixels are skewed as crowded spots are.
    """
    patches, lags = rival.patches, [(*one, 0)[0] for one in rival.lags]
    if min(lags) < _LIKE_TEXTURE:
        return False
    if patches.has_scene:
        reaches_far = period != SIDE if period else patches.is_smoothed  # JPEG does not.
        # A rough surface is a texture however little its neighbours correlate.
        reach = np.mean(lags) + 2 * max(rival.peakedness - _PEAKED, 0)
        return bool(reach > _FINEST_TEXTURE and not reaches_far)
    return not ((period or patches.is_smoothed) and abs(np.median(patches.peaks)) < 1 / SIDE / 2)
