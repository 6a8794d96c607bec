"""The spectrum of correlated noise, and the autocorrelation that a model stores for it.

The logarithm of the spectrum is a short cosine series (Bloomfield's exponential model [1]):

    log S(u, w) = Σ c_ij · cos(i u) · cos(j w).

It is positive whatever the c are, its correlation has no last lag, and the terms in both u and w
make it non-separable. So it follows the cliff of zero filling, the long tail of speckle and the
floor that rounding leaves, with a dozen parameters.

[1] P. Bloomfield, "An exponential model for the spectrum of a scalar time series", Biometrika
    60(2), 217-226, 1973.
"""

import numpy as np

from napari_nonlocal.noise.estimation.likelihood import FINE, LEAKAGE, Mixture, ring_means, rings
from napari_nonlocal.noise.estimation.matmul import times
from napari_nonlocal.noise.estimation.patches import SIDE, SQUARE, Patches, degrees, thinned
from napari_nonlocal.noise.models import correlation

#: The highest i or j of a term along one axis, and the highest i + j of one along both.
_ORDER = 4
#: Weaker correlation changes no result.
_WEAKEST = 0.055
#: The mean of a row or a column has at most this multiple of its slope's noise; more is stripes.
_STRIPED = 3
#: By chance, the neighbours of few patches exceed the smoothest fifth by this log factor.
_ROUGHER = 0.2


def fitted(patches: Patches, part: np.ndarray) -> tuple[np.ndarray, tuple] | None:
    """The likeliest spectrum of the noise in a `part` of some patches, and its (Y, X) lags.

    The spectrum is the power that noise of variance one has in each coefficient. None if the fine
    detail is level along both axes, or that of a part nearly so.
    """
    used = rings(SQUARE).max(axis=0)
    shares = (power := patches.power + np.float32(1e-20)) / times(power, used)[:, None]
    # Texture lifts the coarse detail of a patch's neighbours too, which its own noise cannot.
    coarse = np.log(times(shares, rings(SQUARE)[0] | (degrees(SQUARE).sum(axis=0) == 2)) + 1e-9)
    around = patches.mean_around(coarse, coarse)
    is_smooth = around <= np.quantile(around[part], 1 / 5) + _ROUGHER
    shares, fine = shares[thinned(part & is_smooth, 1024)], rings(SQUARE)[FINE:].max(axis=0)
    slopes = _series([(1, 0), (0, 1)], shares.mean(axis=0), fine)[0][1:] / 2
    if not (is_correlated := np.abs(slopes) >= _WEAKEST * (1 if part.all() else 4)).any():
        return None
    terms = [one for one in np.ndindex(*_ORDER * is_correlated + 1) if 0 < sum(one) <= _ORDER]

    mean = np.median(shares, axis=0)
    for _ in range(2):
        whitened = shares / _series(terms, mean, used)[1]
        mixture = Mixture.of_patches(ring_means(whitened, SQUARE), SQUARE)
        plain = mixture.plain(mixture.posterior()[0]).clip(1e-20, 0.5)  # More would favour white.
        # Over its own sum, a patch's strongest coefficients would count for too little.
        mean = (plain * np.exp(-mixture.log_variances[:, 0].clip(-20))) @ shares / plain.sum()
    spectrum = _series(terms, mean, used)[1]

    # Shading fills the coarsest detail, so the lags take that from the trend of the finer.
    grid = np.append(0, mean).reshape(SQUARE) + 1e-12
    for one in (grid, grid.T):
        one[0] = np.minimum(one[0], _STRIPED * one[1])
    y, x = (one[:3, 3:].sum(axis=1) / one[2, 3:].sum() for one in (grid, grid.T))
    trend = np.outer(y, x) * (grid[1, 2] + grid[2, 1]) / (y[1] + x[1])
    np.minimum(trend, grid[:3, :3], out=grid[:3, :3], where=np.indices((3, 3)).sum(axis=0) < 3)
    grid[0, 0] = np.sqrt(grid[0, 1] * grid[1, 0] / grid[1, 1] * grid[:2, :2].max())
    lags = tuple(_lags(grid.mean(axis=1 - axis)) if is_correlated[axis] else () for axis in (0, 1))
    if spectrum.max() < 2 * spectrum.min():  # So weak a trend is best seen where no texture is.
        lags = tuple((round(float(one), 4),) * int(abs(one) >= _WEAKEST) for one in slopes)
    # A model holds one autocorrelation for each axis. Its variance is such that their product
    # matches the spectrum where that has most of its power.
    frequencies = 2 * np.pi * np.fft.fftfreq(LEAKAGE.shape[1])
    product = np.outer(*(LEAKAGE @ correlation.spectrum((1, *one), frequencies) for one in lags))
    spectrum *= (product.ravel()[1:] * mean) @ used / (mean**2 @ used)
    return (spectrum.astype(np.float32), lags) if any(lags) else None


def _series(terms: list, power: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The c of a constant and the `terms` that fit the `used` power, and their spectrum."""
    angles = np.array([(0, 0), *terms])[..., None] * degrees(SQUARE) * np.pi / SIDE
    design = np.cos(angles).prod(axis=1).T
    # What matters is where most of the power is.
    weights = used * np.minimum(power / power.mean(), 1) ** (1 / 4)
    solved = np.linalg.lstsq(design * weights[:, None], np.log(power + 1e-12) * weights, None)[0]
    return solved, np.exp(design @ solved)


def _lags(profile: np.ndarray) -> correlation.Lags:
    """The autocorrelation from lag 1 that gives the degrees of a patch this power.

    Richardson-Lucy deconvolution undoes the leakage, and keeps the spectrum positive.
    """
    spectrum = np.ones(LEAKAGE.shape[1])
    for _ in range(SIDE**2 // 2):
        spectrum *= (profile / (LEAKAGE @ spectrum)) @ LEAKAGE
    # A Hann window keeps the last lags from rippling the spectrum under zero.
    apart = np.arange(1, correlation.MOST_LAGS)
    window = np.cos(np.pi / 2 * apart / correlation.MOST_LAGS) ** 2
    lags = np.fft.ifft(spectrum / spectrum.mean()).real[apart] * window
    count = np.flatnonzero(np.append(1, np.abs(lags)) > _WEAKEST / 2)[-1]
    lags = lags[:count].clip(-correlation.STRONGEST, correlation.STRONGEST).round(4).tolist()
    return correlation.autocorrelation(lags[0], tuple(lags[1:]))[1:] if lags else ()
