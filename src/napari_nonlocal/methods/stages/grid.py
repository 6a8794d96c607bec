"""Grids of overlapping blocks that are tied to the image.

As all grids and bands are laid out from the image's corner, a pixel's result is the same, bit for
bit, in whatever box it is computed.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from napari_nonlocal._boxes import Box

# The most (Z, Y, X) pixels whose blocks make one task for a thread.
_PLANE_BAND, _VOLUME_BAND = (1, 128, 700), (16, 32, 400)


@dataclass(frozen=True, eq=False)
class Grid:
    """Blocks at each (Z, Y, X) combination of `starts`. Each touches `spans` from its corner."""

    size: tuple[int, ...]
    starts: tuple[np.ndarray, ...]
    corners: tuple[np.ndarray, ...]
    spans: tuple[int, ...]

    @classmethod
    def covering(
        cls,
        box: Box,
        shape: tuple[int, ...],
        size: tuple[int, ...],
        step: tuple[int, ...],
        window: tuple[int, ...] = (1, 1, 1),
    ) -> "Grid":
        """The blocks inside an image of `shape` whose window of starts can touch `box`."""
        ends = ([span.start for span in box], [span.stop for span in box])
        starts, corners = zip(*map(_along, *ends, shape, size, step, window), strict=True)
        return cls(
            size, starts, corners, tuple(n + w - 1 for n, w in zip(size, window, strict=True))
        )

    @functools.cached_property
    def box(self) -> Box:
        """All that the blocks touch."""
        return tuple(
            slice(int(corner[0]), int(corner[-1]) + span)
            for corner, span in zip(self.corners, self.spans, strict=True)
        )

    @property
    def centers(self) -> tuple[np.ndarray, ...]:
        return tuple(start + n // 2 for start, n in zip(self.starts, self.size, strict=True))

    def within(self, places: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
        """`starts` or `corners`, counted from the corner of `box`."""
        return tuple(along - corner[0] for along, corner in zip(places, self.corners, strict=True))

    def bands(self, shape: tuple[int, ...]) -> Iterator[tuple[int, "Grid"]]:
        """The grid in bands, each with the number of its row in an image of this `shape`."""
        parts, sides = [], _PLANE_BAND if self.spans[0] == 1 else _VOLUME_BAND
        for along, side, length in zip(self.starts, sides, shape, strict=True):
            numbers = along * math.ceil(length / side) // length
            cuts = [0, *(np.flatnonzero(np.diff(numbers)) + 1).tolist(), len(along)]
            parts.append([(int(numbers[a]), slice(a, b)) for a, b in itertools.pairwise(cuts)])
        for (_, z), (row, y), (_, x) in itertools.product(*parts):
            starts, corners = ((a[0][z], a[1][y], a[2][x]) for a in (self.starts, self.corners))
            yield row, Grid(self.size, starts, corners, self.spans)


@functools.lru_cache(maxsize=256)
def _along(
    start: int, stop: int, length: int, width: int, stride: int, tried: int
) -> tuple[np.ndarray, np.ndarray]:
    span, last = width + tried - 1, length - width
    first = max(start - span, 0) // stride * stride
    own = np.arange(first, min(stop + span, last) + stride, stride).clip(max=last)
    corner = np.clip(own - tried // 2, 0, length - span)
    touches = (corner < stop) & (corner + span > start)
    return own[touches], corner[touches]
