"""Whole images that a check can show: the residual, and where it is not noise."""

import uuid
from typing import Any

import numpy as np

from napari_nonlocal.analysis.check.improvement import false_edges, pilot_recipe
from napari_nonlocal.analysis.check.residual import SIGNIFICANT, Residual
from napari_nonlocal.analysis.check.windows import LEAST_VARIANCE, ImagePair, Window
from napari_nonlocal.pipeline.image.axes import shape_of, within
from napari_nonlocal.pipeline.image.missing import is_missing
from napari_nonlocal.pipeline.tiling.chunks import chunk_boxes


def difference(pair: ImagePair) -> Any:
    """The image minus the result. It is lazy if either is."""
    image, result = pair.source.image, pair.result
    if pair.is_lazy:
        import dask.array

        image, result = dask.array.asarray(image), dask.array.asarray(result)
    image, dtype = image[pair.box], np.result_type(image.dtype, result.dtype, np.float32)
    return np.where(is_missing(image), np.nan, image.astype(dtype)) - result


def scaled_residual(pair: ImagePair) -> np.ndarray:
    """The residual in units of the noise; 0 in holes."""
    residual = np.zeros(shape_of(pair.box), np.float32)
    for part in chunk_boxes(pair.box, pair.chunk_shape):
        window = pair.read(part)
        sigma = np.sqrt(window.variance(window.result, LEAST_VARIANCE))
        out = residual[within(part, pair.box)]
        np.divide(window.image - window.result, sigma, out=out, where=sigma > 0)
    return residual


def significance(pair: ImagePair, with_edges: bool) -> Any:
    """`Check.map` as a Dask array. It takes another run of `Auto` to mark false edges too."""
    import dask.array

    def block(block_info: Any) -> np.ndarray:
        spans = zip(block_info[None]["array-location"], pair.box, strict=True)
        part = tuple(slice(at.start + start, at.start + stop) for (start, stop), at in spans)
        return _significance(pair.read(part), with_edges)

    chunks = dask.array.core.normalize_chunks(pair.chunk_shape, shape_of(pair.box))
    # Named here, or Dask would read the whole image to make up a name.
    options = {"name": f"check-{uuid.uuid4()}", "meta": np.empty(0, np.float32)}
    return dask.array.map_blocks(block, chunks=chunks, **options)


def _significance(window: Window, with_edges: bool) -> np.ndarray:
    """Missing pixels and false edges have no z-score, and get the least one that is significant."""
    scores = np.where(window.missing, np.float32(SIGNIFICANT), np.float32(0))
    pilot = pilot_recipe(window, {}).apply(window.image) if with_edges else window.result
    channels = zip(Residual.each(window), window.channels(scores, pilot), strict=True)
    for residual, (_, out, own_pilot) in channels:
        for _, found in residual.failures():
            np.maximum(out, found, out=out)
        edges = false_edges(residual.result, own_pilot, np.sqrt(residual.variance()))
        np.maximum(out, SIGNIFICANT * edges, out=out)
    return scores
