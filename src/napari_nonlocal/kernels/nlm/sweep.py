"""The loop of shift-and-filter non-local means over groups of rows, planes and shifts.

Each pair of opposite shifts is weighed once, and the weight is added to both of its pixels. About
8 rows, 8 vectors and 7 shifts go through all steps at a time, so that their distances stay in the
first-level cache. With a patch of 7, a vector of pairs takes about 18 instructions: 4.25 for the
squared differences and their sums down, 2.5 across, 6 for the exponential and 5.3 for the sums.

The patch's size and the options of a `Comparison` are compile-time constants, so each new
combination compiles once, in a few seconds.
"""

import functools
from typing import Any

import numpy as np

from napari_nonlocal.kernels.nlm.shift_rows import TOGETHER, accumulate, column_sums, row_weights
from napari_nonlocal.kernels.support import simd
from napari_nonlocal.kernels.support.buffers import aligned_zeros, require
from napari_nonlocal.kernels.support.jit import specialized
from napari_nonlocal.kernels.support.simd import LANES, address, advance, splat, store

_STRETCH = 8  # Vectors along a row whose weights stay in the first-level cache.


def _stretch(width: int) -> int:
    """How many floats of a row are taken through all steps at once."""
    return -(-_STRETCH // (width + 1)) * (width + 1) * LANES


def scratch_for(widths: tuple[int, ...], terms: int) -> np.ndarray:
    """The sweep's working room: for the column sums of two stretches, and for unwanted sums."""
    _, height, width = widths
    return aligned_zeros(3, TOGETHER * terms * (height + 1) * _stretch(width))


@functools.cache
def compiled_sweep(distance_variant: tuple[Any, ...], weight_variant: tuple[Any, ...]) -> Any:
    """Compile the sweep, with the patch's size and the options as constants."""
    images, depth, height, width, uniform, scaled = distance_variant
    weight, gated, uneven, largest, tapered = weight_variant
    require(2 * max(height, width) < simd.REGISTERS, f"a patch under {simd.REGISTERS // 2} wide")
    stretch, breadth = _stretch(width), (width + 1) * LANES
    sheet, kinds = stretch * (height + 1), 3 if largest else 2

    @specialized(*map(int, distance_variant + weight_variant))
    def sweep(
        runs: np.ndarray,
        shifts: np.ndarray,
        bias: np.ndarray,
        taper: np.ndarray,
        compared: np.ndarray,
        pixels: np.ndarray,
        sums: np.ndarray,
        scratch: np.ndarray,
        taps: np.ndarray,
        bounds: np.ndarray,
        frame: int,
        length: int,
    ) -> None:
        planes, rows, places, _, _ = sums.shape
        row, layer = places * LANES, pixels.shape[1]
        plane = rows * row
        margin, span = (places - length) // 2 * LANES, length * LANES
        corner = depth // 2 * plane + height // 2 * row + width // 2 * LANES
        terms = 1 if uniform else len(taps)
        near, far = address(scratch), advance(address(scratch), scratch.shape[1])
        unwanted, square = advance(far, scratch.shape[1]), terms * sheet
        patch = (images, depth, height, width, uniform, scaled, stretch)
        options, mode = (weight, gated, uneven, largest, tapered), simd.flush_denormals(True)
        for y in range(height // 2, rows - height // 2, height + 1):
            for z in range(depth // 2, planes - depth // 2):
                for run in range(len(runs)):
                    n, count = runs[run, 0], runs[run, 1]
                    dz, dy, dx, both = shifts[n, 1], shifts[n, 2], shifts[n, 3], shifts[n, 4]
                    step = (shifts[n, 0] * planes + dz) * plane + dy * row + dx * LANES
                    # Pairs with an end in the core, and both ends in the array.
                    z0 = max(bounds[0, 0] - max(dz * both, 0), depth // 2 - dz)
                    z1 = min(bounds[0, 1] - min(dz * both, 0), planes - depth // 2 - dz)
                    y0 = max(bounds[1, 0] - max(dy * both, 0), height // 2 - dy, y)
                    y1 = min(bounds[1, 1] - min(dy * both, 0), rows - height // 2 - max(dy, 0))
                    y1 = min(y1, y + height + 1)
                    if y1 <= y0 or not z0 <= z < z1:
                        continue
                    # Shifts without weight fill up a short run.
                    for x in range(count * square, TOGETHER * square, LANES):
                        store(near, x, splat(0.0))
                        store(far, x, splat(0.0))
                    at = z * plane + y0 * row + margin
                    here = advance(address(compared), frame * planes * plane + at - corner)
                    values = advance(address(pixels), frame * planes * plane + at)
                    # The last patches of a stretch end in the next, so columns are summed ahead.
                    for x in range(-stretch, span, stretch):
                        near, far = far, near
                        ahead = min(stretch, span + (width - 1) * LANES - x - stretch)
                        for k in range(count):
                            for term in range(terms):
                                column_sums(
                                    advance(here, x + stretch), step + k * LANES,
                                    (layer, plane, row),
                                    advance(address(taps), term * (depth + height + width)),
                                    advance(far, k * square + term * sheet), ahead, patch,
                                )  # fmt: skip
                        if x < 0:
                            continue
                        extent = min(stretch, span - x)
                        for k in range(count):
                            shift = splat(address(bias)[n + k]), splat(address(taper)[n + k])
                            for left in range(0, extent, breadth):
                                first = advance(near, k * square + left)
                                second = advance(far, k * square)
                                if left + breadth < stretch:
                                    second = advance(first, breadth)
                                for i in range(y1 - y0):
                                    row_weights(
                                        advance(first, i * stretch), advance(second, i * stretch),
                                        address(taps), terms, shift,
                                        advance(values, 2 * layer + i * row + x + left),
                                        (patch, options),
                                    )  # fmt: skip
                        for i in range(y1 - y0):
                            own = advance(address(sums), (at + i * row + x) * kinds)
                            other = advance(own, step * kinds) if both else unwanted
                            accumulate(
                                advance(near, i * stretch), advance(values, i * row + x),
                                (step, layer, square), own, other, extent, options,
                            )  # fmt: skip
        simd.flush_denormals(mode)

    return sweep
