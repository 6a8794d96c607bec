"""Keeps the light of every region, in the image's own units.

Variance stabilisation is not linear, so its inverse gains or loses light wherever the noise model
is a little off; under one photon that can be most of the light. Here the residual is summed under
overlapping tents, and each sum is handed back to the pixels of its tent. The total is then exact.
"""

import math

import numpy as np

from napari_nonlocal.kernels.resample import box_sum
from napari_nonlocal.methods.auto.grids import Region, around
from napari_nonlocal.methods.auto.image import Image
from napari_nonlocal.methods.auto.streams import Input, Stream
from napari_nonlocal.methods.auto.tents import Tents
from napari_nonlocal.methods.base import Box, Geometry

# The (Z, Y, X) distance between tents. Each holds so many pixels that its sum has next to no noise.
_PLANE_PITCH = (1, 48, 48)
_VOLUME_PITCH = (4, 24, 24)
_TINY = 1e-20
_BLACK = 0.02  # Photons at which a pixel counts half as black.
#: Values are counts, which stay at zero or above, if no pixel so near is negative.
NEGATIVES_AROUND = (0, 4, 4)


def reach(geometry: Geometry) -> np.ndarray:
    """How far along (Z, Y, X) a pixel's correction depends on the residual."""
    return 2 * np.array(_pitch(geometry)) - 1


def written(image: Image, residuals: Stream) -> Stream:
    """The last stage: it writes the image less its `residuals`, with the light of each region."""
    tents = Tents.over(image.geometry.shape, _pitch(image.geometry))

    def factors(tops: Box) -> tuple[np.ndarray]:
        box = tents.covered(tops)
        residual = residuals[box]
        parts, shares = _shares(image, residual, box)
        missing = np.concatenate([tents.sums(residual * part, tops) for part in parts])
        total = np.concatenate([tents.sums(share, tops) for share in shares])
        return (np.divide(missing, total, out=np.zeros_like(missing), where=total > 0),)

    inputs = [Input(one, tents.covered) for one in (residuals, image.pixels)]
    sums = Stream(image.feed, tents.counts, inputs, factors, cost=math.prod(tents.pitch))

    def write(box: Box) -> tuple[()]:
        residual, noisy, tops = residuals[box], image.noisy(box), tents.touching(box)
        if image.geometry.unbiased:
            each = tents.interpolated(Region.at(tops, sums[tops]), box)
            for factor, share in zip(each, _shares(image, residual, box)[1], strict=True):
                residual = residual - factor * share
        result = np.subtract(noisy, residual, dtype=np.float64)
        if result.min() < 0:
            np.maximum(result, 0, out=result, where=are_counts(image, box))
        image.feed.write(result, noisy, box)
        return ()

    inputs = [residuals.near(), image.pixels.near(NEGATIVES_AROUND)]
    lead = [Input(sums, tents.touching)] * image.geometry.unbiased
    return Stream(image.feed, image.geometry.shape, lead + inputs, write)


def are_counts(image: Image, box: Box) -> np.ndarray | bool:
    """Where photons are counted from zero: no pixel around is negative, as some are otherwise."""
    if not _has_photons(image):
        return False
    seen = around(box, NEGATIVES_AROUND, image.geometry.shape)
    if not (is_negative := image.noisy(seen) < 0).any():
        return True
    return Region.at(seen, box_sum(is_negative[0], NEGATIVES_AROUND)[None])[box] == 0


def _shares(
    image: Image, residual: np.ndarray, box: Box
) -> tuple[list[np.ndarray | float], list[np.ndarray]]:
    """For each kind of pixel: its part of the residual, and its share of what is handed back.

    Where photons are counted, each pixel gets a share in proportion to its variance, so that black
    beside a bright object stays black. Black has a bias of its own, and is summed apart.
    """
    parts: list[np.ndarray | float] = [1.0]
    shares = [np.ones_like(residual)]
    if _has_photons(image):
        origin, unit = image.feed.linear_units(box)
        photons = image.linear(box)
        photons -= residual / np.float32(unit)
        # In proportion to the counts, so that none goes below zero.
        counts = np.abs(photons + np.float32(origin / unit)) + np.float32(_TINY)
        photons = np.maximum(photons + image.feed.level**2 / 4, 0, out=photons)
        blackness = _BLACK / (_BLACK + photons)
        parts, shares = [blackness, 1 - blackness], [blackness * counts, photons]
    if (kept := image.kept(box)) is not None:
        for share in shares:
            share[kept] = 0
    return parts, shares


def _has_photons(image: Image) -> bool:
    return image.feed.is_root and image.geometry.dark is not None


def _pitch(geometry: Geometry) -> tuple[int, ...]:
    return _VOLUME_PITCH if geometry.shape[0] > 1 else _PLANE_PITCH
