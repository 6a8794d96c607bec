"""Explain each patch as noise plus one of a fixed set of textures.

Only the shape of a patch's spectrum decides which texture it holds, not its strength. So this
needs no noise model, and neither uneven gain nor a lone photon misleads it.
"""

import functools
from dataclasses import dataclass

import numpy as np

from napari_nonlocal.noise.estimation.bins import bin_quantiles
from napari_nonlocal.noise.estimation.matmul import times
from napari_nonlocal.noise.estimation.patches import Shape, basis, row_means

#: The σ of spots in pixels, from the narrowest that optics draw.
_SPOT_WIDTHS = (0.6, 1.0, 1.7, 4.0)
#: The (Y, X) distances over which edges fade: of any direction, along rows, and along columns.
_EDGE_LENGTHS = ((6, 6), (1.5, 30), (30, 1.5))
#: The power of a texture's strongest coefficient, as a multiple of the noise's.
_STRENGTHS = 1.5 * 4.0 ** np.arange(8)
#: A texture this far above the noise even at the finest detail hides it wholly.
_HIDING = 16
#: The share of the patches that are expected to have no texture, before any is seen.
_UNTEXTURED = 0.3
#: The scatter of log variance among patches of one brightness: 0.18 by chance, and some slack.
_SCATTER = 0.25
#: Texture of this share of the noise, at its strongest in a band, halves a patch's weight.
_HARMLESS = 0.4
#: Rounds of learning how common each texture is.
_LEARNING = 5
_TINY = 1e-20


def spot_power(shape: Shape, width: float) -> np.ndarray:
    """The spectrum of Gaussian spots that lie anywhere, with a peak of one."""
    down, across = _distances(shape)
    return _power(shape, np.exp(-(down**2 + across**2) / (2 * width) ** 2))


def edge_power(shape: Shape, along_y: float, along_x: float) -> np.ndarray:
    """The spectrum of edges that fade over these distances, with a peak of one."""
    down, across = _distances(shape)
    return _power(shape, np.exp(-np.hypot(down / along_y, across / along_x)))


def _distances(shape: Shape) -> np.ndarray:
    places = np.indices(shape).reshape(2, -1)
    return places[:, :, None] - places[:, None]


def _power(shape: Shape, covariance: np.ndarray) -> np.ndarray:
    power = np.maximum((basis(shape) @ covariance * basis(shape)).sum(axis=1), 0)
    return power / power.max()


@functools.cache
def textures(shape: Shape) -> np.ndarray:
    """The power of each texture (row) in each coefficient, over the noise's. The first is none."""
    spots = [spot_power(shape, width) for width in _SPOT_WIDTHS]
    powers = np.array(spots + [edge_power(shape, *lengths) for lengths in _EDGE_LENGTHS])
    table = (powers[:, None] * _STRENGTHS[:, None]).reshape(-1, powers.shape[1])
    visible = np.quantile(table, 0.05, axis=1) < _HIDING
    return np.vstack([np.zeros(table.shape[1]), table[visible]])


@dataclass(frozen=True)
class Mixture:
    """What the `power` of some patches holds, if their noise has the power `spectrum`.

    Attributes
    ----------
    variances, fits
        For each patch (row) and texture: the noise's variance, and the log-likelihood.
    """

    shape: Shape
    power: np.ndarray
    spectrum: np.ndarray
    variances: np.ndarray
    fits: np.ndarray

    @classmethod
    def of(cls, shape: Shape, power: np.ndarray, spectrum: np.ndarray) -> "Mixture":
        expected = spectrum * (1 + textures(shape))
        size = power.shape[1]
        variances = times(power, 1 / expected.T / size) + np.float32(_TINY)
        fits = np.log(variances)
        fits *= -size / 2
        fits -= (np.log(expected).sum(axis=1) / 2).astype(np.float32)
        return cls(shape, power, spectrum, variances, fits)

    def chances(self, rounds: int) -> np.ndarray:
        """The chance of each texture in each patch, after `rounds` of learning how common it is."""
        return _learned(self.fits, rounds)[0]

    def unexplained(self) -> np.ndarray:
        """The mean power in each coefficient, over what noise and texture should give it."""
        found = (self.chances(_LEARNING) / self.variances).T @ self.power / len(self.power)
        return (found / (1 + textures(self.shape))).sum(axis=0) / self.spectrum

    def judged(self, bins: np.ndarray) -> "Verdict":
        """Ask too that patches in one bin of brightness have the same noise, as texture has not."""
        logs, chances = np.log(self.variances), self.chances(0)
        for _ in range(2):
            own = row_means(chances * logs) * logs.shape[1]
            usual = bin_quantiles(bins, own, 0.5)[bins]
            fits = self.fits + _student((logs - usual[:, None]) / _SCATTER)
            chances, score = _learned(fits, 0)
        # The weakest textures cannot be told from none in one patch.
        is_faint = textures(self.shape).max(axis=1) <= _STRENGTHS[0]
        plain = times(chances, is_faint).mean()
        return Verdict(score, float(plain), float(usual.mean()))

    def clearness(self, band: np.ndarray) -> np.ndarray:
        """A weight for each patch, from 1 down to 0 as texture is likely to reach into `band`."""
        # The band's coarsest edge shows texture that is finer than any of the set, too.
        leaks = textures(self.shape)[:, band].max(axis=1)
        return times(self.chances(_LEARNING), 1 / (1 + (leaks / _HARMLESS) ** 2)).astype(np.float64)


@dataclass(frozen=True)
class Verdict:
    """Means over the patches: the log-likelihood, the share without texture, the log variance."""

    score: float
    plain: float
    log_variance: float


def _student(errors: np.ndarray) -> np.ndarray:
    """The log-likelihood of standard errors; Student's t with 4 degrees forgives stray ones."""
    return -2.5 * np.log1p(errors * errors / 4)


def _learned(fits: np.ndarray, rounds: int) -> tuple[np.ndarray, float]:
    """The chances of the textures in each patch, and the mean log-likelihood."""
    best = fits.max(axis=1, keepdims=True)
    likelihoods = np.exp(np.maximum(fits - best, -40))  # Denormal numbers are slow.
    common = np.full(fits.shape[1], (1 - _UNTEXTURED) / (fits.shape[1] - 1), np.float32)
    common[0] = _UNTEXTURED
    for _ in range(rounds):
        common *= (1 / times(likelihoods, common)) @ likelihoods / len(fits)
        common += np.float32(1e-5)
    totals = times(likelihoods, common)
    likelihoods *= common
    likelihoods /= totals[:, None]
    return likelihoods, float(np.mean(best[:, 0] + np.log(totals), dtype=np.float64))
