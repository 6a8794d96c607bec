"""Gives a filter that reads for itself the pixels of a tile, and stores what it writes."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_nonlocal.methods.base import grow, slabs
from napari_nonlocal.methods.feed import Feed, Number, Pixels
from napari_nonlocal.noise import NoiseModel, PoissonGaussian
from napari_nonlocal.pipeline.blocks import LARGEST, BlockReader, valid_in
from napari_nonlocal.pipeline.image.aligned import model_in
from napari_nonlocal.pipeline.image.axes import Box, shape_of, within
from napari_nonlocal.pipeline.tiling.tile_map import Tile, store

#: So many times the noise, float32 still resolves a thousandth of it. No 16-bit camera gets there.
_LEVEL_STEP = 16384
_SAMPLE_SIDE = 24
_WIDE_HALO = 8  # Rows. With more, small boxes would be mostly halo.


def feed_of(reader: BlockReader, tile: Tile, out: np.ndarray, kept_share: float) -> Feed:
    """The feed of a tile, whose result goes to `out` with a share of the noise put back."""
    has_holes = _has_holes(reader, tile)
    reader = replace(reader, reach=(0, 0, 0))
    level, halo = _level(reader.model, tile), reader.halo(has_holes)[2]

    def model_at(box: Box) -> NoiseModel:
        frame = replace(tile, core=box).with_halo()[0]
        return model_in(reader.model, tile.source.layout, tile.at, frame)

    def restore(filtered: np.ndarray, box: Box) -> np.ndarray:
        return model_at(box).from_domain(np.add(filtered, level, dtype=np.float64))

    def linear_units(box: Box) -> tuple[Number, Number]:
        origin, unit = model_at(box).linear_units()
        return origin + unit * (level**2 / 4 if reader.model.is_root else level), unit

    def write(result: np.ndarray, noisy: np.ndarray, box: Box) -> None:
        if kept_share:
            result = kept_share * noisy.astype(np.float64) + (1 - kept_share) * result
        if has_holes:
            part = replace(tile, core=box)
            pixels = reader.pixels(part, holes=False)
            if (valid := valid_in(part, pixels)) is not None:
                result = np.where(valid[pixels.inner], result, pixels.values[pixels.inner])
        store(out[within(box, tile.core)], result[0])

    return Feed(
        reader.geometry,
        min(reader.geometry.time_radius, tile.at.get("T", 0)),
        level,
        functools.partial(_read, reader, tile, level, has_holes),
        restore,
        linear_units,
        write,
        tile.checkpoint,
        tile.map,
        reader.model.is_root,
        _gap(reader.model),
        halo if halo > _WIDE_HALO else 0,
    )


def _gap(model: NoiseModel) -> float:
    if isinstance(model, PoissonGaussian) and model.cutoff:
        return float((model.cutoff.floor - model.cutoff.blank) / np.mean(model.gain))
    return 0.0


def _has_holes(reader: BlockReader, tile: Tile) -> bool:
    if tile.source.mask is not None or not tile.source.may_have_holes:
        return tile.source.may_have_holes
    values = reader.pixels(tile, holes=False).values
    return not (np.isfinite(values.min()) and np.isfinite(values.max()))


def _level(model: NoiseModel, tile: Tile) -> float:
    """A constant to take from stabilised values, which keeps the digits of those nearest zero."""
    steps = [slice(None, None, length // _SAMPLE_SIDE + 1) for length in shape_of(tile.core)]
    sample = tile.pixels()[*steps].astype(np.float64)
    if not len(sample := sample[np.isfinite(sample)]):
        return 0.0
    origin, unit = map(np.mean, model.linear_units())
    nearest = float(np.clip(0, *np.sort((np.array([sample.min(), sample.max()]) - origin) / unit)))
    stabilized = 2 * max(nearest, 0) ** 0.5 if model.is_root else nearest
    return float(np.trunc(stabilized / _LEVEL_STEP) * _LEVEL_STEP)


def _read(reader: BlockReader, tile: Tile, level: float, has_holes: bool, box: Box) -> Pixels:
    tile = replace(tile, core=box)
    pixels = reader.pixels(tile, has_holes)
    frames, frame = len(pixels.values), pixels.inner[0]
    values, kept = np.zeros((frames, *shape_of(box)), np.float32), None
    if has_holes and (valid := valid_in(tile, pixels)) is not None:
        kept = ~valid[pixels.inner]
        if not valid.any():
            return Pixels(values, np.zeros_like(values[:1]), kept)
        pixels = reader.with_sources(tile, pixels)
    # What lies further out served only to fill holes.
    area = grow(pixels.inner, reader.halo(holes=False), pixels.values.shape)[0]

    def stabilized(planes: slice) -> tuple[np.ndarray | None, ...]:
        tile.checkpoint()
        first = pixels.inner[1].start
        part = (area[0], slice(first + planes.start, first + planes.stop), *area[2:])
        domain, noisy, inner = reader.domain(tile, pixels, part)
        own, shape = (frame, slice(None), *inner[2:]), domain.values.shape
        wanted = domain.values[:, :, *inner[2:]]
        np.clip(wanted - level if level else wanted, -LARGEST, LARGEST, out=values[:, planes])
        padding = None if domain.padding is None else domain.padding[own]
        sigma = None
        if domain.sigma is not None:
            sigma = np.broadcast_to(domain.sigma, shape)[own].astype(np.float32)
        return noisy, padding, sigma

    cuts = slabs(values.shape)
    noisy, paddings, sigmas = zip(*tile.map(stabilized, cuts), strict=True)
    for planes, padding in zip(cuts, paddings, strict=True):
        if padding is not None:
            kept = np.zeros(values[:1].shape, bool) if kept is None else kept
            kept[:, planes] |= padding
    return Pixels(values, _joined(noisy), kept, None if sigmas[0] is None else _joined(sigmas))


def _joined(planes: Sequence[np.ndarray]) -> np.ndarray:
    return planes[0] if len(planes) == 1 else np.concatenate(planes, axis=1)
