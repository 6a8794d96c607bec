"""Reads any box of a TIFF series, decoding only the strips or tiles that it touches.

tifffile's `aszarr` gives the same pixels, but takes 1.5 to 3 times as long on compressed files,
and holds open files, so that it cannot be sent to a cluster's workers.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import tifffile

from napari_nonlocal.errors import InputError
from napari_nonlocal.io.arrays import FileArray, check_length, raw_array, read_raw
from napari_nonlocal.io.errors import damaged, truncated
from napari_nonlocal.pipeline.image.axes import Box, shape_of


class _Page(NamedTuple):
    path: Path
    keyframe: int  # the page of that file whose tags say how this one is encoded
    offsets: tuple[int, ...]
    lengths: tuple[int, ...]
    jpegtables: bytes | None


def series_array(series: tifffile.TiffPageSeries) -> FileArray:
    """The pixels of a series. Its file must be open now, but need not be afterwards."""
    key, shape = series.keyframe, series.shape
    if series.dtype is None or key.dtype is None:
        raise damaged("its pixel type is not known")
    _check_sizes(*shape, *key.shaped)
    stored = np.dtype(key.parent.byteorder + series.dtype.char)
    if series.dataoffset is not None and not series.is_multifile:
        _check_sizes(series.dataoffset)
        return raw_array(_path_of(key), series.dataoffset, shape, stored)

    rows, columns = key.tilelength or key.rowsperstrip, key.tilewidth or key.imagewidth
    segment = (1, key.tiledepth, rows, columns, key.shaped[-1])
    _check_sizes(*segment)
    pages = [_located(page) if is_there else None for page, is_there in _pages(series)]
    _check_complete(series, pages, segment)
    stack, slots = _page_slots(shape, key.shaped)
    raw = stored if key.is_final else None
    read = _PageDecoder(pages, shape[:stack], key.shaped, slots, segment, series.dtype, raw)
    chunk = (1, 1, 1, *key.shaped[3:]) if key.is_final else segment
    chunks = (*[1] * stack, *(1 if slot is None else chunk[slot] for slot in slots))
    return FileArray(shape, series.dtype, chunks, read)


def planes_present(series: tifffile.TiffPageSeries) -> np.ndarray:
    """Which pages of a series are in its files, along the axes that count pages."""
    if series.dataoffset is not None and not series.is_multifile:
        return np.array(True)
    stack, _ = _page_slots(series.shape, series.keyframe.shaped)
    return np.reshape([is_there for _, is_there in _pages(series)], series.shape[:stack])


def _pages(series: Any) -> list[tuple[Any, bool]]:
    # Micro-Manager's index has an offset of 0 for a frame that was never taken.
    is_index = series.kind == "mmstack"
    pages = [(p, p is not None and not (is_index and not any(p.dataoffsets))) for p in series]
    if series.kind == "lsm":  # Its header counts the frames that were planned.
        pages += [(None, False)] * (series.size // series.keyframe.size - len(pages))
    return pages


def breaks_off(tiff: tifffile.TiffFile) -> bool:
    """Whether the chain of pages lacks its end: the last page's link to the next must be 0."""
    if (link := tiff.pages.next_page_offset) is None:
        return False
    tiff.filehandle.seek(link)
    return tiff.filehandle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize)


def files_of(series: tifffile.TiffPageSeries) -> tuple[Path, ...]:
    """The files over which a series is spread."""
    pages = series if series.is_multifile else [series.keyframe]
    return tuple(dict.fromkeys(_path_of(page) for page in pages if page is not None))


def _path_of(page: Any) -> Path:
    return Path(page.parent.filehandle.path)


def _located(page: Any) -> _Page:
    offsets, lengths = page.dataoffsets, page.databytecounts
    if not all(isinstance(number, int | np.integer) for number in (*offsets, *lengths)):
        raise damaged("the offset or length of a strip or tile is not an integer")
    return _Page(_path_of(page), page.keyframe.index, offsets, lengths, page.jpegtables)


def _check_sizes(*sizes: Any) -> None:
    """tifffile passes on whatever a tag holds."""
    if not all(isinstance(size, int | np.integer) and size > 0 for size in sizes):
        raise damaged("a size or an offset is not a positive integer")


def _check_complete(series: Any, pages: list[_Page | None], segment: tuple[int, ...]) -> None:
    key = series.keyframe
    present = [page for page in pages if page]
    count = math.prod(-(-length // step) for length, step in zip(key.shaped, segment, strict=True))
    lacks_segments = any(len(page.offsets) < count or not page.lengths for page in present)
    if len(pages) * key.size != series.size or lacks_segments:
        raise truncated(f"it lacks the data for its shape {series.shape}")
    if key.is_final and any(sum(page.lengths) >= 2 * sum(key.databytecounts) for page in present):
        raise InputError("The pages of one series differ in size or bit depth; split the file.")
    ends: dict[Path, int] = {}
    for page in present:
        end = max(map(sum, zip(page.offsets, page.lengths, strict=False)))
        if key.is_final:
            end = page.offsets[0] + key.nbytes
        ends[page.path] = max(end, ends.get(page.path, 0))
    for path, end in ends.items():
        check_length(path, end)


def _page_slots(shape: tuple[int, ...], shaped: tuple[int, ...]) -> tuple[int, list[int | None]]:
    """How many axes count pages, and which of a page's five axes each of the others is."""
    unmatched = [slot for slot, length in enumerate(shaped) if length > 1]
    slots: list[int | None] = []
    for length in reversed(shape):
        if not unmatched:
            break
        if length > 1 and length != shaped[unmatched[-1]]:
            raise InputError(
                f"The file's pages do not line up with its shape {shape}; save it as OME-TIFF."
            )
        slots.insert(0, unmatched.pop() if length > 1 else None)
    return len(shape) - len(slots), slots


@dataclass
class _PageDecoder:
    """A page's axes are tifffile's: separate samples, depth, rows, columns, interleaved samples."""

    pages: list[_Page | None]
    stack_shape: tuple[int, ...]
    page_shape: tuple[int, ...]
    slots: list[int | None]
    segment_shape: tuple[int, ...]
    dtype: np.dtype
    raw_dtype: np.dtype | None  # set if pages need no decoding
    decoders: dict[tuple[Path, int], Callable[..., Any]] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"decoders": {}}

    def __call__(self, box: Box) -> np.ndarray:
        stack = len(self.stack_shape)
        spans = dict(zip(self.slots, box[stack:], strict=True))
        within = tuple(spans.get(slot, slice(0, 1)) for slot in range(5))
        numbers = np.arange(len(self.pages)).reshape(self.stack_shape)[box[:stack]].ravel()
        block = np.zeros((len(numbers), *shape_of(within)), self.dtype)
        for plane, number in zip(block, numbers, strict=True):
            page = self.pages[number]
            if page and self.raw_dtype:
                offset = page.offsets[0]
                plane[...] = read_raw(page.path, offset, self.page_shape, self.raw_dtype, within)
            elif page:
                with page.path.open("rb") as file:
                    self._decode_into(plane, page, file, within)
        return block

    def _decode_into(self, plane: np.ndarray, page: _Page, file: BinaryIO, box: Box) -> None:
        steps = self.segment_shape
        grid = [-(-length // step) for length, step in zip(self.page_shape, steps, strict=True)]
        touched = [
            range(span.start // step, -(-span.stop // step))
            for span, step in zip(box, steps, strict=True)
        ]
        decode = self._decoder(page)
        for cell in itertools.product(*touched):
            number = int(np.ravel_multi_index(cell, grid))
            if number >= len(page.lengths):
                raise damaged("a strip or tile has no length")
            if not (page.offsets[number] and page.lengths[number]):
                continue  # a sparse file leaves out empty tiles
            file.seek(page.offsets[number])
            encoded = file.read(page.lengths[number])
            segment, corner, _ = decode(encoded, number, jpegtables=page.jpegtables)
            source, target = [], []
            for span, start, length in zip(box, corner, (1, *segment.shape), strict=True):
                low, high = max(span.start, start), min(span.stop, start + length)
                source.append(slice(low - start, high - start))
                target.append(slice(low - span.start, high - span.start))
            plane[tuple(target)] = segment[None][tuple(source)]

    def _decoder(self, page: _Page) -> Callable[..., Any]:
        key = page.path, page.keyframe
        if key not in self.decoders:
            with tifffile.TiffFile(page.path) as tiff:
                self.decoders[key] = tiff.pages.get(page.keyframe).decode
        return self.decoders[key]
