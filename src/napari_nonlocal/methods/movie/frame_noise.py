"""What the differences between frames tell of the noise. Still texture cannot fool them.

For independent frames, E (v(t + 1) - v(t))² = 2 σ² wherever the scene stands. Motion adds to that,
but hardly to the finest detail, the 2 × 2 checkerboard, which noise fills like any other.
"""

import itertools
import math

import numpy as np

from napari_nonlocal.kernels.resample import blurred
from napari_nonlocal.methods.base import Block
from napari_nonlocal.methods.stages.bins import ramp

_DIFFERENCES = 2000  # So many give the noise's variance to within about 4%.
_LOWEST_VARIANCE = 0.02
_DARK_VARIANCE = 0.15  # With less, a single photon would pass for an event.
_SAMPLED_FRAMES = 32
_WHITE = (1.6, 1.3)  # All change over the finest, from surely motion to surely noise.
_LONGEST_AVERAGE = 8
_INDEPENDENT = 0.8  # Frames that differ by this share of the noise have little of it in common.


def pixel_variance(block: Block) -> np.ndarray:
    """The variance of the noise at each (Z, Y, X).

    Differences between frames cap the stated one, which is too high in the dark. With an adaptive
    model they raise it too, where they are as strong in the finest detail as only noise is.
    """
    values = block.values
    stated = 1 if block.sigma is None else np.square(block.sigma[0])
    squares = np.zeros(values.shape[1:], np.float32)
    for earlier, later in itertools.pairwise(values):
        squares += np.square(later - earlier)
    seen = _pooled(squares / (2 * (len(values) - 1) * stated), len(values) - 1)
    highest = np.ones(1, np.float32)
    if block.geometry.adaptive:
        changes = _finest_changes(block, 1)
        bins = _pooled(np.mean(changes, axis=0), len(changes))
        rows, columns = (np.arange(length) // 2 for length in values.shape[2:])
        finest = bins.take(rows, 1, mode="clip").take(columns, 2, mode="clip") / stated
        finest = np.maximum(finest, 1)
        highest = finest ** ramp(_pooled(seen, len(changes) / 4) / finest, *_WHITE)
    return np.clip(seen, _LOWEST_VARIANCE, highest) * stated


def for_changes(variance: np.ndarray, block: Block) -> np.ndarray:
    """The variance that changes are judged by."""
    return variance if block.geometry.dark is None else np.maximum(variance, _DARK_VARIANCE)


def independent_step(block: Block) -> int:
    """How far apart frames share no noise: more than 1 for running means and repeated frames."""
    frames = len(block.values)
    stated = 1.0 if block.sigma is None else float(np.mean(np.square(block.sigma)))
    energies = []
    for lag in range(1, min(_LONGEST_AVERAGE + 1, frames)):
        energies.append(float(np.mean(_finest_changes(block, lag))) / stated)
        if energies[-1] > _INDEPENDENT:
            break
    if not any(energies):
        return frames
    return 1 + int(np.argmax(np.array(energies) >= _INDEPENDENT * min(max(energies), 1)))


def _finest_changes(block: Block, lag: int) -> np.ndarray:
    """For some frames, the squared change in 2 by 2 checkers, over that of unit noise."""
    pairs, (rows, columns) = len(block.values) - lag, np.array(block.values.shape[2:]) // 2 * 2
    # In runs of four, so that frames which repeat in a rhythm are seen in all its phases.
    firsts = np.flatnonzero(np.arange(pairs) // 4 % math.ceil(pairs / _SAMPLED_FRAMES) == 0)
    along_y, along_x = (
        1 - (*correlation, 0)[1] for correlation in block.geometry.autocorrelation[1:]
    )
    changes = []
    for t in firsts:
        change = (block.values[t + lag] - block.values[t])[:, :rows, :columns]
        change = change[:, ::2] - change[:, 1::2]
        changes.append(np.square(change[..., ::2] - change[..., 1::2]))
    return np.array(changes) / (8 * max(along_y * along_x, _LOWEST_VARIANCE))


def _pooled(means: np.ndarray, count: float) -> np.ndarray:
    """Planes of means of `count` squares, blurred until each rests on enough of them."""
    return blurred(means, math.sqrt(_DIFFERENCES / (4 * math.pi * count)))
