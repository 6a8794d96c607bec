"""Finds the reader for a file."""

import pkgutil
import re
from dataclasses import replace
from os import PathLike
from pathlib import Path

from napari_nonlocal.errors import InputError
from napari_nonlocal.io.arrays import stacked
from napari_nonlocal.io.errors import broken_file_errors
from napari_nonlocal.io.limits import check_axes, check_claimed_size
from napari_nonlocal.io.names import INPUT_FORMATS, Location, Url, is_zarr, location_of, long_path
from napari_nonlocal.io.series import Series, distinct_axes

_VISIBLE = re.compile("(?!000000)[0-9A-Fa-f]{6}")


def open_series(
    path: str | PathLike[str] | Url, *, indices: bool = False, axes: str | None = None
) -> list[Series]:
    """Open every series in an image file, or in an OME-Zarr at a URL, reading no pixels yet.

    Each scene, stage position, mosaic tile and field of a well is a series. With `indices`, values
    are returned as stored, without any palette or intensity calibration, as labels require.
    If the `axes` that the caller will apply have one more than each series, as TYX has for a TIFF
    that was appended frame by frame, series of one shape and type are stacked.
    """
    location = location_of(path)
    if isinstance(location, Path):
        location = long_path(location.absolute())
    reader = pkgutil.resolve_name(f"{__package__}.formats.{_reader_of(location)}")
    with broken_file_errors():
        found = reader(location, indices)
    if not found:
        raise InputError("The file holds no image.")
    if axes and _is_one_stack(found, axes.upper()):
        data, letters = stacked([one.data for one in found]), distinct_axes("?" + found[0].axes)
        found = [replace(found[0], data=data, axes=letters, levels=(), name="")]
    for series in found:
        check_claimed_size(series.data.shape, series.data.chunks, series.data.dtype)
        check_axes(series.layout)
    return [_tidied(series, location) for series in found]


def _reader_of(path: Location) -> str:
    if isinstance(path, Url) or is_zarr(path):
        return INPUT_FORMATS[".zarr"].reader
    if path.is_dir():
        raise InputError("The folder is not a Zarr store: it has no zarr.json or .zgroup.")
    with path.open("rb") as file:
        if not (start := file.read(4)):
            raise InputError("The file is empty.")
    named = INPUT_FORMATS.get(path.suffix.lower())
    signed = next((one for one in INPUT_FORMATS.values() if start in one.signatures), None)
    if named and not signed and (named.signatures or ".zarr" in named.suffixes):
        raise InputError(f"The file is damaged, or is not a {path.suffix} file despite its name.")
    return known.reader if (known := signed or named) else "plugins:open_with_plugin"


def _is_one_stack(found: list[Series], axes: str) -> bool:
    """A single letter is for files that name no axis, so it leaves named scenes apart."""
    first = found[0]
    are_alike = len({(one.axes, one.data.shape, one.data.dtype) for one in found}) == 1
    is_bare = axes in ("T", "Z", "C") and axes not in first.axes and not first.unnamed_axes
    is_asked = len(axes) == len(first.axes) + 1 or (is_bare and not first.name)
    return len(found) > 1 and are_alike and is_asked


def _tidied(series: Series, path: Location) -> Series:
    """Drop metadata that does not match the channel count. Name unnamed channels by their dye."""
    count = series.layout.length("C")
    names, dyes, colors = (
        values if len(values) == count and any(values) else ()
        for values in (series.channel_names, series.channel_dyes, series.channel_colors)
    )
    if names and dyes:
        names = tuple(name or dye for name, dye in zip(names, dyes, strict=True))
    own = [path] if isinstance(path, Path) else []
    return replace(
        series,
        files=tuple(dict.fromkeys((*own, *series.files))),
        channel_names=names or dyes,
        channel_dyes=dyes,
        channel_colors=tuple(c.upper() if _VISIBLE.fullmatch(c) else "FFFFFF" for c in colors)
        if any(map(_VISIBLE.fullmatch, colors))
        else (),
    )
