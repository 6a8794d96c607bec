"""The table of formats, and file names and URLs. This module imports quickly."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from napari_nonlocal.errors import InputError


class Format(NamedTuple):
    """A kind of file. Its reader and writer are in `formats`.

    They are named, not imported, as each one's libraries are slow to load. Outputs get the first
    of the `suffixes`. A file that starts with one of the `signatures` is known whatever its name.
    """

    title: str
    suffixes: tuple[str, ...]
    reader: str
    writer: str = ""
    signatures: tuple[bytes, ...] = ()
    compressible: bool = False

    @property
    def ending(self) -> str:
        return self.suffixes[0]


_TIFF, _ZARR = (".tif", ".tiff", ".btf", ".tf8"), (".ome.zarr", ".zarr")
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
#: The one table of formats. Of those that share a suffix, the first is written by default.
#: napari needs the suffixes once more in napari.yaml; a test compares the two.
FORMATS = {
    "tiff": Format("TIFF", (*_TIFF, ".lsm", ".stk"), "tiff.reader:open_tiff", "", _TIFF_SIGNATURES),
    "companion": Format("OME-TIFF", (".ome",), "tiff.reader:open_companion"),
    "ome-tiff": Format("OME-TIFF", (".ome.tif", *_TIFF), "", "tiff.writer:OmeTiffWriter", (), True),
    "imagej": Format("ImageJ TIFF", _TIFF, "", "tiff.writer:ImageJWriter"),
    "ome-zarr": Format("OME-Zarr 0.5", _ZARR, "zarr.reader:open_zarr", "zarr.writer:ZarrWriter"),
    "ome-zarr-0.4": Format("OME-Zarr 0.4", _ZARR, "", "zarr.writer:Zarr04Writer"),
    "mrc": Format("MRC", (".mrc", ".mrcs", ".map", ".rec", ".st"), "mrc:open_mrc", "mrc:MrcWriter"),
    "png": Format("PNG", (".png",), "png:open_png", "png:PngWriter", (b"\x89PNG",)),
    "hdf5": Format("HDF5", (".h5", ".hdf5", ".hdf", ".nwb"), "hdf5:open_hdf5"),
    "czi": Format("CZI", (".czi",), "czi:open_czi"),
    "nd2": Format("ND2", (".nd2",), "nd2:open_nd2"),
    "lif": Format("LIF", (".lif",), "lif:open_lif"),
}
OUTPUT_FORMATS = {name: one for name, one in FORMATS.items() if one.writer}
INPUT_FORMATS = {suffix: one for one in FORMATS.values() if one.reader for suffix in one.suffixes}
#: For messages.
READABLE = ", ".join(one.title.removesuffix(" 0.5") for one in FORMATS.values() if one.reader)
#: Windows allows 260 characters. The rest is for the files in a Zarr store and a working folder.
_LONGEST_PLAIN_PATH = 150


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


def long_path(path: Path) -> Path:
    """The path, in a form that Windows accepts at any length if it may get too long for it."""
    full = os.path.abspath(path)  # noqa: PTH100  (That form allows no "..".)
    is_long = os.name == "nt" and len(full) > _LONGEST_PLAIN_PATH
    return Path(extended_length(full)) if is_long else path


def extended_length(full: str) -> str:
    r"""C:\a as \\?\C:\a, and \\server\a as \\?\UNC\server\a."""
    return "\\\\?\\" + re.sub(r"^\\\\", r"UNC\\", full.removeprefix("\\\\?\\"))


def is_zarr(path: Path) -> bool:
    """Whether a path is a folder that holds a Zarr array or group."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def looks_like_image(path: Path) -> bool:
    """Whether a path is one that `open_series` is meant to read."""
    if path.is_dir():
        return path.suffix.lower() == ".zarr" or is_zarr(path)
    return path.suffix.lower() in INPUT_FORMATS


def output_format(path: Path, wanted: str | None = None) -> str:
    """The format in which a file of this name is written."""
    allowed = [name for name, one in OUTPUT_FORMATS.items() if path.suffix.lower() in one.suffixes]
    if not allowed:
        *others, last = dict.fromkeys(one.ending for one in OUTPUT_FORMATS.values())
        text = f"{path.name} is not a kind of file that can be written"
        raise InputError(f"{text}; use the extension {', '.join(others)} or {last}.")
    if wanted and wanted not in allowed:
        text = f"The output {path} does not suit the format {wanted}"
        raise InputError(f"{text}; use the extension {format_named(wanted).ending}.")
    return wanted or allowed[0]


def format_named(name: str) -> Format:
    """The output format of a name that came from the user."""
    if name not in OUTPUT_FORMATS:
        raise InputError(f"The format {name!r} is not known; use one of {list(OUTPUT_FORMATS)}.")
    return OUTPUT_FORMATS[name]


def split_name(name: str) -> tuple[str, str]:
    """A file's name without its extension, and the extension, such as '.ome.tif'."""
    stem = re.sub(r"(?<=.)(\.ome|\.companion)?\.[a-z]\w*(\.gz)?$", "", name, flags=re.IGNORECASE)
    return stem, name[len(stem) :]


def printable(text: str) -> str:
    """Text that XML, JSON and CSV can hold. A name's bytes that are not UTF-8 count as Latin-1."""
    decoded = re.sub("[\udc80-\udcff]", lambda byte: chr(ord(byte[0]) - 0xDC00), text)
    # A line break or an unusual space becomes a plain one, so that words stay apart.
    return "".join(c if c.isprintable() else " " * c.isspace() for c in decoded)
