"""The parts of an image and its result that a check looks at."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_nonlocal.noise import NoiseModel
from napari_nonlocal.pipeline.image.aligned import AlignedArray
from napari_nonlocal.pipeline.image.axes import CHANNELS, Box, Layout, shape_of
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.tiling.tiles import spread_indices

#: Where a model expects next to no noise, one photon would look like structure.
LEAST_VARIANCE = 0.1
#: As good as none, but not the zero that marks a hole.
_TINY_VARIANCE = 1e-6


def window_boxes(layout: Layout, box: Box, frames: int, voxels: int, count: int) -> list[Box]:
    """At most `count` boxes of about `voxels` a channel, spread over `box`, with every channel."""
    lengths = dict(zip(layout.axes, shape_of(box), strict=True))
    sides = {letter: n if letter in CHANNELS else 1 for letter, n in lengths.items()}
    if "T" in sides:
        sides["T"] = min(frames, lengths["T"])
    room = voxels / sides.get("T", 1)
    # Shortest axis first, so that the others get what it leaves unused.
    for done, letter in enumerate(sorted(layout.filtered, key=lengths.__getitem__)):
        side = room ** (1 / (len(layout.filtered) - done))
        sides[letter] = lengths[letter] // max(round(lengths[letter] / side), 1)
        room /= sides[letter]
    grid = [lengths[letter] // sides[letter] for letter in layout.axes]
    return [
        tuple(
            slice(span.start + int(at) * side, span.start + (int(at) + 1) * side)
            for span, at, side in zip(
                box, np.unravel_index(cell, grid), sides.values(), strict=True
            )
        )
        for cell in spread_indices(math.prod(grid), count)
    ]


def cut(array: Any, box: Box) -> np.ndarray:
    """`box` of an array that has the image's axes, some of which may have length one."""
    spans = zip(box, array.shape, strict=True)
    return np.asarray(array[tuple(span if n > 1 else slice(None) for span, n in spans)])


def model_within(model: NoiseModel, layout: Layout, box: Box) -> NoiseModel:
    """The model with its maps cut to a box of the image."""
    return model.map_arrays(lambda one: cut(AlignedArray.fit(one, layout, "noise map").array, box))


@dataclass(frozen=True)
class Window:
    """A box of an image and its result, in float64 and the image's axes. Holes are NaN in both."""

    layout: Layout
    image: np.ndarray
    result: np.ndarray
    models: tuple[NoiseModel, ...]

    @classmethod
    def read(
        cls, source: Source, box: Box, result: Any, models: tuple[NoiseModel, ...]
    ) -> "Window":
        """`result` is that within `box`; `models` has one for each of the image's channels."""
        image, result = (np.array(part, np.float64) for part in (source.image[box], result))
        holes = ~(np.isfinite(image) & np.isfinite(result))
        if source.mask is not None:
            holes |= cut(source.mask.array, box) == 0
        image[holes] = result[holes] = np.nan
        models = tuple(model_within(model, source.layout, box) for model in models)
        return cls(
            Layout(image.shape, source.layout.axes, source.layout.alpha), image, result, models
        )

    def channels(self, array: np.ndarray) -> Iterator[np.ndarray]:
        """A (T, Z, Y, X) view of each channel of an array with the window's shape."""
        for at in self.layout.channels:
            yield self.layout.to_block(array[self.layout.index(at, (slice(None),) * 4)])

    def variance(self, level: np.ndarray, least: float = _TINY_VARIANCE) -> np.ndarray:
        """What the models expect where the noise-free image is `level`; 0 in holes and alpha.

        It is no less than the share `least` of its channel's mean.
        """
        variance = np.zeros(level.shape)
        for at, model in zip(self.layout.channels, self.models, strict=True):
            box = tuple(
                slice(at[a], at[a] + 1) if a in at else slice(None) for a in self.layout.axes
            )
            valid = np.isfinite(level[box])
            if valid.any() and not model.is_noiseless:
                own = model_within(model, self.layout, box).variance(np.nan_to_num(level[box]))
                variance[box] = valid * np.maximum(own, least * own[valid].mean())
        return variance

    def autocorrelation(self, channel: int) -> tuple[tuple[float, ...], ...]:
        """That of a channel's noise along (T, Z, Y, X), from lag 0."""
        by_letter = dict(zip("ZYX", self.models[channel].autocorrelation(), strict=True))
        return tuple(by_letter.get(letter, (1.0,)) for letter in self.layout.slots)
