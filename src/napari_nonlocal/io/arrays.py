"""Lazy arrays that read from a file when they are indexed."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_nonlocal.io.errors import broken_file_errors, truncated
from napari_nonlocal.pipeline.image.axes import Box, shape_of


@dataclass(eq=False)
class FileArray:
    """A read-only array whose `read` fetches one box from a file.

    It holds no open file, so threads can share it and it can be sent to a cluster's workers.
    `chunks` is the shape of the smallest parts that can be read. `notes` collects what only reading
    reveals; views share it. Values are given in native byte order.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]
    read: Callable[[Box], Any]
    notes: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.shape, self.dtype = tuple(map(int, self.shape)), np.dtype(self.dtype).newbyteorder("=")
        self.chunks = tuple(int(min(pair)) for pair in zip(self.chunks, self.shape, strict=True))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype=dtype)

    def __getitem__(self, index: Any) -> np.ndarray:
        """Index with integers and slices."""
        box, within = zip(*map(_covering_span, self._one_per_axis(index), self.shape), strict=True)
        shape = shape_of(box)
        if 0 in shape:
            return np.empty(shape, self.dtype)[within]
        with broken_file_errors():
            block = np.asarray(self.read(box), dtype=self.dtype).reshape(shape)
        return block[within]

    def _one_per_axis(self, index: Any) -> list[Any]:
        items = list(index) if isinstance(index, tuple) else [index]
        gap = next((at for at, item in enumerate(items) if item is Ellipsis), len(items))
        items[gap : gap + 1] = []
        if len(items) > self.ndim:
            raise IndexError(f"{len(items)} indices are too many for shape {self.shape}.")
        items[gap:gap] = [slice(None)] * (self.ndim - len(items))
        return items

    def without(self, positions: Mapping[int, int]) -> "FileArray":
        """The array indexed at one position along each of some axes, which are dropped."""
        return self.rearranged([a for a in range(self.ndim) if a not in positions], positions)

    def rearranged(self, axes: Sequence[int], at: Mapping[int, int] | None = None) -> "FileArray":
        """With its axes in another order. A -1 adds one of length 1; `at` indexes the others."""
        shape, chunks = (np.take((*sides, 1), axes) for sides in (self.shape, self.chunks))
        read = functools.partial(_read_rearranged, self, tuple(axes), at or {})
        return replace(self, shape=tuple(shape), chunks=tuple(chunks), read=read)

    def looked_up(self, table: np.ndarray) -> "FileArray":
        """With each value replaced by that row of a table. Its columns, if any, are a last axis."""
        more, read = table.shape[1:], functools.partial(_read_looked_up, self, table)
        return FileArray(self.shape + more, table.dtype, self.chunks + more, read, self.notes)


def _read_rearranged(array: FileArray, axes: tuple[int, ...], at: Any, box: Box) -> np.ndarray:
    index = dict(zip(axes, box, strict=True)) | at
    block = array[tuple(index[axis] for axis in range(array.ndim))]
    return block.transpose(np.argsort([axis for axis in axes if axis >= 0]).argsort())


def _read_looked_up(array: FileArray, table: np.ndarray, box: Box) -> np.ndarray:
    return table[:, *box[array.ndim :]].take(array[box[: array.ndim]], axis=0)


def plane_array(
    stack: Sequence[int], plane: Sequence[int], dtype: Any, read: Callable[..., Iterable[Any]]
) -> FileArray:
    """Planes that are read whole: `read` yields the one at each of a list of places in `stack`."""
    reader = functools.partial(_read_planes, read, len(stack), dtype)
    return FileArray((*stack, *plane), dtype, (*[1] * len(stack), *plane), reader)


def stacked(arrays: Sequence[FileArray]) -> FileArray:
    """Arrays of one shape and type, along a new first axis."""
    first, read = arrays[0], functools.partial(_read_stacked, arrays)
    return FileArray(
        (len(arrays), *first.shape), first.dtype, (1, *first.chunks), read, first.notes
    )


def _read_stacked(arrays: Sequence[FileArray], box: Box) -> np.ndarray:
    return np.stack([array[box[1:]] for array in arrays[box[0]]])


def _read_planes(read: Callable[..., Iterable[Any]], depth: int, dtype: Any, box: Box) -> Any:
    places = list(itertools.product(*(range(span.start, span.stop) for span in box[:depth])))
    block = np.empty((len(places), *shape_of(box[depth:])), dtype)
    for at, plane in enumerate(read(places)):
        block[at] = 0 if plane is None else plane[box[depth:]]
    return block


def raw_array(path: Path, offset: int, shape: Sequence[int], dtype: Any) -> FileArray:
    """An array of uncompressed pixels that are stored contiguously."""
    check_length(path, offset + math.prod(shape) * np.dtype(dtype).itemsize)
    read = functools.partial(read_raw, path, offset, tuple(shape), dtype)
    return FileArray(tuple(shape), dtype, (*[1] * (len(shape) - 1), shape[-1]), read)


def read_raw(path: Path, offset: int, shape: tuple[int, ...], dtype: Any, box: Box) -> np.ndarray:
    """Copy a box from a temporary memory map, so that mapped pages do not accumulate."""
    check_length(path, offset + math.prod(shape) * np.dtype(dtype).itemsize)
    return np.array(np.memmap(path, dtype, "r", offset, shape)[box])


def check_length(path: Path, needed: int) -> None:
    """Refuse a file that is shorter than its header says."""
    length = path.stat().st_size
    if needed > length:
        raise truncated(f"it has {length:,} bytes, but its header describes {needed:,}")


def _covering_span(item: Any, length: int) -> tuple[slice, int | slice]:
    """The contiguous slice that covers an index, and the index relative to that slice."""
    if not isinstance(item, slice):
        position = range(length)[operator.index(item)]
        return slice(position, position + 1), 0
    picked = range(length)[item]
    if not picked:
        return slice(0, 0), slice(None)
    low, high = sorted((picked[0], picked[-1]))
    return slice(low, high + 1), slice(None, None, picked.step)
