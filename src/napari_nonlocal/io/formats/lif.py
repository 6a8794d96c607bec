"""Opens Leica LIF. Each image, and each tile of a tile scan, is a series.

liffile finds the images. Their pixels are read by the strides that the file states, because
liffile's own arrays cannot hold channels of different bit depths.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from napari_nonlocal.io.arrays import FileArray, check_length
from napari_nonlocal.io.errors import damaged, integer_attribute, optional_module
from napari_nonlocal.io.formats.common import COLORS, WHITE, noting_left_out, recorded_part
from napari_nonlocal.io.limits import MAX_PLANES, check_count
from napari_nonlocal.io.series import Series, distinct_axes
from napari_nonlocal.io.units import as_number, in_base_unit
from napari_nonlocal.pipeline.image.axes import Box, shape_of

#: Our letters for Leica's dimensions: 5 is the emission wavelength, 6 a rotation, 10 the tile.
_LETTERS = {"1": "X", "2": "Y", "3": "Z", "4": "T", "5": "E", "6": "A", "10": "M"}
_COLORS = COLORS | {"gray": WHITE}
_DESCRIPTION = "Data/Image/ImageDescription"


class _Dimension(NamedTuple):
    stride: int  # in bytes
    length: int
    letter: str
    extent: float | None  # from the first element to the last, in micrometres or seconds


class _Channel(NamedTuple):
    offset: int
    dtype: np.dtype


def open_lif(path: Path, indices: bool = False) -> list[Series]:
    """Every image of a Leica file."""
    found, events, empty = [], [], []
    with optional_module("liffile", "Reading LIF").LifFile(path) as lif:
        for image in lif.images:
            if image.is_flim:
                events.append(image.name)
            elif tiles := list(_tiles(path, image)):
                found += tiles
            else:
                empty.append(image.name)
    found = noting_left_out(found, "as raw FLIM events are not images", events)
    return noting_left_out(found, "as they hold no image", empty)


def _tiles(path: Path, image: Any) -> Iterator[Series]:
    xml, block = image.xml_element, image.memory_block
    if not block.size:
        return
    check_length(path, block.offset + block.size)
    described = map(_dimension, xml.iterfind(f"{_DESCRIPTION}/Dimensions/DimensionDescription"))
    dims = sorted(
        (d for d in described if d.length > 1 or d.letter in "YX"), key=lambda d: -d.stride
    )
    if not (channels := xml.findall(f"{_DESCRIPTION}/Channels/ChannelDescription")):
        raise damaged("an image has no channels")
    if len(dims) < 2:
        return
    strides, shape, letters, _ = zip(*dims, strict=True)
    is_color = sorted(channel.get("ChannelTag", "0") for channel in channels) == ["1", "2", "3"]
    if is_color:
        channels.sort(key=lambda channel: channel.attrib["ChannelTag"])  # red, green, blue
    stored = [_Channel(_size(channel, "BytesInc"), _dtype(channel)) for channel in channels]
    check_count(math.prod(shape[:-2]), MAX_PLANES, "planes")

    # A plane is there if the block reaches the end of it in every channel.
    starts = np.asarray(sum(np.ix_(*(np.arange(d.length) * d.stride for d in dims[:-2]))))
    ends = starts + sum((dim.length - 1) * dim.stride for dim in dims[-2:])
    present = np.asarray(ends + max(c.offset + c.dtype.itemsize for c in stored) <= block.size)
    read = functools.partial(_read, path, block.offset, stored, strides, present)
    dtype = np.result_type(*(channel.dtype for channel in stored))
    data = FileArray((*shape, len(stored)), dtype, (*[1] * (len(shape) - 1), shape[-1], 1), read)
    whole = Series(data, distinct_axes("".join(letters) + "CS"[is_color]), name=image.name)
    steps = {d.letter: d.extent / (d.length - 1) for d in dims if d.extent and d.length > 1}
    whole = whole.calibrated({"T": (steps.get("T"), "s")})
    whole = whole.with_spacing({letter: steps[letter] for letter in "ZYX" if letter in steps})
    if not is_color:
        colors = tuple(_COLORS.get(c.get("LUTName", "").lower(), "") for c in channels)
        whole = replace(whole, channel_colors=colors, channel_dyes=_dyes(xml, len(channels)))

    seconds = _seconds(image, starts, [0] if is_color else [c.offset for c in stored])
    places = _places(xml)
    for number, position in enumerate(whole.layout.positions("M")):
        index = tuple(position.get(letter, slice(None)) for letter in letters[:-2])
        if not present[index].any():
            continue
        series = recorded_part(whole.at(position), present[index])
        if "T" in letters[:-2] and seconds is not None:
            times = np.moveaxis(seconds[index], series.axes.index("T"), 0)
            series = series.with_times(times.reshape(len(times), -1)[:, 0])
        if position:
            series = replace(series, name=f"{image.name} tile {number + 1}")
        series = series.at_stage(places[number] if number < len(places) else {})
        yield _in_usual_order(series)


def _size(element: Element, name: str) -> int:
    if not 0 <= (size := integer_attribute(element, name)) < 2**63:
        raise damaged(f"the XML attribute {name} is out of range")
    return size


def _dimension(element: Element) -> _Dimension:
    letter = _LETTERS.get(element.get("DimID", ""), "?")
    extent = in_base_unit(element.get("Length"), element.get("Unit"), letter)
    return _Dimension(
        _size(element, "BytesInc"), _size(element, "NumberOfElements"), letter, extent
    )


def _dtype(channel: Element) -> np.dtype:
    bits = integer_attribute(channel, "Resolution")
    kind, sizes = ("f", (2, 4, 8)) if channel.get("DataType") == "1" else ("u", (1, 2, 4, 8))
    for size in sizes:
        if 8 * size >= bits:
            return np.dtype(f"<{kind}{size}")
    raise damaged(f"a channel has {bits} bits")


def _read(
    path: Path,
    start: int,
    channels: Sequence[_Channel],
    strides: Sequence[int],
    present: np.ndarray,
    box: Box,
) -> np.ndarray:
    block = np.zeros(shape_of(box), np.result_type(*(channel.dtype for channel in channels)))
    file = np.memmap(path, np.uint8, "r")
    corner = start + sum(span.start * stride for span, stride in zip(box, strides, strict=False))
    for at in map(tuple, np.argwhere(present[box[:-3]])):
        plane = corner + sum(int(n) * stride for n, stride in zip(at, strides, strict=False))
        for number, (offset, dtype) in enumerate(channels[box[-1]]):
            view = np.ndarray(block.shape[-3:-1], dtype, file, plane + offset, strides[-2:])
            block[(*at, ..., number)] = view
    return block


def _in_usual_order(series: Series) -> Series:
    """Ordered TCZYXS after any other axes, with Y and X even if they have length one."""
    if series.layout.length("C") == 1 and "C" in series.axes:
        series = series.at({"C": 0})
    axes = "".join(sorted(series.axes + "Y" * ("Y" not in series.axes), key="TCZYXS".find))
    places = [series.axes.find(letter) for letter in axes]
    return replace(series, data=series.data.rearranged(places), axes=axes)


def _seconds(image: Any, starts: np.ndarray, offsets: Sequence[int]) -> np.ndarray | None:
    """The time of the planes at the bytes `starts`, if the file has a time for each.

    Its list has one for every plane of every channel, in the order in which they are stored.
    """
    stamps, stored = image.timestamps, np.sort(np.add.outer(starts, offsets), axis=None)
    if stamps is None or len(stamps) != len(stored):
        return None
    return (stamps[stored.searchsorted(starts + min(offsets))] - stamps[0]) / np.timedelta64(1, "s")


def _places(xml: Element) -> list[dict[str, float]]:
    """The stage position of each tile in micrometres, along the image's own axes."""
    scan = xml.find("Data/Image/Attachment[@Name='TileScanInfo']")
    if scan is None or not len(scan):
        setting = xml.find("Data/Image/Attachment/*[@StagePosX]")
        return [] if setting is None else [_place(setting, "StagePos", "ZPosition", setting)]
    return [_place(tile, "Pos", "PosZ", scan) for tile in scan.iterfind("Tile")]


def _place(element: Element, prefix: str, depth: str, turns: Element) -> dict[str, float]:
    y, x = "XY" if turns.get("SwapXY") == "1" else "YX"
    names = {"Z": depth, "Y": prefix + y, "X": prefix + x}
    meters = {letter: as_number(element.get(name)) for letter, name in names.items()}
    return {
        letter: value * (-1e6 if turns.get(f"Flip{letter}") == "1" else 1e6)
        for letter, value in meters.items()
        if value is not None
    }


def _dyes(xml: Element, count: int) -> tuple[str, ...]:
    """The dye of each detector that was on, scan by scan; or a camera's names for its channels."""
    attachments = "Data/Image/Attachment"
    bands = {b.get("Channel"): b for b in xml.iterfind(f"{attachments}/*/Spectro/MultiBand")}
    sequential = xml.findall(f"{attachments}//LDM_Block_Sequential_List/*")
    for scans in (sequential, xml.findall(f"{attachments}/ATLConfocalSettingDefinition")):
        dyes = []
        for scan in scans:
            own = bands | {band.get("Channel"): band for band in scan.iterfind("Spectro/MultiBand")}
            for detector in scan.iterfind("DetectorList/Detector[@IsActive='1']"):
                band = own.get(detector.get("Channel"), detector)
                dyes.append(band.get("DyeName") or detector.get("DyeName", ""))
        if len(dyes) == count:
            return tuple(dye.removeprefix("Leica/") for dye in dyes)
    cameras = xml.findall(f"{attachments}/ATLCameraSettingDefinition//WideFieldChannelInfo")
    return tuple(c.get("UserDefName") or c.get("FluoCubeName", "") for c in cameras[:count])
