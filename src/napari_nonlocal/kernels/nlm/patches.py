"""Patch distances by their definition, for methods that need each distance of a pixel at once.

The shift kernels never hold more than one shift's distances. Here a vector's lanes are neighbouring
centres instead, and all their candidates are visited before the next centres are.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from napari_nonlocal.kernels.nlm.shifts import Comparison, shift_table
from napari_nonlocal.kernels.support.buffers import reflected
from napari_nonlocal.kernels.support.jit import inlined
from napari_nonlocal.kernels.support.simd import LANES, advance, load, splat, store

#: Candidates are compared this many at a time.
GROUP = 4
_DIFFERENCES_PER_CALL = 1 << 25  # Vectors of them: some hundredths of a second.


class PatchTable:
    """Flat copies of all that the centres in a box look at, for a comparison of one image.

    The centres lie on a grid that starts at the box's corner and has (Z, Y, X) `steps`, and so do
    their candidates. Each row is sorted by X modulo the step, which makes centres adjacent.
    """

    def __init__(
        self, comparison: Comparison, frame: int, box: tuple[slice, ...], steps: tuple[int, ...]
    ) -> None:
        ((image, coefficient),) = comparison.images
        self.comparison, self.frame, self.steps = comparison, frame, steps
        self.shape = image.shape
        search = [min(r, n - 1) for r, n in zip(comparison.search, image.shape[1:], strict=True)]
        self._spans = []
        for axis, (span, step) in enumerate(zip(box, steps, strict=True)):
            margin = math.ceil((search[axis] + comparison.patch[axis]) / step) * step
            count = math.ceil((span.stop - span.start) / step) + (LANES if axis == 2 else 0)
            self._spans.append(range(span.start - margin, span.start + count * step + margin))
        self._search = tuple(radius // step for radius, step in zip(search, steps, strict=True))

        taps = coefficient * np.sum([np.einsum("i,j,k", *term) for term in comparison.terms], 0)
        self.offsets = self.distance(0, *(np.argwhere(taps > 0) - comparison.patch).T)
        self.taps = taps[taps > 0].astype(np.float32)
        self.compared = self.flattened(image)
        precision = comparison.precision
        self.precision = self.compared if precision is None else self.flattened(precision)
        #: The constants of `distances`.
        self.variant = (bool(np.ptp(self.taps) == 0), precision is not None)

    def distance(self, t: Any, z: Any, y: Any, x: Any) -> np.ndarray:
        """How far apart, in a flat copy, a centre and the pixel at an offset from it are."""
        planes, rows, width = map(len, self._spans)
        step = self.steps[2]
        return ((t * planes + z) * rows + y) * width + x % step * (width // step) + x // step

    def position(self, z: Any, y: Any, x: Any) -> np.ndarray:
        """The place in a flat copy of a pixel of the frame."""
        starts = [span.start for span in self._spans]
        return self.distance(self.frame, z - starts[0], y - starts[1], x - starts[2])

    def flattened(self, array: np.ndarray, outside: float | None = None) -> np.ndarray:
        """The flat copy of a (T, Z, Y, X) array, mirrored at its border or else `outside`."""
        for axis, span in enumerate(self._spans, start=1):
            if axis < 3 and span == range(self.shape[axis]):
                continue
            order = np.arange(len(span))
            if axis == 3:
                order = order.reshape(-1, self.steps[2]).T.ravel()
            array = array.take(reflected(span.start, span.stop, self.shape[axis])[order], axis)
            if outside is not None:
                beyond = (order < -span.start) | (order >= self.shape[axis] - span.start)
                array[(slice(None),) * axis + (beyond,)] = outside
        return array.astype(np.float32, copy=False).ravel()

    def restored(self, flat: np.ndarray, box: tuple[slice, ...]) -> np.ndarray:
        """The (Z, Y, X) `box` of the frame in a flat copy."""
        z, y, x = (
            slice(span.start - held.start, span.stop - held.start)
            for span, held in zip(box, self._spans, strict=True)
        )
        step = self.steps[2]
        rows = flat.reshape(-1, *map(len, self._spans))[self.frame, z, y]
        in_order = np.empty_like(rows)
        for remainder, part in enumerate(np.split(rows, step, axis=2)):
            in_order[..., remainder::step] = part
        return in_order[..., x]

    def phases(self) -> np.ndarray:
        """The flat phases, NaN outside the array."""
        phases = self.comparison.phases
        return self.flattened(
            np.zeros(self.shape, np.float32) if phases is None else phases, np.nan
        )

    def sharpness(self) -> np.ndarray:
        """The flat factors on each centre's distances."""
        given = self.comparison.sharpness
        return np.ones_like(self.compared) if given is None else self.flattened(given)

    def candidates(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each candidate lies from its centre, and what is added to its distance.

        Infinitely distant ones fill up the last group.
        """
        shifts = shift_table(self.shape[0], self.frame, self._search, False)[:, :4]
        shifts = shifts * (1, *self.steps)
        bias = self.comparison.bias(shifts) if self.comparison.bias else np.zeros(len(shifts))
        spare = (0, -len(shifts) % GROUP)
        bias = np.pad(bias.astype(np.float32), spare, constant_values=np.inf)
        return np.pad(self.distance(*shifts.T), spare), bias


def in_batches(
    places: np.ndarray, work: int, checkpoint: Callable[[], None]
) -> Iterator[np.ndarray]:
    """Yield `places`, each of which takes `work` vector steps, with checkpoints between."""
    batch = max(_DIFFERENCES_PER_CALL // max(work, 1), 1)
    for first in range(0, len(places), batch):
        checkpoint()
        yield places[first : first + batch]


@inlined
def distances(
    compared: Any,
    precision: Any,
    offsets: np.ndarray,
    count: int,
    taps: np.ndarray,
    shifts: np.ndarray,
    bias: np.ndarray,
    out: Any,
    variant: Any,
) -> None:
    """Set `out` to a vector of distances for each shift. The pointers are at the first centre.

    A constant `count` of offsets lets their loop be unrolled.
    """
    uniform = variant[0]
    for n in range(0, len(shifts), GROUP):
        first, second, third, fourth = shifts[n], shifts[n + 1], shifts[n + 2], shifts[n + 3]
        a = b = c = d = splat(0.0)
        for k in range(count):
            patch = (advance(compared, offsets[k]), advance(precision, offsets[k]))
            here, tap = load(patch[0], 0), splat(taps[k])
            a += _square(here, patch, first, tap, variant)
            b += _square(here, patch, second, tap, variant)
            c += _square(here, patch, third, tap, variant)
            d += _square(here, patch, fourth, tap, variant)
        scale = splat(taps[0] if uniform else np.float32(1))
        store(out, n * LANES, a * scale + splat(bias[n]))
        store(out, (n + 1) * LANES, b * scale + splat(bias[n + 1]))
        store(out, (n + 2) * LANES, c * scale + splat(bias[n + 2]))
        store(out, (n + 3) * LANES, d * scale + splat(bias[n + 3]))


@inlined
def _square(here: Any, patch: Any, shift: int, tap: Any, variant: Any) -> Any:
    uniform, scaled = variant
    step = here - load(patch[0], shift)
    factor = step if uniform else step * tap
    if scaled:
        factor *= load(patch[1], shift)
    return factor * step
