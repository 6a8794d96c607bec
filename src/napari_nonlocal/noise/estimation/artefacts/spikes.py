"""Hot pixels and single-pixel dots, which the estimate would take for photons of a huge gain.

Their spectrum is level, as that of noise is. They are no photons if the gain that they need would
make bright parts noisier than they are, or if a field with no scene has them all of one height.
"""

from dataclasses import replace

import numpy as np

from napari_nonlocal.noise import Gaussian, PoissonGaussian, hot_pixels
from napari_nonlocal.noise.estimation import bins
from napari_nonlocal.noise.estimation.fit import RARE, robust_variances
from napari_nonlocal.noise.estimation.patches import SIDE, SQUARE, Patches, thinned, transform

#: A patch whose `peaks` exceed the first may hold a spike of 6 σ. From the second, it holds one of
#: about 20 σ, and not even the sharpest spot.
SPIKE, ONE_PIXEL = 0.2, 0.8
#: Gaussian noise hardly ever puts a pixel this many σ above all its neighbours but one.
OUTLIER = 4.0
#: Without a scene the gain is at most this many σ, so that only what exceeds 100 σ is hot.
_HIGHEST_GAIN = 8
#: Photons of one detector, or two in one pixel, reach this multiple of their median height.
_TALLEST = 1.8


def without_spikes(patches: Patches) -> tuple[Patches, bool]:
    """The patches with those pixels repaired, and whether they were many."""
    # Beside a pile of black pixels, a long tail is that of a few photons.
    piled, peaks = patches.piles.max(axis=0), patches.peaks
    limits = np.select([piled > 1 / 2, piled > 1 / SIDE], [np.inf, ONE_PIXEL], SPIKE)
    sign = 1 if np.sign(peaks) @ (np.abs(peaks) > limits) >= 0 else -1
    # A few low ones beside a scene change neither the variance nor the gain.
    is_few = np.mean(sign * peaks > limits) < (1 / SIDE**2 if patches.has_scene else RARE)
    if patches.shape != SQUARE or (is_few and np.mean(sign * peaks > ONE_PIXEL) < RARE):
        return patches, False
    some = patches.where(thinned(piled < 1, 256))
    groups = bins.bin_by(medians := np.sort(sign * some.pixels)[:, SIDE**2 // 2])
    levels = bins.quantiles(groups, medians, 1 / 2)
    quiet = bins.quantiles(groups, robust_variances(some.pixels), 1 / 2)
    if quiet.min() < patches.step**2 / 12:
        quiet = bins.quantiles(groups, some.power.mean(axis=1), 1 / 4) + patches.step**2 / 12
    # The highest gain that leaves brighter parts as quiet as they are. A median may be a σ off.
    light, sigma = levels - levels[0] - np.sqrt(quiet) - patches.step, float(np.sqrt(quiet.max()))
    gain = float((quiet[light > 0] / light[light > 0]).min(initial=_HIGHEST_GAIN * sigma))
    steepest = PoissonGaussian(gain, float(np.quantile(levels - quiet / gain, 1 / 10)))
    pixels, suspects = patches.pixels.copy(), sign * peaks > limits / 2
    block = sign * pixels[suspects].reshape(-1, 1, *SQUARE)
    repaired, found = hot_pixels.repair(block, steepest, OUTLIER)
    if sigma > patches.step and not patches.has_scene:
        rest, lone = hot_pixels.repair(repaired, Gaussian(sigma), OUTLIER - 1)
        usual, tallest = np.quantile(np.append((repaired - rest)[lone], 0), [1 / 2, 0.99])
        if usual > max(tallest / _TALLEST, (OUTLIER + 1) * sigma):
            repaired, found = rest, found | lone
    if not found.any():
        return patches, False
    pixels[suspects] = sign * repaired.reshape(-1, SIDE**2)
    extremes = float(pixels.min()), float(pixels.max())
    mended = replace(patches, pixels=pixels, detail=transform(pixels, SQUARE), extremes=extremes)
    # Among many spikes, some lie too close together to be repaired.
    if found.sum() < len(patches) / SIDE:
        return mended, False
    return mended.where(sign * mended.peaks <= max((sign * mended.peaks).min(), SPIKE / 2)), True
