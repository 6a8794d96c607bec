"""Saves an image without processing it."""

import itertools
from os import PathLike
from pathlib import Path

import numpy as np

from napari_nonlocal.errors import InputError
from napari_nonlocal.io.limits import check_disk
from napari_nonlocal.io.names import output_format
from napari_nonlocal.io.series import Series
from napari_nonlocal.io.staging import ProtectedFiles, remove, staged
from napari_nonlocal.io.writer import writer_class
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.tiling.chunks import chunk_boxes, chunk_shape, stored_chunk_shape


def save_series(
    series: Series,
    path: str | PathLike[str],
    *,
    file_format: str | None = None,
    compress: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> list[str]:
    """Write a series atomically, a chunk at a time. Returns notes on metadata that was dropped.

    `file_format` is a key of `OUTPUT_FORMATS`; by default the extension decides. `progress`
    gets the chunks done and their number. An exception raised in it cancels, and propagates.
    """
    path, data = Path(path), series.data
    report = progress or (lambda done, total: None)
    ProtectedFiles(series.files).check_output(path)
    writer_type = writer_class(output_format(path, file_format), compress)
    if surplus := writer_type.surplus_axes(series.layout):
        raise InputError(f"{path.name} cannot store axis {surplus}; write an OME-TIFF.")
    with staged(path, overwrite) as new:
        remove(new)
        writer = writer_type(new, series, np.dtype(data.dtype).newbyteorder("="), compress)
        check_disk(new.parent, writer.disk_bytes)
        no_halo = [0] * len(data.shape)
        size = chunk_shape(data.shape, stored_chunk_shape(data), no_halo, writer.grain)
        chunks = list(chunk_boxes(series.layout.whole, size))
        writer.open(size)
        for number, box in enumerate(chunks):
            report(number, len(chunks))
            writer.write(box, np.asarray(data[box]))
        for step in itertools.chain.from_iterable(writer.later_passes()):
            report(len(chunks), len(chunks))
            writer.do(step)
        writer.finish(lambda *_: report(len(chunks), len(chunks)))
        report(len(chunks), len(chunks))
    return list(writer.losses())
