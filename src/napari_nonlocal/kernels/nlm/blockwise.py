"""Block-wise non-local means: whole blocks on a grid are averaged, and then their overlaps."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from napari_nonlocal.kernels.nlm.patches import GROUP, PatchTable, distances, in_batches
from napari_nonlocal.kernels.nlm.shifts import Comparison, Sums
from napari_nonlocal.kernels.nlm.weights import WEIGHTS, weigh, weight_units
from napari_nonlocal.kernels.resample import weighted_take
from napari_nonlocal.kernels.support import simd
from napari_nonlocal.kernels.support.buffers import aligned_zeros
from napari_nonlocal.kernels.support.jit import inlined, specialized
from napari_nonlocal.kernels.support.simd import LANES, address, advance, load, splat, store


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
    comparison.check(values, frame, core)
    radii = comparison.patch
    box = []
    for axis, span in enumerate(core):
        start = max(span.start - radii[axis], 0)
        start -= (start + origin[axis]) % steps[axis]
        box.append(slice(start, min(span.stop + radii[axis], values.shape[axis + 1])))
    patches = PatchTable(comparison, frame, tuple(box), steps)
    grid = [np.arange(span.start, span.stop, step) for span, step in zip(box, steps, strict=True)]
    places = patches.position(*np.ix_(*grid))
    pull, *shares = _block_means(patches, values, places[:, 0, ::LANES], len(grid[1]), checkpoint)
    covers = [_covering(*along) for along in zip(core, grid, steps, radii, strict=True)]

    def over_blocks(flat: np.ndarray) -> np.ndarray:
        sums = flat.take(places)
        for axis in (2, 0, 1):
            sums = weighted_take(sums, axis, *covers[axis])
        return sums

    kept, moved, tiny = over_blocks(shares[0]), over_blocks(shares[1]), np.float32(1e-30)
    return Sums(
        (moved / (kept + tiny)).astype(np.float64),
        patches.restored(pull, core) / (moved + tiny),
        (over_blocks(shares[2]) / (kept + moved + tiny)).astype(np.float64) if largest else None,
    )


def _covering(span: slice, centres: np.ndarray, step: int, radius: int) -> tuple[np.ndarray, ...]:
    """For each pixel along an axis, some blocks' numbers, and whether each of them covers it."""
    pixels = np.arange(span.start, span.stop)[:, None] - centres[0]
    blocks = -((radius - pixels) // step) + np.arange(2 * radius // step + 1)
    return blocks, (blocks * step <= pixels + radius) & (blocks >= 0) & (blocks < len(centres))


def _block_means(
    patches: PatchTable,
    values: np.ndarray,
    columns: np.ndarray,
    centres: int,
    checkpoint: Callable[[], None],
) -> np.ndarray:
    """Go down `centres` rows of the grid from each of `columns`. Four flat arrays come back.

    The first holds each pixel's summed changes. The others hold, at each block's centre, the
    share of its own values that it keeps, the rest, and its largest weight.
    """
    comparison = patches.comparison
    depth, radius, width = comparison.patch
    height = 2 * radius + 1
    across = patches.distance(
        0, np.arange(-depth, depth + 1)[:, None], 0, np.arange(-width, width + 1)
    )
    taps = np.array([np.outer(z, x).ravel() for z, _, x in comparison.terms], np.float32)
    down = np.array([y * comparison.images[0][1] for _, y, _ in comparison.terms], np.float32)
    shifts, bias = patches.candidates()
    layers = (patches.flattened(values), patches.phases(), patches.sharpness())
    out = np.zeros((4, len(patches.compared)), np.float32)
    rings = aligned_zeros((len(taps) + 1) * height + 1, len(shifts), LANES)
    uniform = bool(len(taps) == 1 and np.ptp(taps) == 0)
    weight = WEIGHTS.index(comparison.weight)
    sweep = _sweep(weight, height, across.size, patches.steps[1], uniform, patches.variant[1])
    work = centres * len(shifts) * (taps.size + height)
    for some in in_batches(columns.ravel(), work, checkpoint):
        sweep(
            some, centres, int(patches.distance(0, 0, 1, 0)), shifts, bias, across.ravel(), taps,
            down, patches.compared, patches.precision, *layers, rings, out,
        )  # fmt: skip
    return out


@inlined
def _normalize(
    weights: Any, shifts: np.ndarray, phases: Any, scale: Any, out: Any, stride: int, variant: Any
) -> None:
    """Turn a vector of blocks' distances into weights that sum to one with the centre's."""
    weight, unit = variant
    phase, zero = load(phases, 0), splat(0.0)
    total = most = zero
    for n in range(len(shifts)):
        square = load(weights, n * LANES) * scale
        share = simd.where_less(square, splat(np.inf), weigh(weight, square), zero)
        share = simd.where_equal(phase, load(phases, shifts[n]), share * splat(1 / unit))
        store(weights, n * LANES, share)
        total += share
        most = simd.maximum(most, share)
    # A NaN phase is not equal to itself, so a missing centre has no block.
    own = simd.where_equal(phase, phase, splat(1.0) / (total + splat(1.0)))
    for n in range(0, len(shifts) * LANES, LANES):
        store(weights, n, load(weights, n) * own)
    store(out, stride, own)
    store(out, 2 * stride, total * own)
    store(out, 3 * stride, most)


@inlined
def _pull(weights: Any, shifts: np.ndarray, here: Any) -> Any:
    """The weighted sum of the candidates' differences from a vector of pixels."""
    value = load(here, 0)
    a = b = c = d = splat(0.0)
    for n in range(0, len(shifts), GROUP):
        a += load(weights, n * LANES) * (load(here, shifts[n]) - value)
        b += load(weights, (n + 1) * LANES) * (load(here, shifts[n + 1]) - value)
        c += load(weights, (n + 2) * LANES) * (load(here, shifts[n + 2]) - value)
        d += load(weights, (n + 3) * LANES) * (load(here, shifts[n + 3]) - value)
    return a + b + c + d


@functools.cache
def _sweep(weight: int, height: int, breadth: int, step: int, uniform: bool, scaled: bool) -> Any:
    """Compile the walk down columns of blocks. Those that overlap share their rows' work."""
    factor, unit = weight_units(weight)
    overlap = -(-height // step)

    @specialized("blocks", weight, height, breadth, step, int(uniform), int(scaled))
    def sweep(
        columns: np.ndarray,
        centres: int,
        pitch: int,
        shifts: np.ndarray,
        bias: np.ndarray,
        across: np.ndarray,
        taps: np.ndarray,
        down: np.ndarray,
        compared: np.ndarray,
        precision: np.ndarray,
        pixels: np.ndarray,
        phases: np.ndarray,
        sharpness: np.ndarray,
        rings: np.ndarray,
        out: np.ndarray,
    ) -> None:
        # Rings: the last rows' distances for each term, the last blocks' weights, and their sum.
        span, unbiased = len(shifts) * LANES, np.zeros_like(bias)
        blocks = advance(address(rings), len(taps) * height * span)
        summed = advance(blocks, height * span)
        for column in columns:
            corner, taken = column - height // 2 * pitch, 0
            rings[len(taps) * height :] = 0
            for block in range(centres + overlap - 1):
                weights, first = advance(blocks, block % overlap * span), block * step
                if block >= centres:
                    rings[len(taps) * height + block % overlap] = 0
                else:
                    for term in range(len(taps)):
                        ring = advance(address(rings), term * height * span)
                        for row in range(taken, first + height):
                            at = corner + row * pitch
                            distances(
                                advance(address(compared), at), advance(address(precision), at),
                                across, breadth, taps[term], shifts, unbiased,
                                advance(ring, row % height * span), (uniform, scaled),
                            )  # fmt: skip
                        along = advance(address(down), term * height)
                        for n in range(len(shifts)):
                            total = load(weights, n * LANES) if term else splat(bias[n])
                            for row in range(height):
                                earlier = load(ring, (first + row) % height * span + n * LANES)
                                total += splat(along[row]) * earlier
                            store(weights, n * LANES, total)
                    taken, at = first + height, column + first * pitch
                    _normalize(
                        weights, shifts, advance(address(phases), at),
                        load(address(sharpness), at) * splat(factor), advance(address(out), at),
                        out.shape[1], (weight, unit),
                    )  # fmt: skip
                # No later block covers these rows.
                for row in range(min(step, (centres - 1 - block) * step + height)):
                    for n in range(0, span, LANES):
                        total = splat(0.0)
                        for age in range(overlap):
                            if age * step + row < height:
                                total += load(blocks, (block + overlap - age) % overlap * span + n)
                        store(summed, n, total)
                    for offset in across:
                        at = corner + (first + row) * pitch + offset
                        simd.add_to(
                            address(out), at, _pull(summed, shifts, advance(address(pixels), at))
                        )

    return sweep
