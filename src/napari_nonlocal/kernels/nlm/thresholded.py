"""Non-local means that keeps only the weights above a percentile (Khan and El-Sakka)."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from napari_nonlocal.kernels.nlm.patches import GROUP, PatchTable, distances, in_batches
from napari_nonlocal.kernels.nlm.shifts import Comparison
from napari_nonlocal.kernels.nlm.weights import EXPONENTIAL, weigh, weight_units
from napari_nonlocal.kernels.support import simd
from napari_nonlocal.kernels.support.buffers import aligned_zeros
from napari_nonlocal.kernels.support.jit import inlined, specialized
from napari_nonlocal.kernels.support.simd import LANES, address, advance, load, splat, store

# The cut is sought between these distances. Beyond them, weights are one and zero.
_NEAREST, _FARTHEST = 1e-9, 1e3
_HALVINGS = 30  # Enough to tell any two float32 distances apart.


def thresholded_means(
    values: np.ndarray,
    frame: int,
    core: tuple[slice, ...],
    comparison: Comparison,
    percentile: float,
    checkpoint: Callable[[], None],
) -> np.ndarray:
    """The weighted mean of each pixel in `values[frame][core]` and its best candidates.

    Weights are exponential, and the centre's is one. Of a pixel's weights, the centre's among them,
    those above `numpy.percentile(weights, percentile)` stay; at 0, all do. Pixels whose phase is
    NaN are no candidates. Only one vector's distances are held at a time.
    """
    comparison.check(values, frame, core)
    patches = PatchTable(comparison, frame, core, (1, 1, 1))
    shifts, bias = patches.candidates()
    others = np.arange(len(shifts) + 1)
    staying = others - 1 - np.floor(others * percentile / 100) if percentile else others
    pixels, phases, sharpness = patches.flattened(values), patches.phases(), patches.sharpness()
    out, scratch = np.empty_like(pixels), aligned_zeros(len(shifts) + 1, LANES)
    sweep = _sweep(*patches.variant)
    # The last vector of a row overruns the core, into the margin.
    places = patches.position(*np.ogrid[core])[..., ::LANES].ravel()
    for centres in in_batches(places, len(shifts) * (len(patches.taps) + _HALVINGS), checkpoint):
        sweep(
            centres, shifts, bias, patches.offsets, patches.taps, patches.compared,
            patches.precision, pixels, phases, sharpness, np.maximum(staying, 0).astype(np.float32),
            scratch, out,
        )  # fmt: skip
    return patches.restored(out, core)


@inlined
def _cut(squares: Any, count: int, wanted: Any, lanes: Any) -> Any:
    """In each lane, a distance with as many as possible below it, but no more than `wanted`."""
    one, zero = splat(1.0), splat(0.0)
    low, high, found = splat(_NEAREST), splat(_FARTHEST), zero
    for _ in range(_HALVINGS):
        middle = simd.sqrt(low * high)
        a = b = zero
        for n in range(0, count * LANES, GROUP * LANES):
            a += simd.where_less(load(squares, n), middle, one, zero)
            b += simd.where_less(load(squares, n + LANES), middle, one, zero)
            a += simd.where_less(load(squares, n + 2 * LANES), middle, one, zero)
            b += simd.where_less(load(squares, n + 3 * LANES), middle, one, zero)
        low = simd.where_less(wanted, a + b, low, middle)
        high = simd.where_less(wanted, a + b, middle, high)
        found = simd.where_less(wanted, a + b, found, a + b)
        store(lanes, 0, wanted - found)
        lacking = np.float32(0)
        for lane in range(LANES):
            lacking += lanes[lane]
        if not lacking:
            break
    return low


@functools.cache
def _sweep(uniform: bool, scaled: bool) -> Any:
    factor, unit = weight_units(EXPONENTIAL)

    @specialized("thresholded", int(uniform), int(scaled))
    def sweep(
        centres: np.ndarray,
        shifts: np.ndarray,
        bias: np.ndarray,
        offsets: np.ndarray,
        taps: np.ndarray,
        compared: np.ndarray,
        precision: np.ndarray,
        pixels: np.ndarray,
        phases: np.ndarray,
        sharpness: np.ndarray,
        staying: np.ndarray,
        scratch: np.ndarray,
        out: np.ndarray,
    ) -> None:
        squares, zero, never = address(scratch), splat(0.0), splat(np.inf)
        lanes = advance(squares, len(shifts) * LANES)
        for at in centres:
            distances(
                advance(address(compared), at), advance(address(precision), at), offsets,
                len(offsets), taps, shifts, bias, squares, (uniform, scaled),
            )  # fmt: skip
            scale, others = load(address(sharpness), at), zero
            for n in range(len(shifts)):
                phase = load(address(phases), at + shifts[n])
                square = simd.where_less(phase, never, load(squares, n * LANES) * scale, never)
                store(squares, n * LANES, square)
                others += simd.where_less(square, never, splat(1.0), zero)
            store(lanes, 0, others)
            for lane in range(LANES):
                lanes[lane] = staying[int(lanes[lane])]
            cut = _cut(squares, len(shifts), load(lanes, 0), lanes)
            value = load(address(pixels), at)
            total, pull = splat(unit), zero
            for n in range(len(shifts)):
                square = load(squares, n * LANES)
                share = simd.where_less(
                    square, cut, weigh(EXPONENTIAL, square * splat(factor)), zero
                )
                total += share
                pull += share * (load(address(pixels), at + shifts[n]) - value)
            store(address(out), at, value + pull / total)

    return sweep
