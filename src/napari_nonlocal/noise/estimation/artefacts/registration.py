"""Frames that were shifted by parts of a pixel, which smooths the noise of each differently.

Interpolation takes fine detail from the noise and leaves the coarse. So each window's shift is
found from its spectrum and undone, which shows the noise as the camera recorded it. A spline of
degree n that shifts by s has, at f cycles a pixel, the response

    Σ_k exp(2πi k s) · |sinc(f + k)|^(n + 1) / Σ_k |sinc(f + k)|^(n + 1).
"""

import functools

import numpy as np

from napari_nonlocal.noise.estimation.likelihood import LEAKAGE
from napari_nonlocal.noise.estimation.patches import SQUARE, Patches, band, degrees

#: The shifts that are tried, in pixels. One of 1 - s smooths as one of s does.
_SHIFTS = np.array([0, 0.04, 0.08, 0.13, 0.19, 0.26, 0.34, 0.42, 0.5])
#: What shifts of their own must add to the log-likelihood of a patch; chance adds about 0.03.
_DIFFERENT = 0.15


def shift_spectra(patches: Patches) -> np.ndarray | None:
    """For each patch, what its window's likeliest shift leaves of white noise of variance one.

    None if one shift for all windows explains them as well, as it does texture or a camera's blur.
    """
    fine, power = band(patches.shape, 0.35), patches.power
    votes = power[:, fine] / (power.mean(axis=1, keepdims=True) + np.float32(1e-20))
    _, starts, counts = np.unique(np.nonzero(patches.present)[0], True, return_counts=True)

    # Whittle's likelihood, for each degree, pair of shifts and window.
    spectra = _spectra()[..., fine]
    levels = np.einsum("dsk,wk->dsw", 1 / spectra, np.add.reduceat(votes, starts)) + 1e-20
    fits = -(fine.sum() * np.log(levels) + np.log(spectra).sum(axis=2, keepdims=True)) * counts
    degree = fits.max(axis=1).sum(axis=1).argmax()
    if fits[degree].max(axis=0).sum() - fits.sum(axis=2).max() < 2 * _DIFFERENT * len(power):
        return None
    return np.repeat(_spectra()[degree, fits[degree].argmax(axis=0)], counts, axis=0)


@functools.cache
def _spectra() -> np.ndarray:
    """What is left of white noise, for each degree, (Y, X) pair of shifts and coefficient."""
    frequencies, aliases = np.fft.fftfreq(LEAKAGE.shape[1]), np.arange(-20, 21)
    rows, columns = degrees(SQUARE)
    spectra = []
    for degree in (1, 2, 3):  # Linear, about Keys' kernel, and cubic.
        spline = np.abs(np.sinc(frequencies + aliases[:, None])) ** (degree + 1)
        response = np.exp(2j * np.pi * np.outer(_SHIFTS, aliases)) @ spline / spline.sum(axis=0)
        along = np.abs(response) ** 2 @ LEAKAGE.T
        spectra.append((along[:, None, rows] * along[None, :, columns]).reshape(-1, len(rows)))
    return np.array(spectra, np.float32)
