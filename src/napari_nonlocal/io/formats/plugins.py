"""Opens other formats through the napari reader plugins that are installed. Qt is not needed."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_nonlocal.errors import InputError
from napari_nonlocal.io.arrays import FileArray
from napari_nonlocal.io.formats.common import named_axes, noting_left_out, placed
from napari_nonlocal.io.names import READABLE
from napari_nonlocal.io.series import UNNAMED, Series
from napari_nonlocal.io.units import is_unitless, unit_named
from napari_nonlocal.pipeline.tiling.chunks import stored_chunk_shape


def claimed_by_plugins(paths: Collection[Path]) -> set[Path]:
    """The files of a folder that a plugin offers to read.

    napari's own reader does not count here: it would take every table and thumbnail as well.
    """
    manager = _plugin_manager() if paths else None
    return {path for path in paths if any(name != "napari" for name, _ in _readers(manager, path))}


def open_with_plugin(path: Path, indices: bool = False) -> list[Series]:
    """The image layers, and with `indices` the label layers, of the first plugin that has any."""
    kinds, failures = ("image", "labels") if indices else ("image",), ""
    for plugin, read in _readers(_plugin_manager(), path):
        try:
            # A layer is (data, options, kind), and the last two may be left out.
            layers: Any = [(*one, *(None, {}, "image")[len(one) :]) for one in read(str(path))]
            found = [_series(data, more or {}) for data, more, kind in layers if kind in kinds]
        except Exception as error:  # Another's code may raise anything.
            cause = str(error).strip().partition("\n")[0].rstrip(".")
            failures += f" The reader of {plugin} failed on it: {cause}."
            continue
        if found:
            found = [series.with_notes(f"It is read by the plugin {plugin}.") for series in found]
            others = [kind for *_, kind in layers if kind not in kinds]
            return noting_left_out(found, "as these layers are not images", others)
    raise InputError(
        f"The file's format is not built in, and no installed napari plugin reads it.{failures} "
        f"Install a reader plugin for it, or save it as one of {READABLE}."
    )


def _plugin_manager() -> Any:
    from npe2 import PluginManager

    manager = PluginManager.instance()
    manager.discover(include_npe1=True)
    manager.index_npe1_adapters()
    return manager


def _readers(manager: Any, path: Path) -> Iterator[tuple[str, Callable[..., Any]]]:
    """Each plugin that accepts the file, with its function. napari's own reader comes last."""
    offers = manager.iter_compatible_readers([str(path)])
    for offer in sorted(offers, key=lambda one: (one.plugin_name == "napari", one.command)):
        if path.suffix.lower() == ".py":  # napari "reads" a script by running it.
            return
        try:
            read = manager.commands.get(offer.command)(str(path))
        except Exception:  # A broken plugin must not hide the others.
            continue
        if read:
            yield offer.plugin_name, read


def _series(data: Any, options: Mapping[str, Any]) -> Series:
    """A layer's `options` are those of napari's `add_image`. They skip a channel or colour axis."""
    data = data[0] if isinstance(data, list | tuple) else data  # a pyramid
    array = FileArray(data.shape, data.dtype, stored_chunk_shape(data), data.__getitem__)
    channel, name = options.get("channel_axis"), options.get("name") or ""
    shape = array.shape if channel is None else tuple(np.delete(array.shape, channel))
    is_rgb = options.get("rgb")
    count = len(shape) - (named_axes(shape).endswith("S") if is_rgb is None else is_rgb)

    def per_axis(key: str, default: Any) -> list[Any]:
        """The values align with the last axes. Of those for each channel, the first is taken."""
        given = default if options.get(key) is None else options[key]
        values = np.array(given, object, ndmin=2)[0] if np.ndim(given) else [given] * count
        return ([default] * count + list(values))[-count:]

    labels, scale, units = per_axis("axis_labels", ""), per_axis("scale", 1), per_axis("units", "")
    if options.get("affine") is not None:  # Of a rotation or a shear, only the steps are kept.
        steps = np.linalg.norm(np.asarray(options["affine"])[:-1, :-1], axis=0)
        scale = list(np.multiply(scale, [*[1] * count, *steps][-count:]))
    # napari's axes are space, unless they say otherwise. But a bare step of 1 may count frames.
    is_calibrated = count > 2 and (abs(scale[-3]) != 1 or not is_unitless(units[-3]))
    if is_calibrated and named_axes(shape[:count], labels, colors=False)[-3] in UNNAMED:
        labels[-3] = "t" if unit_named(units[-3], "T") else "z"
    labels += ["s"] * (len(shape) - count)
    if channel is not None:
        labels.insert(channel % array.ndim, "c")
    series = Series(array, named_axes(array.shape, labels, colors=False))
    letters = series.axes.replace("C", "", channel is not None)[:count]
    series = placed(series, letters, scale, per_axis("translate", 0), units)
    if isinstance(name, str):
        return replace(series, name=name)
    return replace(series, channel_names=tuple(map(str, name)))
