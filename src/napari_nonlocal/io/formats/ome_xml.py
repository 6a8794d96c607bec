"""Reads OME-XML metadata: an image's calibration, channels, times, position and well."""

import json
import math
from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import Element, fromstring

from napari_nonlocal.io.errors import integer_attribute
from napari_nonlocal.io.formats.common import RECORD_KEY, numbered_wells, with_record
from napari_nonlocal.io.limits import MAX_FILES, MAX_PLANES, check_count
from napari_nonlocal.io.series import Series, Well
from napari_nonlocal.io.units import as_number, in_base_unit


class OmeXml:
    """A parsed document, checked before tifffile makes a list of all the planes it claims."""

    def __init__(self, text: str | bytes) -> None:
        self.root = fromstring(text)
        self.images = self.root.findall("{*}Image")
        for pixels in self.root.iterfind("{*}Image/{*}Pixels"):
            planes = math.prod(integer_attribute(pixels, f"Size{letter}", 1) for letter in "ZCT")
            check_count(planes, MAX_PLANES, "planes")
        note = self.root.find(f".//{{*}}CommentAnnotation[@Namespace='{RECORD_KEY}']/{{*}}Value")
        self._record = None if note is None else json.loads(note.text or "null")
        self._wells = _wells(self.root)

    def described(self, series: Series, image: Element) -> Series:
        """The series with the metadata of one of `images`."""
        pixels = image.find("{*}Pixels")
        if pixels is None:
            return series
        steps = {a: _quantity(pixels, f"PhysicalSize{a}", "µm") for a in "ZYX"}
        steps["T"] = _quantity(pixels, "TimeIncrement", "s")
        channels = pixels.findall("{*}Channel")
        series = replace(
            series.calibrated(steps),
            channel_names=tuple(channel.get("Name", "") for channel in channels),
            channel_dyes=tuple(channel.get("Fluor", "") for channel in channels),
            channel_colors=tuple(map(_color, channels)),
            well=self._wells.get(image.get("ID", "")),
        )
        planes = sorted(
            pixels.iterfind("{*}Plane"),
            key=lambda plane: [integer_attribute(plane, f"The{letter}", 0) for letter in "TZC"],
        )
        series = _placed(series.with_times(_frame_times(planes)), planes, image)
        return with_record(series, self._record)


def _color(channel: Element) -> str:
    """OME stores RGBA in a signed integer."""
    if not channel.get("Color"):
        return ""
    return f"{integer_attribute(channel, 'Color') >> 8 & 0xFFFFFF:06X}"


def _quantity(element: Element, name: str, default_unit: str) -> tuple[Any, str]:
    return element.get(name), element.get(f"{name}Unit", default_unit)


def _frame_times(planes: list[Element]) -> list[float | None]:
    """The time of the first plane of each frame."""
    first = {plane.get("TheT"): plane for plane in reversed(planes)}
    return [in_base_unit(*_quantity(p, "DeltaT", "s"), "T") for p in reversed(first.values())]


def _placed(series: Series, planes: list[Element], image: Element) -> Series:
    sources = [(plane, "Position") for plane in planes[:1]]
    sources += [(label, "") for label in image.iterfind("{*}StageLabel")]
    for letter in "ZYX":
        given = (_quantity(element, prefix + letter, "µm") for element, prefix in sources)
        value, unit = next((pair for pair in given if as_number(pair[0]) is not None), (None, ""))
        if unit == "pixel" and letter not in series.units:
            series = replace(series, origin={**series.origin, letter: float(value or 0)})
        else:
            # The schema's "reference frame" is the stage's own, which counts in micrometres.
            unit = "µm" if unit == "reference frame" else unit
            series = series.at_stage({letter: in_base_unit(value, unit, letter)})
    return series


def _row_and_column(well: Element) -> tuple[int, int]:
    return integer_attribute(well, "Row"), integer_attribute(well, "Column")


def _wells(root: Element) -> dict[str, Well]:
    """The well of each image that is on a plate, by the image's ID."""
    wells: dict[str, Well] = {}
    for plate in root.iterfind("{*}Plate"):
        places = {
            reference.get("ID", ""): _row_and_column(well)
            for well in plate.iterfind("{*}Well")
            for reference in well.iterfind("{*}WellSample/{*}ImageRef")
        }
        if places:
            size = integer_attribute(plate, "Rows", 0), integer_attribute(plate, "Columns", 0)
            check_count(max(*size, *map(max, places.values())), MAX_FILES, "rows or columns")
            found = numbered_wells(places.values(), *size, plate.get("Name", ""))
            wells.update(zip(places, found, strict=True))
    return wells
