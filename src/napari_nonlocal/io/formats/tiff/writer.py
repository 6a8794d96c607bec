"""Writes OME-TIFF, and the hyperstacks that ImageJ and Fiji open without Bio-Formats."""

import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_nonlocal.errors import InputError
from napari_nonlocal.io.arrays import read_raw
from napari_nonlocal.io.formats.common import (
    RECORD_KEY,
    channel_display,
    filled_slots,
    record_to_store,
)
from napari_nonlocal.io.formats.tiff.imagej import RECORD_PREFIX
from napari_nonlocal.io.limits import MAX_PLANES
from napari_nonlocal.io.names import printable
from napari_nonlocal.io.units import UNITS
from napari_nonlocal.io.writer import RawWriter, long_axes
from napari_nonlocal.pipeline.image.axes import SPATIAL, Layout
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.tiling.chunks import CHUNK_VOXELS, chunk_boxes

_OME_DTYPES = ("uint8", "uint16", "uint32", "int8", "int16", "int32", "float32", "float64")
_IMAGEJ_DTYPES = ("uint8", "uint16", "int16", "float32")
_IMAGEJ_UNITS = {"micrometer": "micron", "angstrom": "\\u00C5", "inch": "inch"}
_IMAGEJ_UNITS |= {"microsecond": "usec", "millisecond": "msec", "second": "sec"}
#: OME has T, Z and C, and can fold one of these further axes into each.
_FOLDED = "QRAPHE"
_CLASSIC_TIFF_BYTES = 2**32 - 2**26
_BYTES_PER_PAGE = 512
_STRIP_BYTES = 2**20
#: Beyond this many planes, a label or an XML element for each would swamp readers.
_MAX_DESCRIBED_PLANES = 200_000
#: A plane that is larger than a chunk is compressed in tiles, to bound the memory.
_TILE = (1024, 1024)


class TiffWriter(RawWriter):
    """What OME-TIFF and ImageJ's TIFF share."""

    orientations = ("tiff_orientation",)

    @property
    def _planes(self) -> int:
        return math.prod(self.shape[: self.order.index("Y")])

    def _check(self, title: str, dtypes: Sequence[str]) -> None:
        self._check_dtype(title, dtypes)
        if self._planes > MAX_PLANES:
            raise InputError(f"{self._planes:,} planes are too many for a TIFF; write an OME-Zarr.")

    def _is_huge(self, text: str) -> bool:
        """Whether 32-bit offsets may not reach the end of the file."""
        pixels = math.prod(self.shape) * self.dtype.itemsize
        return pixels + self._planes * _BYTES_PER_PAGE + 2 * len(text) > _CLASSIC_TIFF_BYTES

    def _imwrite(self, data: Any = None, **options: Any) -> Any:
        turn = self.series.extras.get("tiff_orientation")
        tags = [("Orientation", "H", 1, turn, False)] if turn else []
        options |= {"shape": self.shape, "dtype": self.dtype, "extratags": tags}
        return tifffile.imwrite(self.path, data, **options)


class OmeTiffWriter(TiffWriter):
    """Keeps the order of the axes wherever OME allows it.

    The offsets of compressed strips are not known in advance, so compression is a second pass.
    """

    def _arrange(self) -> None:
        long = long_axes(self.series.layout)
        stack = "".join(letter for letter in long if letter not in "YXS")
        if not _can_fold(stack):
            stack = _folded_order(stack)
        self.order = stack + ("YXS" if "S" in long else "YX")
        self._check("OME-TIFF", _OME_DTYPES)

    @classmethod
    def surplus_axes(cls, layout: Layout) -> str:
        return "".join(letter for letter in long_axes(layout) if letter not in "TZCYXS")[:-3]

    @property
    def disk_bytes(self) -> int:
        return super().disk_bytes * (2 if self.compress else 1)

    def open(self, chunk_shape: Sequence[int]) -> None:
        if self.compress:
            self._pixel_file, self._offset = Path(f"{self.path}.raw"), 0
            self._pixel_file.write_bytes(b"")
        else:
            self._pixel_file = self.path
            self._offset, _ = self._imwrite(returnoffset=True, **self._options())

    def finish(self, progress: Progress) -> None:
        if not self.compress:
            return
        layout, stack = self.series.layout, self.order.index("Y")
        plane = self.shape[stack:]
        tile = _TILE if layout.length("Y") * layout.length("X") > CHUNK_VOXELS else None
        size = (*[1] * stack, *(tile or plane[:2]), *plane[2:])
        boxes = list(chunk_boxes(tuple(slice(0, length) for length in self.shape), size))

        def parts() -> Iterator[np.ndarray]:
            for number, box in enumerate(boxes):
                progress(number, len(boxes))
                yield read_raw(self._pixel_file, 0, self.shape, self.dtype, box)[(0,) * stack]

        # Many readers lack the predictor for floats.
        predictor = self.dtype.kind != "f"
        self._imwrite(
            parts(), compression="zlib", predictor=predictor, tile=tile, **self._options()
        )
        self._pixel_file.unlink()

    def _options(self) -> dict[str, Any]:
        layout = self.series.layout
        samples, is_renamed = layout.length("S"), self._ome_axes != self.order
        record = record_to_store(self.series, self.order * is_renamed)
        text = json.dumps(record) if record else ""
        row_bytes = layout.length("X") * samples * self.dtype.itemsize
        return {
            "ome": True,
            "bigtiff": self._is_huge(text),
            "photometric": "rgb" if samples in (3, 4) else "minisblack",
            "planarconfig": "contig" if samples > 1 else None,
            "extrasamples": ("unassalpha",) if samples in (2, 4) else None,
            "rowsperstrip": max(1, _STRIP_BYTES // row_bytes),
            "metadata": self._metadata(text),
            **self._resolution(),
        }

    @property
    def _ome_axes(self) -> str:
        spare = (letter for letter in _FOLDED if letter not in self.order)
        return "".join(a if a in "TZCYXS" + _FOLDED else next(spare) for a in self.order)

    def _metadata(self, record: str) -> dict[str, Any]:
        series, axes = self.series, self._ome_axes
        metadata: dict[str, Any] = {"axes": axes, "Name": printable(series.name) or None}
        for letter, step in series.spacing.items():
            if letter in SPATIAL or (letter == "T" and letter in series.units):
                key = "TimeIncrement" if letter == "T" else f"PhysicalSize{letter}"
                metadata |= {key: step, f"{key}Unit": self._symbol(letter)}
        rgba = (bytes.fromhex(color + "FF") for color in series.channel_colors)
        channel = {
            "Name": [printable(name) for name in series.channel_names],
            "Fluor": [printable(dye) for dye in series.channel_dyes],
            "Color": [int.from_bytes(color, signed=True) for color in rgba],
        }
        metadata["Channel"] = {key: values for key, values in channel.items() if values}
        if self._planes <= _MAX_DESCRIBED_PLANES and (planes := self._plane_attributes()):
            metadata["Plane"] = planes
        if record:
            metadata["CommentAnnotation"] = {"Namespace": RECORD_KEY, "Value": record}
        return metadata

    def _symbol(self, letter: str) -> str:
        # A number without a unit would be taken for micrometres.
        unit = self.series.units.get(letter)
        return UNITS[unit].symbol if unit else "pixel"

    def _plane_attributes(self) -> dict[str, list[Any]]:
        """The time and the position of each plane."""
        series, stack = self.series, self.order[: self.order.index("Y")]
        places = np.indices(self.shape[: len(stack)]).reshape(len(stack), self._planes)
        index = dict(zip(stack, places, strict=True))
        planes: dict[str, Any] = {}
        if series.times and "T" in index:
            planes["DeltaT"] = np.take(series.times, index["T"])
        for letter in SPATIAL:
            if letter in series.origin:
                along = index.get(letter, 0) * series.spacing.get(letter, 1.0)
                position, unit = series.origin[letter] + along, self._symbol(letter)
            elif letter in series.stage:
                position, unit = series.stage[letter], "µm"
            else:
                continue
            planes |= {f"Position{letter}": position, f"Position{letter}Unit": unit}
        return {key: np.broadcast_to(value, self._planes).tolist() for key, value in planes.items()}

    def _resolution(self) -> dict[str, Any]:
        """The pixel size once more, for programs that read no OME."""
        series = self.series
        if not {"X", "Y"} <= set(series.units):
            return {}
        per_cm = tuple(1e4 / (series.spacing[a] * UNITS[series.units[a]].size) for a in "XY")
        if not all(1e-6 < value < 2**31 for value in per_cm):
            return {}
        return {"resolution": per_cm, "resolutionunit": "CENTIMETER"}


def _can_fold(stack: str) -> bool:
    """Whether each further axis follows one of T, Z and C, or can stand in for an unused one."""
    alone = [
        a for before, a in zip("-" + stack, stack, strict=False) if not {before, a} & set("TZC")
    ]
    return len(alone) <= len(set("TZC") - set(stack))


def _folded_order(stack: str) -> str:
    further = [letter for letter in stack if letter not in "TZC"]
    hosts = [letter for letter in stack if letter in "TZC"]
    return "".join(further[len(hosts) :]) + "".join(
        host + "".join(further[at : at + 1]) for at, host in enumerate(hosts)
    )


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
        if names and self._planes <= _MAX_DESCRIBED_PLANES:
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
