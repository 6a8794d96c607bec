"""A map of σ for noise that varies from place to place.

It follows Guo and Qin [1]: the local variance of the pseudo-residuals of Gasser et al. [2], which
are each pixel less the mean of its four neighbours. Edges and outliers are weighed down, so that
the map shows the noise and not the outlines.

[1] W. Guo and J. Qin, "A geometry guided image denoising scheme", Inverse Problems and Imaging 7,
    499, 2013. https://doi.org/10.3934/ipi.2013.7.499
[2] T. Gasser, L. Sroka and C. Jennen-Steinmetz, "Residual variance and residual pattern in
    nonlinear regression", Biometrika 73(3), 625-633, 1986. https://doi.org/10.1093/biomet/73.3.625
"""

import numpy as np

from napari_nonlocal.noise.models.base import NoiseModel

#: The side of the window in one plane, which is applied twice.
_WIDTH = 15
#: Squared residuals are capped at this multiple of the variance, which keeps this fraction of it.
_CAP, _KEPT = 6.25, 0.9776


def sigma_map(planes: np.ndarray, even: NoiseModel, usual: float) -> np.ndarray:
    """The (Z, Y, X) σ of (N, Z, Y, X) volumes in which missing pixels are NaN.

    `even` gives the correlation, and `usual` the σ for places with nothing to measure.
    """
    from scipy.ndimage import uniform_filter

    values = np.where(np.isfinite(planes), planes, np.nan)
    values = ((values - np.nanmedian(values[:, :, ::4, ::4])) / usual).clip(-1e8, 1e8)
    padded = np.pad(np.float32(values), [(0, 0), (0, 0), (1, 1), (1, 1)], constant_values=np.nan)
    up, down = padded[..., :-2, 1:-1], padded[..., 2:, 1:-1]
    left, right = padded[..., 1:-1, :-2], padded[..., 1:-1, 2:]
    # The variance of a residual in noise of variance one follows from the first two lags.
    (y1, y2), (x1, x2) = ((*lags[1:], 0.0, 0.0)[:2] for lags in even.autocorrelation()[1:])
    expected = max(1 - y1 - x1 + (4 + 2 * y2 + 2 * x2 + 8 * y1 * x1) / 16, 1e-3)
    squares = ((up + down + left + right) / 4 - padded[..., 1:-1, 1:-1]) ** 2 / expected
    # In noise the slope is independent of the residual, so judging by it adds no bias.
    slopes = ((up - down) ** 2 + (left - right) ** 2) / 4
    known = np.isfinite(squares) & (squares + slopes > 0)
    squares, slopes = np.where(known, squares, 0), np.where(known, slopes, 0)
    depth = min(planes.shape[1], 3)
    width = max(round(_WIDTH / (depth * len(planes)) ** 0.25), 5) | 1

    def around(field: np.ndarray) -> np.ndarray:
        once = uniform_filter(field.mean(axis=0), (depth, width, width))
        return uniform_filter(once, (1, width, width))

    variance = np.full(planes.shape[1:], 100, np.float32)
    for _ in range(4):
        weights = known / (1 + np.minimum(slopes / (4 * variance), 1e6) ** 2)
        capped = np.minimum(squares, _CAP * variance) / _KEPT
        variance = np.maximum((around(weights * capped) + 1e-4) / (around(weights) + 1e-4), 1e-4)
    return np.sqrt(variance) * np.float64(usual)
