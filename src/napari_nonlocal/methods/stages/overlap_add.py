"""A stage that sums overlapping blocks, such as those of a sliding DCT (weighted overlap-add).

The blocks are summed in bands, and the bands in a fixed order, so that rounding is the same for
any steps and threads.
"""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from napari_nonlocal._boxes import Box, hull, overlap, shape_of
from napari_nonlocal.methods.stages.grid import Grid
from napari_nonlocal.methods.stages.stage import Dependency, Region, Stage, Workers, with_rows


class Blocks(NamedTuple):
    """The `grid` of blocks that touch a box, and the (2, T, Z, Y, X) `sums` of a band of them."""

    grid: Callable[[Box], Grid]
    sums: Callable[[Grid], np.ndarray]


class OverlapAdd(Stage):
    """`finish(sums, box)` of the weighted sums of all `kinds` of blocks, and of their weights.

    The inputs are asked about all that the blocks touch. The stage does a `share` of all the work.
    """

    def __init__(
        self,
        threads: Workers,
        shape: tuple[int, ...],
        inputs: Sequence[Dependency],
        kinds: Sequence[Blocks],
        finish: Callable[[np.ndarray, Box], np.ndarray],
        share: float,
    ) -> None:
        super().__init__(threads, shape, inputs, lambda box: ())
        self._kinds, self._finish, self._share = kinds, finish, share
        self._grids: list[Grid] = []
        self._sums: np.ndarray | None = None
        self._filled = 0

    def _touched(self, box: Box) -> Box:
        self._grids = [kind.grid(box) for kind in self._kinds]
        return hull(*(grid.box for grid in self._grids))

    @functools.cached_property
    def _waiting(self) -> collections.deque[list[tuple[Blocks, Grid]]]:
        """The rows of bands that are still to be summed. Their order fixes the rounding."""
        rows = collections.defaultdict(list)
        for kind, grid in zip(self._kinds, self._grids, strict=True):
            for number, band in grid.bands(self.shape):
                rows[number].append((kind, band))
        return collections.deque(rows[number] for number in sorted(rows))

    def _first_open_row(self) -> int:
        starts = (band.box[1].start for row in list(self._waiting)[:2] for _, band in row)
        return min([self._box[1].stop, *starts])

    def _step(self, stop: int) -> None:
        bands = []
        while self._waiting and self._first_open_row() < stop:
            bands += self._waiting.popleft()
        touched = hull(*(band.box for _, band in bands))
        self._pull(touched)
        box = with_rows(self._box, self._done, min(touched[1].stop, self._box[1].stop))
        share = self._share / sum(math.prod(map(len, grid.starts)) for grid in self._grids)

        def checked(one: tuple[Blocks, Grid]) -> np.ndarray:
            self.threads.checkpoint()
            return one[0].sums(one[1])

        sums = None
        for (_, band), part in zip(bands, self.threads.map(checked, bands), strict=True):
            self.threads.checkpoint(share * math.prod(map(len, band.starts)))
            sums = sums or self._room(box, part.shape[1])
            shared = overlap(box, band.box)
            sums[shared][...] += Region.at(band.box, part)[shared]
        assert sums is not None
        whole, finish = sums, self._finish
        complete = with_rows(box, self._done, self._first_open_row())
        self._add(complete, lambda part: (finish(whole[part], part),))
        self._keep_from(shape_of(complete)[1])
        self._release(with_rows(touched, self._done, self._done + 1))

    def _room(self, box: Box, frames: int) -> Region:
        """The sums so far, with room for `box`. The array is reused, since new pages are slow."""
        depth, rows, width = shape_of(box)
        if self._sums is None or self._sums.shape[3] < rows:
            old, self._sums = self._sums, np.zeros((2, frames, depth, rows, width), np.float32)
            if old is not None:
                self._sums[..., : self._filled, :] = old[..., : self._filled, :]
        self._filled = max(self._filled, rows)
        return Region.at(box, self._sums)

    def _keep_from(self, row: int) -> None:
        assert self._sums is not None
        if self._done == self._box[1].stop:
            self._sums = None
            return
        kept = self._filled - row
        for plane in self._sums.reshape(-1, *self._sums.shape[3:]):
            plane[:kept] = plane[row : self._filled]
            plane[kept : self._filled] = 0
        self._filled = kept
