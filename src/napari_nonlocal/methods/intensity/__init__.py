"""Gives back the intensity that a filter took from spots and from regions.

Least squares lowers what it is unsure of, and the inverse of a variance stabilisation is biased
wherever the noise model is a little off. Both faults show in the residual r = noisy - result, and
both are mended in one way, known as debiasing or refitting: r is projected on a few functions, and
the projection is added to the result. The functions are the Gaussians of `spots`, and then the
wide windows of `local_sums`. All this happens in the image's own units.

Deledalle, Papadakis, Salmon and Vaiter, SIAM Journal on Imaging Sciences, 2017.
https://doi.org/10.1137/16M1080318
"""

import numpy as np

from napari_nonlocal._boxes import Box, grow, shape_of
from napari_nonlocal.kernels.resample import box_sum
from napari_nonlocal.methods.base import BlockFilter
from napari_nonlocal.methods.block import Block, Geometry
from napari_nonlocal.methods.intensity import local_sums, spots
from napari_nonlocal.methods.stages.pyramid import SMALLEST_SIDE
from napari_nonlocal.methods.stages.stage import Stage
from napari_nonlocal.methods.stages.view import Estimate, View

#: Values are counts, which stay at zero or above, if no pixel so near is negative.
_NEGATIVES_AROUND = (0, 4, 4)


def restored(view: View, estimate: Estimate, sums: bool = True) -> Stage:
    """The stage whose first layer is the estimate's result with its spots and `sums` restored."""
    shape, (result, filtered) = view.geometry.shape, estimate
    # Residuals are counted in photons or in σ, so that float32 holds them at any scale.
    unit = abs(float(np.mean(view.model.linear_units()[1])))
    near = view.pixels.near(_NEGATIVES_AROUND)

    def residual(box: Box, values: np.ndarray) -> tuple[np.ndarray]:
        difference = np.subtract(view.layer("noisy", box), values, dtype=np.float64)
        return (np.divide(difference, unit, out=np.empty(values.shape, np.float32)),)

    def counted(box: Box, values: np.ndarray) -> np.ndarray:
        """Where photons are counted from zero, no result is negative."""
        if not local_sums.has_photons(view) or values.min() >= 0:
            return values
        seen, inner = grow(box, _NEGATIVES_AROUND, shape)
        is_negative = view.layer("noisy", seen) < 0
        negatives = box_sum(is_negative.reshape(-1, *shape_of(seen)[1:]), _NEGATIVES_AROUND)
        is_free = negatives.reshape(is_negative.shape)[:, *inner] > 0
        return np.where(is_free, values, np.maximum(values, 0))

    def less(box: Box, left: np.ndarray) -> np.ndarray:
        return counted(box, view.layer("noisy", box) - np.multiply(left, unit, dtype=np.float64))

    first = view.stage([result.near(), near], lambda box: residual(box, counted(box, result[box])))
    left = first
    if filtered is not None and min(shape[1:]) >= SMALLEST_SIDE:
        left = spotless = spots.corrected(view, filtered, first)
    if left is not first and local_sums.has_photons(view):
        left = view.stage(
            [spotless.near(), near], lambda box: residual(box, less(box, spotless[box]))
        )
    if sums and view.geometry.unbiased:
        left = local_sums.corrected(view, left, unit)
    return view.stage([left.near(), near], lambda box: (less(box, left[box]),))


def filtered(method: BlockFilter, block: Block) -> np.ndarray:
    """`method.filter(block)` with its intensity restored, as if the block were an image."""
    view = View.of(block, method.variance_factor)
    return restored(view, method.as_stages(view)).run(view.core)[view.core][0]


def reach(geometry: Geometry, of_filter: np.ndarray) -> np.ndarray:
    """How far along (Z, Y, X) a restored pixel depends on the image, given the filter's reach."""
    total = local_sums.reach(geometry) + spots.reach(geometry, of_filter)
    return total * (np.array(geometry.shape) > 1)
