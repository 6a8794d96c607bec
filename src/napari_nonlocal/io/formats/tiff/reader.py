"""Opens TIFF files."""

import collections
import itertools
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from napari_nonlocal.errors import InputError
from napari_nonlocal.io.errors import truncated
from napari_nonlocal.io.formats.common import (
    is_lookup_table,
    is_preview,
    noting_left_out,
    oriented,
    recorded_part,
)
from napari_nonlocal.io.formats.ome_xml import OmeXml
from napari_nonlocal.io.formats.tiff import imagej, vendors
from napari_nonlocal.io.formats.tiff.pages import breaks_off, files_of, planes_present, series_array
from napari_nonlocal.io.formats.tiff.scanimage import open_scanimage
from napari_nonlocal.io.series import Series, distinct_axes
from napari_nonlocal.io.units import as_number

_ALPHA = (tifffile.EXTRASAMPLE.ASSOCALPHA, tifffile.EXTRASAMPLE.UNASSALPHA)
_COLOR = (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
_ORDINARY = ("MINISWHITE", "MINISBLACK", "RGB", "PALETTE")
#: The axes along which each kind of file counts stage positions and tiles.
_POSITIONS = {"mmstack": "R", "lsm": "MP"}

# tifffile logs each quirk that it handles. Without a handler, Python would print them all.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def open_tiff(path: Path, indices: bool = False, companion: Path | None = None) -> list[Series]:
    """Every series of a TIFF. `companion` is a file that holds the OME-XML for it."""
    xml = companion.read_text("utf-8-sig", errors="replace") if companion else None
    flags: dict[str, Any] = {"is_ome": True} if xml else {}
    # tifffile's own guesses about ScanImage's pages can drop the last one.
    with tifffile.TiffFile(path, omexml=xml, is_scanimage=False, **flags) as tiff:
        if not tiff.pages:
            raise truncated("it holds no image")
        is_scanimage = tiff.pages.first.is_scanimage and not (tiff.is_imagej or tiff.is_ome)
        ome = OmeXml(tiff.ome_metadata) if tiff.ome_metadata else None
        link = None if ome is None else ome.root.find("{*}BinaryOnly")
        master = None if link is None else path.parent / link.get("MetadataFile", "")
        if master and master.is_file() and not companion:
            return _open_master(master, path, indices)
        claimed = as_number((tiff.imagej_metadata or {}).get("images")) or 0
        found = [open_scanimage(tiff)] if is_scanimage else _every_series(tiff, ome, indices)
        # tifffile carries on with the planes that are left, and ignores a description of more.
        is_cut = breaks_off(tiff)
        is_cut |= claimed > len(tiff.pages) and tiff.series[0].kind in ("generic", "uniform")
        # These programs write as they acquire, so a truncated file is normal for them.
        if is_cut and not (is_scanimage or tiff.is_mmstack):
            raise truncated("some of its pages are missing")
    notes = ["The file ends early, as when an acquisition is stopped."] * is_cut
    if master:
        notes.append(f"Its metadata file, {master.name}, is missing; only its own planes are read.")
    more = (companion,) if companion else ()
    return [replace(series, files=series.files + more).with_notes(*notes) for series in found]


def open_companion(path: Path, indices: bool = False) -> list[Series]:
    """Every series of the TIFFs that an OME companion file describes."""
    names = (uuid.get("FileName") for uuid in OmeXml(path.read_bytes()).root.iterfind(".//{*}UUID"))
    for member in (path.parent / name for name in names if name):
        if member.is_file():
            return open_tiff(member, indices, path)
    raise InputError("The OME-XML file names no TIFF that is in its folder.")


def _open_master(master: Path, member: Path, indices: bool) -> list[Series]:
    """The OME-XML of a set is in a companion file, or in one of its TIFFs."""
    if master.suffix.lower() in (".ome", ".xml"):
        return open_tiff(member, indices, master)
    with tifffile.TiffFile(master) as tiff:
        if "BinaryOnly" in (tiff.ome_metadata or "BinaryOnly"):
            raise InputError(f"{master.name} should hold the file's OME metadata, but does not.")
    return open_tiff(master, indices)


def _every_series(tiff: tifffile.TiffFile, ome: OmeXml | None, indices: bool) -> list[Series]:
    every = list(_all_series(tiff))
    has_more = not all(map(_is_preview, every))
    parts: list[tuple[Any, Mapping[str, int], Series | None]] = []
    for stored in every:
        is_left_out = has_more and _is_preview(stored)
        parts += [(stored, {}, None)] if is_left_out else _positions(stored, tiff)
    images = _ome_images(ome, [stored for stored, *_ in parts])
    found, previews, empty = [], [], []
    for (stored, at, series), image in zip(parts, images, strict=True):
        if has_more and _is_preview(stored):
            name = stored.name if is_preview(stored.name) else "a reduced image or mask"
            previews.append(f"{name} ({' × '.join(map(str, stored.shape))})")
        elif series is None:
            empty.append(f"position {'/'.join(str(index + 1) for index in at.values())}")
        else:
            series = _described(series, stored, at, ome, image)
            found.append(series if indices else _true_values(series, stored))
    if ome and len(parts) < len(ome.images):
        used = set(images)
        empty += [i.get("Name") or i.get("ID", "") for i in ome.images if i not in used]
    found = noting_left_out(found, "as previews and labels are not measurements", previews)
    return noting_left_out(found, "as their pixels are missing or cannot be read", empty)


def _positions(stored: Any, tiff: Any) -> Iterator[tuple[Any, Mapping[str, int], Series | None]]:
    """Each stage position or tile of a series, or None if it was never reached."""
    whole = Series(series_array(stored), _axes(stored, tiff), name=stored.name)
    whole = oriented(whole, as_number(stored.keyframe.tags.valueof("Orientation")))
    whole = replace(whole, files=files_of(stored)).with_notes(*_remarks(stored))
    present = planes_present(stored)
    for at in whole.layout.positions(_POSITIONS.get(stored.kind, "")):
        own = present[tuple(at.get(a, slice(None)) for a in whole.axes[: present.ndim])]
        yield stored, at, recorded_part(whole.at(at), np.asarray(own)) if own.any() else None


def _ome_images(ome: OmeXml | None, series: Sequence[Any]) -> list[Element | None]:
    """The OME Image of each series. tifffile skips those whose pixels it cannot find."""
    if ome is None or not all(stored.kind in ("ome", "mmstack") for stored in series):
        return [None] * len(series)
    if len(series) == len(ome.images):
        return list(ome.images)
    if series[0].kind == "mmstack":  # one file of a set, without the others
        names = ({uuid.get("FileName") for uuid in i.iterfind(".//{*}UUID")} for i in ome.images)
        own = list(itertools.compress(ome.images, (series[0].parent.filename in n for n in names)))
        return [*own, *[None] * len(series)][: len(series)]
    by_name: dict[str, Any] = collections.defaultdict(collections.deque)
    for image in ome.images:
        if image.find("{*}Pixels/{*}TiffData") is not None:
            by_name[image.get("Name") or ""].append(image)
    return [by_name[s.name].popleft() if by_name[s.name] else None for s in series]


def _described(series: Series, stored: Any, at: Any, ome: OmeXml | None, image: Any) -> Series:
    """With the metadata of its OME `image`, or else ImageJ's or the vendor's."""
    tiff, key = stored.parent, stored.keyframe
    if ome and image is not None:
        extras = {**series.extras, "compressed": key.compression != 1}
        series = ome.described(replace(series, file_format="ome-tiff", extras=extras), image)
    elif tiff.is_imagej and not tiff.is_mmstack:
        series = imagej.described(series, tiff.imagej_metadata or {}, vendors.pixel_size(key))
    else:
        series = vendors.described(series, tiff, key, at)
    name = vendors.position_name(tiff, at) if stored.kind == "mmstack" else ""
    return replace(series, name=name or series.name)


def _true_values(series: Series, stored: Any) -> Series:
    """Apply ImageJ's intensity calibration, or a picture's palette, but never a lookup table.

    The table of a stack, of more than 8 bits, or in a file from ImageJ or Bio-Formats only says
    how to display intensities.
    """
    tiff, key = stored.parent, stored.keyframe
    if series.file_format == "imagej":
        is_inverted = key.photometric == tifffile.PHOTOMETRIC.MINISWHITE
        return imagej.with_true_values(series, tiff.imagej_metadata or {}, is_inverted)
    has_palette = key.photometric == tifffile.PHOTOMETRIC.PALETTE and key.colormap is not None
    is_picture = series.data.size == key.size and series.data.dtype in ("?", "u1")
    if not (has_palette and is_picture) or series.file_format:
        return series
    table = key.colormap.T[: 2**key.bitspersample]
    table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
    if is_lookup_table(table):
        return series
    series = replace(series, data=series.data.looked_up(table), axes=series.axes + "S")
    return series.with_notes("The palette image is read as RGB.")


def _is_preview(series: Any) -> bool:
    key = series.keyframe
    is_slide = series.kind not in ("ome", "shaped") and series.name in ("Overview", "Map")
    return key.is_reduced or key.is_mask or is_slide or is_preview(series.name)


def _all_series(tiff: tifffile.TiffFile) -> Iterator[tifffile.TiffPageSeries]:
    """tifffile takes any half-size image for a pyramid's level; believe that only if marked."""
    if not tiff.pages.first.subifds:
        # This flag's one effect is to skip that search, which compares every pair of series.
        tiff.is_agilent = True  # type: ignore[attr-defined]
    for series in tiff.series:
        yield series
        yield from (level for level in series.levels[1:] if not _is_overview(level, series))


def _is_overview(level: Any, series: Any) -> bool:
    key = level.keyframe
    return series.kind not in ("generic", "shaped") or key.is_reduced or key.is_subifd


def _remarks(series: Any) -> Iterator[str]:
    if any(_is_overview(level, series) for level in series.levels[1:]):
        yield "The file holds a pyramid; its full resolution is used."
    key = series.keyframe
    name = getattr(key.photometric, "name", key.photometric)
    if name not in _ORDINARY and not (
        name == "YCBCR" and key.compression != 1
    ):  # JPEG converts it.
        yield f"The file's colour space, {name}, is not converted; values are taken as stored."
    if name == "MINISWHITE":
        yield "The file shows zero as white. Values are kept, so the result will look inverted."


def _axes(series: Any, tiff: tifffile.TiffFile) -> str:
    key = series.keyframe
    axes = series.axes.replace("I", "?")
    if "S" in axes:
        has_alpha = len(key.extrasamples) == 1 and key.extrasamples[0] in _ALPHA
        is_color = key.photometric in _COLOR and not key.extrasamples
        told = series.kind != "shaped" or any("axes" in m for m in tiff.shaped_metadata or ())
        if not told and not axes.endswith("S"):
            # tifffile stores a bare stack of three or four planes as the colours of one picture.
            axes = axes.replace("S", "?")
        elif not (is_color or has_alpha):
            axes = axes.replace("S", "?" if "C" in axes else "C")
    if axes.count("Q") > 1 or "?" in axes:
        axes = axes.replace("Q", "?")
    return distinct_axes(axes)
