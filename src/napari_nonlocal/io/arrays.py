"""Lazy arrays that read from a file when they are indexed."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_nonlocal.errors import InputError
from napari_nonlocal.io.errors import broken_file_errors
from napari_nonlocal.pipeline.image.axes import Box, shape_of


@dataclass(frozen=True, eq=False)
class FileArray:
    """A read-only array whose `read` fetches one box from a file.

    It holds no open file, so threads can share it and it can be sent to a cluster's workers.
    `chunks` is the shape of the smallest parts that can be read.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]
    read: Callable[[Box], Any]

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
        box, within = [], []
        for item, length in zip(self._one_per_axis(index), self.shape, strict=True):
            span, pick = _covering_span(item, length)
            box.append(span)
            within.append(pick)
        shape = shape_of(tuple(box))
        if 0 in shape:
            return np.empty(shape, self.dtype)[tuple(within)]
        with broken_file_errors():
            block = np.asarray(self.read(tuple(box)), dtype=self.dtype).reshape(shape)
        return block[tuple(within)]

    def _one_per_axis(self, index: Any) -> list[Any]:
        items = list(index) if isinstance(index, tuple) else [index]
        gap = next((at for at, item in enumerate(items) if item is Ellipsis), len(items))
        items[gap : gap + 1] = []
        if len(items) > self.ndim:
            raise IndexError(f"{len(items)} indices are too many for shape {self.shape}.")
        items[gap:gap] = [slice(None)] * (self.ndim - len(items))
        return items

    def without(self, positions: dict[int, int]) -> "FileArray":
        """The array indexed at one position along each of some axes, which are dropped."""
        kept = [axis for axis in range(self.ndim) if axis not in positions]
        return FileArray(
            tuple(self.shape[axis] for axis in kept),
            self.dtype,
            tuple(self.chunks[axis] for axis in kept),
            functools.partial(_read_at, self.read, positions),
        )

    def rearranged(self, axes: Sequence[int]) -> "FileArray":
        """The array with its axes in another order. Each -1 adds an axis of length one."""
        return FileArray(
            tuple(1 if axis < 0 else self.shape[axis] for axis in axes),
            self.dtype,
            tuple(1 if axis < 0 else self.chunks[axis] for axis in axes),
            functools.partial(_read_rearranged, self, tuple(axes)),
        )


def file_array(
    shape: Sequence[int], dtype: Any, chunks: Sequence[int], read: Callable[[Box], Any]
) -> FileArray:
    """A `FileArray` that gives native byte order, with no chunk larger than itself."""
    return FileArray(
        tuple(map(int, shape)),
        np.dtype(dtype).newbyteorder("="),
        tuple(int(min(pair)) for pair in zip(chunks, shape, strict=True)),
        read,
    )


def plane_array(
    stack: Sequence[int], plane: Sequence[int], dtype: Any, read: Callable[..., Iterable[Any]]
) -> FileArray:
    """Planes that are read whole: `read` yields the one at each of a list of places in `stack`."""
    reader = functools.partial(_read_planes, read, len(stack), dtype)
    return file_array((*stack, *plane), dtype, (*[1] * len(stack), *plane), reader)


def _read_planes(read: Callable[..., Iterable[Any]], depth: int, dtype: Any, box: Box) -> Any:
    places = list(itertools.product(*(range(span.start, span.stop) for span in box[:depth])))
    block = np.empty((len(places), *shape_of(box[depth:])), dtype)
    for at, plane in enumerate(read(places)):
        block[at] = 0 if plane is None else plane[box[depth:]]
    return block


def raw_array(path: Path, offset: int, shape: Sequence[int], dtype: Any) -> FileArray:
    """An array of uncompressed pixels that are stored contiguously."""
    dtype = np.dtype(dtype)
    check_length(path, offset + math.prod(shape) * dtype.itemsize)
    chunks = (*[1] * (len(shape) - 1), shape[-1])
    read = functools.partial(read_raw, path, offset, tuple(shape), dtype)
    return file_array(shape, dtype, chunks, read)


def read_raw(path: Path, offset: int, shape: tuple[int, ...], dtype: Any, box: Box) -> np.ndarray:
    """Copy a box from a temporary memory map, so that mapped pages do not accumulate."""
    check_length(path, offset + math.prod(shape) * np.dtype(dtype).itemsize)
    return np.array(np.memmap(path, dtype, "r", offset, shape)[box])


def check_length(path: Path, needed: int) -> None:
    """Refuse a file that is shorter than its header says."""
    length = path.stat().st_size
    if needed > length:
        raise InputError(
            f"The file is truncated or damaged: it has {length:,} bytes, but its header describes "
            f"{needed:,}. Copy it again from the original."
        )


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


def _read_rearranged(array: FileArray, axes: tuple[int, ...], box: Box) -> np.ndarray:
    block = array[tuple(box[axes.index(axis)] for axis in range(array.ndim))]
    return block.transpose([axis for axis in axes if axis >= 0])


def _read_at(read: Callable[[Box], Any], positions: dict[int, int], box: Box) -> Any:
    spans = list(box)
    for axis in sorted(positions):
        spans.insert(axis, slice(positions[axis], positions[axis] + 1))
    return read(tuple(spans))
