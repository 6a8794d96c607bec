"""Saves layers from napari's File menu, with their axes, voxel size, channels and recipe."""

from pathlib import Path
from typing import Any

import napari
from napari.layers import Layer
from napari.utils import progress
from napari.utils.notifications import show_warning

from napari_nonlocal.errors import UserError
from napari_nonlocal.io import Series, save_series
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
    # napari may add the extension after its dialog has closed, without asking to overwrite.
    if Path(path).exists():
        raise FileExistsError(f"{Path(path).name} exists; choose another name, or delete it.")
    try:
        _save(series_of([_layer(*one) for one in layers]), path, file_format)
    except UserError as error:  # napari takes a ValueError to mean that no writer was found.
        raise OSError(str(error)) from error
    return [path]


def _save(series: Series, path: str, file_format: str) -> None:
    with progress(total=_STEPS, desc=f"Saving {Path(path).name}") as bar:

        def advance(done: int, total: int) -> None:
            bar.update(_STEPS * done // max(total, 1) - bar.n)

        for loss in save_series(series, path, file_format=file_format, progress=advance):
            show_warning(loss)


def _layer(data: Any, state: dict[str, Any], kind: str) -> Any:
    """The viewer's own layer if there is one, since the user may have named its axes."""
    viewer = napari.current_viewer()
    for layer in viewer.layers if viewer else ():
        if layer.name == state.get("name") and layer.data is data:
            return layer
    return Layer.create(data, state | {"visible": False}, kind)
