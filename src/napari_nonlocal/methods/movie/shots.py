"""Sorts the frames of a block into shots: those that show one scene, with independent noise."""

import numpy as np

from napari_nonlocal.methods.base import Block
from napari_nonlocal.methods.movie.frame_noise import independent_step
from napari_nonlocal.methods.stages.bins import binned
from napari_nonlocal.methods.stages.stage import Region

_CELL = (1, 8, 8)
_WIDESPREAD = 0.75  # A change is judged by this quantile of the cells: a quarter must show it.
_CUT = 1.5  # Frames that differ by this multiple of the usual change show different scenes.
_LOOK_BACK = 4  # The latest shots that a frame may continue.
_LEAST_CHANGE = 0.5  # Of the noise's variance. In the dark, the usual change can be none at all.


def shots(block: Block) -> list[np.ndarray]:
    """The frames of each shot. A flash gets its own, and the scene goes on after it."""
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
    return [np.array(shot) for shot in found]


def _continued(shots: list[list[int]], values: np.ndarray, frame: int, limit: float) -> list[int]:
    """Take out of `shots` the one that a frame goes on with; else begin a new one."""
    for n in reversed(range(len(shots) - 1)[-_LOOK_BACK:]):
        if _change(values[shots[n][-1]], values[frame]) <= limit:
            return shots.pop(n)
    return []


def _change(one: np.ndarray, other: np.ndarray) -> float:
    cells = binned(Region(np.square(one - other)[None], (0, 0, 0)), _CELL).data.ravel()
    rank = int(_WIDESPREAD * len(cells))
    return float(np.partition(cells, rank)[rank]) / 2
