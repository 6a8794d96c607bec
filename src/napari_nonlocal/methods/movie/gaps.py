"""Fills what is missing in some frames of a movie from its other frames."""

import numpy as np

from napari_nonlocal.methods.stages.view import Pixels

#: Standard errors by which a constant line must differ from its usual level to count as blank.
_BLANK = 5.0


def filled(pixels: Pixels) -> Pixels:
    """The `pixels` of a window, with their `values` filled in place. Blank lines are `kept`."""
    values = pixels.values
    valid = np.ones(values.shape, bool) if pixels.holes is None else ~pixels.holes
    for axis in (2, 3):
        valid &= ~_blank_lines(values, valid, axis)
    if valid.all():
        return pixels
    _fill_from_other_frames(values, valid)
    return pixels._replace(kept=~valid if pixels.kept is None else ~valid | pixels.kept)


def _blank_lines(values: np.ndarray, valid: np.ndarray, axis: int) -> np.ndarray:
    """Rows or columns that are constant in some frames only: dropped, padded or saturated."""
    highest = values.max(axis, keepdims=True)
    constant = highest == values.min(axis, keepdims=True)
    if not constant.any():
        return constant
    usual = ~constant & valid.any(axis, keepdims=True)
    counts = usual.sum(axis=0)
    level = np.sum(values.mean(axis, keepdims=True) * usual, axis=0) / np.maximum(counts, 1)
    return constant & (counts > 0) & (np.abs(highest - level) * values.shape[axis] ** 0.5 > _BLANK)


def _fill_from_other_frames(values: np.ndarray, valid: np.ndarray) -> None:
    """Fill each gap in a pixel's trace with a mirror image of the valid frames before it."""
    frames = np.arange(len(values), dtype=np.int32)[:, None]
    for z, y in np.argwhere(np.any(valid != valid[0], axis=(0, 3))):
        row, known = values[:, z, y], valid[:, z, y]
        known = known | ~known.any(axis=0)
        seen = np.cumsum(known, axis=0, dtype=np.int32)
        into_gap = frames - np.maximum.accumulate(np.where(known, frames, -1), axis=0)
        ranks = (seen - 1 - into_gap) % (2 * seen[-1])
        ranks = np.minimum(ranks, 2 * seen[-1] - 1 - ranks)
        sources = np.take_along_axis(np.argsort(~known, axis=0, stable=True), ranks, axis=0)
        row[...] = np.take_along_axis(row, sources, axis=0)
