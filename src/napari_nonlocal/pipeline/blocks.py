"""Cuts an image into the blocks that methods get, and turns their results back."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_nonlocal.kernels.mirror import mirror_sources
from napari_nonlocal.methods.base import Block, Geometry, grow, slabs
from napari_nonlocal.noise import NoiseModel, hot_pixels, stripes
from napari_nonlocal.noise.models.domain import Domain
from napari_nonlocal.pipeline.image.aligned import model_in
from napari_nonlocal.pipeline.image.axes import Box, shape_of
from napari_nonlocal.pipeline.tiling.tile_map import Tile

MODEL_REACH = 2  # How far in Y and X a noise model looks when it stabilises a pixel.
_LEVEL_STEP = 1024  # Coarse, so that most tiles of an image subtract the same level.
LARGEST = 1e15  # In units of the noise; squared differences still fit float32.
#: The arrays of a `Domain` that a `Block` takes, and the field for the level that each lacks.
_LAYERS = {"values": "level", "compared": "compared_level", "sigma": None, "precision": None}


@dataclass(frozen=True)
class Units:
    """The way back to the image's units, for a block's core.

    `noisy` has those (Z, Y, X) pixels of the image, and `restore` converts their filtered values,
    once.
    """

    noisy: np.ndarray
    restore: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class RawPixels:
    """A (T, Z, Y, X) `box` of a channel, with the core's place in it.

    `sources` has the flat index of each hole's stand-in, and -1 at valid pixels.
    """

    box: Box
    inner: Box
    values: np.ndarray
    sources: np.ndarray | None = None

    def filled(self, array: np.ndarray, part: Box) -> np.ndarray:
        """A float64 copy of `array[part]`, in which holes have their stand-ins' values."""
        result = np.array(array[part], np.float64, order="C")
        if self.sources is not None:
            holes = self.sources[part] >= 0
            result[holes] = array[np.unravel_index(self.sources[part][holes], array.shape)]
        return result


@dataclass(frozen=True)
class BlockReader:
    """Cuts one channel into blocks with uniform noise and no holes."""

    model: NoiseModel
    geometry: Geometry
    repair: bool = False
    destripe: bool = False
    averaging: bool = False
    reach: tuple[int, ...] = (0, 0, 0)
    fill_depth: tuple[int, ...] = (0, 0, 0)

    def halo(self, holes: bool) -> tuple[int, ...]:
        """How far beyond a core, along (T, Z, Y, X), a block is read."""
        around = (
            MODEL_REACH
            + (self.repair + self.model.noisy_pixels) * hot_pixels.REACH
            + self.destripe * stripes.REACH
        )
        margins = np.array([0, around, around])
        spatial = self.reach + margins + holes * 2 * (self.fill_depth + margins)
        return (self.geometry.time_radius, *spatial.tolist())

    def read(self, tile: Tile) -> tuple[Block, Units] | None:
        """The block of a tile, and the way back from it. None if all its pixels are missing."""
        pixels, labels = self.pixels(tile, holes=False), tile.source.labels
        if (valid := valid_in(tile, pixels)) is not None:
            if not valid[pixels.inner].any():
                return None
            pixels = self.with_sources(tile, self.pixels(tile, holes=True))
        # What lies further out served only to fill holes.
        kept, inner = grow(pixels.inner, self.halo(holes=False), pixels.values.shape)
        box = _moved(kept, [span.start for span in pixels.box])
        fields, units = self._stabilized(tile, pixels, kept)
        block = Block(
            geometry=self.geometry,
            frame=inner[0].start,
            core=inner[1:],
            origin=tuple(span.start for span in box[1:]),
            valid=valid,
            labels=None if labels is None else labels.block(tile.at, box),
            checkpoint=tile.checkpoint,
            map=tile.map,
            **fields,
        )
        return block, units

    def pixels(self, tile: Tile, holes: bool) -> RawPixels:
        """A tile with its halo."""
        box, inner = tile.with_halo(self.halo(holes))
        return RawPixels(box, inner, tile.read(box))

    def with_sources(self, tile: Tile, pixels: RawPixels) -> RawPixels:
        """The same, with a stand-in for each hole. It must have holes, and valid pixels too."""
        valid = valid_in(tile, pixels)
        assert valid is not None
        # Deep enough for the model and the repair, which look at filled pixels too.
        depths = (np.subtract(self.halo(True), self.halo(False)) // 2).tolist()
        sources = mirror_sources(valid, (self.geometry.time_radius, *depths[1:]))
        np.copyto(sources, sources.max(), where=sources < 0)  # Too deep in a hole to matter.
        np.copyto(sources, -1, where=valid)
        return replace(pixels, sources=sources)

    def _stabilized(self, tile: Tile, pixels: RawPixels, kept: Box) -> tuple[dict[str, Any], Units]:
        """The block's arrays and levels. A few planes at a time are held in float64."""
        shape = shape_of(kept)
        fields: dict[str, Any] = {}
        levels: dict[str, list[tuple[slice, float]]] = {}
        restores: list[tuple[slice, Units]] = []
        cuts = slabs(shape)

        def work(planes: slice) -> tuple[dict[str, tuple[np.ndarray, float]], Units | None]:
            tile.checkpoint()
            (span,) = _moved((planes,), [kept[1].start])
            return self._slab(tile, pixels, (kept[0], span, *kept[2:]))

        for planes, (layers, restore) in zip(cuts, tile.map(work, cuts), strict=True):
            for name, (array, level) in layers.items():
                if len(cuts) == 1:
                    fields[name] = array
                else:
                    if name not in fields:
                        fields[name] = np.empty(shape, np.float32)
                    fields[name][:, planes] = array
                levels.setdefault(name, []).append((planes, level))
            if restore is not None:
                first = pixels.inner[1].start - kept[1].start
                restores.append((slice(max(planes.start - first, 0), planes.stop - first), restore))
        for name, found in levels.items():
            common = min((level for _, level in found), key=abs)
            for planes, level in found:
                if level != common:
                    fields[name][:, planes] += level - common
            if (field := _LAYERS[name]) is not None:
                fields[field] = common
        unfiltered = fields["values"][_moved(pixels.inner, [-span.start for span in kept])][0]

        def restore_all(filtered: np.ndarray) -> np.ndarray:
            def restored(planes: slice, units: Units) -> np.ndarray:
                return units.restore(filtered[planes] - unfiltered[planes])

            if len(restores) == 1:
                return restored(*restores[0])
            out = np.empty(filtered.shape)
            parts = tile.map(lambda one: restored(*one), restores)
            for (planes, _), part in zip(restores, parts, strict=True):
                out[planes] = part
            return out

        return fields, Units(_joined([one.noisy for _, one in restores]), restore_all)

    def domain(self, tile: Tile, pixels: RawPixels, part: Box) -> tuple[Domain, np.ndarray, Box]:
        """`part` of some pixels, stabilised; their core in the image's units; and its place."""
        model = model_in(self.model, tile.source.layout, tile.at, pixels.box)
        model = model.map_arrays(lambda values: pixels.filled(values, part))
        inner = tuple(
            slice(max(own.start - span.start, 0), max(own.stop - span.start, 0))
            for own, span in zip(pixels.inner, part, strict=True)
        )
        values, noisy = pixels.filled(pixels.values, part), pixels.values[part][inner]
        if self.repair:
            values, _ = hot_pixels.repair(values, model)
        if self.destripe:
            values = stripes.remove(values, model)
        if self.repair or self.destripe or pixels.sources is not None:
            noisy = values[inner].copy()
        # Their light is still part of the image, so `noisy` keeps them.
        if model.noisy_pixels:
            values = hot_pixels.calm(values, model)
        return model.domain(values, self.averaging), noisy, inner

    def _slab(
        self, tile: Tile, pixels: RawPixels, part: Box
    ) -> tuple[dict[str, tuple[np.ndarray, float]], Units | None]:
        """The float32 arrays of `part` with their levels, and what restores its core."""
        domain, noisy, inner = self.domain(tile, pixels, part)
        layers = {
            name: _narrowed(array) if level else (_like(array, domain.values), 0.0)
            for name, level in _LAYERS.items()
            if (array := getattr(domain, name)) is not None
        }
        # Only the core is kept in float64, so that the rest is freed before filtering starts.
        precise, convert = domain.values[inner].copy(), domain.restore

        def restore(change: np.ndarray) -> np.ndarray:
            # Adding the change, not the level, keeps the digits that float32 dropped.
            return convert(np.add(precise, change, out=precise), inner)[0]

        return layers, Units(noisy[0], restore) if precise.size else None


def _joined(slabs: list[np.ndarray]) -> np.ndarray:
    return slabs[0] if len(slabs) == 1 else np.concatenate(slabs)


def valid_in(tile: Tile, pixels: RawPixels) -> np.ndarray | None:
    """None if there are no holes."""
    if not tile.source.may_have_holes:
        return None
    valid = np.isfinite(pixels.values, order="C")
    if tile.source.mask is not None:
        np.logical_and(valid, tile.source.mask.block(tile.at, pixels.box), out=valid)
    return None if valid.all() else valid


def _moved(box: Box, steps: list[int]) -> Box:
    return tuple(slice(s.start + n, s.stop + n) for s, n in zip(box, steps, strict=True))


def _narrowed(values: np.ndarray) -> tuple[np.ndarray, float]:
    """`values` as float32, less a level that keeps the digits of those nearest to zero."""
    low, high = float(values.min()), float(values.max())
    level = float(math.trunc(min(max(0.0, low), high) / _LEVEL_STEP) * _LEVEL_STEP)
    shifted = values - level if level else values
    if max(high - level, level - low) > LARGEST:
        shifted = np.clip(shifted, -LARGEST, LARGEST)
    return shifted.astype(np.float32, order="C"), level


def _like(array: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.broadcast_to(array, values.shape).astype(np.float32, order="C")
