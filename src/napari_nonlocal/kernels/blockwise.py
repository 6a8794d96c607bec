"""Block-wise non-local means: whole blocks on a grid are averaged, and then their overlaps."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from napari_nonlocal.kernels.box import box_sum
from napari_nonlocal.kernels.buffers import aligned_zeros
from napari_nonlocal.kernels.jit import specialized
from napari_nonlocal.kernels.patches import GROUP, Patches, distances
from napari_nonlocal.kernels.shift_rows import WEIGHTS, weigh, weight_units
from napari_nonlocal.kernels.shifts import Comparison, Sums
from napari_nonlocal.kernels.simd import (
    LANES,
    add_to,
    address,
    advance,
    load,
    maximum,
    splat,
    store,
    where_equal,
    where_less,
)


def block_sums(
    values: np.ndarray,
    frame: int,
    core: tuple[slice, ...],
    comparison: Comparison,
    *,
    steps: tuple[int, ...],
    origin: tuple[int, ...],
    largest: bool,
    checkpoint: Callable[[], None],
) -> Sums:
    """Like `weighted_sums`, with patches as blocks whose centres lie `steps` apart.

    The grid runs through the image's first pixel; the array starts at `origin` in the image. With
    a centre weight of one, the sums give each pixel the mean of its blocks' estimates.
    """
    radii = comparison.patch
    box, grid, inner = [], [], []
    for axis, span in enumerate(core):
        start, step = max(span.start - radii[axis], 0), steps[axis]
        start -= (start + origin[axis]) % step
        box.append(slice(start, min(span.stop + radii[axis], values.shape[axis + 1])))
        grid.append(slice(None, None, step))
        inner.append(slice(span.start - start, span.stop - start))
    patches = Patches(comparison, frame, tuple(box), steps)
    shifts, bias = patches.candidates()
    pixels, phases, sharpness = patches.laid(values), patches.phases(), patches.sharpness()
    pull, kept, moved, top = np.zeros((4, len(pixels)), np.float32)
    weight = WEIGHTS.index(comparison.weight)
    sweep = _sweep(weight, *patches.variant)
    weights = aligned_zeros(len(shifts) + 1, LANES)
    for centres in patches.vectors(len(shifts), checkpoint):
        sweep(
            centres, shifts, bias, patches.offsets, patches.taps, patches.block, patches.compared,
            patches.precision, pixels, phases, sharpness, weights, pull, kept, moved, top,
        )  # fmt: skip

    places = patches.position(
        *np.ogrid[tuple(slice(s.start, s.stop, g.step) for s, g in zip(box, grid, strict=True))]
    )

    def over_blocks(flat: np.ndarray) -> np.ndarray:
        sparse = np.zeros([span.stop - span.start for span in box], np.float32)
        sparse[tuple(grid)] = flat[places]
        return box_sum(sparse, radii)[tuple(inner)]

    all_kept, all_moved, tiny = over_blocks(kept), over_blocks(moved), np.float32(1e-30)
    return Sums(
        (all_moved / (all_kept + tiny)).astype(np.float64),
        patches.restored(pull, core) / (all_moved + tiny),
        over_blocks(top) / (all_kept + all_moved + np.float64(tiny)) if largest else None,
    )


@functools.cache
def _sweep(weight: int, uniform: bool, scaled: bool) -> Any:
    factor, unit = weight_units(weight)

    @specialized("blocks", weight, int(uniform), int(scaled))
    def sweep(
        centres: np.ndarray,
        shifts: np.ndarray,
        bias: np.ndarray,
        offsets: np.ndarray,
        taps: np.ndarray,
        block: np.ndarray,
        compared: np.ndarray,
        precision: np.ndarray,
        pixels: np.ndarray,
        phases: np.ndarray,
        sharpness: np.ndarray,
        scratch: np.ndarray,
        pull: np.ndarray,
        kept: np.ndarray,
        moved: np.ndarray,
        top: np.ndarray,
    ) -> None:
        weights, zero = address(scratch), splat(0.0)
        for at in centres:
            distances(
                advance(address(compared), at), advance(address(precision), at), offsets, taps,
                shifts, bias, weights, (uniform, scaled),
            )  # fmt: skip
            phase, scale = load(address(phases), at), load(address(sharpness), at) * splat(factor)
            total = most = zero
            for n in range(len(shifts)):
                square = load(weights, n * LANES) * scale
                share = where_less(square, splat(np.inf), weigh(weight, square), zero)
                share = where_equal(phase, load(address(phases), at + shifts[n]), share)
                store(weights, n * LANES, share)
                total += share
                most = maximum(most, share)
            # A NaN phase is not equal to itself, so a missing centre has no block.
            own = where_equal(phase, phase, splat(unit) / (total + splat(unit)))
            store(address(kept), at, own)
            store(address(moved), at, total * splat(1 / unit) * own)
            store(address(top), at, most * splat(1 / unit))
            for offset in block:
                here = advance(address(pixels), at + offset)
                value = load(here, 0)
                a = b = c = d = zero
                for n in range(0, len(shifts), GROUP):
                    a += load(weights, n * LANES) * (load(here, shifts[n]) - value)
                    b += load(weights, (n + 1) * LANES) * (load(here, shifts[n + 1]) - value)
                    c += load(weights, (n + 2) * LANES) * (load(here, shifts[n + 2]) - value)
                    d += load(weights, (n + 3) * LANES) * (load(here, shifts[n + 3]) - value)
                add_to(address(pull), at + offset, (a + b + c + d) * splat(1 / unit) * own)

    return sweep
