"""Lets a boundary between phases count only as far as the image shows an edge there.

A segmentation cuts a smooth glow too, wherever it crosses a level. So two local fits compete: a
Gaussian blur, with the residual r₀, and the same blur within phases, with the residual r₁. On a
slope the second is one-sided and fits worse; at a step it fits better, by Σ (r₀ − r₁)². As in the
Chan-Vese energy, each pixel of boundary has a cost, since boundaries also follow the noise:

    support = clip(3 ⟨r₀² − r₁² − length⟩ / ⟨(r₀ − r₁)²⟩, 0, 1),

where ⟨⟩ is a local mean, and residuals are in units of the noise.
"""

import numpy as np

from napari_nonlocal._boxes import whole
from napari_nonlocal.kernels.nlm.shifts import Comparison, weighted_sums
from napari_nonlocal.methods.base import Block, Geometry, total_reach
from napari_nonlocal.methods.nlm import prefilter
from napari_nonlocal.methods.nlm.patch_kernels import patch_terms
from napari_nonlocal.methods.snl.segmentation import coarseness

#: The standard deviations, in pixels, of the two fits and of the local mean.
_FIT, _POOL = 2.0, 3.0
#: A third of a true step's improvement earns full support.
_STEEPNESS = 3
_EXACT_FLOATS = 1 << 24


def reach(geometry: Geometry) -> tuple[int, ...]:
    """How far along (Z, Y, X) `support` looks."""
    return total_reach(
        *(prefilter.radii(prefilter.per_axis(sigma, geometry)) for sigma in (_FIT, _POOL))
    )


def support(block: Block) -> np.ndarray:
    """From 0 to 1 for each pixel: how far the image bears out the boundaries near it."""
    geometry, (image, _, sigma) = block.geometry, block.most_uniform()
    phases, fit = as_phases(block.labels), prefilter.per_axis(_FIT, geometry)
    plain, split = (
        _residual(image, each, fit) / (1 if sigma is None else sigma)
        for each in (np.zeros_like(phases), phases)
    )
    improvement = plain**2 - split**2
    for axis, step in enumerate(geometry.steps, start=1):
        along, cost = np.moveaxis(phases, axis, 0), np.float32(coarseness(geometry) ** 2 / step)
        np.moveaxis(improvement, axis, 0)[1:] -= cost * (along[1:] != along[:-1])
    found, full = (
        prefilter.blurred(each, prefilter.per_axis(_POOL, geometry))
        for each in (improvement, (plain - split) ** 2)
    )
    return np.clip(_STEEPNESS * found / (full + 1e-9), 0, 1)


def sharpened(
    blurred: np.ndarray, block: Block, support: np.ndarray, sigmas: tuple[float, ...]
) -> np.ndarray:
    """The block's blur, moved by `support` towards the same blur within phases."""
    image = block.most_uniform()[0]
    within = image + _residual(image, as_phases(block.labels), sigmas)
    return blurred + support * (within - blurred)


def as_phases(labels: np.ndarray | None, valid: np.ndarray | None = None) -> np.ndarray:
    """The labels as float32 numbers that stay distinct, and NaN in the holes."""
    assert labels is not None
    if labels.itemsize > 2 and max(int(labels.max()), -int(labels.min())) >= _EXACT_FLOATS:
        labels = np.unique(labels, return_inverse=True)[1].reshape(labels.shape)
    phases = labels.astype(np.float32, order="C")
    if valid is not None:
        phases[~valid] = np.nan
    return phases


def _residual(image: np.ndarray, phases: np.ndarray, sigmas: tuple[float, ...]) -> np.ndarray:
    """The Gaussian mean over each pixel's phase, less the pixel, frame by frame.

    That is non-local means on a blank image, whose cost does not grow with the number of labels.
    """
    box, result = whole(image.shape[1:]), np.empty_like(image)
    for frame, volume in enumerate(image[:, None]):
        comparison = Comparison(
            [(np.zeros_like(volume), 1.0)], patch_terms("box", (0, 0, 0)), prefilter.radii(sigmas),
            phases=phases[frame, None], window=sigmas,
        )  # fmt: skip
        result[frame] = weighted_sums(volume, 0, box, comparison).change
    return result
