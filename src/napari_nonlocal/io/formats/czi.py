"""Opens Zeiss CZI. Each scene, and each tile of a mosaic, is a series.

pylibCZIrw lists the subblocks, but only reads them stitched; aicspylibczi reads them one by one.
"""

import collections
import contextlib
import functools
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np

from napari_nonlocal.errors import InputError
from napari_nonlocal.io.arrays import plane_array
from napari_nonlocal.io.errors import damaged, integer_attribute, optional_module
from napari_nonlocal.io.formats.common import noting_left_out, numbered_wells, recorded_part
from napari_nonlocal.io.series import Series, distinct_axes
from napari_nonlocal.io.units import as_number

#: The dimensions within a series, and our letters for them: block, view, illumination and
#: rotation are independent planes, and H is the phase of SIM or the element of an Airyscan.
_LETTERS = {"B": "B", "V": "A", "I": "I", "R": "O", "H": "P", "T": "T", "C": "C", "Z": "Z"}
_DTYPES = {"Gray8": "u1", "Gray16": "u2", "Gray32": "u4", "Gray32Float": "f4"}
_DTYPES |= {"Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4"}
_PURPOSE = "Reading CZI (on Intel Macs, ARM Linux and Python 3.14, only with the czi extra)"
_IMAGE = "Metadata/Information/Image"


class _Subblock(NamedTuple):
    """One stored plane."""

    at: Mapping[str, int]  # with S for the scene and M for the tile, if the file has them
    corner: tuple[int, int]  # Y and X, in pixels
    shape: tuple[int, int]
    pixel_type: str
    zoom: float  # above 1 if it is stored on a finer grid than the file's


def open_czi(path: Path, indices: bool = False) -> list[Series]:
    """Every scene and mosaic tile of a CZI file, at full resolution."""
    groups = collections.defaultdict(list)
    for block in _subblocks(path):
        if block.pixel_type not in _DTYPES:
            raise InputError(f"The CZI's pixel type, {block.pixel_type}, is not supported.")
        is_color = "Bgr" in block.pixel_type
        groups[block.at.get("S", 0), block.at.get("M", 0), block.shape, is_color].append(block)
    with _opened(path) as czi:
        xml = _metadata(czi)
        listed = xml.iterfind(f"{_IMAGE}/Dimensions/S/*/Scene")
        scenes = {integer_attribute(scene, "Index", 0): scene for scene in listed}
        tiles = collections.Counter(scene for scene, _ in {key[:2] for key in groups})
        found, anchors = [], {}
        for key, blocks in sorted(groups.items()):
            number, tile = key[:2]
            scene = scenes.get(number, Element("Scene"))
            series = _described(_series(path, blocks), blocks, xml, czi)
            first = min(blocks, key=lambda block: sorted(block.at.items()))
            if number not in anchors:
                anchors[number] = first, _stage_position(czi, first, scene)
            name = scene.get("Name") or (f"Scene {number + 1}" if len(tiles) > 1 else "")
            if tiles[number] > 1:
                name = f"{name} tile {tile + 1}".strip()
                note = "Each mosaic tile is a separate image; stitch them after denoising."
                series = series.with_notes(note)
            found.append(replace(_placed(series, first, *anchors[number]), name=name))
    found = _on_plate(found, [scenes.get(key[0], Element("Scene")) for key in sorted(groups)])
    absent = [scene.get("Name") or str(n + 1) for n, scene in scenes.items() if n not in tiles]
    return noting_left_out(found, "as the file has no pixels for these scenes", absent)


def _subblocks(path: Path) -> list[_Subblock]:
    """The full-resolution subblocks. The others are pyramid levels."""
    blocks = []

    def add(number: int, info: Any) -> bool:
        place, stored = info.logicalRect, info.physicalSize
        if stored.w >= place.w > 0:
            at = info.coordinate.to_dict() | ({"M": info.mIndex} if info.is_mindex_valid() else {})
            corner, shape = (place.y, place.x), (stored.h, stored.w)
            blocks.append(_Subblock(at, corner, shape, info.pixelType.name, stored.w / place.w))
        return True

    czi = optional_module("pylibCZIrw.czi", _PURPOSE)
    with _with_unicode_name(path) as name, czi.open_czi(name) as reader:
        reader.enumerate_subblocks(add)
    if len({tuple(block.at.items()) for block in blocks}) < len(blocks):
        raise InputError(
            "The CZI's tiles have no mosaic index to tell them apart; export it again."
        )
    return blocks


@contextlib.contextmanager
def _with_unicode_name(path: Path) -> Iterator[str]:
    """pylibCZIrw refuses a name in a legacy code page, so it gets a link to such a file.

    Only Linux has such names, so Windows, where a link needs a privilege, never makes one.
    """
    if not re.search("[\udc80-\udcff]", str(path)):
        yield str(path)
        return
    with tempfile.TemporaryDirectory() as folder:
        link = Path(folder, "link.czi")
        link.symlink_to(path)
        yield str(link)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with path.open("rb") as file:
        yield optional_module("aicspylibczi", _PURPOSE).CziFile(file)


def _metadata(czi: Any) -> Element:
    try:
        return _parsed(czi.reader.read_meta())
    except (RuntimeError, UnicodeDecodeError) as error:  # C++ code, which has no traceback
        raise damaged(str(error)) from error


def _parsed(text: str) -> Element:
    try:
        return fromstring(text)
    except ParseError:
        return Element("none")


def _series(path: Path, blocks: Sequence[_Subblock]) -> Series:
    """Channels of different bit depths get the type that holds them all."""
    counts = {d: sorted({block.at.get(d, 0) for block in blocks}) for d in _LETTERS}
    # A frame or slice that is missing in the middle must keep its place.
    counts |= {d: list(range(counts[d][0], counts[d][-1] + 1)) for d in "TZ"}
    ranks = {d: {value: at for at, value in enumerate(v)} for d, v in counts.items() if len(v) > 1}
    planes = {tuple(rank[b.at.get(d, 0)] for d, rank in ranks.items()): b.at for b in blocks}
    stack = tuple(map(len, ranks.values()))
    dtype = np.result_type(*{_DTYPES[block.pixel_type] for block in blocks})
    is_color = "Bgr" in blocks[0].pixel_type
    plane = blocks[0].shape + (3,) * is_color
    read = functools.partial(_read, path, planes, plane)
    data = plane_array(stack, plane, dtype, read)
    axes = "".join(_LETTERS[d] for d in ranks) + "YX" + "S" * is_color
    present = np.zeros(stack, bool)
    for place in planes:
        present[place] = True
    return recorded_part(Series(data, distinct_axes(axes)), present)


def _read(
    path: Path, planes: Mapping[Any, Any], shape: tuple[int, ...], places: Sequence[Any]
) -> Iterator[np.ndarray | None]:
    with _opened(path) as czi:
        for place in places:
            if place not in planes:
                yield None
                continue
            plane = czi.read_image(cores=1, **_selection(czi, planes[place]))[0].reshape(shape)
            yield plane[..., ::-1] if len(shape) == 3 else plane  # stored as BGR


def _selection(czi: Any, at: Mapping[str, int]) -> dict[str, int]:
    return {name: value for name, value in at.items() if name != "M" or czi.is_mosaic()}


def _described(series: Series, blocks: Sequence[_Subblock], xml: Element, czi: Any) -> Series:
    def step(letter: str) -> float:
        text = xml.findtext(f"Metadata/Scaling/Items/Distance[@Id='{letter}']/Value")
        return (as_number(text) or 0) * 1e6 / (1 if letter == "Z" else blocks[0].zoom)

    series = series.with_spacing({letter: step(letter) for letter in "ZYX"})
    frames = {block.at.get("T", 0): block for block in reversed(blocks)}
    if "T" in series.axes:
        interval = xml.findtext(f"{_IMAGE}/Dimensions/T/Positions/Interval/Increment")
        offsets = (xml.findtext(f"{_IMAGE}/Dimensions/T/Positions/List/Offsets") or "").split()
        series = series.calibrated({"T": (interval, "second")}).with_times(offsets[min(frames) :])
        if "T" not in series.units:
            series = series.with_times(_acquisition_times(czi, [frames[t] for t in sorted(frames)]))
    declared = int(as_number(xml.findtext(f"{_IMAGE}/SizeT")) or 0)
    if max(frames) + 1 < declared:
        series = series.with_notes(f"Only {len(frames)} of the file's {declared} frames are there.")

    lists = [
        xml.findall(f"{_IMAGE}/Dimensions/Channels/Channel"),
        xml.findall("Metadata/DisplaySetting/Channels/Channel"),
    ]

    def texts(*names: str) -> Iterator[str]:
        for number in sorted({block.at.get("C", 0) for block in blocks}):
            channels = [channel for each in lists for channel in each[number : number + 1]]
            given = (c.get(name) or c.findtext(name) for c in channels for name in names)
            yield next(filter(None, given), "")

    if "S" in series.axes and "C" not in series.axes:
        return series
    return replace(
        series,
        channel_names=tuple(texts("Name")),
        channel_dyes=tuple(texts("Fluor", "DyeName")),
        channel_colors=tuple(color[-6:] for color in texts("Color")),  # #AARRGGBB or #RRGGBB
    )


def _tags(czi: Any, block: _Subblock) -> dict[str, str]:
    found = czi.read_subblock_metadata(**_selection(czi, block.at))
    return {
        tag.tag: tag.text or "" for _, text in found for tag in _parsed(text).iterfind("Tags/*")
    }


def _acquisition_times(czi: Any, frames: Sequence[_Subblock]) -> list[float]:
    try:
        times = [datetime.fromisoformat(_tags(czi, block)["AcquisitionTime"]) for block in frames]
    except (KeyError, ValueError):
        return []
    return [(time - times[0]).total_seconds() for time in times]


def _stage_position(czi: Any, block: _Subblock, scene: Element) -> dict[str, float | None]:
    """Where the stage was for a subblock, or else for its scene."""
    tags, position = _tags(czi, block), scene.find("Positions/Position")
    fallback = {} if position is None else position.attrib
    names = {"Z": "FocusPosition", "Y": "StageYPosition", "X": "StageXPosition"}
    return {a: as_number(tags.get(name, fallback.get(a))) for a, name in names.items()}


def _placed(
    series: Series, block: _Subblock, anchor: _Subblock, stage: Mapping[str, float | None]
) -> Series:
    """The scene's first tile is at the stage position; the others keep their pixel offsets."""
    series = series.at_stage(stage)
    origin = dict(series.origin)
    for letter, corner, first in zip("YX", block.corner, anchor.corner, strict=True):
        pixels = corner - first if letter in origin else corner
        step = block.zoom * series.spacing.get(letter, 1.0)
        origin[letter] = origin.get(letter, 0.0) + pixels * step
    return replace(series, origin=origin)


def _on_plate(found: list[Series], scenes: Sequence[Element]) -> list[Series]:
    """Assign each series its well, if every scene has one."""

    def index(scene: Element, name: str) -> int:
        return int(as_number(scene.findtext(f"Shape/{name}Index")) or 0) - 1

    places = [(index(scene, "Row"), index(scene, "Column")) for scene in scenes]
    if np.min(places or -1) < 0:
        return found
    return [
        replace(one, well=well) for one, well in zip(found, numbered_wells(places), strict=True)
    ]
