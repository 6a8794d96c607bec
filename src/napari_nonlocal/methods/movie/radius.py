"""Chooses how many frames are searched, for methods that cannot filter a movie as a whole."""

import numpy as np

from napari_nonlocal.methods.joint.mixing import Samples

LARGEST_RADIUS = 3  # Each further frame gains under 0.3 dB, and costs as much time as the first.
_SAMPLED_VOXELS = 2**17
_ALIKE = 0.5  # Frames help while they differ by less than this share of the noise and the detail.


def fitting_radius(samples: Samples) -> int:
    """The largest distance at which frames are static alike, in blocks of `LARGEST_RADIUS`."""
    changes, counts = np.zeros((2, LARGEST_RADIUS + 1))
    for (block,) in samples((0, 0, 0), _SAMPLED_VOXELS):
        for other, frame in enumerate(block.values):
            if lag := abs(other - block.frame):
                changes[lag] += _change(block.values[block.frame], frame)
                counts[lag] += 1
    return int(np.cumprod(changes[1:] < _ALIKE * counts[1:]).sum())


def _change(one: np.ndarray, other: np.ndarray) -> float:
    """0 for frames that differ by their noise alone, and near 1 for unrelated ones."""
    excess = np.var(one - other, dtype=np.float64) / 2 - 1
    return float(excess / max(np.var(one, dtype=np.float64), 1))
