"""Writes multiscale OME-Zarr images, and plates of them."""

import collections
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from napari_nonlocal.io.formats.common import (
    RECORD_KEY,
    channel_display,
    filled_slots,
    record_to_store,
)
from napari_nonlocal.io.names import printable
from napari_nonlocal.io.series import Well
from napari_nonlocal.io.writer import Writer, long_axes
from napari_nonlocal.pipeline.image.axes import Box, Layout, within
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.tiling.chunks import chunk_boxes

_SLOTS = "TCZYX"
_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
#: The side of a stack's stored chunks, and the most that the coarsest level has.
_SIDE = 256
# napari's own reader sorts levels by name, so "10" would come before "2".
_MAX_LEVELS = 10
#: A later pass reads this many stored chunks along Y and X, and so fills two more levels.
_PASS_CHUNKS = 4


class ZarrWriter(Writer):
    """Writes OME-Zarr 0.5. Each level halves Y and X.

    No two calls ever write to one stored chunk, so they need no lock. A chunk is written with
    those coarser levels of which it fills whole stored chunks; later passes make the others.
    """

    chunked = True
    orientations = ("reversed_axes", "anatomical")
    version: ClassVar[str] = "0.5"
    zarr_format: ClassVar[Any] = 3

    def _arrange(self) -> None:
        self._slots = _slots(self.series.axes)
        self.order = "".join(self._slots.values())
        side = max(self.shape[-2:])
        self._depth = min(((side - 1) // _SIDE).bit_length() + 1, _MAX_LEVELS)

    @classmethod
    def surplus_axes(cls, layout: Layout) -> str:
        kept = _slots(layout.axes).values()
        return "".join(letter for letter in long_axes(layout) if letter not in kept)

    def losses(self) -> Iterator[str]:
        yield from super().losses()
        if (letter := self._slots.get("T", "T")) != "T" and self.series.layout.length(letter) > 1:
            yield f"OME-Zarr has no other free axis for {letter}, so it is stored as time."

    @property
    def disk_bytes(self) -> int:
        """All levels at their raw size: denoised floats hardly compress."""
        return sum(math.prod(self._shape(n)) for n in range(self._depth)) * self.dtype.itemsize

    @property
    def grain(self) -> list[int]:
        """In Y and X, whole stored chunks of a stack's two finest levels."""
        steps = dict(zip(self.order, self._chunks(), strict=True)) | dict.fromkeys("YX", 2 * _SIDE)
        return [steps.get(letter, 1) for letter in self.series.axes]

    def _shape(self, level: int) -> tuple[int, ...]:
        return (*self.shape[:-2], *(-(-side // 2**level) for side in self.shape[-2:]))

    def _chunks(self) -> tuple[int, ...]:
        """A chunk holds a few planes of a stack, but never two channels."""
        chunks = [1] * len(self.order)
        is_stack = self.order[-3:-2] not in ("", "C", "S")
        chunks[-2:] = (min(length, _SIDE if is_stack else 2 * _SIDE) for length in self.shape[-2:])
        if is_stack:
            chunks[-3] = min(self.shape[-3], 16)
        return tuple(chunks)

    def open(self, chunk_shape: Sequence[int]) -> None:
        self._group = zarr.open_group(self.path, mode="a", zarr_format=self.zarr_format)
        self._levels: list[Any] = [self._level(number) for number in range(self._depth)]
        sides = dict(zip(self.series.axes, chunk_shape, strict=True))
        self._last_direct = self._last_filled(0, [sides.get(letter, 1) for letter in "YX"])

    def _last_filled(self, first: int, sides: Sequence[int]) -> int:
        """The coarsest level whose stored chunks are filled whole by boxes of level `first`."""
        axes = list(zip(sides, self._shape(first)[-2:], self._chunks()[-2:], strict=True))
        for last in range(first + 1, self._depth):
            if any(side < n and side % (stored << last - first) for side, n, stored in axes):
                return last - 1
        return self._depth - 1

    def _level(self, number: int) -> Any:
        options = {"chunks": self._chunks(), "dtype": self.dtype, **self._encoding()}
        array = self._group.require_array(str(number), shape=self._shape(number), **options)
        # Looking for empty chunks costs as much as compressing them.
        return array.with_config({"write_empty_chunks": True})

    def _encoding(self) -> dict[str, Any]:
        codec = BloscCodec(cname="lz4", clevel=3, shuffle="shuffle")
        return {"compressors": codec, "dimension_names": self._axis_names()}

    def _store(self, box: Box, block: np.ndarray) -> None:
        _write_chunks(self._levels[0], box, block)
        self._write_coarser(0, self._last_direct, box, block)

    def _write_coarser(self, first: int, last: int, box: Box, block: np.ndarray) -> None:
        for level in self._levels[first + 1 : last + 1]:
            block = _halved(block)
            box = (*box[:-2], *(slice(span.start // 2, -(-span.stop // 2)) for span in box[-2:]))
            _write_chunks(level, box, block)

    def later_passes(self) -> Iterator[list[Any]]:
        first, stored = self._last_direct, self._chunks()
        sides = [_PASS_CHUNKS * side for side in stored[-2:]]
        while first < self._depth - 1:
            last = self._last_filled(first, sides)
            whole = tuple(slice(0, length) for length in self._shape(first))
            yield [(first, last, box) for box in chunk_boxes(whole, (*stored[:-2], *sides))]
            first = last

    def do(self, step: Any) -> None:
        first, last, box = step
        self._write_coarser(first, last, box, self._levels[first][box])

    def finish(self, progress: Progress) -> None:
        # Zarr renames each chunk into place, so a killed process leaves its temporary file.
        for stray in self.path.rglob("*.partial"):
            stray.unlink(missing_ok=True)
        image = {"multiscales": [self._multiscale()], "omero": self._omero()}
        record = record_to_store(self.series, self.order)
        self._group.update_attributes(self.attributes(image) | {RECORD_KEY: record})

    @classmethod
    def attributes(cls, metadata: dict[str, Any]) -> dict[str, Any]:
        """A group's attributes for the metadata of an image, a well or a plate."""
        return {"ome": {"version": cls.version, **_without_none(metadata)}}

    def _axis_names(self) -> list[str]:
        return ["c" if (slot, a) == ("C", "S") else a.lower() for slot, a in self._slots.items()]

    def _multiscale(self) -> dict[str, Any]:
        series = self.series
        axes = [
            {
                "name": name,
                "type": "other" if slot == "C" and letter not in "CS" else _TYPES[slot],
                "unit": series.units.get(letter),
                "orientation": series.extras.get("anatomical", {}).get(letter),
            }
            for name, (slot, letter) in zip(self._axis_names(), self._slots.items(), strict=True)
        ]
        steps = np.array([series.spacing.get(letter, 1.0) for letter in self.order])
        steps *= [-1 if a in series.extras.get("reversed_axes", "") else 1 for a in self.order]
        origin = np.array([series.origin.get(letter, 0.0) for letter in self.order])
        datasets = []
        for number in range(self._depth):
            scale = steps * [2**number if letter in "YX" else 1 for letter in self.order]
            centre = origin + (scale - steps) / 2
            transforms = [
                {"type": "scale", "scale": scale.tolist()},
                {"type": "translation", "translation": centre.tolist()},
            ]
            datasets.append({"path": str(number), "coordinateTransformations": transforms})
        name = printable(series.name) or None
        return {"name": name, "type": "mean", "axes": axes, "datasets": datasets}

    def _omero(self) -> dict[str, Any] | None:
        letter = self._slots.get("C", "C")
        if letter not in "CS":
            return None
        names, colors = channel_display(self.series, letter)
        return {
            "channels": [
                {
                    "label": printable(names[at]) if names else None,
                    "color": colors[at],
                    "active": True,
                    "window": self._window({letter: at}),
                }
                for at in range(len(colors))
            ]
        }

    def _window(self, at: dict[str, int]) -> dict[str, float]:
        """Display limits, from a few planes of the coarsest level."""
        lengths = zip(self.order[:-2], self.shape, strict=False)
        index = tuple(at.get(a, slice(n // 8, None, -(-n // 4))) for a, n in lengths)
        sample = self._levels[-1][index]
        sample = sample[np.isfinite(sample)]
        low, high = (float(sample.min()), float(sample.max())) if sample.size else (0.0, 0.0)
        high = high if high > low else low + 1
        return {"min": low, "max": high, "start": low, "end": high}


class Zarr04Writer(ZarrWriter):
    """Writes OME-Zarr 0.4, for programs that do not read Zarr 3."""

    version, zarr_format = "0.4", 2

    def _encoding(self) -> dict[str, Any]:
        return {
            "compressors": {"id": "blosc", "cname": "lz4", "clevel": 3, "shuffle": 1},
            "chunk_key_encoding": {"name": "v2", "separator": "/"},
        }

    @classmethod
    def attributes(cls, metadata: dict[str, Any]) -> dict[str, Any]:
        attributes = _without_none(metadata)
        owners = [attributes[key] for key in ("plate", "well") if key in attributes]
        for owner in (*owners, *attributes.get("multiscales", ())):
            owner["version"] = cls.version
        return attributes


def write_plate(path: Path, wells: Sequence[Well], writer: Any, record: Mapping[str, Any]) -> None:
    """Describe the images that a `ZarrWriter` class has written at each well's path."""
    root = zarr.open_group(path, mode="a", zarr_format=writer.zarr_format)
    fields = collections.defaultdict(list)
    for well in wells:
        fields[well.row, well.column].append({"path": well.field, "acquisition": well.acquisition})
    plate = dict(wells[0].plate)
    indices = []
    for at, key in enumerate(("rows", "columns")):
        names = [entry["name"] for entry in plate.get(key, ())] + [place[at] for place in fields]
        indices.append({name: index for index, name in enumerate(dict.fromkeys(names))})
        plate[key] = [{"name": name} for name in indices[-1]]
    plate["wells"] = []
    for (row, column), images in fields.items():
        group = root.require_group(row).require_group(column)
        group.update_attributes(writer.attributes({"well": {"images": images}}))
        place = {"rowIndex": indices[0][row], "columnIndex": indices[1][column]}
        plate["wells"].append({"path": f"{row}/{column}", **place})
    root.update_attributes(writer.attributes({"plate": plate}) | {RECORD_KEY: dict(record)})


def plate_record(path: Path, writer: Any) -> Any:
    """The record that `write_plate` stored, if it used the same class."""
    root = zarr.open(path, mode="r")
    return root.attrs.get(RECORD_KEY) if root.metadata.zarr_format == writer.zarr_format else None


def _write_chunks(level: Any, box: Box, block: np.ndarray) -> None:
    # Given several chunks, Zarr goes on writing the others after one has failed.
    for chunk in chunk_boxes(box, level.chunks):
        level[chunk] = block[within(chunk, box)]


def _without_none(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    return list(map(_without_none, value)) if isinstance(value, list) else value


def _slots(axes: str) -> dict[str, str]:
    """Which axis fills each of OME-Zarr's five places. Y and X are always there."""
    return filled_slots(axes + "YX", _SLOTS, spare="CT")


def _halved(block: np.ndarray) -> np.ndarray:
    """The means of 2×2 pixels; an odd last row or column stands for itself."""
    odd = [(0, 0)] * (block.ndim - 2) + [(0, length % 2) for length in block.shape[-2:]]
    even = np.pad(block, odd, mode="edge") if any(after for _, after in odd) else block
    with np.errstate(invalid="ignore", over="ignore"):
        rows = np.add(even[..., ::2, :], even[..., 1::2, :], dtype=np.result_type(block, "f4"))
        means = rows[..., ::2] + rows[..., 1::2]
    means *= 0.25
    return (means if block.dtype.kind == "f" else np.rint(means)).astype(block.dtype, copy=False)
