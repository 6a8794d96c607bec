"""Non-local means by whole-tile shifts (Zhang et al.): the weighted sums of every pixel."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_nonlocal._boxes import whole
from napari_nonlocal.kernels.nlm.shift_rows import TOGETHER
from napari_nonlocal.kernels.nlm.strips import Strips
from napari_nonlocal.kernels.nlm.sweep import compiled_sweep, scratch_for
from napari_nonlocal.kernels.nlm.weights import WEIGHTS, weight_units
from napari_nonlocal.kernels.support.buffers import aligned_zeros, require, require_inside
from napari_nonlocal.kernels.support.simd import LANES

#: One separable part of a patch kernel: its taps along Z, Y and X. The parts sum to the kernel.
Term = tuple[np.ndarray, np.ndarray, np.ndarray]

WINDOW_RADIUS = 2.5
_CORE_WIDTH = 1024  # Each strip of a row has its own margin, so narrow cores waste more work.
_PAIRS_PER_CALL = 1 << 27  # Some hundredths of a second between checkpoints.


@dataclass(frozen=True)
class Comparison:
    """How to weigh a pair of pixels. Arrays are (T, Z, Y, X), all of one shape.

    The weight is D(sqrt(sharpness * (bias + sum of coefficient * d²(image)))), or zero across
    phases. With a `window`, it is multiplied by exp(-Σ (shift / window)² / 2).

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
    window
        The standard deviations along (Z, Y, X) of a Gaussian search window, which is cut off at
        `WINDOW_RADIUS` of them. Only `weighted_sums` takes one.
    row_step
        Only shifts along Y that are multiples of this are taken.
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
    window: tuple[float, ...] | None = None
    row_step: int = 1

    @property
    def patch(self) -> tuple[int, ...]:
        """The patch's radius along (Z, Y, X)."""
        return tuple(len(taps) // 2 for taps in self.terms[0])

    @property
    def uniform(self) -> bool:
        """Whether all pixels of a patch count alike."""
        return len(self.terms) == 1 and all(np.ptp(taps) == 0 for taps in self.terms[0])

    def of_frame(self, frame: int) -> "Comparison":
        """The same within one frame."""
        arrays: dict[str, Any] = {
            name: array[frame, None]
            for name in ("sharpness", "phases", "precision")
            if (array := getattr(self, name)) is not None
        }
        return replace(self, images=[(a[frame, None], by) for a, by in self.images], **arrays)

    def check(self, values: np.ndarray, frame: int, core: tuple[slice, ...]) -> None:
        """Require that all arrays have the shape of `values`, and that the core lies inside."""
        arrays = (*(image for image, _ in self.images), self.sharpness, self.phases, self.precision)
        require(all(a is None or a.shape == values.shape for a in arrays), "arrays of one shape")
        for span, length in zip((slice(frame, frame + 1), *core), values.shape, strict=True):
            require_inside(span.start, span.stop - span.start, length)


@dataclass(frozen=True)
class Sums:
    """Without the centre: the sum of weights, the weighted mean less the pixel, the largest weight.

    `pull` goes to zero where all weights vanish. The weights are float64, for their range.
    """

    total: np.ndarray
    pull: np.ndarray
    largest: np.ndarray | None = None

    @property
    def change(self) -> np.ndarray:
        """The weighted mean less the pixel, when that has the weight one."""
        total = self.total.astype(np.float32)
        return self.pull * (total / (1 + total))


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
    comparison.check(values, frame, core)
    if comparison.window and (step := round(comparison.window[1] / 2)) > 2 > comparison.row_step:
        return _in_two_passes(values, frame, core, comparison, step, largest, checkpoint)
    span = core[2]
    count = max(round((span.stop - span.start) / _CORE_WIDTH), 1)
    edges = np.linspace(span.start, span.stop, count + 1).astype(int).tolist()
    shape = tuple(s.stop - s.start for s in core)
    weights, pull = np.empty((2 if largest else 1, *shape)), np.empty(shape, np.float32)
    units = weight_units(WEIGHTS.index(comparison.weight))[1], _factors(values, comparison)[0]
    for left, right in itertools.pairwise(edges):
        part = (*core[:2], slice(left, right))
        strips, sums = _strip_sums(values, frame, part, comparison, largest, checkpoint)
        strips.fold(sums, part, units, (weights, pull), left - span.start)
    return Sums(weights[0], pull, weights[1] if largest else None)


def _in_two_passes(
    values: np.ndarray,
    frame: int,
    core: tuple[slice, ...],
    comparison: Comparison,
    step: int,
    largest: bool,
    checkpoint: Callable[[], None],
) -> Sums:
    """A wide Gaussian window at a coarser scale, in a time that grows with its width, not its area.

    The first pass averages a few rows, so the second need only visit every `step`-th. Both weigh
    by the same patches, so edges stop both, and their variances along Y add up to the window's.
    """
    assert comparison.window is not None
    (depth, height, width), (planes, rows, columns) = comparison.window, comparison.search
    near = min(step, rows)
    first = replace(comparison, window=(0, step / 2, 0), search=(0, near, 0))
    narrower = (depth, math.sqrt(height**2 - step**2 / 4), width)
    second = replace(comparison, window=narrower, search=(planes, rows - near, columns))
    means, box = values.copy(), whole(values.shape[1:])
    for t, volume in enumerate(means):
        found = weighted_sums(values[t, None], 0, box, first.of_frame(t), checkpoint=checkpoint)
        volume += found.change
        if t == frame:
            own = found
    far = weighted_sums(
        means, frame, core, replace(second, row_step=step), largest=largest, checkpoint=checkpoint
    )
    total = own.total[core] + far.total * (1 + own.total[core])
    change = means[frame][core] - values[frame][core] + far.change
    return Sums(total, (change * (1 + total) / (total + 1e-30)).astype(np.float32), far.largest)


def _strip_sums(
    values: np.ndarray,
    frame: int,
    core: tuple[slice, ...],
    comparison: Comparison,
    largest: bool,
    checkpoint: Callable[[], None],
) -> tuple[Strips, np.ndarray]:
    shape = values.shape[1:]
    search = tuple(min(r, n - 1) for r, n in zip(comparison.search, shape, strict=True))
    strips = Strips.around(core, shape, comparison.patch, search)
    compared, pixels = _layers(strips, values, comparison)

    taps = np.array([np.concatenate(term) for term in comparison.terms], np.float32)
    weight = WEIGHTS.index(comparison.weight)
    widths = tuple(2 * radius + 1 for radius in comparison.patch)
    symmetric = comparison.symmetric and comparison.precision is None
    shifts, taper, runs = _schedule(
        len(values), frame, search, symmetric, comparison.window, comparison.row_step
    )
    bias = comparison.bias(shifts[:, :4]) if comparison.bias else np.zeros(len(shifts))
    gated, uneven = comparison.phases is not None, comparison.sharpness is not None

    sweep = compiled_sweep(
        (len(comparison.images), *widths, comparison.uniform, comparison.precision is not None),
        (weight, gated, uneven, largest, comparison.window is not None),
    )
    sums = strips.zero_sums(3 if largest else 2)
    origin = np.subtract(strips.margins, strips.start)[:2]
    bounds = np.array([[span.start, span.stop] for span in core[:2]]) + origin[:, None]
    arguments = (
        shifts, (bias * weight_units(weight)[0]).astype(np.float32), taper, compared, pixels,
        sums, scratch_for(widths, len(taps)), taps, bounds, frame, strips.length,
    )  # fmt: skip
    batch = max(_PAIRS_PER_CALL // (math.prod(strips.size) * len(taps) * TOGETHER), 1)
    for first in range(0, len(runs), batch):
        checkpoint()
        sweep(runs[first : first + batch], *arguments)
    return strips, sums


def _shares_values(values: np.ndarray, comparison: Comparison) -> bool:
    """Whether one copy can be both compared and averaged.

    With a sharpness, far larger differences get a weight, and scaled up they could overflow.
    """
    plain = comparison.precision is None and comparison.sharpness is None
    return plain and len(comparison.images) == 1 and comparison.images[0][0] is values


def _factors(values: np.ndarray, comparison: Comparison) -> list[float]:
    """What the values and each compared image are multiplied by, so that no distance need be."""
    scale = weight_units(WEIGHTS.index(comparison.weight))[0]
    if comparison.uniform:
        scale *= math.prod(taps[0] for taps in comparison.terms[0])
    factors = [math.sqrt(scale * coefficient) for _, coefficient in comparison.images]
    return [factors[0] if _shares_values(values, comparison) else 1.0, *factors]


def _layers(
    strips: Strips, values: np.ndarray, comparison: Comparison
) -> tuple[np.ndarray, np.ndarray]:
    """Flat layers: the compared images and the precision; the values, phases and sharpness."""
    on_values, *factors = _factors(values, comparison)
    own = [(values, on_values), (comparison.phases, 1.0), (comparison.sharpness, 1.0)]
    while own[-1][0] is None:
        own.pop()
    compared = [(image, by) for (image, _), by in zip(comparison.images, factors, strict=True)]
    if comparison.precision is not None:
        compared.append((comparison.precision, 1.0))
    layers = own if _shares_values(values, comparison) else own + compared
    planes, rows, places, _ = strips.size
    # The sweep takes whole groups of rows and of shifts, so it reads a few rows beyond the last.
    spare = 2 * strips.margins[1] + 1 + TOGETHER
    stack = aligned_zeros(len(layers), (len(values) * planes * rows + spare) * places * LANES)
    for out, (array, factor) in zip(stack, layers, strict=True):
        if array is not None:
            strips.fill(out, array, factor)
    return stack[-len(compared) :] if len(layers) > len(own) else stack, stack


def shift_table(frames: int, frame: int, search: tuple[int, ...], symmetric: bool) -> np.ndarray:
    """Rows of (dt, dz, dy, dx, whether the opposite shift is served too)."""
    ranges = [np.arange(frames) - frame, *(np.arange(-r, r + 1) for r in search)]
    shifts = np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1).reshape(-1, 4)
    place = np.arange(len(shifts)) - np.flatnonzero(~shifts.any(axis=1))[0]
    both = (shifts[:, 0] == 0) & symmetric
    return np.column_stack([shifts, both])[np.where(both, place > 0, place != 0)]


@functools.lru_cache(maxsize=32)
def _schedule(
    frames: int,
    frame: int,
    search: tuple[int, ...],
    symmetric: bool,
    window: tuple[float, ...] | None,
    row_step: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The shifts in the window, its height at each, and their runs as (first shift, count).

    A run is at most TOGETHER shifts that follow one another along X.
    """
    shifts = shift_table(frames, frame, search, symmetric)
    squares = np.square(shifts[:, 1:4] / np.maximum(window or np.inf, 1e-3)).sum(axis=1)
    taken = (squares <= WINDOW_RADIUS**2) & (shifts[:, 2] % row_step == 0)
    shifts, squares = shifts[taken], squares[taken]
    follows = (np.diff(shifts[:, :4], axis=0, prepend=np.inf) == (0, 0, 0, 1)).all(axis=1)
    runs = [
        (first, min(stop - first, TOGETHER))
        for start, stop in itertools.pairwise([*np.flatnonzero(~follows), len(shifts)])
        for first in range(start, stop, TOGETHER)
    ]
    return shifts, np.exp(-squares / 2).astype(np.float32), np.array(runs, np.intp).reshape(-1, 2)
