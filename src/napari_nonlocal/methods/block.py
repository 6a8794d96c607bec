"""What a method is given: the image's geometry, blocks of it, and samples of a channel."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_nonlocal._boxes import Box, grow
from napari_nonlocal.errors import InputError

Size = int | tuple[int, ...]


@dataclass(frozen=True)
class Geometry:
    """The image that blocks are cut from. Every tuple is ordered (Z, Y, X).

    `steps` is the voxel size as multiples of the finest axis. `autocorrelation` is that of the
    noise along each axis, from lag 0. `named` gives, for each spatial axis in the order in which
    the user's image has them, its slot here, or None if its length is one. The other fields
    are the noise model's; `dark` is its `stabilized_dark`, and with `inverted` a higher stabilised
    value is a lower one in the image.
    """

    shape: tuple[int, ...]
    steps: tuple[float, ...] = (1.0, 1.0, 1.0)
    time_radius: int = 0
    autocorrelation: tuple[tuple[float, ...], ...] = ((1.0,), (1.0,), (1.0,))
    named: tuple[int | None, ...] = (1, 2)
    adaptive: bool = False
    unbiased: bool = True
    dark: float | None = None
    noisy_pixels: bool = False
    interpolated: bool = False
    inverted: bool = False

    @property
    def ndim(self) -> int:
        """How many axes are longer than one."""
        return sum(length > 1 for length in self.shape)

    def radii(self, size: Size, name: str = "size") -> tuple[int, ...]:
        """The radius along each axis of an odd width, or of one width for each axis."""
        if isinstance(size, int):
            return tuple(
                int(size // 2 / step + 0.5) if length > 1 else 0
                for length, step in zip(self.shape, self.steps, strict=True)
            )
        if len(size) != len(self.named):
            raise InputError(
                f"{name}={size} has {len(size)} widths, but {len(self.named)} axes are filtered; "
                "give one width, or one for each of the axes Z, Y and X that axes names."
            )
        widths = dict(zip(self.named, size, strict=True))
        return tuple(widths.get(slot, 1) // 2 for slot in range(3))

    def correlation_at(self, shifts: np.ndarray) -> np.ndarray:
        """The noise's correlation between pixels (..., 4) `shifts` apart in (T, Z, Y, X)."""
        result = 1.0 * (shifts[..., 0] == 0)
        for axis, lags in enumerate(self.autocorrelation, start=1):
            result *= np.append(lags, 0)[np.minimum(np.abs(shifts[..., axis]), len(lags))]
        return result


@dataclass(frozen=True)
class Block:
    """A tile with its halo: C-ordered (T, Z, Y, X) float32 arrays whose noise is 1.

    The halo stops at the image's border, where the method pads as it needs. Missing pixels hold a
    mirror image of their valid neighbours; what a method returns for them is discarded.

    Attributes
    ----------
    values, sigma, compared, precision
        As in `Domain`. To spare float32's digits, `values` lacks the constant `level`, and
        `compared` lacks `compared_level`.
    frame, core
        The frame and the (Z, Y, X) box whose result is wanted.
    origin
        Where the block starts in the image, for methods that work on a grid.
    valid
        False where pixels are missing or masked; None if none is.
    labels
        The user's phases, as integers.
    guide
        The user's guide image in its own units, as float32. Where the image has holes it is
        filled as `values` is. Its own NaN pixels are left to the method.
    checkpoint
        Raises if the run was cancelled. Call it at least a few times a second, if you like with
        the share of the block's work that was done since the last call.
    map
        Like `map`, on the threads that this block has been given.
    """

    values: np.ndarray
    geometry: Geometry
    frame: int
    core: Box
    origin: tuple[int, ...] = (0, 0, 0)
    level: float = 0.0
    compared_level: float = 0.0
    valid: np.ndarray | None = None
    labels: np.ndarray | None = None
    sigma: np.ndarray | None = None
    compared: np.ndarray | None = None
    precision: np.ndarray | None = None
    checkpoint: Callable[..., None] = lambda share=0.0: None
    map: Callable[..., Iterator[Any]] = map
    guide: np.ndarray | None = None

    def grown_core(self, radii: tuple[int, ...]) -> tuple[Box, Box]:
        """The core widened by `radii` as far as the block goes, and the core's place in that."""
        return grow(self.core, radii, self.values.shape[1:])

    def most_uniform(self) -> tuple[np.ndarray, float, np.ndarray | None]:
        """The array whose noise is most uniform, the level that it lacks, and its `sigma`."""
        if self.compared is None:
            return self.values, self.level, self.sigma
        return self.compared, self.compared_level, None if self.precision is None else self.sigma


@dataclass(frozen=True)
class Channel:
    """One channel of the image, for a method that has choices to make.

    `samples(reach, voxels)` yields blocks with a halo of `reach`. Their cores cover the channel if
    it has at most `voxels` voxels, and are otherwise spread over it and hold about that many. They
    depend on the image's shape alone, never on its chunks.
    """

    geometry: Geometry
    has_labels: bool
    samples: Callable[[tuple[int, ...], int], Iterator[Block]]
    has_guide: bool = False
