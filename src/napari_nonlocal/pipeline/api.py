"""`denoise` and `plan`."""

import warnings
from typing import Any, Literal

from numpy.typing import DTypeLike

from napari_nonlocal.errors import NoiseWarning
from napari_nonlocal.methods import Method
from napari_nonlocal.methods.auto import Auto
from napari_nonlocal.pipeline.image.axes import Spacing
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.planning import Noise, Plan, make_plan
from napari_nonlocal.pipeline.progress import Progress, check_progress
from napari_nonlocal.pipeline.recipe import Recipe
from napari_nonlocal.pipeline.tiling.thread_pool import checked_workers

_AUTO = Auto()
_REMEDIES = {
    "hot-pixels": "Pass hot_pixels=True to repair them.",
    "no-noise": "If it has noise, give its level, as in noise=Gaussian(5).",
    "poor-fit": "Use the raw data, or pass another model as noise.",
    "processed": "Denoise the raw file instead.",
    "textured": "If you know its level, give it, as in noise=Gaussian(5).",
    "uneven": 'Use Auto(), or pass noise="uneven-gaussian".',
    "stripes": "Pass remove_stripes=True to remove them.",
}


def denoise(
    image: Any,
    method: Method = _AUTO,
    *,
    noise: Noise = "auto",
    axes: str | None = None,
    spacing: Spacing | None = None,
    time_radius: int | Literal["auto"] = 0,
    joint_channels: bool = False,
    mask: Any = None,
    labels: Any = None,
    guide: Any = None,
    dtype: DTypeLike = "float32",
    hot_pixels: bool = False,
    remove_stripes: bool = False,
    keep_intensity: bool | None = None,
    tune: bool = False,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Any:
    """Denoise an image, a volume or a stack of them.

    This is `plan` followed by `Recipe.apply`.

    Parameters
    ----------
    image
        Real numbers of any dtype and layout; raw camera counts are best. It is never modified.
    method
        How to filter: `Auto`, `NLM`, `ThresholdedNLM`, `SNL` or `TNL`.
    noise
        "auto"; a model's name ("gaussian", "poisson-gaussian", "rician", "speckle",
        "uneven-gaussian"), whose values are then estimated; a model; or one model for each
        channel.
    axes
        One letter for each axis. Z, Y and X are filtered together. C (channels) and S (RGB
        samples) get a noise model each; alpha passes through. T and other letters are independent
        planes that share a model. By default the last two axes are YX, or the last three YXS if
        the last has length 1, 3 or 4, and nothing is mixed along the others.
    spacing
        The physical step along each axis, by letter or in the order of `axes`. Sizes given as one
        number apply to the most finely sampled axis, and are scaled down along the others.
    time_radius
        How many frames on each side along T are searched for similar patches too. "auto" uses as
        much of the movie as helps: with `Auto`, hundreds of frames. Not for analyses of
        fluctuations or for single-molecule localisation.
    joint_channels
        Whether to denoise related channels or RGB samples together. Unrelated ones stay separate.
        Not for colocalisation.
    mask
        Pixels where it is false or zero come back unchanged and contribute nothing, as NaN and
        infinite pixels do. It has the image's shape, or that of its spatial axes.
    labels
        The phases for `SNL`, as integers, shaped like a mask.
    guide
        An image for `TNL` to compare patches on, in place of its own guide: a brighter channel, or
        an edited guide. It is shaped like a mask, and may have any units.
    dtype
        The result's data type, or "input" for the image's. An integer dtype rounds and clips.
    hot_pixels
        Whether to repair hot pixels first.
    remove_stripes
        Whether to subtract the offsets that a camera adds to rows and columns first.
    keep_intensity
        Whether to give each region its total intensity back, and each detectable spot its flux,
        after any method. By default `Auto` does so, and the papers' filters stay as published.
    tune
        Whether to choose the method's settings that you left out from the image itself, by an
        estimate of the error (SURE). It is for `NLM`, `SNL` and `TNL`, and implies
        `keep_intensity`. `plan` shows what was chosen.
    workers
        The number of threads; by default one for each core.
    progress
        Called as `progress(done, total)` on the calling thread, several times a second. An
        exception raised in it stops the run and propagates.

    Returns
    -------
    numpy.ndarray or dask.array.Array
        The result, in the image's shape and units. It is lazy for a Dask or Zarr image.

    Warns
    -----
    NoiseWarning
        If the image needs attention, as with hot pixels or stripes, or the estimate is unreliable.

    Examples
    --------
    >>> import numpy as np, napari_nonlocal as nl
    >>> counts = np.random.default_rng(0).poisson(20, (64, 64))
    >>> result = nl.denoise(counts)
    >>> round(float(result.mean())), bool(result.std() < counts.std() / 4)
    (20, True)
    """
    return _plan(**locals()).tile_map.result(workers, progress)


def plan(
    image: Any,
    method: Method = _AUTO,
    *,
    noise: Noise = "auto",
    axes: str | None = None,
    spacing: Spacing | None = None,
    time_radius: int | Literal["auto"] = 0,
    joint_channels: bool = False,
    mask: Any = None,
    labels: Any = None,
    guide: Any = None,
    dtype: DTypeLike = "float32",
    hot_pixels: bool = False,
    remove_stripes: bool = False,
    keep_intensity: bool | None = None,
    tune: bool = False,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Recipe:
    """Estimate the noise and choose all automatic settings, and return them as a `Recipe`.

    The arguments are those of `denoise`. Of a large image, only samples are read.

    Examples
    --------
    >>> import numpy as np, napari_nonlocal as nl
    >>> image = nl.samples.cells(size=128)
    >>> recipe = nl.plan(image)
    >>> recipe.axes, recipe.method.name
    ('YX', 'auto')
    >>> np.array_equal(recipe.apply(image), nl.denoise(image))
    True
    """
    return _plan(**locals()).recipe


def _plan(image: Any, axes: Any, mask: Any, labels: Any, guide: Any, **options: Any) -> Plan:
    options["workers"] = checked_workers(options["workers"])
    check_progress(options["progress"])
    made = make_plan(Source.of(image, axes, mask, labels, guide=guide), **options)
    for notice in (one for one in made.notices() if one.kind != "pattern"):
        text = f"{notice.text} {_REMEDIES.get(notice.kind, '')}".strip()
        warnings.warn(NoiseWarning(text, notice.kind), stacklevel=3)
    return made
