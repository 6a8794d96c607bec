"""Writes the TIFF hyperstacks that ImageJ and Fiji open without Bio-Formats."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from napari_nonlocal.io.formats.common import channel_display, filled_slots, record_to_store
from napari_nonlocal.io.formats.tiff.imagej import RECORD_PREFIX
from napari_nonlocal.io.formats.tiff.writer import MAX_DESCRIBED_PLANES, TiffWriter
from napari_nonlocal.io.names import printable
from napari_nonlocal.io.units import UNITS
from napari_nonlocal.io.writer import long_axes
from napari_nonlocal.pipeline.image.axes import SPATIAL, Layout

_IMAGEJ_DTYPES = ("uint8", "uint16", "int16", "float32")
_IMAGEJ_UNITS = {"micrometer": "micron", "angstrom": "\\u00C5", "inch": "inch"}
_IMAGEJ_UNITS |= {"microsecond": "usec", "millisecond": "msec", "second": "sec"}


class ImageJWriter(TiffWriter):
    """Writes a hyperstack. RGB of more than 8 bits becomes a composite of three channels."""

    def _arrange(self) -> None:
        self._slots = _imagej_slots(self.series.layout)
        self.order = "".join(self._slots.values()) + "YX"
        is_rgb = self._slots.get("C") == "S" and self.series.layout.length("S") == 3
        if is_rgb and self.dtype == np.uint8:
            del self._slots["C"]
            self.order = self.order.replace("S", "") + "S"
        self._check("ImageJ", _IMAGEJ_DTYPES)

    @classmethod
    def surplus_axes(cls, layout: Layout) -> str:
        kept = (*_imagej_slots(layout).values(), "Y", "X")
        return "".join(letter for letter in long_axes(layout) if letter not in kept)

    def losses(self) -> Iterator[str]:
        yield from super().losses()
        for slot, name in (("Z", "slices"), ("T", "frames"), ("C", "channels")):
            if self._slots.get(slot, slot) not in (slot, "S"):
                yield f"ImageJ has no name for axis {self._slots[slot]}, and shows it as {name}."

    def open(self, chunk_shape: Sequence[int]) -> None:
        is_rgb = self.order.endswith("S")
        record = RECORD_PREFIX + json.dumps(record_to_store(self.series, self.order))
        metadata = {"axes": "".join(self._slots) + "YX" + "S" * is_rgb, "Info": record}
        calibration, steps = self._calibration()
        self._pixel_file = self.path
        self._offset, _ = self._imwrite(
            imagej=True,
            photometric="rgb" if is_rgb else "minisblack",
            resolution=(1 / steps["X"], 1 / steps["Y"]),
            metadata=metadata | calibration | ({} if is_rgb else self._channels()),
            # ImageJ reads no BigTIFF. Beyond 4 GB it takes one page, followed by all the pixels.
            truncate=self._is_huge(record),
            returnoffset=True,
        )

    def _calibration(self) -> tuple[dict[str, Any], dict[str, float]]:
        """The entries of the description, and the steps. All lengths get the unit of the first."""
        series = self.series
        unit = next((series.units[letter] for letter in "XYZ" if letter in series.units), None)
        size = UNITS[unit].size if unit else 1.0
        voxel = series.voxel_size or {}
        steps = {letter: voxel.get(letter, size) / size for letter in SPATIAL}
        entries: dict[str, Any] = {"unit": _imagej_unit(unit)} if voxel else {}
        if voxel and self._slots.get("Z") == "Z":
            entries["spacing"] = steps["Z"]
        for letter in SPATIAL:
            if at := series.origin.get(letter):
                entries[f"{letter.lower()}origin"] = -at / series.spacing.get(letter, 1.0)
        if "T" in series.units:
            entries |= {"finterval": series.spacing["T"], "tunit": _imagej_unit(series.units["T"])}
        if "imagej_value_unit" in series.extras:
            entries["vunit"] = series.extras["imagej_value_unit"]
        return entries, steps

    def _channels(self) -> dict[str, Any]:
        letter = self._slots.get("C", "C")
        names, colors = channel_display(self.series, letter) if letter in "CS" else ((), ())
        entries: dict[str, Any] = {"mode": "composite"} if len(colors) > 1 else {}
        if names and self._planes <= MAX_DESCRIBED_PLANES:
            entries["Labels"] = list(map(printable, names)) * (self._planes // len(names))
        if len(colors) > 1 or self.series.channel_colors:
            ramps = (
                np.outer(list(bytes.fromhex(color)), np.linspace(0, 1, 256)) for color in colors
            )
            entries["LUTs"] = [np.rint(ramp).astype(np.uint8) for ramp in ramps]
        return entries


def _imagej_unit(unit: str | None) -> str:
    return _IMAGEJ_UNITS.get(unit, UNITS[unit].symbol) if unit else "pixel"


def _imagej_slots(layout: Layout) -> dict[str, str]:
    """Which axis fills each of a hyperstack's frames, slices and channels."""
    return filled_slots(long_axes(layout), "TZC", spare="ZTC")
