"""`segment`."""

from typing import Any

import numpy as np

from napari_nonlocal.methods.snl.segmentation import ChanVese
from napari_nonlocal.noise import Gaussian
from napari_nonlocal.pipeline.filtering import Labelling
from napari_nonlocal.pipeline.image.aligned import check_maps
from napari_nonlocal.pipeline.image.axes import Spacing, checked_spacing
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.planning import Noise, noise_of
from napari_nonlocal.pipeline.progress import Progress, check_progress
from napari_nonlocal.pipeline.reader import BlockReader
from napari_nonlocal.pipeline.tiling.thread_pool import checked_workers
from napari_nonlocal.pipeline.tiling.tile_map import TileMap


def segment(
    image: Any,
    n_phases: int = 2,
    *,
    axes: str | None = None,
    spacing: Spacing | None = None,
    noise: Noise = "auto",
    mask: Any = None,
    length_penalty: float | None = None,
    presmooth: bool = False,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Any:
    """Chan-Vese segmentation: split an image into classes (phases) of uniform brightness.

    It needs no starting contour. Each channel is segmented alone. Planes and frames are too, but
    they share the phases' means, so a label means the same brightness in all of them.

    Parameters
    ----------
    image, axes, spacing, noise, workers, progress
        As for `denoise`.
    n_phases
        From 2 to 8. Phases that differ only by noise are merged, so there may be fewer.
    mask
        As for `denoise`. Masked, NaN and infinite pixels get the label 0 and are ignored.
    length_penalty
        The cost of a pixel's length (in 3D, a voxel's face) of boundary, where a pixel that lies
        k σ from its phase's mean costs k² / 2. None takes 5, or 3.5 in 3D, and more for correlated
        noise. 0 gives each pixel the nearest mean.
    presmooth
        Whether to find the phases after gentle non-local means. Their outlines are still fitted
        to the image itself.

    Returns
    -------
    numpy.ndarray or dask.array.Array
        uint8 labels of the image's shape, from 0 for the darkest phase. Lazy if the image is.

    References
    ----------
    - Chan and Vese, IEEE Transactions on Image Processing, 2001. https://doi.org/10.1109/83.902291

    Examples
    --------
    >>> import numpy as np, napari_nonlocal as nl
    >>> truth = np.zeros((64, 64), int)
    >>> truth[16:48, 16:48] = 1
    >>> noisy = np.random.default_rng(0).normal(100 * truth, 15)
    >>> bool((nl.segment(noisy) == truth).all())
    True
    """
    checked_workers(workers)
    check_progress(progress)
    settings = ChanVese(n_phases, length_penalty, presmooth)
    labels, _ = plan_segmentation(Source.of(image, axes, mask), settings, noise, spacing, progress)
    return labels.result(workers, progress)


def plan_segmentation(
    source: Source,
    settings: ChanVese,
    noise: Noise = "auto",
    spacing: Spacing | None = None,
    progress: Progress | None = None,
) -> tuple[TileMap, list[Any]]:
    """The labels on request, and each channel's `ChanVese` with the means that were found."""
    steps, functions = checked_spacing(spacing, source.layout.axes), []
    models, _ = noise_of(source, noise)
    source = source.for_models(len(models))
    for at, model in zip(source.layout.channels, models, strict=True):
        check_maps(model, source.layout)
        chosen = settings
        if model.is_noiseless:  # There is nothing to smooth, and the nearest mean needs no unit.
            chosen, model = ChanVese(settings.n_phases, length_penalty=0), Gaussian(1)
        reader = BlockReader(model, source.geometry(model, steps, 0))
        functions.append(Labelling.resolved([(at, chosen, reader)], np.eye(1), source, progress))
    tile_map = TileMap(source, tuple(functions), np.dtype(np.uint8), intensities=False)
    return tile_map, [function.filters[0] for function in functions]
