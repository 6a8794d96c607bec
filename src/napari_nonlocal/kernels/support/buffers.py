"""Arrays laid out for the vector kernels, and the checks that keep kernels inside them."""

import math

import numpy as np
from numpy.typing import ArrayLike

_CACHE_LINE = 64


def require(condition: object, what: str) -> None:
    """Stop a bug in a caller before a kernel, which checks no index, runs outside its arrays."""
    if not condition:
        raise IndexError(f"The kernel needs {what}.")


def require_inside(starts: ArrayLike, extent: int, length: int) -> None:
    """Require that `extent` items from each of `starts` lie on an axis of `length`."""
    starts = np.asarray(starts)
    low, high = starts.min(initial=0), starts.max(initial=0) + extent
    require(low >= 0 and high <= length, f"indices below {length}, and would use {low} to {high}")


def aligned_zeros(*shape: int) -> np.ndarray:
    """Float32 zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    room = np.zeros(size + _CACHE_LINE // 4, np.float32)
    start = -room.ctypes.data % _CACHE_LINE // 4
    return room[start : start + size].reshape(shape)


def padded_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """`shape`, grown so that rows, planes and frames are an odd number of cache lines long.

    Rows that lie a power of two apart share few places in the cache, and evict each other.
    """
    line = _CACHE_LINE // 4
    frames, *middle, columns = shape
    return frames, *(n | 1 for n in middle), (-(-columns // line) | 1) * line


def padded_copy(array: np.ndarray) -> np.ndarray:
    """A copy of `array` in the corner of aligned zeros of its `padded_shape`."""
    copy = aligned_zeros(*padded_shape(array.shape))
    copy[*map(slice, array.shape)] = array
    return copy


def plain_floats(array: np.ndarray) -> np.ndarray:
    """`array` as writable C-ordered float32: any other type would compile a kernel once more."""
    flags = array.flags
    if array.dtype == np.float32 and flags.c_contiguous and flags.writeable:
        return array
    return np.array(array, np.float32, order="C")


def reflected(start: int, stop: int, length: int) -> np.ndarray:
    """The indices `start..stop-1`, mirrored about the end pixels of an axis of `length`."""
    period = max(2 * length - 2, 1)
    phase = np.arange(start, stop) % period
    return np.minimum(phase, period - phase)
