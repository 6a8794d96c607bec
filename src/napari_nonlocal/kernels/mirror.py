"""Fills holes with a mirror image of what borders them."""

import math

import numpy as np

from napari_nonlocal.kernels.jit import kernel


def mirror_sources(valid: np.ndarray, depths: tuple[int, ...]) -> np.ndarray:
    """For each pixel, the flat index of the valid pixel that stands in for it, or -1.

    Holes are filled one axis after another from the last, up to `depths` pixels deep along each.
    A pixel's stand-in depends on nothing further away than twice that.
    """
    sources = np.where(valid, np.arange(valid.size).reshape(valid.shape), -1)
    for axis in reversed(range(valid.ndim)):
        if depths[axis] and valid.shape[axis] > 1:
            lines = sources.reshape(math.prod(valid.shape[:axis]), valid.shape[axis], -1)
            sources = _mirror_along(lines, lines.copy(), depths[axis]).reshape(valid.shape)
    return sources


@kernel
def _mirror_along(sources: np.ndarray, out: np.ndarray, depth: int) -> np.ndarray:
    outer, length, inner = sources.shape
    for n in range(outer):
        for i in range(length):
            for m in range(inner):
                if sources[n, i, m] >= 0:
                    continue
                for turn in range(2, 2 * depth + 2):
                    step = turn // 2 if turn % 2 else -(turn // 2)
                    edge, mirrored = i + step, i + 2 * step
                    if 0 <= edge < length and sources[n, edge, m] >= 0:
                        usable = 0 <= mirrored < length and sources[n, mirrored, m] >= 0
                        out[n, i, m] = sources[n, mirrored if usable else edge, m]
                        break
    return out
