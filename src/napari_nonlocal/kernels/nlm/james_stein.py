"""The James-Stein weight of each pixel, over a block around it (Wu et al.; Nguyen and Chun)."""

from typing import Any

import numpy as np

from napari_nonlocal.kernels.support.buffers import plain_floats, require
from napari_nonlocal.kernels.support.jit import inlined, kernel
from napari_nonlocal.kernels.support.simd import LANES, address, advance, load, splat, store

#: The bound 1 / (1 + total) does nothing, scales the residual and the weight, or caps the weight.
UNUSED, SCALES, CAPS = range(3)


def local_james_stein(
    residual: np.ndarray,
    total: np.ndarray,
    valid: np.ndarray | None,
    radii: tuple[int, ...],
    bound: int,
    cap: float,
) -> np.ndarray:
    """The positive-part weight, at most `cap`, from the valid pixels of a (Z, Y, X) `residual`.

    Blocks stop at the border. Sums are formed afresh, so a huge value spoils only its own blocks.
    """
    require(all(a is None or a.shape == residual.shape for a in (total, valid)), "one shape")
    out = np.empty(residual.shape, np.float32)
    pitch = -(-residual.shape[2] // (2 * LANES)) * 2 * LANES
    _shares(
        plain_floats(residual),
        np.ascontiguousarray(total, np.float64),
        np.empty((0, 0, 0), np.uint8) if valid is None else np.array(valid, np.uint8, order="C"),
        np.array(radii, np.intp),
        bound,
        np.float32(cap),
        np.empty((1 if valid is None else 2, *residual.shape[:2], pitch), np.float32),
        np.zeros((4, pitch + 2 * radii[2]), np.float32),
        out,
    )
    return out


@kernel
def _shares(
    residual: np.ndarray,
    total: np.ndarray,
    valid: np.ndarray,
    radii: np.ndarray,
    bound: int,
    cap: float,
    across: np.ndarray,
    lines: np.ndarray,
    out: np.ndarray,
) -> None:
    """`across` gets sums along X: of the squares and, if there are holes, of the valid pixels."""
    planes, rows, width = out.shape
    one, has_holes, pitch = np.float32(1), valid.size > 0, across.shape[3]
    padded, sums = address(lines), advance(address(lines), lines.shape[1])
    line, whole_row = advance(padded, radii[2]), advance(sums, 2 * pitch)
    for x in range(width):
        line[x] = one
    _add_lines(padded, 1, 2 * radii[2] + 1, whole_row, pitch, False)
    for row in range(planes * rows):
        at, squares = row * width, advance(address(across), row * pitch)
        for x in range(width):
            value, shrunk = address(residual)[at + x], one + np.float32(address(total)[at + x])
            value = value / shrunk if bound == SCALES else value
            line[x] = value * value
        if has_holes:
            for x in range(width):
                line[x] = line[x] if address(valid)[at + x] else np.float32(0)
        _add_lines(padded, 1, 2 * radii[2] + 1, squares, pitch, False)
        if has_holes:
            for x in range(width):
                line[x] = address(valid)[at + x]
            counts = advance(squares, planes * rows * pitch)
            _add_lines(padded, 1, 2 * radii[2] + 1, counts, pitch, False)
    for z in range(planes):
        near, far = max(z - radii[0], 0), min(z + radii[0] + 1, planes)
        for y in range(rows):
            top, bottom = max(y - radii[1], 0), min(y + radii[1] + 1, rows)
            for kind in range(len(across)):
                for k in range(near, far):
                    first = advance(address(across), ((kind * planes + k) * rows + top) * pitch)
                    target = advance(sums, kind * pitch)
                    _add_lines(first, pitch, bottom - top, target, pitch, k > near)
            counts, at = advance(sums, pitch) if has_holes else whole_row, (z * rows + y) * width
            times = one if has_holes else np.float32((far - near) * (bottom - top))
            for x in range(width):
                freedom = max(counts[x] * times - np.float32(2), np.float32(1e-30))
                share: Any = min(one - freedom / max(sums[x], freedom), cap)
                limit = one / (one + np.float32(address(total)[at + x]))
                share = min(share, limit) if bound == CAPS else share
                address(out)[at + x] = share * limit if bound == SCALES else share


@inlined
def _add_lines(first: Any, step: int, count: int, out: Any, length: int, keep: bool) -> None:
    """Sum `count` lines that lie `step` apart into `out`; with `keep`, on top of what it holds."""
    for x in range(0, length, 2 * LANES):
        left = load(out, x) if keep else splat(0.0)
        right = load(out, x + LANES) if keep else splat(0.0)
        for n in range(count):
            left += load(first, x + n * step)
            right += load(first, x + n * step + LANES)
        store(out, x, left)
        store(out, x + LANES, right)
