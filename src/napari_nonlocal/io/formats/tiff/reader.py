"""Opens TIFF files."""

import collections
import functools
import logging
import re
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from napari_nonlocal.errors import InputError
from napari_nonlocal.io.arrays import FileArray, file_array
from napari_nonlocal.io.formats.common import is_preview, noting_left_out, recorded_part
from napari_nonlocal.io.formats.ome_xml import OmeXml
from napari_nonlocal.io.formats.tiff import imagej, vendors
from napari_nonlocal.io.formats.tiff.pages import files_of, planes_present, series_array
from napari_nonlocal.io.formats.tiff.scanimage import open_scanimage
from napari_nonlocal.io.series import Series, distinct_axes
from napari_nonlocal.io.units import as_number
from napari_nonlocal.pipeline.image.axes import Box

_ALPHA = (tifffile.EXTRASAMPLE.ASSOCALPHA, tifffile.EXTRASAMPLE.UNASSALPHA)
_COLOR = (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
_ORDINARY = (*_COLOR, *map(tifffile.PHOTOMETRIC, range(4)))
#: The axes along which each kind of file counts stage positions and tiles.
_POSITIONS = {"mmstack": "R", "lsm": "MP"}
# tifffile only logs these, and carries on with fewer planes than the file once had.
_LOSS = re.compile("corrupted|invalid page offset|invalid offset|missing data (offset|ByteCounts)")


def open_tiff(path: Path, indices: bool = False, companion: Path | None = None) -> list[Series]:
    """Every series of a TIFF. `companion` is a file that holds the OME-XML for it."""
    xml = companion.read_text("utf-8-sig", errors="replace") if companion else None
    flags: dict[str, Any] = {"is_ome": True} if xml else {}
    # tifffile's own guesses about ScanImage's pages can drop the last one.
    with (
        _losses() as lost,
        tifffile.TiffFile(path, omexml=xml, is_scanimage=False, **flags) as tiff,
    ):
        if not tiff.pages:
            raise InputError("The file is truncated or damaged: it holds no image.")
        is_scanimage = tiff.pages.first.is_scanimage and not (tiff.is_imagej or tiff.is_ome)
        ome = OmeXml(tiff.ome_metadata) if tiff.ome_metadata else None
        link = None if ome is None else ome.root.find("{*}BinaryOnly")
        master = None if link is None else path.parent / link.get("MetadataFile", "")
        if master and master.is_file() and not companion:
            return _open_master(master, path, indices)
        found = [open_scanimage(tiff)] if is_scanimage else _every_series(tiff, ome, indices)
        # These programs write as they acquire, so a truncated file is normal for them.
        if lost and not (is_scanimage or tiff.is_mmstack):
            raise InputError(
                f"The file is truncated or damaged ({lost[0]}). Copy it again from the original."
            )
    notes = ["The file ends early, as when an acquisition is stopped."] * bool(lost)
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
        elif ome and image is not None:
            found.append(_finished(_from_ome(series, stored, ome, image), stored, at, indices))
        else:
            found.append(
                _finished(_from_others(series, stored, tiff, at, indices), stored, at, indices)
            )
    if ome and len(parts) < len(ome.images):
        used = set(images)
        empty += [i.get("Name") or i.get("ID", "") for i in ome.images if i not in used]
    found = noting_left_out(found, "as previews and labels are not measurements", previews)
    return noting_left_out(found, "as their pixels are missing or cannot be read", empty)


def _positions(stored: Any, tiff: Any) -> Iterator[tuple[Any, Mapping[str, int], Series | None]]:
    """Each stage position or tile of a series, or None if it was never reached."""
    whole = Series(series_array(stored), _axes(stored, tiff), name=stored.name)
    turn = int(as_number(stored.keyframe.tags.valueof("Orientation")) or 1)
    extras = {"tiff_orientation": turn} if 1 < turn <= 8 else {}
    whole = replace(whole, files=files_of(stored), extras=extras).with_notes(*_remarks(stored))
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
        name = series[0].parent.filename
        own = [
            i
            for i in ome.images
            if any(u.get("FileName") == name for u in i.iterfind(".//{*}UUID"))
        ]
        return [*own, *[None] * len(series)][: len(series)]
    by_name: dict[str, Any] = collections.defaultdict(collections.deque)
    for image in ome.images:
        if image.find("{*}Pixels/{*}TiffData") is not None:
            by_name[image.get("Name") or ""].append(image)
    return [by_name[s.name].popleft() if by_name[s.name] else None for s in series]


def _from_ome(series: Series, stored: Any, ome: OmeXml, image: Element) -> Series:
    extras = {**series.extras, "compressed": stored.keyframe.compression != 1}
    return ome.described(replace(series, file_format="ome-tiff", extras=extras), image)


def _from_others(
    series: Series, stored: Any, tiff: Any, at: Mapping[str, int], indices: bool
) -> Series:
    if not tiff.is_imagej or tiff.is_mmstack:
        return vendors.described(series, tiff, stored.keyframe, at)
    about = tiff.imagej_metadata or {}
    series = imagej.described(series, about, vendors.pixel_size(stored.keyframe))
    is_inverted = stored.keyframe.photometric == tifffile.PHOTOMETRIC.MINISWHITE
    return series if indices else imagej.with_true_values(series, about, is_inverted)


def _finished(series: Series, stored: Any, at: Mapping[str, int], indices: bool) -> Series:
    if stored.kind == "mmstack":
        series = replace(series, name=vendors.position_name(stored.parent, at) or series.name)
    return series if indices else _in_color(series, stored.keyframe)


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
    photometric = series.keyframe.photometric
    is_ycbcr = photometric == tifffile.PHOTOMETRIC.YCBCR and series.keyframe.compression == 1
    if is_ycbcr or photometric not in _ORDINARY:
        name = getattr(photometric, "name", photometric)
        yield f"The file's colour space, {name}, is not converted; values are taken as stored."
    if series.keyframe.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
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


def _in_color(series: Series, page: Any) -> Series:
    """Expand a palette, unless it is a smooth lookup table over what are really intensities."""
    is_palette = page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None
    if not is_palette or series.data.dtype.kind not in "bu":  # Calibrated values are no indices.
        return series
    table = page.colormap.T[: 2**page.bitspersample]
    table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
    if _is_ramp(table):
        return series
    data = series.data
    read = functools.partial(_read_colors, data, table)
    colors = file_array((*data.shape, 3), np.uint8, (*data.chunks, 3), read)
    return replace(series, data=colors, axes=series.axes + "S").with_notes(
        "The palette image is read as RGB."
    )


def _is_ramp(table: np.ndarray) -> bool:
    """Whether a table changes smoothly and to its end, unlike a short palette padded with black."""
    travel = np.abs(np.diff(table.astype(int), axis=0)).sum(axis=0).max()
    return travel <= 4 * 255 and len(np.unique(table, axis=0)) > max(len(table) // 2, 16)


def _read_colors(indices: FileArray, table: np.ndarray, box: Box) -> np.ndarray:
    return table[:, box[-1]].take(indices[box[:-1]], axis=0)


@contextmanager
def _losses() -> Iterator[list[str]]:
    """Silence tifffile's log, and collect its messages about missing data."""
    thread = threading.get_ident()
    lost: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        is_error = record.thread == thread and record.levelno >= logging.ERROR
        if is_error and _LOSS.search(record.getMessage()):
            lost.append(re.sub("^<.*?> ", "", record.getMessage()))
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        yield lost
    finally:
        logger.removeFilter(collect)
