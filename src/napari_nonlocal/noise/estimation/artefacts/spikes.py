"""Glaring hot pixels, which the estimate would take for the pulses of a huge gain."""

import numpy as np

from napari_nonlocal.noise import NoiseModel, PoissonGaussian, hot_pixels
from napari_nonlocal.noise.estimation.bins import bin_by, bin_quantiles
from napari_nonlocal.noise.estimation.matmul import times
from napari_nonlocal.noise.estimation.patches import SIDE, Patches, band

#: Hot pixels of this many σ stay as glaring specks; fainter ones are only counted in the details.
GLARING = 15
#: They stand this many times higher than their neighbours differ. A spot of σ 0.5 pixels does not.
_ALONE = 8
#: With a spike in fewer than this share of the patches, the fit leaves those out unaided.
_RARE = 0.002
#: Standard errors by which two levels must differ to show that there is a scene.
_SIGNIFICANT = 6
#: Without a scene the gain is at most this many σ, so that only what exceeds 150 σ is hot.
_HIGHEST_GAIN = 8
#: So high a share of the patches may have a spike that only the quietest quarter is sure not to.
_QUIETEST = 0.25

_DOWN, _ACROSS = np.indices((5, 5)).reshape(2, -1) - hot_pixels.REACH
_DISTANCES = np.maximum(np.abs(_DOWN), np.abs(_ACROSS))


def glaring(planes: np.ndarray, model: NoiseModel) -> np.ndarray:
    """Which pixels of (N, Y, X) planes are surely hot, even if the model's noise is too weak."""
    found = hot_pixels.repair(planes[:, None], model, GLARING)[1][:, 0]
    if not found.any():
        return found
    # At a border, the flank of a spot that lies beyond it would pass.
    found[:, [0, 1, -2, -1]] = found[:, :, [0, 1, -2, -1]] = False
    plane, row, column = (index[:, None] for index in np.nonzero(found))
    squares = planes[plane, row + _DOWN, column + _ACROSS]
    near, outer = (np.sort(squares[:, distance == _DISTANCES]) for distance in (1, 2))
    spread = np.maximum(near[:, -2] - near[:, 1], outer[:, -4] - outer[:, 3])
    found[found] = planes[found] - near[:, 3] > _ALONE * spread
    return found


def without_spikes(planes: np.ndarray, patches: Patches) -> np.ndarray | None:
    """The planes with pixels repaired that are too high for any gain; None if there are few."""
    if patches.shape != (SIDE, SIDE) or patches.is_one_pixel.mean() < _RARE:
        return None
    repaired, found = hot_pixels.repair(planes[:, None], _steepest_model(patches))
    return repaired[:, 0] if found.any() else None


def _steepest_model(patches: Patches) -> PoissonGaussian:
    """The highest gain that leaves brighter parts as quiet as they are."""
    fine = band(patches.shape, 1 / 2)
    variances = times(patches.detail**2, fine / fine.sum())
    medians = np.sort(patches.pixels)[:, patches.pixels.shape[1] // 2]
    bins = bin_by(medians)
    levels, quiet = bin_quantiles(bins, medians, 0.5), bin_quantiles(bins, variances, _QUIETEST)
    # A median of whole counts may be a step off.
    light = levels - levels[0] - _SIGNIFICANT * np.sqrt(quiet) / SIDE - patches.step
    quiet = np.maximum(quiet, patches.step**2 / 12)
    gain = (quiet[light > 0] / light[light > 0]).min(initial=_HIGHEST_GAIN * np.sqrt(quiet.max()))
    zero = (levels - quiet / gain).min()
    return PoissonGaussian(float(gain * patches.unit), float(patches.in_units(zero)))
