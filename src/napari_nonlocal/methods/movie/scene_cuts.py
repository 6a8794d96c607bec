"""Sorts frames into segments that show one scene, with independent noise.

The change between two frames is an upper quantile, over 8 × 8 bins, of half their mean squared
difference. A cut is a change of well above the movie's median one.
"""

import numpy as np

from napari_nonlocal.methods.base import Block
from napari_nonlocal.methods.movie.frame_noise import independent_step
from napari_nonlocal.methods.stages.bins import binned
from napari_nonlocal.methods.stages.stage import Region

_BIN = (1, 8, 8)
_WIDESPREAD = 0.75  # A change is judged by this quantile of the bins: a quarter must show it.
_CUT = 1.5  # Frames that differ by this multiple of the usual change show different scenes.
_LOOK_BACK = 4  # The latest segments that a frame may continue.
_LEAST_CHANGE = 0.5  # Of the noise's variance. In the dark, the usual change can be none at all.


def segments(block: Block) -> list[np.ndarray]:
    """The frames of each segment. A flash gets its own, and the scene goes on after it."""
    values, step = block.values, independent_step(block)
    found: list[list[int]] = []
    for first in range(step):
        frames = range(first, len(values), step)
        changes = [_change(values[t - step], values[t]) for t in frames[1:]]
        limit = _CUT * max(np.median(changes or [0]), _LEAST_CHANGE)
        own = [[first]]
        for t, change in zip(frames[1:], changes, strict=True):
            if change > limit:
                own.append(_continued(own, values, t, limit))
            own[-1].append(t)
        found += own
    return [np.array(segment) for segment in found]


def _continued(
    segments: list[list[int]], values: np.ndarray, frame: int, limit: float
) -> list[int]:
    """Take out of `scene_cuts` the one that a frame goes on with; else begin a new one."""
    for n in reversed(range(len(segments) - 1)[-_LOOK_BACK:]):
        if _change(values[segments[n][-1]], values[frame]) <= limit:
            return segments.pop(n)
    return []


def _change(one: np.ndarray, other: np.ndarray) -> float:
    bins = binned(Region(np.square(one - other)[None], (0, 0, 0)), _BIN).data.ravel()
    rank = int(_WIDESPREAD * len(bins))
    return float(np.partition(bins, rank)[rank]) / 2
