"""Guo and Qin's adaptive search window, as a correction to the sums over the fixed one."""

import math
from dataclasses import replace

import numpy as np

from napari_nonlocal.kernels.nlm import windows
from napari_nonlocal.kernels.nlm.patches import PatchTable
from napari_nonlocal.kernels.nlm.shifts import Comparison, Sums
from napari_nonlocal.methods.base import Block
from napari_nonlocal.methods.nlm.center_weights import weight_at

_PAIRS_PER_CALL = 1 << 16
_LOOKS_PER_CALL = 1 << 25  # Some hundredths of a second between checkpoints.


def grown_sums(
    sums: Sums,
    block: Block,
    core: tuple[slice, ...],
    comparison: Comparison,
    radii: np.ndarray,
    min_neighbors: int,
) -> Sums:
    """Add to `sums`, in place, what lies between the fixed window and each pixel's own.

    Each row of `radii` is a (Z, Y, X) window, from the fixed one up. A pixel takes the first that
    holds more than `min_neighbors` pixels of its phase in its frame, or else the last.
    """
    assert comparison.phases is not None
    phases = comparison.phases[block.frame]
    corner = np.array([span.start for span in core])
    counts = np.empty(sums.pull.shape, np.int32)
    windows.count_same(phases, corner, radii[0], min_neighbors, counts)
    needy = np.flatnonzero((counts <= min_neighbors) & ~np.isnan(phases[core]))
    if not len(needy):
        return sums
    local = np.unravel_index(needy, counts.shape)
    centres = np.column_stack(local) + corner
    lacking = min_neighbors + 1 - counts[local].astype(np.int64)
    wanted, which = np.unique(phases[core][local], return_inverse=True)
    boxes = windows.bounding_boxes(phases, wanted)

    widest = math.prod(np.minimum(2 * radii[-1] + 1, phases.shape).tolist())
    pairs = np.empty((2 * max(widest, _PAIRS_PER_CALL), 4), np.int64)
    patches = PatchTable(replace(comparison, search=tuple(radii[-1])), block.frame, core, (1, 1, 1))
    first = 0
    while first < len(centres):
        block.checkpoint()
        some = slice(first, first + max(_LOOKS_PER_CALL // widest, 1))
        done, found = windows.further_pairs(
            phases, centres[some], lacking[some], boxes[which[some]], radii, pairs
        )
        some = slice(first, first + done)
        at = tuple(along[some] for along in local)
        _add_pairs(sums, at, block, patches, centres[some], pairs[:found])
        first += done
    return sums


def _add_pairs(
    sums: Sums,
    at: tuple[np.ndarray, ...],
    block: Block,
    patches: PatchTable,
    centres: np.ndarray,
    pairs: np.ndarray,
) -> None:
    """Add the pairs (index into `centres`, z, y, x) to the centres' sums, which lie `at`."""
    comparison, owner = patches.comparison, pairs[:, 0]
    here, there = tuple(centres[owner].T), tuple(pairs[:, 1:].T)
    squares = windows.pair_distances(
        patches.compared,
        patches.precision[: 0 if comparison.precision is None else None],
        patches.offsets,
        patches.taps,
        patches.position(*here),
        patches.position(*there),
    ).astype(np.float64)
    if comparison.bias is not None:
        squares += comparison.bias(np.pad(pairs[:, 1:] - centres[owner], ((0, 0), (1, 0))))
    if comparison.sharpness is not None:
        squares *= comparison.sharpness[block.frame][here]
    weights = weight_at(comparison.weight, squares)
    values = block.values[block.frame]
    total = sums.total[at] + np.bincount(owner, weights, len(centres))
    pull = np.bincount(owner, weights * (values[there] - values[here]), len(centres))
    sums.pull[at] = (sums.total[at] * sums.pull[at] + pull) / (total + 1e-60)
    sums.total[at] = total
    if sums.largest is not None:
        np.maximum.at(sums.largest, tuple(along[owner] for along in at), weights)
