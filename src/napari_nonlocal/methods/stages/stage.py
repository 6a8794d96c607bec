"""Stages that work through an image from the top down, and forget the rows that all have used.

`Auto` is a chain of about thirty stages, and each looks some way around a pixel. Tiles would
compute all those margins many times over. Here each stage computes each pixel once, and holds only
the rows that later stages still need, so memory does not depend on the image's height.
This is the line buffering of image processors and of Halide's sliding windows (Ragan-Kelley et al.,
PLDI 2013, https://doi.org/10.1145/2491956.2462176).
"""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from napari_nonlocal._boxes import Box, around, cut, hull, overlap, shape_of

#: What a stage computes at once. Threads wait for each other after each step.
STEP_VOXELS = 9 << 18
#: What one thread computes at once: its temporary arrays stay in the cache.
PART_VOXELS = 5 << 16
#: The (Z, Y, X) proportions of a part. Long rows are quick, and margins cost least on a cube.
CHUNKY, FLAT = (1.0, 2.0, 16.0), (0.01, 2.0, 16.0)


@dataclass(frozen=True)
class Region:
    """(T, Z, Y, X) `data` that starts at (Z, Y, X) `start`."""

    data: np.ndarray
    start: tuple[int, ...]

    @classmethod
    def at(cls, box: Box, data: np.ndarray) -> "Region":
        return cls(data, (box[0].start, box[1].start, box[2].start))

    @property
    def box(self) -> Box:
        return tuple(slice(i, i + n) for i, n in zip(self.start, self.data.shape[-3:], strict=True))

    def __getitem__(self, box: Box) -> np.ndarray:
        (z, y, x), (k, j, i) = box, self.start
        return self.data[
            ..., z.start - k : z.stop - k, y.start - j : y.stop - j, x.start - i : x.stop - i
        ]


class Workers(NamedTuple):
    """`map` and `checkpoint`, as a `Block` has them."""

    map: Callable[..., Iterator[Any]]
    checkpoint: Callable[..., None]


class Dependency(NamedTuple):
    """A stage that another reads, and the box of it that a box of the other `needs`."""

    stage: "Stage"
    needs: Callable[[Box], Box]


class Stage:
    """A stage's result on a (Z, Y, X) grid.

    `compute(box)` gives a tuple of layers, which are mostly (n, Z, Y, X) arrays. A value must not
    depend on the box that it was computed in. One item of the grid takes as much work as `cost`
    pixels do in a cheap stage. A step has at least `least_rows`. Threads share its `parts`, which
    follow from the cost and the `proportions` unless they are given.

    `threads` is anything that has the fields of `Workers`.
    The `inputs` are computed in order, and those in a list side by side. Python's lock lets only
    one thread at a time work on small arrays, so such work is best done beside a long kernel.
    """

    def __init__(
        self,
        threads: Any,
        shape: tuple[int, ...],
        inputs: Sequence[Dependency | list[Dependency]],
        compute: Callable[[Box], tuple[Any, ...]],
        *,
        cost: float = 1.0,
        proportions: tuple[float, ...] = CHUNKY,
        least_rows: int = 1,
        parts: Callable[[Box], list[Box]] | None = None,
    ) -> None:
        self.threads, self.shape = Workers(threads.map, threads.checkpoint), shape
        self._groups = [one if isinstance(one, list) else [one] for one in inputs]
        self._inputs = [(one, object()) for group in self._groups for one in group]
        self._compute, self._cost, self._least_rows = compute, cost, least_rows
        self._cut = parts or (lambda box: _parts(box, cost, proportions))
        self._box: Box = ()
        self._done = 0
        self._parts: list[tuple[Box, tuple[Any, ...]]] = []
        self._first_needed: dict[object, float] = {}
        self._advancing, self._changing = threading.Lock(), threading.Lock()

    @classmethod
    def holding(cls, threads: Any, region: Region, shape: tuple[int, ...]) -> "Stage":
        """A stage whose result is known already."""
        return cls(threads, shape, (), lambda box: (region[box],), cost=0)

    def near(self, radii: Sequence[int] = (0, 0, 0)) -> Dependency:
        """As the input of a stage on the same grid."""
        shape = self.shape
        return Dependency(self, lambda box: around(box, radii, shape))

    def run(self, box: Box) -> "Stage":
        """Compute `box`, as the last stage of a chain."""
        self._want(box, None)
        self._advance(box[1].stop)
        return self

    def parts(self, box: Box) -> list[tuple[Box, tuple[Any, ...]]]:
        """Those that touch `box`, with their layers."""
        z, y, x = box
        return [
            (own, layers)
            for own, layers in self._parts
            if own[1].start < y.stop and y.start < own[1].stop
            and own[0].start < z.stop and z.start < own[0].stop
            and own[2].start < x.stop and x.start < own[2].stop
        ]  # fmt: skip

    def __getitem__(self, box: Box) -> np.ndarray:
        return self.layer(0, box)

    def layer(self, number: int, box: Box) -> np.ndarray:
        """One layer in a box. It may be a view, so it must not be changed."""
        array = self.sparse_layer(number, box)
        assert array is not None
        return array

    def sparse_layer(self, number: int, box: Box) -> np.ndarray | None:
        """A layer that is None in parts where it is all zero."""
        parts, shape = self.parts(box), shape_of(box)
        if parts and all(layers[number] is None for _, layers in parts):
            return None
        if parts and parts[0][0] == box:
            return parts[0][1][number]
        shared = [overlap(own, box) for own, _ in parts]
        if sum(math.prod(shape_of(one)) for one in shared) != math.prod(shape):
            raise IndexError(f"A stage read {box}, which is more than it asked for.")
        pieces = [
            (place, Region.at(own, layers[number])[place])
            for place, (own, layers) in zip(shared, parts, strict=True)
            if layers[number] is not None
        ]
        if len(parts) == 1:
            return pieces[0][1]
        dtype = np.result_type(*{piece.dtype for _, piece in pieces})
        create = np.empty if len(pieces) == len(parts) else np.zeros
        whole = Region.at(box, create((*pieces[0][1].shape[:-3], *shape), dtype))
        for place, piece in pieces:
            whole[place][...] = piece
        return whole.data

    def _want(self, box: Box, reader: object) -> None:
        self._first_needed[reader] = box[1].start
        box = hull(box, self._box or box)
        if box != self._box:
            self._box, self._done = box, box[1].start
            touched = self._touched(box)
            for one, key in self._inputs:
                one.stage._want(one.needs(touched), key)

    def _touched(self, box: Box) -> Box:
        """The box that the `needs` of the inputs are asked about."""
        return box

    def _advance(self, stop: int) -> None:
        """Compute all rows before `stop`."""
        depth, _, width = shape_of(self._box)
        rows = max(STEP_VOXELS / (depth * width * max(self._cost, 1)), self._least_rows)
        if stop <= self._done:
            return
        with self._advancing:
            while (left := stop - self._done) > 0:
                taken = max(math.ceil(left / math.ceil(left / rows)), self._least_rows)
                self._step(min(self._done + taken, self._box[1].stop))

    def _step(self, stop: int) -> None:
        box = with_rows(self._box, self._done, stop)
        self._pull(box)
        self._add(box, self._compute)
        self._release(with_rows(box, stop, stop + 1))

    def _pull(self, touched: Box) -> None:
        def pull(one: Dependency) -> None:
            one.stage._advance(one.needs(touched)[1].stop)

        for group in self._groups:
            list((self.threads.map if len(group) > 1 else map)(pull, group))

    def _add(self, box: Box, compute: Callable[[Box], tuple[Any, ...]]) -> None:
        def checked(part: Box) -> tuple[Any, ...]:
            self.threads.checkpoint()
            return compute(part)

        boxes = self._cut(box)
        parts = list(zip(boxes, self.threads.map(checked, boxes), strict=True))
        with self._changing:
            self._parts = self._parts + parts
        self._done = box[1].stop

    def _release(self, touched: Box) -> None:
        """Let the inputs forget all rows before those that `touched` needs."""
        is_finished = self._done == self._box[1].stop
        for (stage, needs), key in self._inputs:
            stage._forget(key, math.inf if is_finished else needs(touched)[1].start)

    def _forget(self, reader: object, before: float) -> None:
        with self._changing:
            self._first_needed[reader] = before
            first = min(self._first_needed.values())
            self._parts = [part for part in self._parts if part[0][1].stop > first]


def _parts(box: Box, cost: float, proportions: tuple[float, ...]) -> list[Box]:
    """Equal parts of a box, none of which is more work than `PART_VOXELS` cheap pixels."""
    lengths, counts = shape_of(box), [1, 1, 1]
    least = math.prod(lengths) * cost / PART_VOXELS
    while math.prod(counts) < min(least, math.prod(lengths)):
        axes = [axis for axis in range(3) if counts[axis] < lengths[axis]]
        counts[max(axes, key=lambda i: lengths[i] / counts[i] / proportions[i])] += 1
    return cut(box, counts)


def with_rows(box: Box, start: int, stop: int) -> Box:
    """`box` with other ends along Y."""
    return box[0], slice(start, stop), box[2]
