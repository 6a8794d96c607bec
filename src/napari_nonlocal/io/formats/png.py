"""Reads and writes PNG. Pillow handles the metadata, but would drop 8 of a colour's 16 bits."""

import functools
import json
from collections.abc import Sequence
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image, PngImagePlugin
from PIL.ExifTags import Base as ExifTag

from napari_nonlocal.errors import InputError
from napari_nonlocal.io.arrays import FileArray, check_length
from napari_nonlocal.io.formats.common import RECORD_KEY, is_lookup_table, oriented
from napari_nonlocal.io.limits import MAX_RECIPE_BYTES, check_claimed_size
from napari_nonlocal.io.series import Series
from napari_nonlocal.io.writer import Writer
from napari_nonlocal.pipeline.image.axes import SPATIAL, Box
from napari_nonlocal.pipeline.progress import Progress

# A recipe with noise maps can be longer than the text that Pillow accepts by default.
PngImagePlugin.MAX_TEXT_MEMORY = max(PngImagePlugin.MAX_TEXT_MEMORY, MAX_RECIPE_BYTES)


def open_png(path: Path, indices: bool = False) -> list[Series]:
    """The image in a PNG. With `indices`, a palette image is not turned into colours."""
    check_length(path, 25)  # The signature, and the first chunk up to the bit depth.
    width, height, bits = np.fromfile(path, ">u4, >u4, u1", 1, offset=16)[0].item()
    dtype = np.dtype("u2" if bits == 16 else "u1")
    check_claimed_size((height, width), (height, width), dtype)
    with PngImagePlugin.PngImageFile(path) as picture:
        # The bands as stored, as in "LA;16B". Pillow's `mode` is what it would convert them to.
        bands = str(picture.tile and picture.tile[0][3]).partition(";")[0]
        has_alpha, exif = "transparency" in picture.info, Image.Exif()
        exif.load(picture.info.get("exif", b""))
    if bands == "P" and picture.palette and not (indices or has_alpha):
        indices = is_lookup_table(np.reshape(list(picture.palette.palette), (-1, 3)))
    indices = indices and bands == "P"
    samples = 1 if indices else len(bands.replace("P", "RGB")) + has_alpha
    shape = (height, width, samples)
    data = FileArray(shape, dtype, shape, functools.partial(_read, path, indices))
    record = json.loads(picture.info.get(RECORD_KEY, "null"))
    series = Series(data, "YXS", record=record, file_format="png").squeezed()
    notes = ["The PNG is animated; only its first frame is read."] * picture.is_animated
    return [oriented(series, exif.get(ExifTag.Orientation)).with_notes(*notes)]


def _read(path: Path, indices: bool, box: Box) -> np.ndarray:
    if indices:
        with PngImagePlugin.PngImageFile(path) as picture:
            return np.atleast_3d(np.asarray(picture))[box]
    return np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))[box]


class PngWriter(Writer):
    """Gathers the picture in memory, since a PNG cannot be written in parts."""

    default_dtype = "input"
    orientations = ("tiff_orientation",)

    def _arrange(self) -> None:
        series, layout = self.series, self.series.layout
        self._check_dtype("A PNG", ("uint8", "uint16"))
        plane = "".join(a for a in series.axes if a != "S" and layout.length(a) > 1)
        plane = "YX" if set(plane) <= set("YX") else plane
        if len(plane) != 2 or set(plane) - set(SPATIAL) or layout.length("S") > 4:
            raise InputError(
                f"A PNG holds one greyscale or RGB image, not axes {series.axes} of shape "
                f"{layout.shape}; write a .tif or .ome.zarr file."
            )
        check_claimed_size(layout.shape, layout.shape, self.dtype)
        self.order = plane + "S"

    def open(self, chunk_shape: Sequence[int]) -> None:
        self._pixels = np.empty(self.shape, self.dtype)

    def _store(self, box: Box, block: np.ndarray) -> None:
        self._pixels[box] = block

    def finish(self, progress: Progress) -> None:
        encoded, exif = bytes(imagecodecs.png_encode(self._pixels)), Image.Exif()
        first_pixels = encoded.index(b"IDAT") - 4  # A chunk starts with its length.
        with self.path.open("wb") as file:
            file.write(encoded[:first_pixels])
            if record := self.series.record:
                PngImagePlugin.putchunk(
                    file, b"tEXt", f"{RECORD_KEY}\0{json.dumps(record)}".encode()
                )
            if turn := self.series.extras.get("tiff_orientation"):
                exif[ExifTag.Orientation] = turn
                PngImagePlugin.putchunk(file, b"eXIf", exif.tobytes().removeprefix(b"Exif\0\0"))
            file.write(encoded[first_pixels:])
