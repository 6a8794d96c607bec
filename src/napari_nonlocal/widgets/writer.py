"""Saves layers from napari's File menu, with their axes, voxel size, channels and recipe."""

import gc
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import napari
import numpy as np
from napari.components import LayerList
from napari.layers import Image, Labels, Layer
from napari.utils import progress
from napari.utils.notifications import show_warning

from napari_nonlocal.errors import UserError
from napari_nonlocal.io import Series, save_series
from napari_nonlocal.widgets.layers.axes import path_of
from napari_nonlocal.widgets.layers.metadata import finest, record
from napari_nonlocal.widgets.layers.series import series_of
from napari_nonlocal.widgets.reader import LayerData

_STEPS = 100


def write_ome_tiff(path: str, layers: list[LayerData]) -> list[str]:
    return _write(path, layers, "ome-tiff")


def write_ome_zarr(path: str, layers: list[LayerData]) -> list[str]:
    return _write(path, layers, "ome-zarr")


def write_imagej(path: str, layers: list[LayerData]) -> list[str]:
    return _write(path, layers, "imagej")


def _write(path: str, layers: list[LayerData], file_format: str) -> list[str]:
    """As napari's own writers do, this replaces a file, unless a layer still needs its pixels."""
    try:
        saved = [_layer(*one) for one in layers]
        in_use = _files_behind([*saved, *_open_layers()]) if Path(path).exists() else ()
        _save(replace(series_of(saved), files=tuple(in_use)), path, file_format)
    except UserError as error:  # napari takes a ValueError to mean that no writer was found.
        raise OSError(str(error)) from error
    return [path]


def _open_layers() -> list[Layer]:
    """The layers of all viewers. napari keeps no list of those that have no window."""
    gc.collect()
    return [layer for one in gc.get_objects() if type(one) is LayerList for layer in one]


def _files_behind(layers: list[Layer]) -> Iterator[Path]:
    """The files of lazy layers, whether a reader opened them or a script did."""
    for layer in layers:
        data = finest(layer) if isinstance(layer, Image | Labels) else None
        if data is None or type(data) is np.ndarray:
            continue
        graph = getattr(getattr(data, "dask", None), "layers", {}).values()
        arrays = [data, *(one for part in graph if len(part) == 1 for one in part.values())]
        stores = (getattr(array, "store", None) for array in arrays)
        names = [
            getattr(store, name, None) for store in stores for name in ("root", "path")
        ]  # Zarr
        names += [getattr(array, "filename", None) for array in arrays]  # a memory map
        yield from map(
            Path, filter(None, [path_of(layer), *record(layer).get("files", ()), *names])
        )


def _save(series: Series, path: str, file_format: str) -> None:
    with progress(total=_STEPS, desc=f"Saving {Path(path).name}") as bar:

        def advance(done: int, total: int) -> None:
            bar.update(_STEPS * done // max(total, 1) - bar.n)

        losses = save_series(
            series, path, file_format=file_format, overwrite=True, progress=advance
        )
        for loss in losses:
            show_warning(loss)


def _layer(data: Any, state: dict[str, Any], kind: str) -> Any:
    """The viewer's own layer if there is one, since the user may have named its axes."""
    viewer = napari.current_viewer()
    for layer in viewer.layers if viewer else ():
        if layer.name == state.get("name") and layer.data is data:
            return layer
    return Layer.create(data, state | {"visible": False}, kind)
