"""The base classes of all writers. A writer takes an image chunk by chunk, in any order."""

import math
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from napari_nonlocal.errors import InputError
from napari_nonlocal.io.names import format_named
from napari_nonlocal.io.series import Series
from napari_nonlocal.pipeline.image.axes import Box, Layout, shape_of
from napari_nonlocal.pipeline.progress import Progress

#: What only one family of formats can hold: its key in `Series.extras`, and its name for the user.
_ORIENTATIONS = {
    "tiff_orientation": "orientation tag",
    "reversed_axes": "reversed direction of an axis",
    "anatomical": "anatomical orientation",
}


class Writer(ABC):
    """Writes an image with the shape and the description of `series`; its pixels are not read.

    The constructor only checks that the format can hold the image. Then call `open`,
    `write` for every chunk, `do` for every step of `later_passes`, and `finish`.
    """

    #: Whether chunks are files of their own. If so, several processes may write at once, and
    #: `open` keeps what an interrupted run wrote.
    chunked: ClassVar[bool] = False
    #: Set by a format that holds no floats.
    default_dtype: ClassVar[str | None] = None
    #: Which of the orientations the format keeps.
    orientations: ClassVar[tuple[str, ...]] = ()
    #: The series' axes as the file orders them. Axes of length one may be added or left out.
    order: str

    def __init__(self, path: Path, series: Series, dtype: np.dtype, compress: bool = False) -> None:
        self.path, self.series, self.dtype, self.compress = path, series, dtype, compress
        self._arrange()

    @abstractmethod
    def _arrange(self) -> None:
        """Set `order`, or raise if the format cannot hold the image."""

    def _check_dtype(self, title: str, dtypes: Sequence[str]) -> None:
        if self.dtype.name not in dtypes:
            text = f"{title} cannot hold {self.dtype} values, only {', '.join(dtypes)}."
            raise InputError(text, "dtype")

    @classmethod
    def surplus_axes(cls, layout: Layout) -> str:
        """The axes that the format cannot store. Each position along them needs its own file."""
        return ""

    def losses(self) -> Iterator[str]:
        """Yield a sentence for each piece of metadata that the format cannot store."""
        for key, name in _ORIENTATIONS.items():
            if key in self.series.extras and key not in self.orientations:
                yield f"The format cannot store the {name}; pixels are in their stored order."

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape in the file."""
        return tuple(map(self.series.layout.length, self.order))

    @property
    def disk_bytes(self) -> int:
        """The most disk space that writing needs."""
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def grain(self) -> list[int]:
        """The step along each of the series' axes at which chunks should be cut."""
        return [1] * len(self.series.axes)

    @abstractmethod
    def open(self, chunk_shape: Sequence[int]) -> None:
        """Create the file, to which chunks of this shape will be written."""

    def write(self, box: Box, block: np.ndarray) -> None:
        """Write `block`, which is `box` of the series."""
        axes = self.series.axes
        spans = dict(zip(axes, box, strict=True))
        stored = tuple(spans.get(letter, slice(0, 1)) for letter in self.order)
        ordered = block.transpose(np.argsort([self.order.find(letter) for letter in axes]))
        self._store(stored, ordered.reshape(shape_of(stored)))

    @abstractmethod
    def _store(self, box: Box, block: np.ndarray) -> None:
        """Write a box that is in the file's order."""

    def later_passes(self) -> Iterator[list[Any]]:
        """Yield lists of steps for `do`. Those of a list can run at once, after the list before."""
        yield from ()

    def do(self, step: Any) -> None:
        """Do a step of `later_passes`."""
        raise NotImplementedError

    def finish(self, progress: Progress) -> None:  # noqa: B027
        """Complete the file after all chunks are written."""


class RawWriter(Writer):
    """For formats that store pixels contiguously, so that every chunk has a known offset."""

    #: The file that holds the pixels, and their offset; set by `open`.
    _pixel_file: Path
    _offset: int

    def _store(self, box: Box, block: np.ndarray) -> None:
        # Plain writes report a full disk, where writes to a memory map would kill the process.
        shape = self.shape
        outer = max((axis for axis, n in enumerate(shape) if block.shape[axis] < n), default=0)
        block = np.ascontiguousarray(block, self.dtype)
        strides = [math.prod(shape[axis + 1 :]) for axis in range(block.ndim)]
        corner = sum(span.start * stride for span, stride in zip(box, strides, strict=True))
        with self._pixel_file.open("r+b") as file:
            for run in np.ndindex(block.shape[:outer]):
                start = corner + sum(at * stride for at, stride in zip(run, strides, strict=False))
                file.seek(self._offset + start * self.dtype.itemsize)
                file.write(block[run].data)


def writer_class(file_format: str, compress: bool = False) -> type[Writer]:
    """The writer of a format. OME-Zarr and PNG are compressed whether asked or not."""
    described = format_named(file_format)
    writer = pkgutil.resolve_name(f"{__package__}.formats.{described.writer}")
    if compress and issubclass(writer, RawWriter) and not described.compressible:
        raise InputError(f"{described.title} cannot be compressed; choose OME-TIFF or OME-Zarr.")
    return writer


def long_axes(layout: Layout) -> str:
    """The letters of the axes that are longer than one."""
    return "".join(letter for letter in layout.axes if layout.length(letter) > 1)
