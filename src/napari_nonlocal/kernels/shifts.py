"""Non-local means by whole-tile shifts (Zhang et al.): the weighted sums of every pixel."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_nonlocal.kernels.buffers import aligned_zeros
from napari_nonlocal.kernels.jit import specialized
from napari_nonlocal.kernels.shift_rows import WEIGHTS, accumulate_row, distance_row, weight_units
from napari_nonlocal.kernels.simd import LANES, address, advance, load, splat, store
from napari_nonlocal.kernels.strips import Strips

#: One separable part of a patch kernel: its taps along Z, Y and X. The parts sum to the kernel.
Term = tuple[np.ndarray, np.ndarray, np.ndarray]

_BAND_ROWS = 32  # With all that they pair with, these rows stay in the second-level cache.
_CORE_WIDTH = 512  # The rows that one row touches stay in the first-level cache.
_PAIRS_PER_CALL = 1 << 26  # Some hundredths of a second between checkpoints.
_FAINTEST = 2.0**-110  # A pixel whose held weights sum to less keeps its value.


@dataclass(frozen=True)
class Comparison:
    """How to weigh a pair of pixels. Arrays are (T, Z, Y, X), all of one shape.

    The weight is D(sqrt(sharpness * (bias + sum of coefficient * d²(image)))), or zero across
    phases.

    Attributes
    ----------
    images
        The compared images, each with its coefficient.
    terms, search
        The patch kernel, and the search window's radius along (Z, Y, X).
    sharpness
        A factor for each pixel, 1 if None. `symmetric` promises that it is equal within a phase.
    phases
        Whole numbers below 2**24, or NaN for pixels that pair with none.
    precision
        A factor on each squared difference, taken in the candidate's patch.
    bias
        Maps an (N, 4) array of shifts to what is added to their distances.
    """

    images: Sequence[tuple[np.ndarray, float]]
    terms: Sequence[Term]
    search: tuple[int, ...]
    weight: str = "exponential"
    sharpness: np.ndarray | None = None
    symmetric: bool = True
    phases: np.ndarray | None = None
    precision: np.ndarray | None = None
    bias: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def patch(self) -> tuple[int, ...]:
        """The patch's radius along (Z, Y, X)."""
        return tuple(len(taps) // 2 for taps in self.terms[0])


@dataclass(frozen=True)
class Sums:
    """Without the centre: the sum of weights, the weighted mean less the pixel, the largest weight.

    `pull` goes to zero where all weights vanish. The weights are float64, for their range.
    """

    total: np.ndarray
    pull: np.ndarray
    largest: np.ndarray | None = None


def weighted_sums(
    values: np.ndarray,
    frame: int,
    core: tuple[slice, ...],
    comparison: Comparison,
    *,
    largest: bool = False,
    checkpoint: Callable[[], None] = lambda: None,
) -> Sums:
    """Weigh the neighbours, in all frames, of each pixel in `values[frame][core]`.

    Patches are mirrored at the array's border; candidates lie inside it.
    """
    span = core[2]
    count = max(round((span.stop - span.start) / _CORE_WIDTH), 1)
    edges = np.linspace(span.start, span.stop, count + 1).astype(int).tolist()
    pieces = [
        _held_sums(values, frame, (*core[:2], slice(*ends)), comparison, largest, checkpoint)
        for ends in itertools.pairwise(edges)
    ]
    held = np.concatenate(pieces, axis=-1)
    unit = np.float64(1 / weight_units(WEIGHTS.index(comparison.weight))[1])
    pull = held[1] / (held[0] + np.float32(_FAINTEST))
    return Sums(held[0] * unit, pull, held[2] * unit if largest else None)


def _held_sums(
    values: np.ndarray,
    frame: int,
    core: tuple[slice, ...],
    comparison: Comparison,
    largest: bool,
    checkpoint: Callable[[], None],
) -> np.ndarray:
    shape = values.shape[1:]
    search = tuple(min(r, n - 1) for r, n in zip(comparison.search, shape, strict=True))
    strips = Strips.around(core, shape, comparison.patch, search)
    compared, pixels = _layers(strips, values, comparison)

    taps = np.array([np.concatenate(term) for term in comparison.terms], np.float32)
    uniform = len(taps) == 1 and all(np.ptp(axis) == 0 for axis in comparison.terms[0])
    weight = WEIGHTS.index(comparison.weight)
    widths = tuple(2 * radius + 1 for radius in comparison.patch)
    factor = weight_units(weight)[0]
    # Every constant factor rides on the taps along X.
    across = taps[0, 0] * taps[0, widths[0]] if uniform else 1
    taps[:, -widths[2] :] *= factor * comparison.images[0][1] * across
    symmetric = comparison.symmetric and comparison.precision is None
    shifts = shift_table(len(values), frame, search, symmetric)
    bias = comparison.bias(shifts[:, :4]) * factor if comparison.bias else np.zeros(len(shifts))
    bias = bias.astype(np.float32)

    sweep = _sweep(
        (len(comparison.images), *widths, uniform, comparison.precision is not None),
        (weight, comparison.phases is not None, comparison.sharpness is not None, largest),
    )
    planes, rows, places, _ = strips.size
    sums = aligned_zeros(planes, rows, places, 3 if largest else 2, LANES)
    scratch = aligned_zeros(6 + len(taps) * widths[1], places, LANES)
    outside = np.where((strips.columns < 0) | (strips.columns >= shape[2]), np.inf, 0)
    origin = np.subtract(strips.margins, strips.start)[:2]
    bounds = np.array([[span.start, span.stop] for span in core[:2]]) + origin[:, None]
    arguments = (
        compared, pixels, sums, scratch, outside.astype(np.float32), taps, bounds, frame,
        strips.length,
    )  # fmt: skip
    batch = max(_PAIRS_PER_CALL // (math.prod(strips.size) * len(taps)), 1)
    for first in range(0, len(shifts), batch):
        checkpoint()
        sweep(shifts[first : first + batch], bias[first : first + batch], *arguments)
    return strips.fold(sums, core)


def _layers(
    strips: Strips, values: np.ndarray, comparison: Comparison
) -> tuple[np.ndarray, np.ndarray]:
    """The compared images and the precision; the values, the phases and the sharpness."""
    first, unit = comparison.images[0]
    layers = [(image, math.sqrt(coefficient / unit)) for image, coefficient in comparison.images]
    if comparison.precision is not None:
        layers.append((comparison.precision, 1.0))
    own = {0: values, 1: comparison.phases, 2: comparison.sharpness}
    count = max(place for place, array in own.items() if array is not None) + 1
    shared = len(layers) == 1 and first is values
    stack = aligned_zeros(count + (0 if shared else len(layers)), len(values), *strips.size)
    for place, array in own.items():
        if array is not None:
            strips.fill(stack[place], array)
    if shared:
        return stack, stack
    for out, (image, factor) in zip(stack[count:], layers, strict=True):
        strips.fill(out, image, factor)
    return stack[count:], stack


@functools.lru_cache(maxsize=32)
def shift_table(frames: int, frame: int, search: tuple[int, ...], symmetric: bool) -> np.ndarray:
    """Rows of (dt, dz, dy, dx, whether the opposite shift is served too)."""
    ranges = [np.arange(frames) - frame, *(np.arange(-r, r + 1) for r in search)]
    shifts = np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1).reshape(-1, 4)
    place = np.arange(len(shifts)) - np.flatnonzero(~shifts.any(axis=1))[0]
    both = (shifts[:, 0] == 0) & symmetric
    return np.column_stack([shifts, both])[np.where(both, place > 0, place != 0)]


@functools.cache
def _sweep(distance_variant: tuple[Any, ...], weight_variant: tuple[Any, ...]) -> Any:
    """Compile the loop over shifts and rows, with sizes and options as constants."""
    images, depth, height, width, uniform, scaled = distance_variant
    weight, gated, uneven, largest = weight_variant

    @specialized(*map(int, distance_variant + weight_variant))
    def sweep(
        shifts: np.ndarray,
        bias: np.ndarray,
        compared: np.ndarray,
        pixels: np.ndarray,
        sums: np.ndarray,
        scratch: np.ndarray,
        outside: np.ndarray,
        taps: np.ndarray,
        bounds: np.ndarray,
        frame: int,
        length: int,
    ) -> None:
        _, frames, planes, rows, places, _ = pixels.shape
        row = places * LANES
        plane = rows * row
        layer = frames * planes * plane
        margin = (places - length) // 2 * LANES
        kinds = 3 if largest else 2
        # Scratch rows: the gate; the distances, after a spare row; unwanted sums; the rings.
        gate = address(scratch)
        distances, unwanted, rings = advance(gate, 2 * row), advance(gate, 3 * row), 6 * row
        corner = depth // 2 * plane + height // 2 * row + width // 2 * LANES
        for band in range(height // 2, rows - height // 2, _BAND_ROWS):
            for n in range(len(shifts)):
                dz, dy, dx, both = shifts[n, 1], shifts[n, 2], shifts[n, 3], shifts[n, 4]
                step = (shifts[n, 0] * planes + dz) * plane + dy * row + dx * LANES
                # Pairs with an end in the core, and both ends in the array.
                z0 = max(bounds[0, 0] - max(dz * both, 0), depth // 2 - min(dz, 0))
                z1 = min(bounds[0, 1] - min(dz * both, 0), planes - depth // 2 - max(dz, 0))
                y0 = max(bounds[1, 0] - max(dy * both, 0), height // 2 - min(dy, 0), band)
                y1 = min(bounds[1, 1] - min(dy * both, 0), rows - height // 2 - max(dy, 0))
                y1 = min(y1, band + _BAND_ROWS)
                if y1 <= y0:
                    continue
                for x in range(0, length * LANES, LANES):
                    ends = load(address(outside), margin + x)
                    ends += load(address(outside), margin + x + dx * LANES)
                    store(gate, x, ends + splat(bias[n]))
                for z in range(z0, z1):
                    for taken in range(y1 - y0 + height - 1):
                        at = z * plane + (y0 + taken) * row + margin
                        here = advance(address(compared), frame * planes * plane + at - corner)
                        for term in range(1 if uniform else len(taps)):
                            distance_row(
                                here,
                                advance(here, step),
                                (layer, plane),
                                advance(address(taps), term * (depth + height + width)),
                                advance(gate, rings + term * height * row),
                                taken,
                                distances if term else gate,
                                distances,
                                length,
                                (images, depth, height, width, uniform, scaled),
                            )
                        if taken >= height - 1:
                            at -= (height - 1) * row
                            own = advance(address(sums), at * kinds)
                            accumulate_row(
                                distances,
                                advance(address(pixels), frame * planes * plane + at),
                                step,
                                layer,
                                own,
                                advance(own, step * kinds) if both else unwanted,
                                length,
                                (weight, gated, uneven, largest),
                            )

    return sweep
