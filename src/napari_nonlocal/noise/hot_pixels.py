"""Single pixels that are far brighter than any optics could make them."""

import numpy as np

from napari_nonlocal.noise.base import NoiseModel

REACH = 2

_SIGMAS = 6.0


def repair(block: np.ndarray, model: NoiseModel) -> tuple[np.ndarray, np.ndarray]:
    """Return a (T, Z, Y, X) block with hot pixels set to their neighbours' median, and where."""
    height, width = block.shape[-2:]
    padded = np.pad(block, [(0, 0), (0, 0), (1, 1), (1, 1)], mode="reflect")
    shifts = [(y, x) for y in range(3) for x in range(3) if (y, x) != (1, 1)]
    ring = np.stack([padded[..., y : y + height, x : x + width] for y, x in shifts])
    top = ring.max(axis=0)
    found = block - top > _SIGMAS * np.sqrt(model.variance(top)) + 2 * (top - ring.min(axis=0))
    repaired = block.copy()
    repaired[found] = np.median(ring[:, found], axis=0)
    return repaired, found
