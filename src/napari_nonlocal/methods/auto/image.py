"""The first stage of `Auto`: the image's pixels, as a feed gives them."""

from dataclasses import dataclass

import numpy as np

from napari_nonlocal.methods.auto.streams import FLAT, Stream
from napari_nonlocal.methods.base import Box, Geometry
from napari_nonlocal.methods.feed import Feed, Pixels

_VALUES, _NOISY, _KEPT, _SIGMA = map(Pixels._fields.index, ("values", "noisy", "kept", "sigma"))
#: Twice the least slope of the inverse of the square root: that between no photon and one.
_LEAST_ROOT = 1.4
_LARGEST = 1e15  # Squares of linear values still fit float32.


@dataclass(frozen=True)
class Image:
    """The (1, Z, Y, X) layers of `Pixels`, in boxes that a stage has asked `pixels` for."""

    feed: Feed
    pixels: Stream

    @classmethod
    def of(cls, feed: Feed) -> "Image":
        """The first stage of a chain."""
        # A wide halo is read once for all threads, who share the work within `read`.
        cost, rows = (0, 2 * feed.halo) if feed.halo else (1, 1)
        shape = feed.geometry.shape
        return cls(
            feed, Stream(feed, shape, (), feed.read, cost=cost, proportions=FLAT, least_rows=rows)
        )

    @property
    def geometry(self) -> Geometry:
        return self.feed.geometry

    def values(self, box: Box) -> np.ndarray:
        """Of the feed's own frame."""
        return self.pixels.layer(_VALUES, box)[self.feed.frame, None]

    def noisy(self, box: Box) -> np.ndarray:
        return self.pixels.layer(_NOISY, box)

    def kept(self, box: Box) -> np.ndarray | None:
        return self.pixels.sparse_layer(_KEPT, box)

    def sigma(self, box: Box) -> np.ndarray | None:
        return self.pixels.sparse_layer(_SIGMA, box)

    def linear(self, box: Box, values: np.ndarray | None = None) -> np.ndarray:
        """The noisy pixels, or other `values` in the image's units, in linear units."""
        origin, unit = self.feed.linear_units(box)
        values = self.noisy(box) if values is None else values
        linear = np.empty(values.shape, np.float32)
        with np.errstate(over="ignore"):
            np.subtract(values, origin, out=linear, dtype=np.float64)
            linear /= np.float32(unit)
        return linear if values.dtype.kind != "f" else linear.clip(-_LARGEST, _LARGEST, out=linear)

    def slopes(self, values: np.ndarray) -> np.ndarray | float:
        """How fast linear values rise with stabilised ones."""
        least = max(_LEAST_ROOT, self.feed.gap)
        return np.maximum(values + self.feed.level, least) / 2 if self.feed.is_root else 1.0
