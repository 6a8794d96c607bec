"""`repair_hot_pixels`."""

from typing import Any

import numpy as np

from napari_nonlocal.noise import NoiseModel, hot_pixels
from napari_nonlocal.pipeline.conversions import apply
from napari_nonlocal.pipeline.image.axes import as_image, is_lazy
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.planning import Noise
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.tiling.tile_map import Tile


def repair_hot_pixels(
    image: Any, noise: Noise = "auto", *, axes: str | None = None, progress: Progress | None = None
) -> tuple[Any, Any]:
    """Replace hot pixels with the median of their neighbours, and change nothing else.

    A hot pixel, or a pair of them, stands more than 6 σ above its neighbours in its plane and
    does not lift them. Spots as wide as a point-spread function do, and are spared.

    Parameters
    ----------
    image, noise, axes, progress
        As for `denoise`.

    Returns
    -------
    repaired, count
        A copy in the image's dtype, and how many pixels were replaced. Both are lazy if the
        image is.

    Examples
    --------
    >>> import numpy as np, napari_nonlocal as nl
    >>> counts = np.random.default_rng(0).poisson(50, (64, 64))
    >>> counts[10, 20] = 4000
    >>> repaired, count = nl.repair_hot_pixels(counts)
    >>> count, bool(repaired.max() < 100)
    (1, True)
    """
    image = as_image(image)
    repaired = apply(Source.of(image, axes), noise, _repaired, progress, np.dtype(image.dtype).name)
    if is_lazy(image):
        import dask.array

        image = dask.array.asarray(image)
    count = (repaired < image).sum()
    return repaired, count if is_lazy(count) else int(count)


def _repaired(values: np.ndarray, model: NoiseModel, tile: Tile) -> np.ndarray:
    return values if model.is_noiseless else hot_pixels.repair(values, model)[0]
