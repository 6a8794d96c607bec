"""Opens HDF5, and NWB, which is built on it. Each dataset that holds images is a series.

Axes come from the dataset's dimension labels, and the voxel size from `element_size_um`, as Fiji's
HDF5 plugin writes it. NWB stores a movie as (time, x, y[, z]). Its x is read as the rows, so that
frames are not transposed.
"""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from napari_nonlocal.io.arrays import FileArray
from napari_nonlocal.io.errors import optional_module
from napari_nonlocal.io.formats.common import named_axes, noting_left_out
from napari_nonlocal.io.limits import check_chunking
from napari_nonlocal.io.series import Series
from napari_nonlocal.pipeline.image.axes import Box

_NWB_MOVIES = ("TwoPhotonSeries", "OnePhotonSeries", "ImageSeries", "OpticalSeries")
_NWB_STILLS = ("Image", "GrayscaleImage", "RGBImage", "RGBAImage")
#: A dataset without two axes of this length is a table, such as each frame's shift in Y and X.
_SMALLEST_SIDE = 8


def open_hdf5(path: Path, indices: bool = False) -> list[Series]:
    """Every image dataset of a file. The other datasets with several axes are named in a note."""
    found, others = [], []

    def visit(name: str, node: Any) -> None:
        if len(getattr(node, "shape", None) or ()) < 2:
            return
        kind = node.attrs.get("neurodata_type") or node.parent.attrs.get("neurodata_type")
        is_movie = _text(kind) in _NWB_MOVIES and name.endswith("/data")
        is_wide = sorted(node.shape)[-2] >= _SMALLEST_SIDE and node.size > 0
        is_image = is_movie or _text(kind) in _NWB_STILLS or "nwb_version" not in node.file.attrs
        if node.dtype.kind in "biuf" and is_wide and is_image:
            found.append((_nwb_movie if is_movie else _image)(path, node))
        else:
            others.append(name)

    with _opened(path) as file:
        file.visititems(visit)
    return noting_left_out(found, "as they are not images", others)


def _opened(path: Path) -> Any:
    # Network shares may refuse HDF5's locks, which a reader does not need.
    return optional_module("h5py", "Reading HDF5").File(path, "r", locking=False)


def _read(path: Path, name: str, box: Box) -> np.ndarray:
    with _opened(path) as file:
        return file[name][box]


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _image(path: Path, dataset: Any, names: str = "") -> Series:
    chunks = dataset.chunks or (*[1] * (dataset.ndim - 1), dataset.shape[-1])
    check_chunking(dataset.shape, dataset.chunks or dataset.shape)
    data = FileArray(
        dataset.shape, dataset.dtype, chunks, functools.partial(_read, path, dataset.name)
    )
    steps = np.ravel(dataset.attrs.get("element_size_um", ()))
    labels = names or [dimension.label for dimension in dataset.dims]
    if len(steps) == dataset.ndim == 3 and not any(labels):
        labels = "zyx"
    series = Series(data, named_axes(data.shape, labels), name=dataset.name.lstrip("/"))
    return series.with_spacing(dict(zip("XYZ", steps[::-1], strict=False)))


def _nwb_movie(path: Path, dataset: Any) -> Series:
    group = dataset.parent
    has_depth = dataset.ndim == 4 and "imaging_plane" in group  # Otherwise that axis is colour.
    series = _image(path, dataset, "tyxz" if has_depth else "t".ljust(dataset.ndim))
    if (grid := group.get("imaging_plane/grid_spacing")) is not None:
        unit = _text(grid.attrs.get("unit", "meters"))
        series = series.calibrated({a: (step, unit) for a, step in zip("YXZ", grid, strict=False)})
    if "starting_time" in group and (rate := group["starting_time"].attrs.get("rate")):
        return series.calibrated({"T": (1 / rate, "second")})
    return series.with_times(np.ravel(group.get("timestamps", ())))
