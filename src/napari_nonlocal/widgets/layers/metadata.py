"""A layer's array and record, and new layers that are derived from it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer

from napari_nonlocal._version import __version__

#: The entry of `layer.metadata` in which this plugin keeps what it knows about a layer.
KEY = "napari-nonlocal"

_GEOMETRY = ("scale", "translate", "rotate", "shear", "affine", "units", "axis_labels")
_APPEARANCE = (
    *("colormap", "contrast_limits", "gamma", "blending", "opacity", "projection_mode"),
    *("interpolation2d", "interpolation3d", "rendering", "iso_threshold", "attenuation"),
    *("depiction", "plane", "experimental_clipping_planes", "custom_interpolation_kernel_2d"),
)


def finest(layer: Layer) -> Any:
    """The layer's array at full resolution, unread. (`np.asarray` takes a pyramid's coarsest.)"""
    data = layer.data[0] if layer.multiscale else layer.data
    return data.data if hasattr(data, "coords") else data  # xarray


def as_dask(data: Any) -> Any:
    """Any array as a dask array, without reading it to make up a name."""
    import dask.array as da

    return data if isinstance(data, da.Array) else da.from_array(data, name=False)


def record(layer: Layer) -> dict[str, Any]:
    """This plugin's metadata for a layer."""
    return layer.metadata.get(KEY, {})


def note(layer: Layer, **entries: Any) -> None:
    """Add to a layer's record; None removes an entry. Emits `events.metadata`."""
    merged = {name: value for name, value in (record(layer) | entries).items() if value is not None}
    layer.metadata = {**layer.metadata, KEY: merged}


def of_channel(entries: Mapping[str, Any], channel: int) -> dict[str, Any]:
    """What changes in an image's entries for a layer that shows only one of its channels."""
    if not (whole := entries.get("conversion")):
        return {"channel": channel}
    models = whole["noise"][channel:][:1] or whole["noise"]
    return {"channel": channel, "conversion": {**whole, "noise": models}}


def give_noise(layer: Layer, models: Sequence[Any] | None) -> None:
    """Set a layer's noise models, one per channel, for the denoising widgets; None clears them."""
    note(layer, given_noise=None if models is None else tuple(models))


def given_noise(layer: Layer) -> tuple[Any, ...] | None:
    """The noise models that `give_noise` left with a layer."""
    return record(layer).get("given_noise")


def geometry(layer: Layer) -> dict[str, Any]:
    """The constructor arguments that put another layer exactly where this one is."""
    state = layer.as_layer_data_tuple()[1]
    return {name: state[name] for name in _GEOMETRY}


def derived_image(
    source: Image,
    data: Any,
    suffix: str,
    *,
    entries: dict[str, Any] | None = None,
    same_units: bool = True,
    **options: Any,
) -> Image:
    """A new layer with the geometry and appearance of `source`, not yet in the viewer.

    `entries` go into its record, beside the package's version. Without `same_units` it gets
    contrast limits of its own. `options` override any constructor argument.
    """
    state = source.as_layer_data_tuple()[1]
    inherited = geometry(source) | {name: state[name] for name in _APPEARANCE}
    inherited |= {"colormap": source.colormap, "rgb": source.rgb}
    if not same_units:
        inherited |= {"contrast_limits": None, "iso_threshold": None}
    layer = Image(data, **(inherited | _identity(source, data, suffix, entries) | options))
    if same_units and "contrast_limits" not in options:
        layer.contrast_limits_range = source.contrast_limits_range
    return layer


def derived_labels(
    source: Image, data: Any, suffix: str, *, entries: dict[str, Any] | None = None, **options: Any
) -> Labels:
    """A new Labels layer that lies on `source`, not yet in the viewer."""
    return Labels(data, **(geometry(source) | _identity(source, data, suffix, entries) | options))


def _identity(source: Layer, data: Any, suffix: str, entries: Any) -> dict[str, Any]:
    made = {"version": __version__, "source": source.name, **(entries or {})}
    return {
        "name": f"{source.name} {suffix}",
        "multiscale": isinstance(data, list),
        "metadata": {**source.metadata, KEY: made},
    }


def data_to_world(layer: Layer, units: Sequence[Any] | None = None) -> np.ndarray:
    """The layer's whole transform as a homogeneous matrix, in `units` if those are given.

    `Layer.data_to_world` leaves each layer in its own units, though the viewer converts them.
    """
    origin = np.array(layer.data_to_world(np.zeros(layer.ndim)), float)
    matrix = np.eye(layer.ndim + 1)
    matrix[:-1, -1] = origin
    for axis, step in enumerate(np.eye(layer.ndim)):
        matrix[:-1, axis] = np.array(layer.data_to_world(step)) - origin
    for row, (own, wanted) in enumerate(zip(layer.units[::-1], (units or ())[::-1], strict=False)):
        if own != wanted and own.is_compatible_with(wanted):
            matrix[-2 - row] *= (1 * own).to(wanted).magnitude
    return matrix
