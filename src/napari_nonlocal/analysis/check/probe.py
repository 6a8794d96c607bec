"""The known noise that is added to an image, to see how a filter follows it."""

import numpy as np

from napari_nonlocal.analysis.check.windows import LEAST_VARIANCE, Window
from napari_nonlocal.noise import Gaussian

#: Its size, in σ: small enough to act linearly, large enough to cross thresholds.
PROBE = 0.3
#: Pulses of uneven height, as from an EMCCD, are up to this many times as skewed as photons.
_MOST_SKEW = 1.5


def draw_probe(window: Window, pilot: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Noise like the window's own, of which `PROBE` times is to be added.

    What is added comes in pulses as high as the image's photons. Stein's lemma holds for normal
    noise only, and at a few photons a normal probe overstates the filter's response by a quarter.
    """
    probe = np.zeros(pilot.shape)
    arrays = window.variance(pilot), window.photon(pilot), np.nan_to_num(window.image - pilot)
    for spectra, out, *blocks in window.channels(probe, *arrays):
        first = tuple((*lags, 0.0)[1] for lags in spectra.autocorrelation[1:])
        if any(first):
            out[...] = np.sqrt(blocks[0]) * Gaussian(1, correlation=first).simulate(out, rng)
        elif blocks[0].any():
            out[...] = _pulses(PROBE**2 * blocks[0], _pulse_heights(*blocks), rng) / PROBE
    return probe


def _pulse_heights(variance: np.ndarray, photon: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """A photon's height, scaled to the skew that the residual has: read noise has none."""
    weights = photon / (variance + LEAST_VARIANCE * variance.mean())
    expected = np.sum(weights * photon * residual**2)
    share = np.sum(weights * residual**3) / expected if expected else 0.0
    return photon * np.clip(share, 0, _MOST_SKEW)


def _pulses(variance: np.ndarray, heights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Shot noise with a mean of zero. A million pulses a pixel are as good as normal."""
    heights = np.copysign(np.maximum(np.abs(heights), np.sqrt(variance) / 1000), heights)
    rate = np.divide(variance, heights**2, out=np.zeros_like(variance), where=variance > 0)
    return heights * (rng.poisson(rate) - rate)
