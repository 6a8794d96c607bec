"""An image that a filter reads and writes a box at a time, in place of one block with its halo."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from napari_nonlocal.methods.base import Block, BlockFilter, Box, Geometry

Number = np.ndarray | float


class Pixels(NamedTuple):
    """A box of an image. `values` is (T, Z, Y, X), and the others are (1, Z, Y, X) or None.

    Attributes
    ----------
    values, sigma
        As in a `Block`.
    noisy
        The feed's own frame in the image's units, after any repairs.
    kept
        True at holes and padding, which must come back as they are.
    """

    values: np.ndarray
    noisy: np.ndarray
    kept: np.ndarray | None = None
    sigma: np.ndarray | None = None


@dataclass(frozen=True)
class Feed:
    """One plane or stack. `geometry`, `frame`, `level`, `checkpoint` and `map` are as in a `Block`.

    Attributes
    ----------
    read
        Gives the `Pixels` of a (Z, Y, X) box.
    restore
        `restore(filtered, box)` brings (1, Z, Y, X) filtered values to the image's units.
    linear_units
        Gives the origin and the unit in a box that turn the image's units into linear ones:
        photons, or multiples of the noise. Unlike stabilised values, their means have no bias.
    write
        `write(result, noisy, box)` takes the (1, Z, Y, X) result in the image's units.
    is_root
        Whether stabilised values are twice the square root of linear ones.
    gap
        How far apart two linear values lie that are neighbours once stabilised, if any do.
    halo
        How many rows beyond its box `read` works on, if that is more than a few.
    """

    geometry: Geometry
    frame: int
    level: float
    read: Callable[[Box], Pixels]
    restore: Callable[[np.ndarray, Box], np.ndarray]
    linear_units: Callable[[Box], tuple[Number, Number]]
    write: Callable[[np.ndarray, np.ndarray, Box], None]
    checkpoint: Callable[..., None]
    map: Callable[..., Iterator[Any]]
    is_root: bool = False
    gap: float = 0.0
    halo: int = 0


@dataclass(frozen=True)
class FeedFilter(BlockFilter):
    """A filter whose halo is so wide that it had better choose by itself what to read, and when."""

    @abstractmethod
    def takes_feed(self, geometry: Geometry) -> bool:
        """Whether `filter_feed` can be used on such an image."""

    @abstractmethod
    def filter_feed(self, feed: Feed, box: Box) -> None:
        """Write the result in a (Z, Y, X) box. No more than the `reach` around it is read."""

    def filter(self, block: Block) -> np.ndarray:
        """The result, if the block's values are the image's own."""
        result = np.empty(block.values[block.frame][block.core].shape, np.float32)
        core = _moved(block.core, block.origin, 1)
        own = slice(block.frame, block.frame + 1)

        def read(box: Box) -> Pixels:
            box = _moved(box, block.origin, -1)
            return Pixels(
                block.values[:, *box],
                block.values[own, *box],
                None if block.valid is None else ~block.valid[own, *box],
                None if block.sigma is None else block.sigma[own, *box],
            )

        def write(values: np.ndarray, noisy: np.ndarray, box: Box) -> None:
            result[_moved(box, tuple(span.start for span in core), -1)] = values[0]

        feed = Feed(
            block.geometry, block.frame, block.level, read, lambda filtered, box: filtered,
            lambda box: (0.0, 1.0), write, block.checkpoint, block.map,
        )  # fmt: skip
        self.filter_feed(feed, core)
        return result


def _moved(box: Box, origin: tuple[int, ...], sign: int) -> Box:
    pairs = zip(box, origin, strict=True)
    return tuple(slice(span.start + sign * i, span.stop + sign * i) for span, i in pairs)
