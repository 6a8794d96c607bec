"""Chan-Vese segmentation: the phases that minimise misfit plus boundary length.

With noise of standard deviation 1, the energy is Σ (v − mean of the pixel's phase)² / 2 plus a
penalty times the length (in 3D the area) of all boundaries. It is lowered in two stages:

1. Total-variation smoothing. For two phases, cutting its result halfway between the means solves
   the convex form of the energy, so the start needs no user.
2. Threshold dynamics with soft shares. This restores the small objects whose contrast the first
   stage took, and charges a boundary the same whichever two phases it parts.

Both take a fixed number of steps, and a step looks one pixel around. A pixel's phase therefore
depends on nothing beyond `reach`, and tiles agree with the whole image.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from napari_nonlocal.guides.filter_bank import Stencil
from napari_nonlocal.kernels import chan_vese as kernels
from napari_nonlocal.kernels.support.buffers import aligned_zeros, plain_floats, require
from napari_nonlocal.kernels.support.simd import LANES, REGISTERS

# Steps of the two stages in a plane and in a volume, where each step hears more neighbours.
_SMOOTHING_STEPS = {False: 24, True: 10}
_SHARING_STEPS = {False: 6, True: 4}
_SIDE_TAP = 0.6
_BINS = 256
_MOST_SPARED = 32
_LARGEST = 1e15  # Squared differences still fit float32.


@dataclass(frozen=True)
class Field:
    """What is segmented: (Z, Y, X) float32 `values`, and the inverse of their noise's variance.

    `steps` is the voxel size as multiples of the finest axis, and infinite along an axis that the
    image lacks.
    """

    values: np.ndarray
    trust: np.ndarray
    steps: tuple[float, ...]
    checkpoint: Callable[[], None] = lambda: None


def reach(steps: Sequence[float]) -> tuple[int, ...]:
    """How far along (Z, Y, X) the phase of a pixel depends on others."""
    radius = _SMOOTHING_STEPS[_is_volume(steps)] + _SHARING_STEPS[_is_volume(steps)]
    return tuple(radius if math.isfinite(step) else 0 for step in steps)


def _is_volume(steps: Sequence[float]) -> bool:
    return math.isfinite(steps[0])


def smoothed(field: Field, strength: float) -> np.ndarray:
    """Approach the minimum of misfit + strength · total variation (Chambolle and Pock's method)."""
    slopes = 1 / np.array(field.steps)
    smooth, ahead = field.values.copy(), field.values.copy()
    if not (strength and slopes.any()):
        return smooth
    # Pages from np.zeros would fault twice: when first read, and when first written.
    flux = np.full((3, *smooth.shape), 0, np.float32)
    step, norm = 1.0, 4 * np.sum(slopes**2)
    for _ in range(_SMOOTHING_STEPS[_is_volume(field.steps)]):
        field.checkpoint()
        momentum = (1 + 1.4 * step) ** -0.5
        gains = (slopes / (norm * step)).astype(np.float32)
        kernels.dual_step(ahead, gains, np.float32(strength), flux)
        gains = (slopes * step).astype(np.float32)
        kernels.primal_step(
            field.values, field.trust, flux, gains, np.float32(step), np.float32(momentum),
            smooth, ahead,
        )  # fmt: skip
        step *= momentum
    return smooth


def phases(field: Field, start: np.ndarray, means: np.ndarray, penalty: float) -> np.ndarray:
    """Label each pixel with the index of one of the ascending `means`, from a smooth `start`."""
    centres = means.clip(-_LARGEST, _LARGEST).astype(np.float32)
    labels = np.zeros(start.shape, np.uint8)
    for darker, brighter in itertools.pairwise(centres):
        labels += start > (darker + brighter) / 2
    if not penalty or len(centres) == 1:
        return labels
    require(field.values.shape == field.trust.shape == start.shape, "arrays of one shape")
    require(len(centres) <= REGISTERS, f"at most {REGISTERS} phases")
    rows = aligned_zeros(len(centres) + 1, start.size + -start.size % LANES)
    images = [row[: start.size].reshape(start.shape) for row in rows]
    shares, neighbors = images[1:], boundary_stencil(field.steps)
    for phase, share in enumerate(shares):
        np.equal(labels, phase, out=share)
    values, trust = plain_floats(field.values), plain_floats(field.trust)
    for _ in range(_SHARING_STEPS[_is_volume(field.steps)]):
        for support, share in itertools.pairwise(images):
            field.checkpoint()
            neighbors(share, support)
        kernels.update_shares(values, trust, centres, np.float32(penalty), rows)
    labels.fill(0)
    for phase in range(1, len(shares)):
        np.maximum(labels, (shares[phase] > shares[0]) * np.uint8(phase), out=labels)
        np.maximum(shares[0], shares[phase], out=shares[0])
    return labels


def boundary_stencil(steps: Sequence[float]) -> Stencil:
    """Weights of a pixel's neighbours, such that those across a flat boundary sum to its area.

    The area is taken per voxel volume, so a boundary across a coarse axis costs less.
    """
    finest = _SIDE_TAP / (1 + 2 * _SIDE_TAP)
    sides = [finest / step for step in steps]
    taps = np.einsum("i,j,k->ijk", *([side, 1 - 2 * side, side] for side in sides)) / finest
    taps[1, 1, 1] = 0
    offsets = np.argwhere(taps) if taps.any() else np.ones((1, 3), int)
    return Stencil(offsets - 1, taps[tuple(offsets.T)])


def cluster_means(values: np.ndarray, count: int) -> np.ndarray:
    """The best `count` means for a flat array of values: exact k-means on their histogram."""
    # A few hot pixels must not claim a phase.
    spared = min(2 + len(values) // 50_000, _MOST_SPARED, (len(values) - 1) // 16)
    low, high = np.partition(values, (spared, -1 - spared))[[spared, -1 - spared]].tolist()
    if low == high:
        low, high = float(values.min()), float(values.max())
    if low == high:
        return np.full(count, low)
    above = np.clip(values, low, high).astype(np.float64) - low
    bins = np.minimum(above * (_BINS / (high - low)), _BINS - 1).astype(np.intp)
    sizes = np.bincount(bins)
    sums = np.bincount(bins, above)[sizes > 0]
    sizes, sums = (np.append(0, np.cumsum(each)) for each in (sizes[sizes > 0], sums))
    # A run of bins lowers the squared error by sum² / size. Runs go from a row to a column.
    run_sizes, run_sums = sizes - sizes[:, None], sums - sums[:, None]
    gains = np.where(run_sizes > 0, run_sums**2 / np.maximum(run_sizes, 1), -np.inf)
    best, starts = gains[0], []
    for _ in range(min(count, len(sizes) - 1) - 1):
        totals = best[:, None] + gains
        best = totals.max(axis=0)
        starts.append(totals.argmax(axis=0))
    cuts = [len(sizes) - 1]
    for start in reversed(starts):
        cuts.insert(0, start[cuts[0]])
    means = low + np.diff(sums[[0, *cuts]]) / np.diff(sizes[[0, *cuts]])
    return np.pad(means, (0, count - len(means)), mode="edge")
