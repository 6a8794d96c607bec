"""The floor of noise under the texture, in the mean spectrum of each bin of patches.

Noise is level from ring to ring of the spectrum, and texture keeps falling. Textures of many shapes
and strengths compete to explain the rings, and each has a say in the floor by its likelihood.
"""

import functools
from dataclasses import dataclass

import numpy as np

from napari_nonlocal.noise.estimation.matmul import times
from napari_nonlocal.noise.estimation.measurement import Measurement
from napari_nonlocal.noise.estimation.mixture import spot_power
from napari_nonlocal.noise.estimation.patches import Shape, band, row_means

#: The shares of the highest degree at which the rings start: 3, 5, ... 13 of 14.
_RINGS = (0.2, 0.35, 0.5, 0.64, 0.78, 0.92)
#: The σ of spots in pixels, and the factors by which rougher textures fall from ring to ring.
_SPOT_WIDTHS, _FALLS = (0.5, 0.6, 0.72, 0.9, 1.3), (1.5, 2.1, 3.0, 4.5, 8.0, 16.0)
#: Strengths run from this share of the noise in the coarsest ring to this multiple in the finest.
_WEAKEST, _STRONGEST, _STRENGTHS = 0.05, 30, 28
#: No real texture follows one of these shapes more closely than this share.
_MISSHAPEN = 0.2
#: Where correlated noise has less than this share of its mean power, rounding may have more.
_FAINTEST = 0.04
#: Fewer rings, as of tiny patches, have no shape to tell texture by.
_FEWEST_RINGS = 3
#: A texture hides the noise if it has this multiple of its power in the third finest ring.
_HIDING = 4
#: The chances of no texture and of one that hides the noise, before the rings are seen.
_UNTEXTURED, _HIDDEN = 0.3, 0.2
#: What a pattern may copy of the scene into a ring, as a share of its mean power.
_COPIED = 0.3
#: Bins of one texture mislead alike, so a chance of being hidden counts this many times.
_ALIKE = 1.6


@dataclass(frozen=True)
class Floors:
    """For each bin: the noise's variance, and its relative error.

    With the chance `hidden`, the variance is only an upper limit.
    """

    variances: np.ndarray
    errors: np.ndarray
    hidden: np.ndarray

    @classmethod
    def of(cls, measured: Measurement, bins: np.ndarray, shares: np.ndarray) -> "Floors":
        """`shares` are the patches' weights, and sum to one in each bin."""
        powers, errors = _ring_powers(measured, bins, shares)
        if len(powers.T) < _FEWEST_RINGS:
            return cls(powers[:, -1].astype(float), errors[:, -1], np.zeros(len(powers)))
        spectra, priors, hides = _candidates(measured.patches.shape, len(powers.T))
        # The axes are bin, ring and candidate.
        precisions = 1 / (errors[..., None] ** 2 + (_MISSHAPEN * (1 - 1 / spectra)) ** 2)
        floors = np.log(powers)[..., None] - np.log(spectra)
        totals = precisions.sum(axis=1)
        logs = (precisions * floors).sum(axis=1) / totals
        misses = (floors - logs[:, None]) ** 2 * precisions
        fits = (np.log(precisions) / 2 - misses / 2).sum(axis=1) - np.log(totals) / 2
        chances = priors * np.exp(np.maximum(fits - fits.max(axis=1, keepdims=True), -40))
        hidden = np.minimum(_ALIKE * (chances @ hides) / chances.sum(axis=1), 1)

        chances *= ~hides / (chances @ ~hides)[:, None]
        variances = (chances * np.exp(logs, dtype=float)).sum(axis=1)
        spread = (chances * ((logs - np.log(variances)[:, None]) ** 2 + 1 / totals)).sum(axis=1)
        variances = np.minimum(variances, powers[:, -1] * np.exp(2 * errors[:, -1]))
        if measured.has_pattern:  # It copies the scene's coarse detail into the fine, in any shape.
            scene = np.bincount(bins, shares * row_means(measured.power)) / variances - 1
            hidden = np.maximum(hidden, 1 - 1 / (1 + _COPIED * np.maximum(scene, 0)))
        return cls(variances, np.sqrt(spread, dtype=float), hidden.astype(float))


def _ring_powers(
    measured: Measurement, bins: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The variance that each ring (column) implies in each bin, and its relative error."""
    spectrum = measured.spectrum.power
    rings = _rings(measured.patches.shape)
    rings = rings[rings @ spectrum > _FAINTEST * rings.sum(axis=1)]
    rings = rings / (rings @ spectrum)[:, None]
    own = times(measured.power, rings.T)
    if any(measured.spectrum.lags):  # A few lags describe a real spectrum only roughly.
        votes = (measured.weights / (measured.variances + 1e-30)).astype(np.float32)
        # Strong correlation puts the noise into the middle detail, so that counts for more.
        middle = measured.variances if measured.spectrum.is_nearly_white else own[:, 1]
        own *= votes @ (measured.variances + middle) / 2 / (votes @ own + 1e-30)
    powers = np.column_stack([np.bincount(bins, shares * one) for one in own.T]) + 1e-30
    chance = 2 * np.outer(np.bincount(bins, shares**2), rings**2 @ spectrum**2)
    # A few pulses or spots can make most of a bin's power, whose shape is then as rough as theirs.
    own = own / powers[bins] * shares[:, None]
    own -= row_means(own)[:, None]
    scatter = np.column_stack([np.bincount(bins, one * one) for one in own.T])
    errors = np.sqrt(np.maximum(chance, scatter))
    return powers.astype(np.float32), errors.astype(np.float32)


@functools.cache
def _rings(shape: Shape) -> np.ndarray:
    """Which coefficients lie in each ring (row), from coarse to fine."""
    bands = np.array([band(shape, lowest) for lowest in (*_RINGS, 2)])
    rings = bands[:-1] & ~bands[1:]
    return rings[rings.any(axis=1)]


@functools.cache
def _candidates(shape: Shape, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each candidate's (column) power in the rings, its prior chance, and if it hides the noise."""
    rings = _rings(shape)[:count]
    spots = [rings @ spot_power(shape, width) / rings.sum(axis=1) for width in _SPOT_WIDTHS]
    powers = np.transpose(spots + [fall ** -np.arange(len(rings)) for fall in _FALLS])
    strengths = np.geomspace(_WEAKEST / powers[0], _STRONGEST / powers[-1], _STRENGTHS)
    textures = (powers[:, None] * strengths).reshape(len(rings), -1)
    textures = np.column_stack([np.zeros(len(rings)), textures])
    hides = textures[max(count - 3, 1)] > _HIDING
    priors = np.where(hides, _HIDDEN / hides.sum(), (1 - _UNTEXTURED - _HIDDEN) / (~hides).sum())
    priors[0] = _UNTEXTURED
    return (1 + textures).astype(np.float32), priors.astype(np.float32), hides
