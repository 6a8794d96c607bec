"""Finds the reader for a file."""

import pkgutil
import re
from dataclasses import replace
from os import PathLike
from pathlib import Path

from napari_nonlocal.errors import InputError
from napari_nonlocal.io.errors import broken_file_errors
from napari_nonlocal.io.limits import check_axes, check_claimed_size
from napari_nonlocal.io.names import READERS, Location, Url, is_zarr, location_of
from napari_nonlocal.io.series import Series

_VISIBLE = re.compile("(?!000000)[0-9A-Fa-f]{6}")
_SIGNATURES = {
    b"\x89PNG": ".png",
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), ".tif"),
}


def open_series(path: str | PathLike[str] | Url, *, indices: bool = False) -> list[Series]:
    """Open every series in an image file, or in an OME-Zarr at a URL, reading no pixels yet.

    Each scene, stage position, mosaic tile and field of a well is a series. With `indices`, values
    are returned as stored, without any palette or intensity calibration, as labels require.
    """
    location = location_of(path)
    if isinstance(location, Path):
        location = location.absolute()
    reader = pkgutil.resolve_name(f"{__package__}.formats.{_reader_of(location)}")
    with broken_file_errors():
        found = reader(location, indices)
    if not found:
        raise InputError("The file holds no image.")
    for series in found:
        check_claimed_size(series.data.shape, series.data.chunks, series.data.dtype)
        check_axes(series.layout)
    return [_tidied(series, location) for series in found]


def _reader_of(path: Location) -> str:
    if isinstance(path, Url):
        return READERS[".zarr"]
    if path.is_dir():
        if not is_zarr(path):
            raise InputError("The folder is not a Zarr store: it has no zarr.json or .zgroup.")
        return READERS[".zarr"]
    with path.open("rb") as file:
        signature = file.read(4)
    if not signature:
        raise InputError("The file is empty.")
    if signature in _SIGNATURES:
        return READERS[_SIGNATURES[signature]]
    reader = READERS.get(path.suffix.lower())
    if reader is None:
        raise InputError(
            "The file is not TIFF, PNG, OME-Zarr, MRC, CZI, ND2 or LIF; save it as one of these."
        )
    if reader in (READERS[".tif"], READERS[".png"], READERS[".zarr"]):
        raise InputError(f"The file is damaged, or is not a {path.suffix} file despite its name.")
    return reader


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
