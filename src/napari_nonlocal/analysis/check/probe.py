"""The known noise that is added to an image, to see how a filter follows it."""

import numpy as np

from napari_nonlocal.analysis.check.windows import LEAST_VARIANCE, Window
from napari_nonlocal.noise import Gaussian

#: Its size, in σ: small enough to act linearly, large enough to cross thresholds.
PROBE = 0.3
#: Pulses of uneven height, as from an EMCCD, are up to this many times as skewed as photons.
_MOST_SKEW = 1.5
#: So many pulses a pixel are as good as normal.
_MOST_PULSES = 1e6
#: The share of the pixels that count as bright: few enough to lie on spots.
_BRIGHTEST = 0.03
#: The share that count as the ground between spots, and the standard errors taken off its skew.
_GROUND, _SURE = 0.75, 2


def draw_probe(window: Window, pilot: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Noise like the window's own, of which `PROBE` times is to be added.

    What is added comes in pulses as high as the image's photons. Stein's lemma holds for normal
    noise only, and at a few photons a normal probe overstates the filter's response by a quarter.
    """
    variance = window.variance(pilot)
    sigma = np.sqrt(variance)
    # One photon is as many counts as the variance grows with each count.
    photon = (window.variance(pilot + sigma) - variance) / np.where(sigma > 0, sigma, 1)
    probe = np.zeros(pilot.shape)
    arrays = probe, variance, photon, np.nan_to_num(window.image - pilot)
    for channel, (out, *blocks) in enumerate(zip(*map(window.channels, arrays), strict=True)):
        first = tuple((*lags, 0.0)[1] for lags in window.autocorrelation(channel)[1:])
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
    """Shot noise with a mean of zero."""
    heights = np.copysign(np.maximum(np.abs(heights), np.sqrt(variance / _MOST_PULSES)), heights)
    rate = np.divide(variance, heights**2, out=np.zeros_like(variance), where=variance > 0)
    return heights * (rng.poisson(rate) - rate)


def rise_with_light(
    pilot: np.ndarray, residual: np.ndarray, probe: np.ndarray, response: np.ndarray
) -> np.ndarray:
    """A factor on the variance, which grows with the light if bright pixels' residual is too large.

    The probe shows how much of the stated noise the filter removes there. With the detail that it
    takes along, a residual's power lies between that of the part removed and its product with all.
    In spots the filter may keep all the excess, so the skew of the ground's noise is asked too.
    """
    valid = np.isfinite(residual) & np.isfinite(response)
    if not valid.any():
        return np.ones(pilot.shape)
    light = np.where(valid, np.maximum(pilot - np.median(pilot[valid]), 0), 0)
    bright = light > np.quantile(light[valid], 1 - _BRIGHTEST)
    on_ground = residual[valid & (light <= np.quantile(light[valid], _GROUND))]
    removed = probe - response
    (found, found_elsewhere), (expected, expected_elsewhere) = (
        (power.sum(where=bright), power.sum(where=valid & ~bright))
        for power in (residual**2, removed * (removed + probe) / 2)
    )
    if min(expected, found_elsewhere) <= 0 or not np.ptp(on_ground):
        return np.ones(pilot.shape)
    excess = found / expected * expected_elsewhere / found_elsewhere - 1
    slope = max(excess / light[bright].mean(), _slope_from_skew(on_ground))
    return 1 + slope * light


def _slope_from_skew(residual: np.ndarray) -> float:
    """The least gain over the variance: shot noise's third moment is the product of the two."""
    sigma = residual.std()
    cubes = ((residual - residual.mean()) / sigma) ** 3
    return max(cubes.mean() - _SURE * cubes.std() / np.sqrt(cubes.size), 0) / sigma
