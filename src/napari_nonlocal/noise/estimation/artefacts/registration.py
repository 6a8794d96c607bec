"""Frames that were shifted by parts of a pixel, which smooths the noise of each differently.

Interpolation takes fine detail from the noise and leaves the coarse. So each window's shift is
found from its spectrum and undone, which shows the noise as the camera recorded it.
"""

import functools
from dataclasses import replace

import numpy as np

from napari_nonlocal.noise.estimation.patches import SIDE, Patches, band, degrees, row_means, waves

#: The shifts that are tried, in pixels. One of 1 - s smooths as one of s does.
_SHIFTS = np.array([0, 0.04, 0.08, 0.13, 0.19, 0.26, 0.34, 0.42, 0.5])
#: The degrees of the splines that may have interpolated: linear, about Keys' kernel, and cubic.
_DEGREES = (1, 2, 3)
#: What shifts of their own must add to the log-likelihood of a patch; chance adds about 0.03.
_DIFFERENT = 0.15
#: The frequencies at which a response is worked out, and how many aliases count on each side.
_FREQUENCIES, _ALIASES = 64, 20


def unshifted(patches: Patches) -> tuple[Patches, float] | None:
    """The patches with their fine detail restored, and the log of what one's power was divided by.

    None if one shift for all windows explains them as well, as it does texture or a camera's blur.
    """
    fine = band(patches.shape, 0.35)
    power = patches.detail**2
    votes = power[:, fine] / (row_means(power)[:, None] + np.float32(1e-20))
    windows = np.nonzero(patches.present)[0]
    starts = np.flatnonzero(np.diff(windows, prepend=-1))
    counts = np.diff(starts, append=len(windows))

    # Whittle's likelihood, for each degree, pair of shifts and window.
    spectra = _spectra()[..., fine]
    levels = np.einsum("dsk,wk->dsw", 1 / spectra, np.add.reduceat(votes, starts)) + 1e-20
    fits = -(fine.sum() * np.log(levels) + np.log(spectra).sum(axis=2, keepdims=True)) * counts
    degree = fits.max(axis=1).sum(axis=1).argmax()
    if fits[degree].max(axis=0).sum() - fits.sum(axis=2).max() < 2 * _DIFFERENT * len(power):
        return None
    chosen = _spectra()[degree, fits[degree].argmax(axis=0)]
    detail = patches.detail / np.repeat(np.sqrt(chosen), counts, axis=0)
    return replace(patches, detail=detail), float(np.log(chosen).sum(axis=1) @ counts / len(power))


@functools.cache
def _spectra() -> np.ndarray:
    """What is left of white noise, for each degree, (Y, X) pair of shifts and coefficient."""
    frequencies, aliases = np.fft.fftfreq(_FREQUENCIES), np.arange(-_ALIASES, _ALIASES + 1)
    passed = np.abs(np.fft.fft(waves(SIDE), _FREQUENCIES)) ** 2 / _FREQUENCIES
    rows, columns = degrees((SIDE, SIDE))
    spectra = []
    for degree in _DEGREES:
        spline = np.abs(np.sinc(frequencies + aliases[:, None])) ** (degree + 1)
        response = np.exp(2j * np.pi * np.outer(_SHIFTS, aliases)) @ spline / spline.sum(axis=0)
        along = np.abs(response) ** 2 @ passed.T
        spectra.append((along[:, None, rows] * along[None, :, columns]).reshape(-1, len(rows)))
    return np.array(spectra, np.float32)
