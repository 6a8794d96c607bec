"""The one reader: it repairs a tile's pixels, fills its holes and stabilises its noise."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_nonlocal._boxes import Box, around, cut, grow, placed, shape_of, whole, within
from napari_nonlocal.errors import InputError
from napari_nonlocal.kernels.mirror import mirror_sources
from napari_nonlocal.methods.base import FILL_DEPTH
from napari_nonlocal.methods.block import Block, Geometry
from napari_nonlocal.methods.stages.stage import PART_VOXELS
from napari_nonlocal.methods.stages.view import Pixels, View
from napari_nonlocal.noise import NoiseModel, hot_pixels, stripes
from napari_nonlocal.pipeline.image.aligned import model_in
from napari_nonlocal.pipeline.image.missing import is_missing
from napari_nonlocal.pipeline.image.sampling import sample_boxes
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.tiling.tile_map import Tile

MODEL_REACH = 2  # How far in Y and X a noise model looks when it stabilises a pixel.
_LEVEL_STEP = 1024  # Coarse, so that most tiles of an image subtract the same level.
#: So many σ from the level, float32 no longer resolves the noise. The rounding errors of such a
#: pixel would travel far along a chain of stages, so there it counts as missing.
_RESOLVED = 2.0**22
_LARGEST = 1e15  # In σ, for other filters; squared differences still fit float32.
_SAMPLE_SIDE = 24
_TOO_EXTREME = (
    "The image's values or the settings are too extreme to compute with; check that the noise "
    "model is in the image's units, and the method's settings, or rescale the image."
)


@dataclass(frozen=True)
class BlockReader:
    """Makes views of one channel, whose noise is uniform and which have no holes.

    `reach` and `fill_depth` are those of all that is done to a view. A method that `averages` gets
    the model's domain for that, and one that is `exact` also gets its values in float64.
    """

    model: NoiseModel
    geometry: Geometry
    repair: bool = False
    destripe: bool = False
    averaging: bool = False
    exact: bool = False
    reach: tuple[int, ...] = (0, 0, 0)
    fill_depth: tuple[int, ...] = (0, 0, 0)

    def margins(self, holes: bool) -> tuple[int, ...]:
        """How far along (Z, Y, X) a pixel of a view depends on those of the image."""
        repairs = (self.repair + self.model.noisy_pixels) * hot_pixels.REACH
        margins = np.array([0, 1, 1]) * (MODEL_REACH + repairs + self.destripe * stripes.REACH)
        # Holes are filled deep enough for the model and the repairs, which look at them too.
        return tuple((margins + holes * 2 * (self.fill_depth + margins)).tolist())

    def halo(self, holes: bool) -> tuple[int, ...]:
        """How far beyond a tile, along (T, Z, Y, X), the image is read."""
        return (self.geometry.time_radius, *np.add(self.reach, self.margins(holes)).tolist())

    def view(self, tile: Tile, frames: slice, streamed: bool = False, factor: float = 1.0) -> View:
        """Some frames of a tile, with their neighbours in time. `factor` is for the variance."""
        source, layout = tile.source, tile.source.layout
        shape = (layout.length("T"), *layout.volume)
        seen, inner = grow((frames, *tile.core), self.halo(holes=False), shape)
        raw = _RawPixels.of(tile, seen, self.model, _RESOLVED if streamed else math.inf)
        pieces = _pieces(seen, 0) if source.may_have_holes else []
        has_holes = any(raw.holes(piece) is not None for piece in pieces)
        found = map(raw.holes, pieces)
        is_empty = has_holes and all(holes is not None and holes.all() for holes in found)
        levels = self._levels(raw.typical)
        corner = (seen[0], *whole(layout.volume))

        def write(result: np.ndarray, box: Box) -> None:
            box = placed(box, corner)
            if not np.isfinite([result.min(), result.max()]).all():
                raise InputError(_TOO_EXTREME)
            if has_holes and (holes := raw.holes(box)) is not None:
                result = np.where(holes, tile.read(box), result)
            tile.write(tile.at, box, result)

        return View(
            self.geometry,
            inner[0],
            tile.core,
            lambda box: self._read(raw, (seen[0], *box), has_holes, levels),
            write,
            self.model,
            lambda box: model_in(self.model, layout, tile.at, placed(box, corner)),
            level=levels[0],
            compared_level=levels[1],
            averaging=self.averaging,
            is_empty=is_empty,
            has_labels=source.labels is not None,
            margin=self.margins(has_holes)[1],
            checkpoint=tile.checkpoint,
            map=tile.map,
            streamed=streamed,
            variance_factor=factor,
        )

    def read(self, tile: Tile) -> Block | None:
        """A tile with a halo of `reach` as one block. None if all its own pixels are missing."""
        view = self.view(tile, tile.frames)
        view.pixels.run(around(tile.core, self.reach, self.geometry.shape))
        holes = view.layer("holes", tile.core)
        return None if holes is not None and holes.all() else view.block(tile.core, self.reach)

    def _levels(self, typical: float) -> list[float]:
        """What is taken off the values, and off those that are compared, before float32."""
        origin, unit = map(np.mean, self.model.linear_units())
        if abs(typical - origin) < abs(unit) * _LEVEL_STEP**0.5:  # Even its square is too small.
            return [0.0, 0.0]
        domain = self.model.map_arrays(np.mean).domain(
            np.full((1, 1, 1, 1), typical), self.averaging
        )
        found = (0 if one is None else one.item() for one in (domain.values, domain.compared))
        return [float(math.trunc(one / _LEVEL_STEP) * _LEVEL_STEP) for one in found]

    def _read(self, raw: "_RawPixels", box: Box, has_holes: bool, levels: list[float]) -> Pixels:
        """The layers of a (T, Z, Y, X) box. Only small pieces at a time are held in float64."""
        tile, layout = raw.tile, raw.tile.source.layout
        shape, margins = (layout.length("T"), *layout.volume), (0, *self.margins(holes=False))
        outer = around(box, (0, *self.margins(has_holes)), shape)
        image, holes = tile.read(outer), raw.holes(outer) if has_holes else None
        depths = (self.geometry.time_radius, *(np.add(self.fill_depth, margins[1:])).tolist())
        sources = None if holes is None or holes.all() else _stand_ins(holes, depths)
        if holes is not None and sources is None:
            image = np.broadcast_to(raw.typical, image.shape)
        model = model_in(self.model, layout, tile.at, outer)
        is_changed = self.repair or self.destripe or holes is not None

        def filled(array: np.ndarray, part: Box) -> np.ndarray:
            result = np.array(array[part], np.float64, order="C")
            if holes is not None and sources is not None:
                stand_ins = np.unravel_index(sources[part][holes[part]], array.shape)
                result[holes[part]] = array[stand_ins]
            return result

        def stabilized(piece: Box) -> dict[str, np.ndarray | None]:
            tile.checkpoint()
            part, inner = grow(within(piece, outer), margins, image.shape)
            values, there = filled(image, part), model.map_arrays(lambda one: filled(one, part))
            if self.repair:
                values, _ = hot_pixels.repair(values, there)
            if self.destripe:
                values = stripes.remove(values, there)
            noisy = values[inner].copy() if is_changed else None
            # The light of noisy pixels is still part of the image, so `noisy` keeps them.
            if there.noisy_pixels:
                values = hot_pixels.calm(values, there)
            domain = there.domain(values, self.averaging)

            def narrowed(array: np.ndarray | None, level: float = 0.0) -> np.ndarray | None:
                if array is None:
                    return None
                own = np.broadcast_to(array, values.shape)[inner]
                out = np.empty(own.shape, np.float32)
                return np.clip(own - level if level else own, -_LARGEST, _LARGEST, out=out)

            return {
                "values": narrowed(domain.values, levels[0]),
                "compared": narrowed(domain.compared, levels[1]),
                "sigma": narrowed(domain.sigma),
                "precision": narrowed(domain.precision),
                "exact": domain.values[inner] if self.exact else None,
                "kept": None if domain.padding is None else domain.padding[inner],
                "noisy": noisy,
            }

        pieces, own = _pieces(box, margins[2]), within(box, outer)
        layers: dict[str, Any] = {}
        for piece, found in zip(pieces, tile.map(stabilized, pieces), strict=True):
            for name, array in found.items():
                if array is not None and len(pieces) == 1:
                    layers[name] = array
                elif array is not None:
                    if name not in layers:
                        layers[name] = np.zeros(shape_of(box), array.dtype)
                    layers[name][within(piece, box)] = array
        layers.setdefault("noisy", image[own])
        if holes is not None:
            layers |= {"holes": holes[own], "kept": holes[own] | layers.get("kept", False)}
        if (labels := tile.source.labels) is not None:
            layers["labels"] = labels.block(tile.at, box)
        if (guide := tile.source.guide) is not None:
            layers["guide"] = filled(guide.block(tile.at, outer), own).astype(np.float32)
        return Pixels(**layers)


def samples(
    source: Source,
    readers: Sequence[tuple[Mapping[str, int], BlockReader]],
    progress: Progress | None,
    reach: tuple[int, ...],
    voxels: int,
) -> Iterator[list[Block]]:
    """A block of each of some channels, at each place that `Channel.samples` describes.

    Places at which a channel has no pixel are left out.
    """

    def checkpoint(share: float = 0.0) -> None:
        if progress is not None:
            progress(0, 1)

    depth = tuple(min(radius, FILL_DEPTH) for radius in reach)
    for plane, core in sample_boxes(source.layout, voxels):
        checkpoint()
        found = [
            replace(reader, reach=reach, fill_depth=depth).read(
                Tile(source, {**at, **plane}, core, checkpoint)
            )
            for at, reader in readers
        ]
        if len(blocks := [block for block in found if block is not None]) == len(readers):
            yield blocks


@dataclass(frozen=True)
class _RawPixels:
    """A tile's pixels in the image's units: a `typical` one, and the `limits` of valid ones.

    The typical value is the one nearest to the model's origin. Its stabilised value is the level
    that is taken off before float32, so the darkest parts keep their digits.
    """

    tile: Tile
    typical: float
    limits: tuple[float, ...]

    @classmethod
    def of(cls, tile: Tile, box: Box, model: NoiseModel, most: float) -> "_RawPixels":
        """From a sample of a (T, Z, Y, X) box. Valid pixels lie at `most` so many σ away."""
        steps = tuple(slice(None, None, length // _SAMPLE_SIDE + 1) for length in shape_of(box))
        sample = tile.read(box)[steps]
        is_valid = ~is_missing(sample)
        if tile.source.mask is not None:
            is_valid &= tile.source.mask.block(tile.at, box)[steps] != 0
        try:
            origin, unit = (float(np.mean(one)) for one in model.linear_units())
        except OverflowError:
            raise InputError(_TOO_EXTREME) from None
        found = sample[is_valid] if is_valid.any() else np.array(origin)
        typical = min(max(origin, float(found.min())), float(found.max()))
        if not unit or abs((typical - origin) / unit) >= max(_LARGEST**2, most):
            raise InputError(_TOO_EXTREME)
        # With a root, σ = √photons, and 2√photons rises by r where photons rise by r σ + r² / 4.
        sigma = max((typical - origin) / unit, 1) ** 0.5 if model.is_root else 1.0
        ends = -most * sigma, most * (sigma + most / 4 if model.is_root else sigma)
        return cls(tile, typical, tuple(sorted(typical + unit * end for end in ends)))

    def holes(self, box: Box) -> np.ndarray | None:
        """Where pixels of a (T, Z, Y, X) box are missing or masked; None if none is."""
        values, mask, (low, high) = (
            self.tile.read(box),
            self.tile.source.mask,
            np.array(self.limits),
        )
        ends = np.array([values.min(), values.max()])
        holes = None if mask is None else mask.block(self.tile.at, box) == 0
        if is_missing(ends).any() or ends[0] < low or ends[1] > high:
            unusable = is_missing(values) | (values < low) | (values > high)
            holes = unusable if holes is None else holes | unusable
        return holes if holes is not None and holes.any() else None


def _stand_ins(holes: np.ndarray, depths: tuple[int, ...]) -> np.ndarray:
    """For each pixel, the flat index of the valid one whose value it takes."""
    sources = mirror_sources(np.logical_not(holes, order="C"), depths)
    np.copyto(sources, sources.max(), where=sources < 0)  # Too deep in a hole to matter.
    return sources


def _pieces(box: Box, margin: int) -> list[Box]:
    """A (T, Z, Y, X) box in pieces that stay in the cache, and are not mostly `margin` along Y."""
    frames, planes, rows, _ = shape = shape_of(box)
    counts: list[int] = []
    for most in (frames, planes, max(rows // (8 * margin + 1), 1)):
        counts.append(min(math.ceil(math.prod(shape) / PART_VOXELS / math.prod(counts)), most))
    return cut(box, (*counts, 1))
