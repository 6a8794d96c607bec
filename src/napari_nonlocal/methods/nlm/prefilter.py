"""The Gaussian blur on which patches are compared, in place of the noisy pixels.

Noisy patches resemble each other by chance, and averaging such pairs draws hatching. Comparing a
lightly blurred copy avoids that; the pixels that are averaged stay the raw ones.
"""

import math

import numpy as np

from napari_nonlocal.kernels.resample import blur_along
from napari_nonlocal.methods.base import Geometry

_RADIUS = 2.5  # In standard deviations.


def per_axis(sigma: float, geometry: Geometry, axial_ratio: float = 1) -> tuple[float, ...]:
    """A standard deviation along the finest axis, in voxels along (Z, Y, X)."""
    axes = zip(geometry.shape, geometry.steps, (axial_ratio, 1, 1), strict=True)
    return tuple(sigma * ratio / step * (length > 1) for length, step, ratio in axes)


def radii(sigmas: tuple[float, ...]) -> tuple[int, ...]:
    """How far along (Z, Y, X) a blur with these standard deviations looks."""
    return tuple(int(_RADIUS * sigma + 0.5) for sigma in sigmas)


def blurred(array: np.ndarray, sigmas: tuple[float, ...]) -> np.ndarray:
    """Blur the last three axes, which are mirrored at their ends."""
    for axis, taps in enumerate(_taps(sigmas), start=-3):
        if len(taps) > 1:
            array = blur_along(array, axis, taps)
    return array


def variance_left(sigmas: tuple[float, ...], geometry: Geometry) -> float:
    """The variance of unit noise after the blur: Σᵢⱼ tᵢ tⱼ ρ(i − j), multiplied over the axes."""
    return math.prod(
        float(taps @ np.convolve(taps, lags[:0:-1] + lags)[len(lags) - 1 :][: len(taps)])
        for taps, lags in zip(_taps(sigmas), geometry.autocorrelation, strict=True)
    )


def _taps(sigmas: tuple[float, ...]) -> list[np.ndarray]:
    bells = (
        np.exp(-((np.arange(-radius, radius + 1) / (sigma or 1)) ** 2) / 2)
        for sigma, radius in zip(sigmas, radii(sigmas), strict=True)
    )
    return [bell / bell.sum() for bell in bells]
