"""An image with its mask and labels, and the blocks that methods get from it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_nonlocal.kernels.mirror import mirror_sources
from napari_nonlocal.methods.base import Block, Geometry, grow
from napari_nonlocal.noise import NoiseModel, hot_pixels
from napari_nonlocal.pipeline.axes import SPATIAL, Box, Index, Layout, as_image, is_lazy
from napari_nonlocal.pipeline.companions import Companion

_MODEL_REACH = 2  # How far in Y and X a noise model looks when it stabilises a pixel.
_LEVEL_STEP = 1024  # Coarse, so that most tiles of an image subtract the same level.
_LARGEST = 1e15  # In units of the noise; squared differences still fit float32.


@dataclass(frozen=True)
class Window:
    """A part of an array that is held in memory, indexed as the whole array would be."""

    part: np.ndarray
    start: tuple[int, ...]
    shape: tuple[int, ...]

    @property
    def dtype(self) -> np.dtype:
        return self.part.dtype

    def __getitem__(self, index: Index) -> np.ndarray:
        return self.part[
            tuple(
                slice(item.start - start, item.stop - start)
                if isinstance(item, slice)
                else item - start
                for item, start in zip(index, self.start, strict=True)
            )
        ]


@dataclass(frozen=True)
class Source:
    """Everything that a run reads."""

    image: Any
    layout: Layout
    mask: Companion | None = None
    labels: Companion | None = None

    @classmethod
    def of(cls, image: Any, axes: str | None, mask: Any = None, labels: Any = None) -> "Source":
        """Check the arguments against each other. Lazy arrays stay unread."""
        image = as_image(image)
        layout = Layout.of(image.shape, axes)
        phases = None if labels is None else Companion.fit(labels, layout, "labels")
        if phases is not None and np.dtype(phases.array.dtype).kind == "f":
            raise TypeError(f"labels has dtype {phases.array.dtype}; pass integers, one a phase.")
        inside = None if mask is None else Companion.fit(mask, layout, "mask")
        return cls(image, layout, inside, phases)

    @property
    def may_have_holes(self) -> bool:
        """Whether any pixel can be missing or masked."""
        return self.mask is not None or np.dtype(self.image.dtype).kind == "f"

    def loaded(self, box: Box) -> "Source":
        """The same source with `box` (a slice for each image axis) of its lazy arrays read."""

        def load(array: Any) -> Any:
            if not is_lazy(array):
                return array
            index = tuple(
                span if length > 1 else slice(0, 1)
                for span, length in zip(box, array.shape, strict=True)
            )
            return Window(np.asarray(array[index]), tuple(s.start for s in index), array.shape)

        mask, labels = (
            None if other is None else replace(other, array=load(other.array))
            for other in (self.mask, self.labels)
        )
        return Source(load(self.image), self.layout, mask, labels)

    def geometry(
        self, model: NoiseModel, spacing: Mapping[str, float] | None, time_radius: int
    ) -> Geometry:
        """What a method needs to know of the image as a whole."""
        layout = self.layout
        by_letter = dict(zip(SPATIAL, model.autocorrelation(), strict=True))
        return Geometry(
            layout.volume,
            layout.steps(spacing),
            min(time_radius, layout.length("T") - 1),
            tuple(by_letter.get(letter, (1.0,)) for letter in layout.slots[1:]),
            tuple(
                layout.slots.index(letter) - 1 if letter in layout.filtered else None
                for letter in layout.axes
                if letter in SPATIAL
            ),
        )


@dataclass(frozen=True)
class Tile:
    """A block, and what it takes to turn a method's result for it into output.

    `block` is None where there is nothing to filter; `original` is the core as it was read.
    """

    original: np.ndarray
    block: Block | None = None
    restore: Callable[[np.ndarray, float], np.ndarray] = lambda filtered, kept_share: filtered


@dataclass(frozen=True)
class Reader:
    """Cuts one channel into blocks with uniform noise and no holes."""

    source: Source
    model: NoiseModel
    geometry: Geometry
    averaging: bool
    reach: tuple[int, ...]
    fill_depth: tuple[int, ...]
    repair: bool = False

    def halo(self, holes: bool) -> tuple[int, ...]:
        """How far beyond a core, along (T, Z, Y, X), a block is read."""
        around = _MODEL_REACH + self.repair * hot_pixels.REACH
        margins = np.array([0, around, around])
        spatial = self.reach + margins + holes * 2 * (self.fill_depth + margins)
        return (self.geometry.time_radius, *spatial.tolist())

    def read(self, at: Mapping[str, int], core: Box, checkpoint: Callable[..., None]) -> Tile:
        """The tile with the (Z, Y, X) `core`, at position `at` along all other axes."""
        box, inner, pixels, valid = self._pixels(at, core, holes=False)
        original = pixels[inner][0]
        if valid is not None and not valid[inner].any():
            return Tile(original)
        sources = None
        if valid is not None:
            box, inner, pixels, valid = self._pixels(at, core, holes=True)
            assert valid is not None
            # Deep enough for the model and the repair, which look at filled pixels too.
            depths = (np.subtract(self.halo(True), self.halo(False)) // 2).tolist()
            sources = mirror_sources(valid, (self.geometry.time_radius, *depths[1:]))
            sources[sources < 0] = sources.max()  # Too deep in a hole to matter.

        def filled(block: np.ndarray) -> np.ndarray:
            return block if sources is None else block.take(sources)

        layout = self.source.layout
        model = self.model.map_arrays(
            lambda values: filled(Companion.fit(values, layout, "noise map").block(at, box))
        )
        values = np.array(filled(pixels), np.float64, order="C")
        noisy = pixels[inner]
        if self.repair:
            values, _ = hot_pixels.repair(values, model)
            noisy = values[inner].copy()
        domain = model.domain(values, self.averaging)
        narrow, level = _narrowed(domain.values)
        compared = (None, 0.0) if domain.compared is None else _narrowed(domain.compared)
        block = Block(
            narrow,
            self.geometry,
            inner[0].start,
            inner[1:],
            origin=tuple(span.start for span in box[1:]),
            level=level,
            valid=valid,
            labels=None if self.source.labels is None else self.source.labels.block(at, box),
            sigma=_as_block(domain.sigma, narrow.shape),
            compared=compared[0],
            compared_level=compared[1],
            precision=_as_block(domain.precision, narrow.shape),
            checkpoint=checkpoint,
        )

        # Only the core is kept in float64, so that the rest is freed before filtering starts.
        precise, convert = domain.values[inner].copy(), domain.restore

        def restore(filtered: np.ndarray, kept_share: float) -> np.ndarray:
            # Adding the change, not the level, keeps the digits that float32 dropped.
            result = convert(precise + (filtered - narrow[inner]), inner)
            if kept_share:
                result = kept_share * noisy.astype(np.float64) + (1 - kept_share) * result
            return result[0]

        return Tile(original, block, restore)

    def _pixels(
        self, at: Mapping[str, int], core: Box, holes: bool
    ) -> tuple[Box, Box, np.ndarray, np.ndarray | None]:
        source, layout = self.source, self.source.layout
        frame = at.get("T", 0)
        shape = (layout.length("T"), *layout.volume)
        box, inner = grow((slice(frame, frame + 1), *core), self.halo(holes), shape)
        pixels = layout.to_block(source.image[layout.index(at, box)])
        if not source.may_have_holes:
            return box, inner, pixels, None
        valid = np.isfinite(pixels, order="C")
        if source.mask is not None:
            valid &= source.mask.block(at, box) != 0
        return box, inner, pixels, None if valid.all() else valid


def _narrowed(values: np.ndarray) -> tuple[np.ndarray, float]:
    """`values` as float32, less a level that keeps the digits of those nearest to zero."""
    low, high = float(values.min()), float(values.max())
    level = float(math.trunc(min(max(0.0, low), high) / _LEVEL_STEP) * _LEVEL_STEP)
    shifted = values - level if level else values
    if max(high - level, level - low) > _LARGEST:
        shifted = np.clip(shifted, -_LARGEST, _LARGEST)
    return shifted.astype(np.float32, order="C"), level


def _as_block(values: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray | None:
    return None if values is None else np.broadcast_to(values, shape).astype(np.float32, order="C")
