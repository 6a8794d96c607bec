"""The axes, calibration and channels of one image in a Zarr store."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_nonlocal.errors import InputError
from napari_nonlocal.io.errors import check_json, damaged
from napari_nonlocal.io.formats.common import (
    RECORD_KEY,
    axis_letter,
    named_axes,
    placed,
    with_record,
)
from napari_nonlocal.io.formats.zarr.chunks import checked_array
from napari_nonlocal.io.series import UNNAMED, Series, distinct_axes
from napari_nonlocal.pipeline.image.axes import SPATIAL

_LETTER_OF_TYPE = {"time": "T", "channel": "C"}


def plain_image(array: Any) -> Series:
    """An array without OME metadata."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    names = names if isinstance(names, list | tuple) and len(names) == array.ndim else ()
    return Series(checked_array(array), named_axes(array.shape, names), name=array.path)


def multiscale_image(group: Any, multiscale: Mapping[str, Any], omero: Mapping[str, Any]) -> Series:
    """One entry of a group's `multiscales`."""
    if not multiscale["datasets"]:
        raise damaged("an image lists no datasets")
    finest, *coarser = multiscale["datasets"]
    if (array := group.get(finest["path"])) is None:
        raise InputError(f"The OME-Zarr lacks its full-resolution level, {finest['path']!r}.")
    data, levels = checked_array(array), (group.get(dataset["path"]) for dataset in coarser)
    axes = _axes(multiscale, data.ndim)
    letters, channels = _letters(axes), omero.get("channels", ())
    title = str(multiscale.get("name") or "")
    series = Series(
        data,
        letters,
        channel_names=tuple(str(channel.get("label") or "") for channel in channels),
        channel_colors=tuple(str(channel.get("color", "")).lstrip("#") for channel in channels),
        name=group.path or title,
        levels=tuple(checked_array(level) for level in levels if level is not None),
        file_format="ome-zarr" if "ome" in group.attrs else "ome-zarr-0.4",
    )
    scale, shift, ignored = _placement(data.ndim, multiscale)
    if ignored:
        text = f"These transformations are neither applied nor kept: {', '.join(ignored)}."
        series = series.with_notes(text)
    anatomical = {
        a: axis["orientation"]
        for a, axis in zip(letters, axes, strict=True)
        if axis.get("orientation")
    }
    series = replace(
        series, extras={"title": title} | ({"anatomical": anatomical} if anatomical else {})
    )
    series = placed(series, letters, scale, shift, (axis.get("unit") for axis in axes))
    return with_record(series, group.attrs.get(RECORD_KEY))


def _axes(multiscale: Mapping[str, Any], ndim: int) -> list[Mapping[str, Any]]:
    if systems := multiscale.get("coordinateSystems"):  # from 0.6 on
        transforms = multiscale["datasets"][0].get("coordinateTransformations") or [{}]
        output = transforms[-1].get("output")
        name = output.get("name") if isinstance(output, Mapping) else output
        axes = next((system for system in systems if system["name"] == name), systems[0])["axes"]
    elif ndim == 5 or "axes" in multiscale:
        axes = multiscale.get("axes", "tczyx")  # implied before 0.3, and bare names before 0.4
    else:
        axes = ("?" * ndim + "yx")[-ndim:]
    if len(axes) != ndim:
        raise InputError(f"The OME-Zarr names {len(axes)} axes for an array that has {ndim}.")
    described = [axis if isinstance(axis, Mapping) else {"name": axis} for axis in axes]
    check_json(described, [{"type": str | None}], "axes")
    return described


def _letters(axes: Sequence[Mapping[str, Any]]) -> str:
    """Identify each axis by its type, then its name. Our own unnamed axes have only a name."""
    named = [axis_letter(axis.get("name")) for axis in axes]
    letters = [
        name if name in UNNAMED + "RM" else _LETTER_OF_TYPE.get(axis.get("type", ""), name)
        for name, axis in zip(named, axes, strict=True)
    ]
    free = [letter for letter in SPATIAL if letter not in letters]
    for at in reversed(range(len(axes))):
        if axes[at].get("type") == "space" and letters[at] not in SPATIAL and free:
            letters[at] = free.pop()
    return distinct_axes("".join(letters))


def _placement(ndim: int, multiscale: Mapping[str, Any]) -> tuple[Any, Any, list[str]]:
    """The finest level's scale and shift, and the types of transformation that are neither."""
    own = multiscale["datasets"][0].get("coordinateTransformations") or []
    common = multiscale.get("coordinateTransformations") or []
    ignored = []
    if "coordinateSystems" in multiscale:  # These lead to other coordinate systems.
        common, ignored = [], [str(transform.get("type")) for transform in common]
    scale, shift = np.ones(ndim), np.zeros(ndim)
    for transform in _flattened([*own, *common]):
        if "scale" in transform or "translation" in transform:
            factor = _vector(transform, "scale", ndim, default=1)
            scale, shift = scale * factor, shift * factor + _vector(transform, "translation", ndim)
        elif transform.get("type") != "identity":
            ignored.append(str(transform.get("type")))
    return scale, shift, ignored


def _vector(transform: Mapping[str, Any], key: str, ndim: int, default: float = 0) -> np.ndarray:
    """A scale or a translation: one number for each axis, or one for all."""
    given = transform.get(key, default)
    numbers = given if isinstance(given, list) else [given]
    check_json(numbers, [int | float], key)
    if len(numbers) not in (1, ndim):
        raise damaged(f"a {key} has {len(numbers)} numbers for {ndim} axes")
    return np.array(numbers, float)


def _flattened(transforms: Iterable[Mapping[str, Any]]) -> Iterator[Mapping[str, Any]]:
    for transform in transforms:
        if transform.get("type") == "sequence":
            check_json(transform, {"transformations!": [{}]}, "sequence")
            yield from _flattened(transform["transformations"])
        else:
            yield transform
