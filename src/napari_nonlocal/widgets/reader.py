"""Opens image files in napari with their voxel size, units, channels and recipe."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import numpy as np
from napari.utils.notifications import show_error, show_info, show_warning

from napari_nonlocal.errors import UserError
from napari_nonlocal.io.names import is_url, location_of, looks_like_image, printable, split_name
from napari_nonlocal.widgets.controls.messages import error_text
from napari_nonlocal.widgets.layers.metadata import KEY, of_channel

if TYPE_CHECKING:
    from napari_nonlocal.io import Series

LayerData = tuple[Any, dict[str, Any], str]

_COLORMAPS = {
    "FFFFFF": "gray",
    "00FF00": "green",
    "FF00FF": "magenta",
    "00FFFF": "cyan",
    "FFFF00": "yellow",
    "FF0000": "red",
    "0000FF": "blue",
}
#: The extensions that napari's own reader also accepts.
_ALSO_NAPARIS = (".tif", ".tiff", ".btf", ".tf8", ".lsm", ".stk", ".zarr")
#: napari slows down with every layer. More channels than this stay one layer, with a slider.
_MOST_LAYERS, _MOST_CHANNEL_LAYERS = 32, 8
_CHUNK_BYTES = 8 * 1024**2
_SAMPLE_SIDE = 1024


def get_reader(path: str | list[str]) -> Callable[[Any], list[LayerData]] | None:
    """napari's hook. It accepts every file that napari's own reader would open.

    napari remembers a choice of reader for a file extension, and then tries no other.
    """
    from napari_builtins.io import napari_get_reader

    if isinstance(path, str) and (is_url(path) or looks_like_image(Path(path))):
        return _read
    return napari_get_reader(path)


def open_url() -> None:
    """Ask for the address of an OME-Zarr, and open it."""
    import napari
    from napari.qt.threading import create_worker
    from qtpy.QtWidgets import QApplication, QInputDialog

    viewer, parent = napari.current_viewer(), QApplication.activeWindow()
    address, is_given = QInputDialog.getText(parent, "Open OME-Zarr by URL", "Address:")
    if viewer is not None and is_given and address.strip():
        handlers = {
            "returned": lambda layers: add_layers(viewer, layers),
            "errored": lambda error: show_error(error_text(error)),
        }
        create_worker(read_layers, address.strip(), _connect=handlers, _progress=True)


def add_layers(viewer: Any, layers: list[LayerData]) -> None:
    """Add what `read_layers` gave."""
    for data, options, _ in layers:
        viewer.add_image(data, **options)


def read_layers(path: str | Path, tell: Callable[[str], object] = show_info) -> list[LayerData]:
    """A layer for each channel of each series in a file. Large ones are read on demand."""
    from napari_nonlocal.io import open_series

    location, everything = location_of(path), open_series(path)
    name = printable(split_name(location.name)[0])
    layers: list[LayerData] = []
    notes: dict[str, None] = {}
    for number, series in enumerate(everything):
        if len(layers) >= _MOST_LAYERS:
            tell(f"Opened {number} of the {len(everything)} images in {name}. Batch denoises all.")
            break
        title = f"{name} {series.name or number + 1}" if everything[1:] else name
        shift = _stage_offset(series, everything[0])
        origin = {letter: at - shift.get(letter, 0) for letter, at in series.origin.items()}
        entries: dict[str, Any] = {"path": str(location), "group": uuid4().hex} | (
            {"shift": shift} if shift else {}
        )
        entries |= {"files": list(map(str, series.files))} if series.files[1:] else {}
        layers += _layers(replace(series, origin=origin), title, entries)
        notes |= dict.fromkeys((*series.notes, *series.data.notes))
    for note in notes:
        tell(f"{name}: {note}")
    return layers


def _stage_offset(series: "Series", first: "Series") -> dict[str, float]:
    """The shift to subtract from an origin, as a stage position can be far from other images.

    The positions in one file keep their places in the plane. An OME-Zarr states where to draw it.
    """
    extents = {a: first.layout.length(a) * first.spacing.get(a, 1) for a in first.origin}
    is_far = any(abs(first.origin[letter]) > extent for letter, extent in extents.items())
    if not is_far or "zarr" in (series.file_format or ""):
        return {}
    return {a: first.origin.get(a, 0) if a in "YX" else at for a, at in series.origin.items()}


def _read(path: str) -> list[LayerData]:
    from napari_builtins.io import napari_get_reader

    try:
        return read_layers(path)
    except UserError as error:
        if is_url(path) or Path(path).suffix.lower() not in _ALSO_NAPARIS:
            raise
        try:
            layers = napari_get_reader(path)(path)
        except Exception:
            raise error from None
        show_warning(f"{error} napari's own reader opened it instead, with no calibration.")
        return layers


def _layers(series: "Series", name: str, entries: dict[str, Any]) -> Iterator[LayerData]:
    letters = "C" if series.layout.length("S") in (3, 4) else "CS"
    if series.layout.length("C") > _MOST_CHANNEL_LAYERS:
        letters = letters[1:]
    channels = list(series.split(letters))
    defaults = list(_COLORMAPS) if len(channels) == 1 else list(_COLORMAPS)[1:] * len(channels)
    names, colors = series.channel_names, series.channel_colors
    for at, channel in enumerate(channels):
        data, options = _layer(channel)
        options["name"] = name
        own = names[at : at + 1] if len(names) == len(channels) else names * (len(channels) == 1)
        options["metadata"][KEY] |= entries | ({"channels": list(own)} if any(own) else {})
        dyes = series.channel_dyes[at : at + 1] if channels[1:] else series.channel_dyes
        acquired = {"times": list(series.times), "stage": dict(series.stage), "dyes": list(dyes)}
        options["metadata"][KEY] |= {key: value for key, value in acquired.items() if value}
        if len(channels) > 1:
            options["name"] = f"{name} {''.join(own) or f'channel {at + 1}'}"
            if not options["rgb"]:
                options["metadata"][KEY] |= of_channel(options["metadata"][KEY], at)
            options["blending"] = "additive" if at else "translucent_no_depth"
        if not options["rgb"]:
            color = (colors if len(colors) == len(channels) else defaults)[at].upper()
            options["colormap"] = _COLORMAPS.get(color, f"#{color}")
        yield data, options, "image"


def _layer(series: "Series") -> tuple[Any, dict[str, Any]]:
    layout = series.layout
    # napari shows the last two axes, so those of length one go first: an XZ scan opens as such.
    shown = sorted(series.axes.replace("S", ""), key=lambda letter: layout.length(letter) > 1)
    axes = "".join(shown) + "S" * ("S" in series.axes)
    order = [series.axes.index(letter) for letter in axes]
    levels = [_array(level).transpose(order) for level in (series.data, *series.levels)]
    noted = {
        "axes": axes,
        "shape": list(levels[0].shape),
        "steps": {letter: (series.spacing[letter], unit) for letter, unit in series.units.items()},
        **{name: (series.record or {}).get(name) for name in ("recipe", "conversion")},
    }
    return levels if len(levels) > 1 else levels[0], {
        "rgb": "S" in axes,
        "multiscale": len(levels) > 1,
        "axis_labels": shown,
        "scale": [series.spacing.get(letter, 1.0) for letter in shown],
        "translate": [series.origin.get(letter, 0.0) for letter in shown],
        "units": [series.units.get(letter, "pixel") for letter in shown],
        "contrast_limits": _limits(levels[-1], len(shown)),
        "metadata": {KEY: {name: value for name, value in noted.items() if value}},
    }


def _array(data: Any) -> Any:
    import dask.array

    from napari_nonlocal.batch.options import loaded_if_small

    data = loaded_if_small(data)
    if isinstance(data, np.ndarray):
        return data
    # A plane at a time, as napari asks for them, unless planes are huge.
    wanted = (*data.chunks[:-2], "auto", "auto") if data.shape[-1] > 4 else "auto"
    chunks = dask.array.core.normalize_chunks(
        wanted, data.shape, _CHUNK_BYTES, data.dtype, previous_chunks=data.chunks
    )
    meta = np.empty((0,) * data.ndim, data.dtype)
    return dask.array.from_array(data, chunks, name=False, fancy=False, meta=meta)


def _limits(level: Any, ndim: int) -> list[float] | None:
    """The range in the middle of the image; napari would take a float RGB image's for 0 to 1."""
    middle = [length // 2 for length in level.shape[:ndim]]
    plane = (slice(max(at - _SAMPLE_SIDE, 0), at + _SAMPLE_SIDE) for at in middle[-2:])
    sample = level if isinstance(level, np.ndarray) else np.asarray(level[(*middle[:-2], *plane)])
    sample = sample[np.isfinite(sample)]
    if not sample.size or sample.min() == sample.max():
        return None
    return [float(sample.min()), float(sample.max())]
