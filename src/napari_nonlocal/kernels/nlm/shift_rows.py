"""The inner loops of shift-and-filter non-local means: a few rows of a few shifts.

A row is cut into LANES strips that lie side by side in a vector's lanes. A step along X is then a
step of one whole vector, and every load is aligned.

Patch sums are formed by additions alone. Running sums would save little, and in float32 they keep
the rounding error of a bright structure long after they have left it. Instead, the n + 1 windows
of n items that lie within 2n items are taken together. With uniform taps each is an end of the
first half plus a start of the second (van Herk): under three additions for a window of any size.

Squares are subtracted, not added, since that is how `weigh_rest` wants them.
"""

from typing import Any

from napari_nonlocal.kernels.nlm.weights import origin_of, weigh_rest
from napari_nonlocal.kernels.support import simd
from napari_nonlocal.kernels.support.jit import inlined
from napari_nonlocal.kernels.support.simd import LANES, advance, load, splat, store

#: How many neighbouring shifts are added to the sums in one pass: what 16 registers can carry.
TOGETHER = 7


@inlined
def _less_squares(total: Any, pair: Any, at: int, taps: Any, strides: Any, variant: Any) -> Any:
    """Subtract the squared differences at one vector, over all images and the patch's depth."""
    images, depth, _, _, uniform, scaled, _ = variant
    (here, there), (image_stride, plane_stride, _) = pair, strides
    for layer in range(images * depth):
        place = at + layer // depth * image_stride + layer % depth * plane_stride
        step = load(here, place) - load(there, place)
        factor = step if uniform else step * splat(taps[layer % depth])
        if scaled:
            factor *= load(there, place + (images - layer // depth) * image_stride)
        total -= factor * step
    return total


@inlined
def column_sums(
    here: Any, step: int, strides: Any, taps: Any, out: Any, length: int, variant: Any
) -> None:
    """Sum squared differences down a patch's height, from each of height + 1 rows on.

    Each of `length` floats of a row is compared with the one `step` further on. `strides` lead to
    the next image, plane and row. The rows of `out` are a stretch long.
    """
    _, depth, height, _, uniform, _, stretch = variant
    row, items, zero = strides[2], simd.registers(), splat(0.0)
    there = advance(here, step)
    upper, lower = (here, there), (advance(here, height * row), advance(there, height * row))
    for x in range(0, length, LANES):
        if uniform:
            end = start = zero
            for y in range(height - 1, -1, -1):
                end = _less_squares(end, upper, y * row, taps, strides, variant)
                store(items, y * LANES, end)
            for y in range(height):
                store(out, x + y * stretch, load(items, y * LANES) + start if y else end)
                start = _less_squares(start, lower, y * row, taps, strides, variant)
            store(out, x + height * stretch, start)
        else:
            for y in range(2 * height):
                store(items, y * LANES, _less_squares(zero, upper, y * row, taps, strides, variant))
            for y in range(height + 1):
                total = zero
                for i in range(height):
                    total += load(items, (y + i) * LANES) * splat(taps[depth + i])
                store(out, x + y * stretch, total)
        upper = simd.opaque(advance(upper[0], LANES)), simd.opaque(advance(upper[1], LANES))
        lower = simd.opaque(advance(lower[0], LANES)), simd.opaque(advance(lower[1], LANES))


@inlined
def row_weights(
    first: Any, second: Any, taps: Any, terms: int, shift: Any, sharpness: Any, variants: Any
) -> None:
    """Replace the width + 1 column sums at `first` by the weights of the patches that start there.

    The row goes on at `second`. Each of the kernel's separable `terms` has its own column sums.
    `shift` holds what is added to this shift's distances, and the factor on its weights.
    """
    (_, depth, height, width, uniform, _, stretch), (weight, _, uneven, _, tapered) = variants
    bias, taper = shift
    sums, items, last = simd.registers(), simd.registers(), width * LANES
    origin = splat(origin_of(weight))
    end = (splat(0.0) if uneven else origin) - bias
    for x in range(last, -1, -LANES):
        if uniform and x < last:
            end += load(first, x)
        store(sums, x, end)
    if uniform:
        start = load(first, last)
        for x in range(0, last - LANES, LANES):
            simd.add_to(sums, x + LANES, start)
            start += load(second, x)
        simd.add_to(sums, last, start)
    else:
        for term in range(terms):
            across = advance(taps, term * (depth + height + width) + depth + height)
            for x in range(0, last + LANES, LANES):
                at = x + term * (height + 1) * stretch
                store(items, x, load(first, at))
                store(items, last + LANES + x, load(second, at))
            for i in range(width):
                for x in range(0, last + LANES, LANES):
                    simd.add_to(sums, x, load(items, x + i * LANES) * splat(across[i]))
    for x in range(0, last + LANES, LANES):
        rest = load(sums, x) * load(sharpness, x) + origin if uneven else load(sums, x)
        found = weigh_rest(weight, rest)
        store(first, x, found * taper if tapered else found)


@inlined
def accumulate(
    weights: Any, pixels: Any, strides: Any, own: Any, other: Any, length: int, variant: Any
) -> None:
    """Add `length` weights of each of TOGETHER shifts to the sums of both pixels of each pair.

    The shifts follow one another along X, and so share the loads and stores of the sums. `strides`
    lead from a pixel to its first partner, to its phase, and from one shift's weights to the next.

    Sums are of differences from the pixel's own value, so an offset costs no precision.
    """
    _, gated, _, largest, _ = variant
    step, layer, next_shift = strides
    kinds, zero = 3 if largest else 2, splat(0.0)
    # What the next partners have been given so far; each moves up a place with each pixel.
    totals, pulls, tops = simd.registers(), simd.registers(), simd.registers()
    for k in range(0, (TOGETHER + 1) * LANES, LANES):
        store(totals, k, splat(-0.0))  # Adding this zero changes nothing, so it is left out.
        store(pulls, k, splat(-0.0))
        store(tops, k, zero)
    for x in range(0, length, LANES):
        at = x * kinds
        total, pull, top = load(own, at), load(own, at + LANES), zero
        for k in range(TOGETHER):
            partner, share = x + step + k * LANES, load(weights, x + k * next_shift)
            if gated:
                phase = load(pixels, layer + x)
                share = simd.where_equal(phase, load(pixels, layer + partner), share)
            difference = load(pixels, x) - load(pixels, partner)
            total, pull = total + share, simd.multiply_subtract(share, difference, pull)
            top = simd.maximum(top, share)
            later = (k + 1) * LANES
            store(totals, k * LANES, load(totals, later) + share)
            store(pulls, k * LANES, simd.multiply_add(share, difference, load(pulls, later)))
            store(tops, k * LANES, simd.maximum(load(tops, later), share))
        store(own, at, total)
        store(own, at + LANES, pull)
        if largest:
            store(own, at + 2 * LANES, simd.maximum(load(own, at + 2 * LANES), top))
        _give(advance(other, at), totals, pulls, tops, 0, largest)
    for k in range(1, TOGETHER):
        _give(advance(other, (length + (k - 1) * LANES) * kinds), totals, pulls, tops, k, largest)


@inlined
def _give(sums: Any, totals: Any, pulls: Any, tops: Any, k: int, largest: bool) -> None:
    simd.add_to(sums, 0, load(totals, k * LANES))
    simd.add_to(sums, LANES, load(pulls, k * LANES))
    if largest:
        store(sums, 2 * LANES, simd.maximum(load(sums, 2 * LANES), load(tops, k * LANES)))
