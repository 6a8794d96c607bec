"""Reads and writes PNG, with all 16 bits of colour images too."""

import functools
import json
import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import imagecodecs
import numpy as np

from napari_nonlocal.errors import InputError
from napari_nonlocal.io.arrays import file_array
from napari_nonlocal.io.errors import damaged
from napari_nonlocal.io.limits import check_chunk
from napari_nonlocal.io.series import Series
from napari_nonlocal.io.writer import Writer
from napari_nonlocal.pipeline.image.axes import SPATIAL, Box
from napari_nonlocal.pipeline.progress import Progress

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_HEADER, _HEADER_END = struct.Struct(">IIBB"), 33
_RECORD_KEY = b"napari-nonlocal\0"
_PALETTE = 3
_SAMPLES = {0: 1, 2: 3, _PALETTE: 3, 4: 2, 6: 4}  # by colour type


def open_png(path: Path, indices: bool = False) -> list[Series]:
    """The image in a PNG. With `indices`, a palette image is not turned into colours."""
    chunks = list(_chunks(path))
    if not chunks or chunks[0][0] != b"IHDR" or len(chunks[0][1]) < _HEADER.size:
        raise damaged("the PNG header is missing")
    width, height, bits, color_type = _HEADER.unpack_from(chunks[0][1])
    if color_type not in _SAMPLES:
        raise damaged(f"PNG has no colour type {color_type}")
    kinds = {kind for kind, _ in chunks}
    indices = indices and color_type == _PALETTE
    samples = 1 if indices else _SAMPLES[color_type] + (b"tRNS" in kinds)
    shape = (height, width, samples)
    read = functools.partial(_read, path, indices)
    data = file_array(shape, np.uint16 if bits == 16 else np.uint8, shape, read)
    texts = (body for kind, body in chunks if kind == b"tEXt" and body.startswith(_RECORD_KEY))
    record = next((json.loads(text.removeprefix(_RECORD_KEY)) for text in texts), None)
    series = Series(data, "YXS", record=record, file_format="png").squeezed()
    if b"acTL" in kinds:
        series = series.with_notes("The PNG is animated; only its first frame is read.")
    if b"eXIf" in kinds:
        series = series.with_notes("The PNG's EXIF data, with any orientation, is not kept.")
    return [series]


def _chunks(path: Path) -> Iterator[tuple[bytes, bytes]]:
    """Yield each chunk's kind, and the content of those that are not pixels."""
    with path.open("rb") as file:
        file.seek(len(SIGNATURE))
        while len(head := file.read(8)) == 8:
            length, kind = struct.unpack(">I4s", head)
            if kind == b"IEND":
                return
            end = file.tell() + length + 4
            yield kind, file.read(length) if kind in (b"IHDR", b"tEXt") else b""
            file.seek(end)
    raise InputError("The PNG is truncated. Copy it again from the original.")


def _read(path: Path, indices: bool, box: Box) -> np.ndarray:
    if indices:
        from PIL import Image

        with Image.open(path) as picture:
            return np.atleast_3d(np.asarray(picture))[box]
    return np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))[box]


class PngWriter(Writer):
    """Gathers the picture in memory, since a PNG cannot be written in parts."""

    default_dtype = "input"

    def _arrange(self) -> None:
        series, layout, dtype = self.series, self.series.layout, self.dtype
        if dtype not in (np.uint8, np.uint16):
            raise InputError(f"A PNG cannot hold {dtype} values, only uint8 or uint16.", "dtype")
        plane = "".join(a for a in series.axes if a != "S" and layout.length(a) > 1)
        plane = "YX" if set(plane) <= set("YX") else plane
        if len(plane) != 2 or set(plane) - set(SPATIAL) or layout.length("S") > 4:
            raise InputError(
                f"A PNG holds one greyscale or RGB image, not axes {series.axes} of shape "
                f"{layout.shape}; write a .tif or .ome.zarr file."
            )
        check_chunk(layout.shape, dtype)
        self.order = plane + "S"

    def open(self, chunk_shape: Sequence[int]) -> None:
        self._pixels = np.empty(self.shape, self.dtype)

    def _store(self, box: Box, block: np.ndarray) -> None:
        self._pixels[box] = block

    def finish(self, progress: Progress) -> None:
        encoded = bytes(imagecodecs.png_encode(self._pixels))
        note = b""
        if self.series.record:
            body = b"tEXt" + _RECORD_KEY + json.dumps(self.series.record).encode("ascii")
            note = struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))
        self.path.write_bytes(encoded[:_HEADER_END] + note + encoded[_HEADER_END:])
