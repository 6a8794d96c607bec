"""Measure the noise in each patch, and decide how far each can be trusted."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from napari_nonlocal.noise.estimation.artefacts.patterns import power_without_patterns
from napari_nonlocal.noise.estimation.matmul import times
from napari_nonlocal.noise.estimation.mixture import Mixture
from napari_nonlocal.noise.estimation.patches import Patches, band, basis
from napari_nonlocal.noise.estimation.spectrum import PARAMETER_COST, Spectrum, best_spectrum

#: White noise is measured in the finer half of the detail. Correlated noise has too little there.
_WHITE_BAND, _CORRELATED_BAND = 0.5, 0.25
#: Under the first weight a patch surely holds texture, and from the second on it is clear.
_CLEAR_WEIGHTS = (0.15, 0.65)
#: With a smaller share of clear patches, texture is everywhere.
_TEXTURED = 0.1
#: Variances that stray by this log factor leave a filter of fixed strength visibly patchy.
UNEVEN = 0.4
#: A patch with these multiples of the usual third moment and variance holds a single pulse.
_PULSE_MOMENT, _PULSE_VARIANCE = 6, 2
#: Pulses that stand out are the higher ones; their skew overstates the gain about this many times.
_PULSE_SKEW = 1.5
#: A skew that implies fewer photons a pixel comes from pulses that dwarf the read noise,
#: if it is clear enough to have many of them.
_SPARSE = 0.05
#: If one sign leads by this share of all patches, the noise is skewed throughout.
_ONE_SIDED = 0.5
#: The narrowest spots give their neighbours more than this share of their height.
_SHOULDER = 0.12


@dataclass(frozen=True)
class Measurement:
    """The noise of each of some patches.

    Attributes
    ----------
    band
        The coefficients that it was measured in.
    levels, variances
        A patch's mean, in which each pixel counts as it does in the variance, and that variance.
    power, weights
        The squares of its detail without any pattern, and how free of texture that is.
    has_pattern
        Whether there is a mosaic or are fringes.
    """

    patches: Patches
    spectrum: Spectrum
    band: np.ndarray
    levels: np.ndarray
    variances: np.ndarray
    power: np.ndarray
    weights: np.ndarray
    has_pattern: bool

    @classmethod
    def of(cls, patches: Patches, odds: float = 1) -> "Measurement":
        """`odds` is as for `best_spectrum`."""
        shape, (power, has_pattern) = patches.shape, power_without_patterns(patches)
        leverage = (basis(shape)[band(shape, _WHITE_BAND)] ** 2).mean(axis=0)
        levels = times(patches.pixels, leverage).astype(np.float64)
        spectrum = best_spectrum(patches, power, odds)
        used = band(shape, _WHITE_BAND if spectrum.is_nearly_white else _CORRELATED_BAND)
        variances = times(power, used / spectrum.power[used].sum()).astype(np.float64)
        weights = Mixture.of(shape, power, spectrum.power).clearness(band(shape, _WHITE_BAND))
        return cls(patches, spectrum, used, levels, variances, power, weights, has_pattern)

    @functools.cached_property
    def clear(self) -> np.ndarray:
        """The weights, made level at both ends: small differences in them are mostly chance."""
        return np.interp(self.weights, _CLEAR_WEIGHTS, (1e-9, 1))

    @property
    def is_textured(self) -> bool:
        """Whether fine texture is everywhere."""
        return bool(self.clear.mean() < _TEXTURED)

    def ring(self, lowest: float, highest: float) -> np.ndarray:
        """The variance that each patch's detail between two `band` limits implies."""
        ring = band(self.patches.shape, lowest) & ~band(self.patches.shape, highest)
        return times(self.power, ring / self.spectrum.power[ring].sum())

    def unevenness(
        self, expected: np.ndarray, gain: float = 0, kept: np.ndarray | bool = True
    ) -> float:
        """The log factor by which clear patches and their neighbours stray from these variances."""
        ratios = (self.variances + gain**2) / (expected + gain**2 + 1e-30)
        own = np.log(np.clip(ratios, 0.05, 20))
        weights = self.weights * kept + 1e-30
        own -= np.average(own, weights=weights)
        near = self.patches.mean_around(own * weights)
        return float(np.sqrt(max(np.average(own * near, weights=weights), 0)))

    def skew(self, weights: np.ndarray) -> tuple[float, float]:
        """The gain that the skew of the noise implies, and its log-likelihood over no skew.

        A flat field has no range of levels to fit, but shot noise still makes its brighter pixels
        deviate more: the third moment is the gain times the variance.
        """
        functions = basis(self.patches.shape)[self.band]
        fine = times(self.patches.detail[:, self.band], functions)
        response = float(((functions.T @ functions) ** 3).sum())
        if response < 1e-6:  # The fine detail of 2×2 pixels is symmetric, whatever they hold.
            return 1e-30, 0.0
        moments = np.einsum("ij,ij,ij->i", fine, fine, fine).astype(np.float64) / response
        weights = weights / weights.sum()
        moment, variance = weights @ moments, weights @ self.variances + 1e-30
        scatter = max(weights @ (moments - moment) ** 2, 6 * variance**3 / response)
        dense = moment / variance or 1e-30, moment**2 / (scatter * (weights @ weights)) / 2
        is_sparse = variance < _SPARSE * dense[0] ** 2 and dense[1] > 3 * PARAMETER_COST
        if is_sparse or abs(np.sign(moments).mean()) > _ONE_SIDED:
            return dense
        # Rare pulses over read noise make that figure low and unsure. They all point one way.
        outlying = np.abs(moments) > _PULSE_MOMENT * np.median(np.abs(moments))
        outlying &= self.variances > _PULSE_VARIANCE * (usual := np.median(self.variances))
        pulses = outlying & (self.clear > 1 / 2)
        up, count = int((moments[pulses] > 0).sum()), int(pulses.sum())
        # The odds against so many of one sign, if either were as likely.
        evidence = count * math.log(2) - math.log(math.comb(count, up))
        if (
            evidence < PARAMETER_COST
            or min(up, count - up) > count / 8
            or self._are_spots(outlying)
        ):
            return dense
        excess = (self.variances[pulses] - usual).sum()
        return moments[pulses].sum() / excess / _PULSE_SKEW, max(evidence, dense[1])

    def _are_spots(self, chosen: np.ndarray) -> bool:
        """Whether the most outlying pixel of these patches usually lifts those beside it."""
        pixels = self.patches.pixels[chosen]
        pixels = pixels - np.median(pixels, axis=1, keepdims=True)
        tops = np.abs(pixels).argmax(axis=1)
        places = np.indices(self.patches.shape).reshape(2, -1)
        beside = np.abs(places[:, tops, None] - places[:, None]).sum(axis=0) == 1
        heights = pixels[np.arange(len(tops)), tops] * beside.sum(axis=1)
        shared = np.mean([lags[0] if lags else 0 for lags in self.spectrum.lags])
        return bool(
            np.median((pixels * beside).sum(axis=1) / (heights + 1e-30)) > _SHOULDER + shared
        )
