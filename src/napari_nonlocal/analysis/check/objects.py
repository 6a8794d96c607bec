"""The raw and the denoised sum of each labelled object."""

import csv
import io
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from napari_nonlocal.analysis.check.residual import Residual
from napari_nonlocal.analysis.check.windows import ImagePair, cut
from napari_nonlocal.errors import InputError
from napari_nonlocal.pipeline.image.axes import Box
from napari_nonlocal.pipeline.tiling.chunks import chunk_boxes

#: An object has changed from this many standard errors on. By chance, 3 in 1,000 do at most.
_CHANGED = 3.0


def object_table(pair: ImagePair, labels: Any, axes: str) -> np.ndarray:
    """The structured array that `Check.objects` describes.

    `labels` has the image's axes, and `axes` name the columns.
    """
    layout = pair.source.layout
    stack = [layout.axes.index(a) for a in layout.plane_axes if layout.length(a) > 1]
    parts = chunk_boxes(pair.box, pair.chunk_shape)
    rows = [row for part in parts for row in _partial_sums(pair, cut(labels, part), part, stack)]
    if not rows:
        raise InputError("The labels mark no object in the image: all of them are 0.")
    keys, sums = _grouped(*map(np.concatenate, zip(*rows, strict=True)))
    pixels, raw, denoised, variance = sums.T
    columns = {"label": keys[:, 0]}
    if len(pair.names) > 1:
        columns["channel"] = np.array(pair.names)[keys[:, 1]]
    columns |= {axes[axis]: at for axis, at in zip(stack, keys[:, 2:].T, strict=True)}
    columns |= {"pixels": pixels.astype(int), "raw_sum": raw, "denoised_sum": denoised}
    columns["standard_error"] = np.sqrt(variance.clip(0))
    # A result in 32-bit floats is rounded, which must not count where there is no noise.
    limit = _CHANGED * columns["standard_error"] + 1e-6 * np.abs(raw)
    columns["changed"] = ~(np.abs(denoised - raw) <= limit)
    dtype = [(name, column.dtype) for name, column in columns.items()]
    return np.array(list(zip(*columns.values(), strict=True)), dtype)


def _partial_sums(
    pair: ImagePair, labels: np.ndarray, part: Box, stack: Sequence[int]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each channel, rows of (label, channel, *position) and the sums of their pixels."""
    if labels.dtype.kind == "f" and (labels != np.rint(labels)).any():
        raise InputError("The labels hold fractions; pass whole numbers, one for each object.")
    if not labels.any():
        return
    window, grid = pair.read(part), np.ogrid[part]
    raw = np.where(window.missing, pair.source.image[part], window.image)
    arrays = np.broadcast_arrays(raw, labels.astype(np.int64), *(grid[axis] for axis in stack))
    channels = zip(Residual.each(window, 1e-6), window.channels(*arrays), strict=True)
    for channel, (residual, (_, image, own, *position)) in enumerate(channels):
        inside = (own != 0) & np.isfinite(image)
        keys = own, np.full(own.shape, channel), *position
        values = np.ones(own.shape), image, residual.result, _variance_in_sum(residual, own)
        yield _grouped(*(np.column_stack([a[inside] for a in each]) for each in (keys, values)))


def _variance_in_sum(residual: Residual, labels: np.ndarray) -> np.ndarray:
    """What each pixel adds to the variance of its object's raw sum.

    Light that the result lost has its shot noise too. Along each axis, correlation multiplies the
    variance by 1 + 2 Σ ρ(lag), over the lags that stay within the object.
    """
    variance = residual.stated + residual.photon * residual.values
    if residual.model.adaptive:
        variance *= residual.variance(cautious=False) / residual.stated.clip(1e-300)
    for axis, lags in enumerate(residual.spectra.autocorrelation):
        shared = (rho * (labels == np.roll(labels, n, axis)) for n, rho in enumerate(lags) if n)
        variance *= 1 + 2 * sum(shared)
    return variance


def _grouped(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of `keys`, and the sum of the rows of `values` for each."""
    distinct, group = np.unique(keys, axis=0, return_inverse=True)
    return distinct, np.column_stack([np.bincount(group.ravel(), column) for column in values.T])


def count_changed(table: np.ndarray) -> str:
    """A sentence that sums up the table."""
    return f"{table['changed'].sum()} of {len(table)} objects changed by more than noise explains."


def as_csv(table: Any) -> str:
    """The table in full, with a line of headings."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([table.dtype.names, *table.tolist()])
    return text.getvalue()


def as_text(table: np.ndarray, rows: int) -> dict[str, list[str]]:
    """The columns of so many rows, rounded, by their headings. Objects that changed come first."""

    def text(value: Any) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, float):
            return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4g}"
        return str(value)

    shown = table[np.argsort(~table["changed"], kind="stable")[:rows]]
    names = dict.fromkeys(("label", "changed", *(table.dtype.names or ())))
    return {name.replace("_", " "): [*map(text, shown[name].tolist())] for name in names}
