"""Small patches of an image, and their detail at each spatial frequency.

The basis is the DCT, with polynomials for its first functions, so that smooth shading leaks
nothing into the others. Polynomials throughout would mistake a narrow spot in mid-patch for noise.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from napari_nonlocal.noise.estimation.matmul import times

SIDE = 8
#: How many polynomials describe shading: a constant, a slope and a curvature.
_SHADING = 3
#: Larger values, in units of the image's spread, would overflow float32 when squared twice.
_LARGEST = 1e8
#: Noise of more than a count leaves fewer than this share of pixels equal to both next ones.
_STUCK = 0.2
#: The fine detail of lone photons has more than this share of their mean power; lines have less.
_GRAINY = 0.7
#: A hot pixel holds more than this share of its patch's variance; the sharpest spot holds less.
_ONE_PIXEL = 0.9
#: Noise that stays this many σ away from zero in nine patches of ten never reaches it.
_FAR = 3
#: How many patches stand for all, where only a rough figure is needed.
PROBED = 128

Shape = tuple[int, int]


@functools.cache
def waves(length: int) -> np.ndarray:
    """An orthonormal basis on `length` points, one function a row, by frequency or degree."""
    places = (np.arange(length) + 0.5) / length
    functions = np.cos(np.pi * np.outer(places, np.arange(length)))
    functions[:, :_SHADING] = np.vander(places, min(length, _SHADING), increasing=True)
    return np.linalg.qr(functions)[0].T


@functools.cache
def basis(shape: Shape) -> np.ndarray:
    """The basis of a patch without its mean, one function a row."""
    return np.kron(waves(shape[0]), waves(shape[1]))[1:]


@functools.cache
def degrees(shape: Shape) -> np.ndarray:
    """The degree of each basis function along Y (first row) and X."""
    return np.indices(shape).reshape(2, -1)[:, 1:]


@functools.cache
def band(shape: Shape, lowest: float) -> np.ndarray:
    """The functions from the share `lowest` of the highest degree on, which no stripe excites."""
    rows, columns = degrees(shape)
    oblique = (rows * columns > 0) | (1 in shape)
    return oblique & (rows + columns >= lowest * (sum(shape) - 2))


@dataclass(frozen=True)
class Patches:
    """The patches of some planes that may hold noise, shifted by `origin` and divided by `unit`.

    Attributes
    ----------
    pixels, detail
        A row for each patch: its values, and its coefficients in the `basis`.
    present
        Which patches of the (plane, row, column) grid these are.
    extremes, step
        The darkest and brightest value, and the least difference of two, such as one count.
    flat
        How many patches were left out as constant.
    """

    shape: Shape
    pixels: np.ndarray
    detail: np.ndarray
    present: np.ndarray
    origin: float
    unit: float
    extremes: tuple[float, float]
    step: float
    flat: int

    @classmethod
    def of(cls, planes: np.ndarray) -> "Patches | None":
        """Cut up (N, Y, X) planes, in which missing pixels are NaN. None if nothing varies."""
        shape, present = _grid(np.isfinite(planes))
        values = cut(planes, shape)
        values = values.reshape(-1, values.shape[-1]) if present.all() else values[present]
        if values.shape[1] < 3:
            return None
        varying = (values != values[:, :1]).any(axis=1)
        if not varying.any():
            return None
        fills = np.unique(values[~varying, 0], return_counts=True)[1]
        values, present = _kept(values, varying), _narrowed(present, varying)
        # Medians, since one wild pixel must not cost the others their digits in float32.
        probe = values[:: len(values) // PROBED + 1]
        origin = float(np.median(probe))
        spread = np.abs(probe - origin)
        unit = float(np.median(spread[spread > 0]))
        pixels = _scaled(values, origin, unit)
        step = float(np.diff(np.unique(probe)).min() / unit)
        extremes = float(pixels.min()), float(pixels.max())
        detail, flat = transform(pixels, shape), int((~varying).sum())
        patches = cls(shape, pixels, detail, present, origin, unit, extremes, step, flat)
        # Noise leaves one value even, such as black, padding or saturation; seldom two in plenty.
        has_fills = flat > len(values) / 2 and np.count_nonzero(fills > flat / 50) > 1
        return patches._without_drawing(bool(has_fills))

    def __len__(self) -> int:
        return len(self.pixels)

    @property
    def is_binary(self) -> bool:
        """Whether there are only two values: a mask, or single photons."""
        return self.extremes[1] - self.extremes[0] < 1.5 * self.step

    @functools.cached_property
    def is_one_pixel(self) -> np.ndarray:
        """Which owe nearly all their variance to a single pixel, but for a photon on black."""
        size = self.pixels.shape[1]
        squares = self.pixels - row_means(self.pixels)[:, None]
        squares *= squares
        # A sum of fourth powers is far quicker than the largest square, and rules out most.
        totals = size * row_means(squares)
        found = np.einsum("ij,ij->i", squares, squares) > (_ONE_PIXEL * totals) ** 2
        pixels = self.pixels[found]
        found[found] = (pixels > pixels.min(axis=1, keepdims=True)).sum(axis=1) >= size // 2
        return found

    @functools.cached_property
    def extreme_shares(self) -> tuple[np.ndarray, ...]:
        """The share of each patch's pixels at the darkest value, and at the brightest."""
        return tuple(row_means(self.pixels == one) for one in self.extremes)

    def where(self, kept: np.ndarray) -> "Patches":
        pixels, detail = _kept(self.pixels, kept), _kept(self.detail, kept)
        return replace(self, pixels=pixels, detail=detail, present=_narrowed(self.present, kept))

    def pixels_of(self, planes: np.ndarray) -> np.ndarray:
        """The same patches of other planes, in the same units."""
        return _scaled(cut(planes, self.shape)[self.present], self.origin, self.unit)

    def in_units(self, levels: np.ndarray | float) -> np.ndarray:
        """Levels as the image has them."""
        return np.asarray(levels, np.float64) * self.unit + self.origin

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        """A value or a row for each patch, at its (plane, row, column); 0 where there is none."""
        grid = np.zeros(self.present.shape + values.shape[1:], values.dtype)
        grid[self.present] = values
        return grid

    def mean_around(self, values: np.ndarray) -> np.ndarray:
        """The mean of `values` over each patch's eight neighbours; its own if it has none."""
        count = self._neighbours
        return np.where(count > 0, self._sum_around(values) / np.maximum(count, 1), values)

    @functools.cached_property
    def _neighbours(self) -> np.ndarray:
        return self._sum_around(np.ones(len(self)))

    def _sum_around(self, values: np.ndarray) -> np.ndarray:
        count, rows, columns = self.present.shape
        grid = np.zeros((count, rows + 2, columns + 2))
        grid[:, 1:-1, 1:-1][self.present] = values
        sides = grid[:, :, :-2] + grid[:, :, 2:]
        across = sides + grid[:, :, 1:-1]
        return (across[:, :-2] + across[:, 2:] + sides[:, 1:-1])[self.present]

    def _without_drawing(self, has_fills: bool) -> "Patches | None":
        """Leave out lettering and the edges of padding; None if most of the image is drawn.

        Drawing has runs of equal pixels beside steps of many counts. Few photons and clipping make
        runs too, but only at the darkest value or at the brightest.
        """
        dark, bright = (self.pixels == extreme for extreme in self.extremes)
        stuck, share = _stuck(self.pixels, self.shape)
        is_harsh = row_means(self.detail**2) > (2 * self.step) ** 2
        drawn = is_harsh & (times((stuck & ~(dark | bright)).astype(np.float32), share) > _STUCK)
        if drawn.any() and _is_grainy(self.detail[drawn], self.shape):
            drawn[:] = False
        if drawn.mean() > 1 / 2 or (
            has_fills and np.median(times(stuck.astype(np.float32), share)) > _STUCK
        ):
            return None
        if min(self.shape) == SIDE:
            drawn |= _has_edge(dark, self.shape) | _has_edge(bright, self.shape)
            drawn |= self._touches_padding()
        return self if drawn.all() else self.where(~drawn)

    def _touches_padding(self) -> np.ndarray:
        """Which patches hold a zero, if the others stay far from it, as beside a turned frame."""
        zero = _scaled(np.zeros(1), self.origin, self.unit)[0]
        if zero < self.extremes[0]:
            return np.zeros(len(self), bool)
        touches = row_means(self.pixels == zero) > 0
        others = np.flatnonzero(~touches)[:: len(self) // (4 * PROBED) + 1]
        if not others.size:
            return ~touches
        pixels, noise = (
            self.pixels[others],
            self.detail[others][:, band(self.shape, 1 / 2)].std(axis=1),
        )
        gaps = (pixels.min(axis=1) - zero) / (noise + self.step)
        return touches & (np.quantile(gaps, 0.1) > _FAR)


def cut(planes: np.ndarray, shape: Shape) -> np.ndarray:
    """Rearrange (N, Y, X) planes as (N, row, column, pixel) patches, less any remainder."""
    height, width = shape
    count, rows, columns = len(planes), planes.shape[1] // height, planes.shape[2] // width
    tiled = planes[:, : rows * height, : columns * width].reshape(count, rows, height, -1, width)
    return tiled.swapaxes(2, 3).reshape(count, rows, columns, height * width)


def transform(pixels: np.ndarray, shape: Shape) -> np.ndarray:
    """The coefficients of patches that are given as rows."""
    # Without their level, bright patches keep their digits in float32.
    return times(pixels - pixels[:, :1], basis(shape).T)


def row_means(rows: np.ndarray) -> np.ndarray:
    """`rows.mean(axis=1)`, which is slow for rows as short as these."""
    size = rows.shape[1]
    return times(rows.astype(np.float32, copy=False), np.full(size, 1 / size))


def _grid(finite: np.ndarray) -> tuple[Shape, np.ndarray]:
    """The largest patch of which gaps leave an eighth complete, and which ones are."""
    _, height, width = finite.shape
    found = np.count_nonzero(finite)
    for side in (SIDE, 4, 2):
        side *= 2 if min(height, width) == 1 else 1
        shape = (min(side, height), min(side, width))
        present = np.ones((len(finite), height // shape[0], width // shape[1]), bool)
        if found < finite.size:
            present &= cut(finite, shape).all(axis=-1)
        if present.sum() >= max(found / (shape[0] * shape[1]) / 8, 1):
            break
    return shape, present


def _scaled(values: np.ndarray, origin: float, unit: float) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        pixels = np.divide(values - origin, unit, out=np.empty(values.shape, np.float32))
    return pixels.clip(-_LARGEST, _LARGEST, out=pixels)


def _kept(rows: np.ndarray, kept: np.ndarray) -> np.ndarray:
    return rows if kept.all() else rows[kept]


def _narrowed(present: np.ndarray, kept: np.ndarray) -> np.ndarray:
    narrowed = present.copy()
    narrowed[present] = kept
    return narrowed


def _stuck(pixels: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Which pixels equal their next neighbour on both axes, and each one's share of its patch."""
    size = pixels.shape[1]
    below = shape[1] if 1 not in shape else 2
    flat, same = pixels.ravel(), np.zeros(pixels.size, bool)
    same[:-below] = (flat[:-below] == flat[below:]) & (flat[:-below] == flat[1 : 1 - below])
    place = np.arange(size)
    inside = (place < size - below) & ((1 in shape) | (place % below < below - 1))
    return same.reshape(-1, size), inside / inside.sum()


def _is_grainy(detail: np.ndarray, shape: Shape) -> bool:
    """Whether the detail is about as strong at fine scales as at coarse ones."""
    power = detail**2
    return bool(
        np.median(row_means(power[:, band(shape, 1 / 2)]) / (row_means(power) + 1e-30)) > _GRAINY
    )


def _has_edge(marked: np.ndarray, shape: Shape) -> np.ndarray:
    """Which patches have lines that are all `marked`, and none that are so in part."""
    found = marked[:, 0] != marked[:, -1]
    grid = marked[found].reshape(-1, *shape)
    found[found] = (grid == grid[:, :1]).all(axis=(1, 2)) | (grid == grid[:, :, :1]).all(
        axis=(1, 2)
    )
    return found
