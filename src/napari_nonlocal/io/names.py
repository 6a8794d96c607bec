"""File names, extensions and URLs. This module imports quickly."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from napari_nonlocal.errors import InputError


class OutputFormat(NamedTuple):
    title: str
    ending: str
    writer: str  # in `formats`; named, not imported, as each one's libraries are slow to load
    compressible: bool = False


OUTPUT_FORMATS = {
    "ome-tiff": OutputFormat("OME-TIFF", ".ome.tif", "tiff.writer:OmeTiffWriter", True),
    "imagej": OutputFormat("ImageJ TIFF", ".tif", "tiff.imagej_writer:ImageJWriter"),
    "ome-zarr": OutputFormat("OME-Zarr 0.5", ".ome.zarr", "zarr.writer:ZarrWriter"),
    "ome-zarr-0.4": OutputFormat("OME-Zarr 0.4", ".ome.zarr", "zarr.writer:Zarr04Writer"),
    "mrc": OutputFormat("MRC", ".mrc", "mrc:MrcWriter"),
    "png": OutputFormat("PNG", ".png", "png:PngWriter"),
}
_TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8")
_MRC_SUFFIXES = (".mrc", ".mrcs", ".map", ".rec", ".st")
#: The formats that an output's extension allows; the first is its default.
_WRITTEN_AS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(_TIFF_SUFFIXES, ("ome-tiff", "imagej")),
    **dict.fromkeys(_MRC_SUFFIXES, ("mrc",)),
    ".zarr": ("ome-zarr", "ome-zarr-0.4"),
    ".png": ("png",),
}
#: The reader, in `formats`, for each extension.
READERS = {
    **dict.fromkeys((*_TIFF_SUFFIXES, ".lsm", ".stk"), "tiff.reader:open_tiff"),
    **dict.fromkeys(_MRC_SUFFIXES, "mrc:open_mrc"),
    ".ome": "tiff.reader:open_companion",
    ".png": "png:open_png",
    ".zarr": "zarr.reader:open_zarr",
    ".czi": "czi:open_czi",
    ".nd2": "nd2:open_nd2",
    ".lif": "lif:open_lif",
}
READABLE_SUFFIXES = tuple(READERS)


@dataclass(frozen=True)
class Url:
    """The address of an OME-Zarr. `str` leaves out any password."""

    address: str

    @property
    def name(self) -> str:
        parts = urlsplit(self.address)
        last = unquote(parts.path.rstrip("/").rpartition("/")[2]) or parts.hostname or ""
        return re.sub(r'[\\/:*?"<>|\0]', "_", last).strip(".") or "image"

    def __str__(self) -> str:
        return re.sub(r"(?<=://)[^/]*@|\?.*", "", self.address)


Location = Path | Url


def is_url(name: object) -> bool:
    """Whether a name has a scheme, such as https://. One letter would be a drive."""
    return isinstance(name, str) and re.match(r"[A-Za-z][\w+]+://", name) is not None


def location_of(name: str | os.PathLike[str] | Url) -> Location:
    """Convert a name to a `Path` or a `Url`."""
    if isinstance(name, Url):
        return name
    return Url(str(name).rstrip("/")) if is_url(name) else Path(name)


def is_zarr(path: Path) -> bool:
    """Whether a path is a folder that holds a Zarr array or group."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def looks_like_image(path: Path) -> bool:
    """Whether a path is one that `open_series` is meant to read."""
    if path.is_dir():
        return path.suffix.lower() == ".zarr" or is_zarr(path)
    return path.suffix.lower() in READERS


def output_format(path: Path, wanted: str | None = None) -> str:
    """The format in which a file of this name is written."""
    allowed = _WRITTEN_AS.get(path.suffix.lower())
    if not allowed:
        raise InputError(
            f"{path.name} is not a kind of file that can be written; "
            "use the extension .tif, .ome.zarr, .mrc or .png."
        )
    if wanted and wanted not in allowed:
        raise InputError(
            f"The output {path} does not suit the format {wanted}; use the extension "
            f"{format_named(wanted).ending}."
        )
    return wanted or allowed[0]


def format_named(name: str) -> OutputFormat:
    """The output format of a name that came from the user."""
    if name not in OUTPUT_FORMATS:
        raise InputError(f"The format {name!r} is not known; use one of {list(OUTPUT_FORMATS)}.")
    return OUTPUT_FORMATS[name]


def split_name(name: str) -> tuple[str, str]:
    """A file's name without its extension, and the extension, such as '.ome.tif'."""
    stem = re.sub(r"(?<=.)(\.ome|\.companion)?\.[a-z]\w*$", "", name, flags=re.IGNORECASE)
    return stem, name[len(stem) :]


def printable(text: str) -> str:
    """Text that XML, JSON and CSV can hold. A name's bytes that are not UTF-8 count as Latin-1."""
    decoded = re.sub("[\udc80-\udcff]", lambda byte: chr(ord(byte[0]) - 0xDC00), text)
    return "".join(character for character in decoded if character.isprintable())
