"""Tell correlated noise from texture: white and correlated noise compete to explain the patches.

Both correlation and texture lift the low frequencies. But noise is alike everywhere, and is a
product of one spectrum for each axis. Texture comes and goes.
"""

import functools
from dataclasses import dataclass

import numpy as np

from napari_nonlocal.noise.estimation.bins import bin_by
from napari_nonlocal.noise.estimation.matmul import times
from napari_nonlocal.noise.estimation.mixture import Mixture, Verdict
from napari_nonlocal.noise.estimation.patches import SIDE, Patches, band, degrees, row_means, waves
from napari_nonlocal.noise.models import correlation
from napari_nonlocal.noise.models.correlation import Lags

_SHAPE = (SIDE, SIDE)
#: A patch cannot tell correlation at more lags from shading.
_LAGS = 3
#: A product of two spectra holds a floor only as its square, so each axis gets this many times it.
_FLOOR_SHARES = 3.0
#: This many patches fix a correlation to about 0.01.
_ENOUGH = 512
#: Weaker correlation changes no result.
_WEAKEST = 0.05
#: Rounds of expectation-maximisation. Each goes half as far again as it should, being slow.
_ROUNDS, _OVERSHOOT = 6, 1.5
#: The log-likelihood that a parameter must gain: that of 3.5 standard errors.
PARAMETER_COST = 6.0
#: White noise under this share of a step squared is mere rounding. The image was then smoothed with
#: its noise, and the odds of texture are lower by this factor.
_ROUNDED, SMOOTHED_ODDS = 1 / 6, 0.1
#: A share of patches that chance does not explain.
_MANY = 0.25
#: A larger share of pixels at the darkest value is a black ground.
_BLACK = 0.01
#: Crowded spots skew a patch's pixels by more than this, and the noise of a camera by less.
_SPOTTED = 0.7
#: A shift by half a pixel correlates neighbours by a little less than this.
_INTERPOLATED = 0.55
#: By chance, two candidates differ by this much in their share of plain patches.
_PLAIN_ERROR = 0.03
#: Optics draw detail whose neighbours correlate by this much or more, so it is never called noise.
_FINEST_TEXTURE = 0.755
#: Rounding and demosaicing leave a floor of white noise under correlated noise: its share of the
#: variance at the start of the fit, and that from which the floor is the noise itself.
_FIRST_FLOOR, _HIGHEST_FLOOR = 0.02, 0.2


@dataclass(frozen=True)
class Spectrum:
    """The noise's correlation from lag 1 along Y and X, and how well that explains the patches.

    `power` is what noise of variance one then has in each coefficient.
    """

    lags: tuple[Lags, ...]
    power: np.ndarray
    verdict: Verdict

    @property
    def is_nearly_white(self) -> bool:
        """Whether even the finest detail has half the mean power."""
        return bool(self.power.min() > 1 / 2)


@dataclass(frozen=True)
class _Correlation:
    """A candidate: (axis, lag) correlations, over a white `floor` of a share of that variance."""

    lags: np.ndarray
    floor: float = _FIRST_FLOOR

    @property
    def profiles(self) -> np.ndarray:
        """The power at each degree along each axis."""
        return 1 + self.lags @ _response().T

    @property
    def power(self) -> np.ndarray:
        return (np.outer(*self.profiles).ravel()[1:] + self.floor) / (1 + self.floor)

    def improved(self, unexplained: np.ndarray, reach: float) -> "_Correlation":
        """A Gauss-Newton step toward `unexplained` times this spectrum."""
        profiles = self.profiles
        white = self.floor / (1 + self.floor) / self.power
        slopes = [
            _response()[at] * ((1 - white) / profile[at])[:, None]
            for profile, at in zip(profiles, degrees(_SHAPE), strict=True)
        ]
        design = np.column_stack([*slopes, white, np.ones(len(white))])
        # The floor's step is damped, since under weak correlation nothing fixes it.
        normal = design.T @ design + np.diag([0] * self.lags.size + [0.1, 0])
        solved = reach * np.linalg.solve(normal, design.T @ np.log(unexplained + 1e-6))
        step = solved[:-2].reshape(self.lags.shape)
        # No frequency loses more than two thirds of its power at once, so none turns negative.
        damping = max(1.5 * (-step @ _response().T / profiles).max(), 1)
        floor = self.floor * np.exp(np.clip(solved[-2], -1, 1))
        return _Correlation(self.lags + step / damping, min(floor, _HIGHEST_FLOOR))

    def valid_lags(self) -> tuple[Lags, ...]:
        """The correlations of the whole noise, as a model can hold them."""
        shares = _FLOOR_SHARES if self.lags.all() else 1
        whole = np.clip(
            self.lags / (1 + shares * self.floor), -correlation.STRONGEST, correlation.STRONGEST
        )
        return tuple(correlation.autocorrelation(one[0], one[1:])[1:] for one in whole.tolist())


def best_spectrum(patches: Patches, power: np.ndarray, odds: float) -> Spectrum:
    """The spectrum of the noise in patches whose detail has this `power`.

    `odds` multiplies those of texture against correlation, by what else is known of the image.
    """
    some = slice(None, None, len(power) // (_ENOUGH + 1) + 1)
    shape, power, pixels = patches.shape, power[some].copy(), patches.pixels[some].copy()
    flat, bins = np.ones(power.shape[1]), bin_by(row_means(pixels))
    white = Mixture.of(shape, power, flat).judged(bins)
    odds = SMOOTHED_ODDS if _is_smoothed(patches, power, pixels) else odds
    rival = _likeliest(power) if shape == _SHAPE else None
    if rival and not _is_texture(rival, pixels, odds < 1):
        verdict = Mixture.of(shape, power, rival.power).judged(bins)
        cost = _claim(rival, verdict, white) * odds
        cost += PARAMETER_COST * rival.lags.any(axis=1).sum() / len(power)
        if verdict.score - cost > white.score and verdict.plain > white.plain - _PLAIN_ERROR:
            return Spectrum(rival.valid_lags(), rival.power, verdict)
    return Spectrum(((), ()), flat, white)


def _is_smoothed(patches: Patches, power: np.ndarray, pixels: np.ndarray) -> bool:
    """Whether the finest detail of many patches is mere rounding, though they are not black."""
    finest = band(patches.shape, 0.78)
    variances = times(power, finest / finest.sum())[pixels.min(axis=1) > patches.extremes[0]]
    is_rounding = variances < _ROUNDED * patches.step**2
    return bool(len(variances) > _MANY * len(power) and is_rounding.mean() > _MANY)


def _claim(rival: _Correlation, verdict: Verdict, white: Verdict) -> float:
    """Erasing texture is worse than leaving noise, so the rival pays for what it calls noise.

    That is how far it is from white noise, on a log scale, times the odds of texture in a patch.
    """
    odds = (1 - verdict.plain) / max(verdict.plain, 1e-6)
    return odds * max(verdict.log_variance - white.log_variance, np.log(rival.power).std())


def _is_texture(rival: _Correlation, pixels: np.ndarray, is_smoothed: bool) -> bool:
    """Whether it looks like even texture over white noise, which no score can tell from noise."""
    weaker = rival.lags[:, 0].min()
    if weaker > _FINEST_TEXTURE:
        return True
    if is_smoothed:
        return False
    # A scanner's amplifier smears noise along one axis alone, as few textures are.
    if (
        rival.floor >= _HIGHEST_FLOOR
        and rival.lags[:, 0].all()
        and rival.lags[:, 0].max() > _FINEST_TEXTURE / 3
    ):
        return True
    if weaker < _FINEST_TEXTURE / 3:
        return False
    # Interpolated photon counts are skewed as crowded spots are, but lie on black with no floor.
    is_black = np.mean(pixels == pixels.min()) > _BLACK
    deviations = pixels - row_means(pixels)[:, None]
    squares = deviations * deviations
    skew = np.median(row_means(squares * deviations) / (row_means(squares) + 1e-20) ** 1.5)
    is_counts = is_black and rival.floor <= _FIRST_FLOOR and weaker <= _INTERPOLATED
    return bool(abs(skew) > _SPOTTED and not is_counts)


def _likeliest(power: np.ndarray) -> _Correlation | None:
    """The correlation that explains the patches best; None if there is next to none."""
    shares = power / (row_means(power)[:, None] + np.float32(1e-20))
    # Only an axis along which the mean power of the fine detail slopes is worth the fit.
    fine = band(_SHAPE, 1 / 2)
    design = np.column_stack([*_response()[degrees(_SHAPE)[:, fine], 0], np.ones(fine.sum())])
    slopes = np.linalg.lstsq(design, np.log(shares.mean(axis=0)[fine] + 1e-9), None)[0][:2, None]
    if np.abs(slopes).max() < _WEAKEST:
        return None
    # The fit starts from the flattest third, since from white noise it would stall in texture.
    coarse = shares[:, degrees(_SHAPE).sum(axis=0) < SIDE // 2].sum(axis=1)
    flattest = shares[coarse <= np.quantile(coarse, 1 / 3)].mean(axis=0)
    found = _Correlation(np.zeros((2, _LAGS)))
    for _ in range(_ROUNDS):
        found = found.improved(flattest / found.power, 1)
    for _ in range(_ROUNDS):
        found = found.improved(Mixture.of(_SHAPE, power, found.power).unexplained(), _OVERSHOOT)
    kept = np.minimum(found.lags[:, :1] * np.sign(slopes), np.abs(slopes)) >= _WEAKEST
    return _Correlation(found.lags * kept, found.floor) if kept.any() else None


@functools.cache
def _response() -> np.ndarray:
    """The power that each degree (row) takes from the correlation at each lag from 1 (column)."""
    return 2 * np.array([np.correlate(row, row, "full")[SIDE:][:_LAGS] for row in waves(SIDE)])
