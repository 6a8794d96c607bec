"""The one likelihood of the estimate: a spectrum is noise, plus one of a fixed set of textures.

The DCT coefficients of a patch are taken as independent and Gaussian, which is Whittle's
likelihood [1]. They are divided by the noise's own spectrum and averaged in rings of frequency. The
power in ring r then has a gamma distribution with n_r degrees of freedom and the mean

    v · (1 + t_r),

where v is the noise's variance and t is a texture, in units of v. Noise is level from ring to ring,
and every texture falls. So the shape of a spectrum says which texture it holds and how much noise
lies under it, with no need for a model of the detector. The same formula serves one patch and the
mean of many, which only has more degrees of freedom.

[1] P. Whittle, "Estimation and information in stationary time series", Arkiv för Matematik 2,
    423-434, 1953. https://doi.org/10.1007/BF02590998
"""

import functools

import numpy as np
from numpy.typing import ArrayLike

from napari_nonlocal.noise.estimation.matmul import times
from napari_nonlocal.noise.estimation.patches import SIDE, Shape, band, basis, cosines

#: The log-likelihood that a free parameter must gain: that of 3.5 standard errors.
PARAMETER_COST = 6.0
#: The fractions of the highest degree at which the rings start: 3, 5, ... 13 of 14.
_RINGS = (0.2, 0.35, 0.5, 0.64, 0.78, 0.92)
#: The first ring of the fine detail, in which white noise is measured.
FINE = 2
#: The textures' covariances, as the Matérn order and the length in pixels. An infinite order is
#: Gaussian spots, 3/2 is rough surfaces, and 1/2 is sharp edges.
_MATERN = {np.inf: (1.0, 1.2, 1.5, 2.0, 3.0, 6.0), 3 / 2: (0.6, 2.0), 1 / 2: (4.0,)}
#: A weaker texture than this multiple of the noise cannot be told from none in one patch.
_FAINT = 1.5
#: The strongest texture has this multiple of the noise even in the finest ring.
_STRONGEST = 30
#: No real texture follows one of these shapes more closely than this fraction of its power.
_MISFIT = 0.2
#: Rounds of expectation-maximisation.
ROUNDS = 5
#: The prior probability of no texture.
_UNTEXTURED = 0.3
#: The fraction of its power that each degree (row) of a patch takes from each of 64 frequencies.
LEAKAGE = np.abs(np.fft.fft(cosines(SIDE), SIDE * SIDE) / SIDE) ** 2


@functools.cache
def rings(shape: Shape) -> np.ndarray:
    """Which coefficients of a patch lie in each ring (row), from coarse to fine."""
    bands = np.array([band(shape, lowest) for lowest in (*_RINGS, 2)])
    found = bands[:-1] & ~bands[1:]
    return found[found.any(axis=1)]


def ring_means(power: np.ndarray, shape: Shape) -> np.ndarray:
    """The mean of each row of `power` in each ring (column)."""
    return times(power, rings(shape).T / rings(shape).sum(axis=1))


@functools.cache
def textures(shape: Shape, is_single: bool = True) -> np.ndarray:
    """The power t of each texture (column) in each ring. The first texture is none.

    The mean of many patches shows weaker textures than a single one does, and finer steps.
    """
    members = rings(shape)
    none = np.zeros((len(members), 1), np.float32)
    if len(members) <= FINE:  # So few rings have no shape to tell texture by.
        return none
    places = np.indices(shape).reshape(2, -1)
    apart = np.hypot(*(places[:, :, None] - places[:, None]))
    covariances = [
        np.exp(-(r**2)) if order == np.inf else (1 + r * (order > 1)) * np.exp(-r)
        for order, lengths in _MATERN.items()
        for r in apart / np.reshape(lengths, (-1, 1, 1))
    ]
    powers = ring_means((basis(shape) @ covariances * basis(shape)).sum(axis=-1), shape).T
    weakest, strengths = (_FAINT, 6) if is_single else (_FAINT / 20, 21)
    scales = np.geomspace(weakest / powers[0], _STRONGEST / powers[-1], strengths)
    return np.hstack([none, (powers[:, None] * scales).reshape(len(members), -1)], dtype=np.float32)


class Mixture:
    """How well each texture (column) explains each of some spectra (row).

    Attributes
    ----------
    textures
        The power t of each in each ring (row).
    log_variances, freedom
        The likeliest log v, and the degrees of freedom behind it: its variance is 2 / `freedom`.
    log_likelihoods
        The log density of the rings' log powers, with log v integrated out (Laplace's method).
    """

    def __init__(self, powers: np.ndarray, freedom: np.ndarray, textures: np.ndarray) -> None:
        """Explain (row, ring) `powers`, whose degrees of `freedom` are one row or one for each.

        A texture's misfit lowers them to n = 1 / (1 / freedom + (misfit · t / (1 + t))² / 2). Then
        v = Σ n P / (1 + t) / Σ n, and the log-likelihood is Σ n/2 · log(P / (v (1 + t))) plus the
        gamma distributions' normalising terms, by Stirling's formula.
        """
        powers, expected = (powers + 1e-20).astype(np.float32)[:, None], 1 + textures
        nu = np.divide(2, 2 / freedom[..., None] + (_MISFIT * textures / expected) ** 2, dtype="f4")
        self.textures, self.freedom = textures, nu.sum(axis=-2)
        self.log_variances = np.log((powers @ (nu / expected))[:, 0] / self.freedom)
        constant = (np.log(nu) - nu * np.log(expected)).sum(axis=-2) - np.log(self.freedom)
        fits = (np.log(powers) @ nu)[:, 0] - self.freedom * self.log_variances
        self.log_likelihoods = (fits + constant) / 2

    @classmethod
    def of_patches(cls, powers: np.ndarray, shape: Shape) -> "Mixture":
        """Explain the (patch, ring) `powers` of single patches."""
        return cls(powers, rings(shape).sum(axis=1), textures(shape))

    def plain(self, posterior: np.ndarray) -> np.ndarray:
        """The probability that each row has no texture, or one too faint to tell."""
        return times(posterior, self.textures[0] < 2 * _FAINT)

    def posterior(self, rounds: int = 0, factors: ArrayLike = 1) -> tuple[np.ndarray, float]:
        """The probability of each texture in each row, and the mean log-likelihood of a row.

        The prior is first learnt from all rows, in so many `rounds` of expectation-maximisation.
        The likelihoods are multiplied by `factors`.
        """
        fits, best = self.log_likelihoods, self.log_likelihoods.max(axis=1, keepdims=True)
        likelihoods = np.exp(np.maximum(fits - best, -40)) * factors  # Denormal numbers are slow.
        prior = np.full(fits.shape[1], (1 - _UNTEXTURED) / fits.shape[1], np.float32)
        prior[0] += _UNTEXTURED
        for _ in range(rounds):
            prior = prior * ((1 / times(likelihoods, prior)) @ likelihoods / len(fits)) + 1e-5
        totals = times(likelihoods, prior)
        likelihoods *= prior
        likelihoods /= totals[:, None]
        return likelihoods, float(np.mean(best[:, 0] + np.log(totals), dtype=np.float64))


def student(errors: np.ndarray) -> np.ndarray:
    """The density of Student's t with 4 degrees, which forgives strays, over its peak of 3/8."""
    spread = 1 + errors * errors / 4
    return 1 / (spread * spread * np.sqrt(spread))
