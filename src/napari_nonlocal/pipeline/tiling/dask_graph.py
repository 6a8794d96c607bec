"""Runs a tile map on Dask: as a lazy array, or chunk by chunk on a cluster."""

import functools
import itertools
import math
import uuid
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks
from dask.array.overlap import ensure_minimum_chunksize, overlap

from napari_nonlocal.pipeline.image.axes import Box
from napari_nonlocal.pipeline.image.source import LoadedPart
from napari_nonlocal.pipeline.tiling import chunks as chunking
from napari_nonlocal.pipeline.tiling.tile_map import TileMap

Chunks = tuple[tuple[int, ...], ...]


class ChunkTask:
    """Computes any chunk of a tile map. It is in the graph once, as noise maps can be large.

    Dask and NumPy arrays that are named in `passed` reach a task through the graph, with their
    halos. From a store such as Zarr, a task reads what it needs itself.
    """

    def __init__(self, tile_map: TileMap, workers: int = 1, passed: tuple[str, ...] = ()) -> None:
        self._tile_map, self._workers, self._passed = tile_map, workers, passed

    def __call__(self, box: Box, *parts: np.ndarray) -> np.ndarray:
        tile_map, loaded = self._tile_map, {}
        corner = [max(s.start - margin, 0) for s, margin in zip(box, tile_map.halo, strict=True)]
        for name, part in zip(self._passed, parts, strict=True):
            shape = tile_map.source.arrays[name].shape
            start = tuple(at if length > 1 else 0 for at, length in zip(corner, shape, strict=True))
            loaded[name] = LoadedPart(np.asarray(part), start, shape)
        source = tile_map.source.with_arrays(loaded)
        return replace(tile_map, source=source).compute(box, self._workers)


def submitter(client: Any, task: Callable[..., Any]) -> Callable[..., Any]:
    """Send a task to a cluster once. What is returned calls it there, and gives a future."""
    # A task can be run again when its worker dies; scattered data would be lost.
    shared = client.submit(lambda: task, pure=False)
    return functools.partial(client.submit, _call, shared, pure=False)


def _call(task: Callable[..., Any], *arguments: Any) -> Any:
    return task(*arguments)


def lazy_result(tile_map: TileMap, workers: int) -> da.Array:
    """The result of a tile map, chunked as its image is."""
    source = tile_map.source
    stored = getattr(source.image, "chunks", None) or "auto"
    stored = normalize_chunks(stored, source.layout.shape, dtype=source.image.dtype)
    stored = tuple(tuple(size for size in sizes if size) for sizes in stored)
    chunks = _task_chunks(tile_map, tuple(map(max, stored)))
    passed = {name: a for name, a in source.arrays.items() if isinstance(a, da.Array | np.ndarray)}
    blank = {name: LoadedPart(np.empty(0, a.dtype), (), a.shape) for name, a in passed.items()}
    task = ChunkTask(replace(tile_map, source=source.with_arrays(blank)), workers, tuple(passed))
    edges = [list(itertools.accumulate(sizes, initial=0)) for sizes in chunks]
    # Not a hash of the arguments: a store's pixels can change while its name does not.
    token = uuid.uuid4().hex
    result = da.map_blocks(
        _run,
        da.empty(source.layout.shape, chunks=chunks, dtype=tile_map.dtype),
        dask.delayed((task, edges), name=f"recipe-{token}", traverse=False),
        *(_with_halo(array, chunks, tile_map.halo) for array in passed.values()),
        name=f"denoise-{token}",
        chunks=chunks,
        meta=np.empty((0,) * len(chunks), tile_map.dtype),
    )
    return result.rechunk(stored, method="tasks")


def _run(template: np.ndarray, shared: Any, *parts: np.ndarray, block_id: Any = None) -> np.ndarray:
    task, edges = shared
    box = tuple(slice(*along[at : at + 2]) for along, at in zip(edges, block_id, strict=True))
    return task(box, *parts)


def _task_chunks(tile_map: TileMap, stored: tuple[int, ...]) -> Chunks:
    """Join stored chunks that would be mostly halo, and cut them across if that is too large."""
    shape, halo = tile_map.source.layout.shape, tile_map.halo
    # Much of a wide halo, and of one that holes call for, is only read. So it costs less.
    sides = [np.clip(np.multiply(halo, times), 1, shape) for times in (4, 3, 2)]
    fitting = [one for one in sides if math.prod(one.tolist()) <= chunking.CHUNK_VOXELS]
    thinnest = sides[-1] if tile_map.source.may_have_holes or not fitting else fitting[0]
    grain = np.array(tile_map.grain)
    thinnest = np.where(
        grain > 1, np.minimum(-(-np.maximum(halo, 1) // grain) * grain, shape), thinnest
    )
    joined = np.where(grain > 1, shape, np.minimum(-(-thinnest // stored) * stored, shape)).tolist()
    voxels = max(chunking.CHUNK_VOXELS, math.prod(stored))
    size = chunking.chunk_shape(joined, [1] * len(shape), halo, thinnest.tolist(), voxels)
    return tuple(
        _with_rest_joined(least, sizes) if step > 1 else ensure_minimum_chunksize(least, sizes)
        for step, least, sizes in zip(
            grain, thinnest.tolist(), normalize_chunks(size, shape), strict=True
        )
    )


def _with_rest_joined(least: int, sizes: tuple[int, ...]) -> tuple[int, ...]:
    """Unlike Dask's way to a least size, this moves no border off the grain."""
    return sizes if sizes[-1] >= least else (*sizes[:-2], sum(sizes[-2:]))


def _with_halo(array: Any, chunks: Chunks, halo: tuple[int, ...]) -> da.Array:
    """Axes of length one stay so, and Dask broadcasts them."""
    own = tuple(sizes if n > 1 else (1,) for sizes, n in zip(chunks, array.shape, strict=True))
    if isinstance(array, np.ndarray):
        array = da.from_array(array, chunks=own, name=False)
    depth = {axis: margin * (len(own[axis]) > 1) for axis, margin in enumerate(halo)}
    return overlap(array.rechunk(own), depth, boundary="none", allow_rechunk=False)
