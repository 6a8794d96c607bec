"""Linear filters along one axis, which may change its length."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from napari_nonlocal.kernels.support import simd
from napari_nonlocal.kernels.support.buffers import plain_floats, require
from napari_nonlocal.kernels.support.jit import kernel, subroutine
from napari_nonlocal.kernels.support.simd import LANES, NARROW, address, advance, load, splat, store

_STEP = 2 * LANES  # Two sums at a time, so that neither waits for the other's additions.


class Taps(NamedTuple):
    """A filter whose item j is the sum of `weights[j] * array[sources[j]]`, in float32."""

    sources: np.ndarray
    weights: np.ndarray
    length: int

    @classmethod
    def of(cls, sources: np.ndarray, weights: np.ndarray | float, length: int) -> "Taps":
        """For an axis of `length`. Sources beyond its ends are mirrored, repeating the ends."""
        sources = sources % (2 * length)
        return cls(
            np.ascontiguousarray(np.minimum(sources, 2 * length - 1 - sources), np.intp),
            np.array(np.broadcast_to(weights, sources.shape), np.float32, order="C"),
            length,
        )

    def __call__(self, array: np.ndarray, axis: int) -> np.ndarray:
        require(array.shape[axis] == self.length, "an axis as long as its filter's")
        return _filtered(array, axis % array.ndim, self.sources, self.weights)


def weighted_take(
    array: np.ndarray, axis: int, sources: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Filter along `axis` with `Taps` that are needed only once."""
    return Taps.of(sources, weights, array.shape[axis])(array, axis)


def blur_along(array: np.ndarray, axis: int, taps: Sequence[float] | np.ndarray) -> np.ndarray:
    """Filter one axis with an odd number of `taps`."""
    return _blur(tuple(taps), array.shape[axis])(array, axis)


def blur_planes(array: np.ndarray, taps: Sequence[float] | np.ndarray) -> np.ndarray:
    """Filter the last two axes with an odd number of `taps`."""
    return blur_along(blur_along(array, -1, taps), -2, taps)


def blurred(planes: np.ndarray, width: float) -> np.ndarray:
    """A Gaussian blur of the last two axes, cut off at three times its `width`."""
    taps = np.exp(-0.5 * (np.arange(-int(3 * width), int(3 * width) + 1) / width) ** 2)
    return blur_planes(planes, taps / taps.sum())


def box_sum(volume: np.ndarray, radii: tuple[int, ...]) -> np.ndarray:
    """Sum a (Z, Y, X) array over a box that stops at its border, in float32.

    Each sum is formed afresh, so a huge value spoils nothing beyond its own box.
    """
    for axis, (radius, length) in enumerate(zip(radii, volume.shape, strict=True)):
        if radius:
            volume = _box(radius, length)(volume, axis)
    return plain_floats(volume)


@functools.lru_cache(maxsize=64)
def _box(radius: int, length: int) -> Taps:
    around = np.arange(length)[:, None] + np.arange(-radius, radius + 1)
    return Taps.of(around, (around >= 0) & (around < length), length)


@functools.lru_cache(maxsize=256)
def _blur(taps: tuple[float, ...], length: int) -> Taps:
    around = np.arange(length)[:, None] + np.arange(len(taps)) - len(taps) // 2
    return Taps.of(around, np.array(taps), length)


def _filtered(array: np.ndarray, axis: int, sources: np.ndarray, weights: np.ndarray) -> np.ndarray:
    before, length, after = array.shape[:axis], array.shape[axis], array.shape[axis + 1 :]
    rows = plain_floats(array).reshape(math.prod(before), length, math.prod(after))
    outer, _, inner = rows.shape
    # The kernel wants long rows, or else many lines that it can turn into such rows.
    is_turned = inner == 1 and outer >= _STEP and min(length, len(sources)) >= NARROW
    if inner < _STEP and not is_turned:
        wide = np.zeros((length, outer * inner + _STEP), np.float32)
        wide[:, :-_STEP] = rows.swapaxes(0, 1).reshape(length, outer * inner)
        out = _filtered(wide, 0, sources, weights)[:, :-_STEP]
        out = out.reshape(len(sources), outer, inner).swapaxes(0, 1)
    else:
        out = np.empty((outer, len(sources), inner), np.float32)
        _filter(rows, sources, weights, np.empty((length + len(sources)) * _STEP, np.float32), out)
    return out.reshape(*before, len(sources), *after)


@kernel
def _filter(
    rows: np.ndarray, sources: np.ndarray, weights: np.ndarray, scratch: np.ndarray, out: np.ndarray
) -> None:
    # The last step along an axis overlaps the one before, so none is partial.
    outer, length, inner = rows.shape
    count, taps = sources.shape
    is_turned, width = inner == 1, max(inner, _STEP)
    for step in range(0, outer, _STEP if is_turned else 1):
        n = min(step, outer - _STEP) if is_turned else step
        source = advance(address(rows), n * length * inner)
        result = target = advance(address(out), n * count * inner)
        if is_turned:
            _turn(source, _STEP, length, address(scratch))
            source, result = address(scratch), advance(address(scratch), length * _STEP)
        for j in range(count):
            places, factors = (
                advance(address(sources), j * taps),
                advance(address(weights), j * taps),
            )
            for column in range(0, width, _STEP):
                x = min(column, width - _STEP)
                first = second = splat(0.0)
                for tap in range(taps):
                    at, factor = places[tap] * width + x, splat(factors[tap])
                    first = simd.multiply_add(factor, load(source, at), first)
                    second = simd.multiply_add(factor, load(source, at + LANES), second)
                store(result, j * width + x, first)
                store(result, j * width + x + LANES, second)
        if is_turned:
            _turn(result, count, _STEP, target)


@subroutine
def _turn(source: Any, rows: int, columns: int, out: Any) -> None:
    for row in range(0, rows, NARROW):
        for column in range(0, columns, NARROW):
            y, x = min(row, rows - NARROW), min(column, columns - NARROW)
            simd.transpose(
                advance(source, y * columns + x), columns, advance(out, x * rows + y), rows
            )
