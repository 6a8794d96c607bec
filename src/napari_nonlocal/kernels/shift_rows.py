"""The inner loops of shift-and-filter non-local means: one row of one shift.

A row is cut into LANES strips that lie side by side in a vector's lanes. A step along X is then a
step of one whole vector: every load is aligned, and sums along X stay in registers.

Patch sums are formed afresh for each pixel. Running sums would save a few additions, but in
float32 they keep the rounding error of a bright structure long after they have left it.
"""

import math
from typing import Any

from napari_nonlocal.kernels.jit import inlined
from napari_nonlocal.kernels.simd import (
    LANES,
    add_to,
    add_to_exponent,
    load,
    maximum,
    minimum,
    multiply_add,
    registers,
    splat,
    store,
    where_equal,
)

WEIGHTS = ("exponential", "quadratic", "cauchy", "geman-mcclure", "tukey")
EXPONENTIAL, QUADRATIC, CAUCHY, GEMAN_MCCLURE, TUKEY = range(len(WEIGHTS))

# Exponential weights are held times 2**90, so that float32 follows them down to exp(-150).
_HEADROOM = 2.0**90
_VANISHES = 127.0 + 90
_ROUNDER = 1.5 * 2**23


def weight_units(weight: int) -> tuple[float, float]:
    """The factor that `weigh` wants on (d / h)², and the weight that it gives at d = 0."""
    return (math.log2(math.e), _HEADROOM) if weight == EXPONENTIAL else (1.0, 1.0)


@inlined
def weigh(weight: int, square: Any) -> Any:
    """The weight function, in the units of `weight_units`."""
    one = splat(1.0)
    if weight == EXPONENTIAL:
        power = minimum(square, splat(_VANISHES))
        rounded = splat(_ROUNDER) - power
        rest = (splat(_ROUNDER) - rounded) - power
        # The minimax cubic for 2**rest that is exact at 0: its relative error is 1e-4.
        cubic = splat(0.05500896 * _HEADROOM) * rest + splat(0.24221137 * _HEADROOM)
        cubic = (cubic * rest + splat(0.69328297 * _HEADROOM)) * rest + splat(_HEADROOM)
        result = add_to_exponent(cubic, rounded)
    else:
        has_tail = CAUCHY <= weight <= GEMAN_MCCLURE
        result = one / (one + square) if has_tail else maximum(one - square, splat(0.0))
        if weight >= GEMAN_MCCLURE:
            result = result * result
    return result


@inlined
def squared_difference(
    here: Any, there: Any, x: int, taps: Any, strides: Any, variant: Any
) -> Any:  # fmt: skip
    """Squared differences at one vector, summed over the compared images and the patch's depth."""
    images, depth, _, _, uniform, scaled = variant
    image_stride, plane_stride = strides
    total = splat(0.0)
    for layer in range(images * depth):
        at = x + layer // depth * image_stride + layer % depth * plane_stride
        step = load(here, at) - load(there, at)
        factor = step if uniform else step * splat(taps[layer % depth])
        if scaled:
            factor *= load(there, at + (images - layer // depth) * image_stride)
        total = factor * step if layer == 0 else factor * step + total
    return total


@inlined
def distance_row(
    here: Any,
    there: Any,
    strides: Any,
    taps: Any,
    ring: Any,
    row: int,
    base: Any,
    out: Any,
    length: int,
    variant: Any,
) -> None:
    """Take in one more row of differences, and set `out` to `base` plus the patch distances.

    `ring` holds the patch's earlier rows; `row` counts those taken in so far, and the first
    distances come with the patch's last row. `taps` is the separable kernel along Z, Y and X; of a
    uniform one, only the first tap along X is read.
    """
    _, depth, height, width, uniform, _ = variant
    span = (length + width - 1) * LANES
    newest = row % height * span
    if row < height - 1:
        for x in range(0, span, LANES):
            store(ring, newest + x, squared_difference(here, there, x, taps, strides, variant))
    else:
        partial, along_x = registers(), registers()
        for tap in range(width):
            store(partial, tap * LANES, splat(0.0))
            store(along_x, tap * LANES, splat(taps[depth + height + (0 if uniform else tap)]))
        for x in range(0, span, LANES):
            newest_row = squared_difference(here, there, x, taps, strides, variant)
            store(ring, newest + x, newest_row)
            # Two chains of additions, so that each waits half as long.
            even, odd = newest_row if uniform else newest_row * splat(taps[depth]), splat(0.0)
            for age in range(1, height):
                older = load(ring, (row - age) % height * span + x)
                term = older if uniform else older * splat(taps[depth + age])
                if age > height // 2 + 1:
                    even = even + term
                else:
                    odd = term if age == 1 else odd + term
            column = even + odd if height > 1 else even
            # A transposed filter: each partial sum moves up one place as it gains this column.
            for tap in range(width):
                earlier = load(partial, (tap + 1) * LANES) if tap < width - 1 else load(base, x)
                store(
                    partial, tap * LANES, multiply_add(column, load(along_x, tap * LANES), earlier)
                )
            store(out, x - (width - 1) * LANES, load(partial, 0))


@inlined
def accumulate_row(
    distances: Any,
    pixels: Any,
    step: int,
    stride: int,
    own: Any,
    other: Any,
    length: int,
    variant: Any,
) -> None:
    """Weigh a row of distances, and add each pair's share to both of its pixels.

    `pixels` points at the values; the phases and the factors on the distance follow, `stride`
    apart. Sums are of differences from the pixel's own value, so an offset costs no precision.
    """
    weight, gated, uneven, largest = variant
    sums = 3 if largest else 2
    for x in range(0, length * LANES, LANES):
        square = load(distances, x)
        if uneven:
            square *= load(pixels, 2 * stride + x)
        share = weigh(weight, square)
        if gated:
            share = where_equal(load(pixels, stride + x), load(pixels, stride + x + step), share)
        difference = load(pixels, x + step) - load(pixels, x)
        at = x * sums
        add_to(own, at, share)
        store(own, at + LANES, multiply_add(share, difference, load(own, at + LANES)))
        add_to(other, at, share)
        store(other, at + LANES, load(other, at + LANES) - share * difference)
        if largest:
            store(own, at + 2 * LANES, maximum(load(own, at + 2 * LANES), share))
            store(other, at + 2 * LANES, maximum(load(other, at + 2 * LANES), share))
