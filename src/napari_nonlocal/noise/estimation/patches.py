"""Small patches of an image, and their detail at each spatial frequency.

The basis is the DCT, with polynomials for its first three functions, so that smooth shading leaks
nothing into the others. Polynomials throughout would mistake a narrow spot in mid-patch for noise.
A function's degree is its index along an axis: about twice the number of its periods in a patch.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from napari_nonlocal.noise.estimation.matmul import row_means, times

SIDE = 8
SQUARE = (SIDE, SIDE)
#: So many patches fix a variance or a correlation to about 0.01.
ENOUGH = 512
#: Larger values, in units of the image's spread, would overflow float32 when cubed and summed.
_LARGEST = 1e8
#: Noise of more than a count leaves fewer than this fraction of pixels equal to both next ones.
_STUCK = 0.2
#: Noise alone correlates the levels of adjacent patches by less than this, and by chance.
_SCENE = 0.05

Shape = tuple[int, int]


@cache
def cosines(length: int) -> np.ndarray:
    """An orthonormal basis on `length` points, one function a row, by degree."""
    places = (np.arange(length) + 0.5) / length
    functions = np.cos(np.pi * np.outer(places, np.arange(length)))
    functions[:, :3] = np.vander(places, min(length, 3), increasing=True)
    return np.linalg.qr(functions)[0].T


@cache
def basis(shape: Shape) -> np.ndarray:
    """The basis of a patch without its mean, one function a row."""
    return np.kron(cosines(shape[0]), cosines(shape[1]))[1:]


def degrees(shape: Shape) -> np.ndarray:
    """The degree of each basis function along Y (first row) and X."""
    return np.indices(shape).reshape(2, -1)[:, 1:]


@cache
def band(shape: Shape, lowest: float) -> np.ndarray:
    """The functions from the fraction `lowest` of the highest degree on that no stripe excites."""
    rows, columns = degrees(shape)
    return ((rows * columns > 0) | (1 in shape)) & (rows + columns >= lowest * (sum(shape) - 2))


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
    has_pattern
        Whether a mosaic or fringes were found in the detail.
    """

    shape: Shape
    pixels: np.ndarray
    detail: np.ndarray
    present: np.ndarray
    origin: float
    unit: float
    extremes: tuple[float, float]
    step: float
    has_pattern: bool = False

    @classmethod
    def of(cls, planes: np.ndarray) -> "Patches | None":
        """Cut up (N, Y, X) planes, in which missing pixels are NaN. None if none may hold noise."""
        shape, present = _grid(np.isfinite(planes))
        values = cut(planes, shape)
        present &= (values != values[..., :1]).any(axis=-1)
        if values.shape[-1] < 3 or not present.any():
            return None
        values = values[present]
        # Medians, since one wild pixel must not cost the others their digits in float32.
        probe = values[:: 4 * len(values) // ENOUGH + 1]
        origin = float(np.median(probe))
        unit = float(np.median(np.abs(probe - origin)[probe != origin]))
        pixels, step = _scaled(values, origin, unit), np.diff(np.unique(probe)).min() / unit
        detail, extremes = transform(pixels, shape), (float(pixels.min()), float(pixels.max()))
        patches = cls(shape, pixels, detail, present, origin, unit, extremes, max(step, 1e-12))
        drawn = _is_drawn(patches)
        return None if drawn.mean() > 1 / 2 else patches.where(~(drawn | _is_padded(patches)))

    def __len__(self) -> int:
        return len(self.pixels)

    @cached_property
    def power(self) -> np.ndarray:
        return self.detail**2

    @cached_property
    def levels(self) -> np.ndarray:
        """Each patch's mean, in which a pixel counts as it does in the fine detail."""
        leverage = (basis(self.shape)[band(self.shape, 1 / 2)] ** 2).mean(axis=0)
        return times(self.pixels, leverage).astype(np.float64)

    @cached_property
    def peaks(self) -> np.ndarray:
        """Σd³ / (Σd²)^1.5 of each patch's deviations d: near ±1 if one pixel outweighs the rest."""
        away = self.pixels - row_means(self.pixels)[:, None]
        squares = np.einsum("ij,ij->i", away, away).astype(np.float64) + 1e-30
        return np.einsum("ij,ij->i", away * away, away) / squares**1.5

    @cached_property
    def piles(self) -> np.ndarray:
        """The fraction of each patch at the darkest value (first row) and at the brightest.

        A value that only a few pixels have is no pile.
        """
        fractions = np.array([row_means(self.pixels == one) for one in self.extremes])
        return fractions * (fractions.sum(axis=1, keepdims=True) * self.pixels.shape[1] > 4)

    @cached_property
    def is_smoothed(self) -> bool:
        """Whether the finest detail of many patches is mere rounding, though they are not black."""
        finest = row_means(self.power[:, band(self.shape, 3 / 4)])[self.piles[0] == 0]
        return bool(4 * len(finest) > len(self) and np.quantile(finest, 1 / 4) < self.step**2 / 6)

    @property
    def has_scene(self) -> bool:
        """Whether the levels vary together over more than a patch."""
        levels = self.levels - self.levels.mean()
        least = _SCENE + 3 / np.sqrt(4 * len(self))
        return bool(levels @ self.mean_around(levels) > least * levels @ levels)

    @property
    def precision(self) -> float:
        """The least difference that float32, in which images are stored and measured, holds."""
        return 2 * float(np.finfo(np.float32).eps) * (4 + abs(self.origin) / self.unit)

    def where(self, kept: np.ndarray) -> "Patches":
        """Those that a boolean array marks."""
        if kept.all():
            return self
        present = self.on_grid(kept)
        return replace(self, pixels=self.pixels[kept], detail=self.detail[kept], present=present)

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

    def mean_around(self, values: np.ndarray, alone: np.ndarray | float = 0) -> np.ndarray:
        """The mean of `values` over each patch's eight neighbours; `alone` if it has none."""
        counts = self._neighbours
        return np.where(counts > 0, self._sum_around(values) / np.maximum(counts, 1), alone)

    @cached_property
    def _neighbours(self) -> np.ndarray:
        return self._sum_around(np.ones(len(self)))

    def _sum_around(self, values: np.ndarray) -> np.ndarray:
        grid = np.zeros(np.add(self.present.shape, (0, 2, 2)))
        grid[:, 1:-1, 1:-1][self.present] = values
        sides = grid[:, :, :-2] + grid[:, :, 2:]
        across = sides + grid[:, :, 1:-1]
        return (across[:, :-2] + across[:, 2:] + sides[:, 1:-1])[self.present]


def thinned(kept: np.ndarray, count: int = ENOUGH) -> np.ndarray:
    """At most `count` of the places that a boolean array marks, evenly spread."""
    return kept & ((kept.cumsum() - 1) % (kept.sum() // (count + 1) + 1) == 0)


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


def _grid(finite: np.ndarray) -> tuple[Shape, np.ndarray]:
    """The largest patch of which gaps leave an eighth complete, and which ones are."""
    _, height, width = finite.shape
    for side in (SIDE, 4, 2):
        side *= 2 if min(height, width) == 1 else 1
        shape = (min(side, height), min(side, width))
        present = cut(finite, shape).min(axis=-1)
        if present.sum() >= max(np.count_nonzero(finite) / (shape[0] * shape[1]) / 8, 1):
            break
    return shape, present


def _scaled(values: np.ndarray, origin: float, unit: float) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        pixels = np.divide(values - origin, unit, out=np.empty(values.shape, np.float32))
    return pixels.clip(-_LARGEST, _LARGEST, out=pixels)


def _is_drawn(patches: Patches) -> np.ndarray:
    """Which patches hold lettering or a clean drawing.

    Drawing has runs of equal pixels beside steps of many counts. So do clipping, at the darkest or
    brightest value, and a few photons, whose fine detail is about as strong as their coarse.
    """
    flat, below = patches.pixels.ravel(), patches.shape[1] if 1 not in patches.shape else 2
    stuck = (flat > patches.extremes[0]) & (flat < patches.extremes[1])
    stuck[:-below] &= (flat[:-below] == flat[below:]) & (flat[:-below] == flat[1 : 1 - below])
    stuck[-below:], power = False, row_means(patches.power)
    drawn = (row_means(stuck.reshape(len(patches), -1)) > _STUCK) & (power > 4 * patches.step**2)
    graininess = row_means(patches.power[drawn][:, band(patches.shape, 1 / 2)]) / power[drawn]
    return drawn & (drawn.any() and np.median(graininess) < 2 / 3)


def _is_padded(patches: Patches) -> np.ndarray:
    """Which patches hold a zero, if nine in ten others stay 3 σ above it, as beside padding."""
    zero = _scaled(np.zeros(1), patches.origin, patches.unit)[0]
    if zero < patches.extremes[0]:
        return np.zeros(len(patches), bool)
    touches = row_means(patches.pixels == zero) > 0
    sigmas = np.sqrt(row_means(patches.power[:, band(patches.shape, 1 / 2)])) + patches.step
    gaps = (patches.pixels.min(axis=1) - zero) / sigmas
    return touches & (np.sum(gaps > 3) > 0.9 * np.sum(~touches))
