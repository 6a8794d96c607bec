"""Moves a box of pixels into the strip layout of the shift kernels, and sums back out of it.

Each row is cut into one strip for each lane of a vector, and the strips lie side by side. Here
there are 8 lanes, a row has 32 pixels, and the margin is 2; the real one is the patch's radius plus
the search window's.

    row       0  1  2  3 | 4  5  6  7 | 8  9 10 11 |  ...  | 28 29 30 31

                 lane 0   1   2   3   4   5   6   7
    vector -2         2*  2   6  10  14  18  22  26     margin, from the strip to the left
    vector -1         1*  3   7  11  15  19  23  27
    vector  0         0   4   8  12  16  20  24  28     the strips
    vector  1         1   5   9  13  17  21  25  29
    vector  2         2   6  10  14  18  22  26  30
    vector  3         3   7  11  15  19  23  27  31
    vector  4         4   8  12  16  20  24  28  30*    margin, from the strip to the right
    vector  5         5   9  13  17  21  25  29  29*    * mirrored at the image's border

A step along X is then a step of one whole vector, so every load is aligned and a patch's sum along
X needs no shuffle. `fold` adds the sums in the margins to the strips that own those pixels.
"""

from dataclasses import dataclass

import numpy as np

from napari_nonlocal.kernels.support import simd
from napari_nonlocal.kernels.support.buffers import aligned_zeros, plain_floats, reflected
from napari_nonlocal.kernels.support.jit import kernel
from napari_nonlocal.kernels.support.simd import LANES, NARROW, address, advance, load, splat, store

_FAR = 1e30  # The square of its difference from any pixel is infinite.
_FAINTEST = np.float32(2.0**-110)  # A pixel whose scaled weights sum to less keeps its value.


@dataclass(frozen=True)
class Strips:
    """All pixels that pair with a core, as (T, Z, Y, X within a strip, strip), with margins.

    `start` and `stop` bound those pixels in the (Z, Y, X) `shape` that they come from. The margins
    hold a patch's radius, and along X a shift too, mirrored where they leave `shape`. Further
    out along X than a patch inside reaches, they hold a value that gives a pair no weight.
    """

    shape: tuple[int, ...]
    start: tuple[int, ...]
    stop: tuple[int, ...]
    margins: tuple[int, ...]
    patch: tuple[int, ...]

    @classmethod
    def around(
        cls,
        core: tuple[slice, ...],
        shape: tuple[int, ...],
        patch: tuple[int, ...],
        search: tuple[int, ...],
    ) -> "Strips":
        """The layout for a core and the radii of patch and search window."""
        start = tuple(max(span.start - r, 0) for span, r in zip(core, search, strict=True))
        stop = tuple(min(s.stop + r, n) for s, r, n in zip(core, search, shape, strict=True))
        return cls(shape, start, stop, (patch[0], patch[1], patch[2] + search[2]), patch)

    @property
    def length(self) -> int:
        """How many pixels a strip has along X, without its margins."""
        return -((self.start[2] - self.stop[2]) // LANES)

    @property
    def columns(self) -> np.ndarray:
        """The X of each place in a row, before mirroring."""
        along = np.arange(-self.margins[2], self.length + self.margins[2])
        return self.start[2] + along[:, None] + self.length * np.arange(LANES)

    @property
    def size(self) -> tuple[int, ...]:
        """The shape of one frame in this layout."""
        planes, rows = (self.stop[i] - self.start[i] + 2 * self.margins[i] for i in (0, 1))
        return planes, rows, self.length + 2 * self.margins[2], LANES

    def fill(self, out: np.ndarray, frames: np.ndarray, factor: float = 1.0) -> None:
        """Write (T, Z, Y, X) `frames` times `factor` into the start of the flat `out`."""
        planes, rows = (
            reflected(self.start[i] - self.margins[i], self.stop[i] + self.margins[i], n)
            for i, n in enumerate(self.shape[:2])
        )
        columns = self.columns.ravel()
        mirrored = reflected(columns[0], columns[-1] + 1, self.shape[2])[columns - columns[0]]
        frames = plain_floats(frames)
        _gather(frames, planes, rows, mirrored, np.float32(factor), out)
        beyond = (columns < -self.patch[2]) | (columns >= self.shape[2] + self.patch[2])
        out.reshape(-1, len(columns))[:, np.flatnonzero(beyond)] = _FAR

    def zero_sums(self, kinds: int) -> np.ndarray:
        """Sums as (Z, Y, X, kind, strip), with spare places behind them that kernels run into."""
        planes, rows, places, _ = self.size
        room = aligned_zeros(planes * rows * places + LANES, kinds, LANES)
        return room[:-LANES].reshape(planes, rows, places, kinds, LANES)

    def fold(
        self,
        sums: np.ndarray,
        core: tuple[slice, ...],
        units: tuple[float, float],
        out: tuple[np.ndarray, np.ndarray],
        left: int,
    ) -> None:
        """Gather `sums`, margins too, into `out`, from its column `left` on.

        The kinds are the total weight, the weighted differences, and perhaps the largest weight.
        `out` gets the weights as (kind, Z, Y, X), and the mean difference, each over its unit.
        """
        z, y, x = (core[i].start - self.start[i] + self.margins[i] for i in range(3))
        places = self.size[2] + LANES
        turned, lines = aligned_zeros(LANES, places), aligned_zeros(3, LANES * self.length + places)
        width = core[2].stop - core[2].start
        _fold(sums, (z, y, x), self.length, turned, lines, (left, width), units, *out)


@kernel
def _gather(
    frames: np.ndarray,
    planes: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    factor: float,
    out: np.ndarray,
) -> None:
    at = np.uint64(0)
    for t in range(len(frames)):
        for z in planes:
            for y in rows:
                row = frames[t, z, y]
                for x in columns:
                    out[at] = row[np.uint64(x)] * factor
                    at += np.uint64(1)


@kernel
def _fold(
    sums: np.ndarray,
    corner: tuple[int, ...],
    length: int,
    turned: np.ndarray,
    lines: np.ndarray,
    columns: tuple[int, int],
    units: tuple[float, float],
    weights: np.ndarray,
    pull: np.ndarray,
) -> None:
    planes, rows, full_width = pull.shape
    _, _, places, kinds, _ = sums.shape
    pitch, (left, width) = turned.shape[1], columns
    per_weight, per_value = 1 / units[0], np.float32(1 / units[1])
    for z in range(planes):
        for y in range(rows):
            row = ((corner[0] + z) * sums.shape[1] + corner[1] + y) * places * kinds * LANES
            for kind in range(kinds):
                for i in range(0, places, NARROW):
                    for lane in range(0, LANES, NARROW):
                        source = advance(address(sums), row + (i * kinds + kind) * LANES + lane)
                        target = advance(address(turned), lane * pitch + i)
                        simd.transpose(source, kinds * LANES, target, pitch)
                line = advance(address(lines), kind * lines.shape[1])
                for i in range(0, LANES * length + places, LANES):
                    store(line, i, splat(0.0))
                for strip in range(LANES):
                    own, part = (
                        advance(address(turned), strip * pitch),
                        advance(line, strip * length),
                    )
                    store(own, places, splat(0.0))
                    for i in range(0, places, LANES):
                        old, new = load(part, i), load(own, i)
                        store(part, i, simd.maximum(old, new) if kind == 2 else old + new)
            at, totals = (z * rows + y) * full_width + left, advance(address(lines), corner[2])
            for x in range(width):
                mean = totals[lines.shape[1] + x] / (totals[x] + _FAINTEST)
                address(pull)[at + x] = mean * per_value
            for kind in range(len(weights)):
                found = advance(totals, 2 * kind * lines.shape[1])
                for x in range(width):
                    address(weights)[kind * pull.size + at + x] = found[x] * per_weight
