"""Measure the noise of each channel of an image."""

import functools
import math
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from napari_nonlocal.errors import InputError
from napari_nonlocal.noise import ESTIMATES, MODELS, UNEVEN, Gaussian, NoiseModel
from napari_nonlocal.noise.estimation.estimate import examine
from napari_nonlocal.noise.estimation.findings import NoiseFindings
from napari_nonlocal.noise.estimation.uneven import sigma_map
from napari_nonlocal.pipeline.image.aligned import AlignedArray
from napari_nonlocal.pipeline.image.axes import CHANNELS, SPATIAL, Layout, as_image, is_lazy
from napari_nonlocal.pipeline.image.sampling import index_of, pick, read_window, sample_windows
from napari_nonlocal.pipeline.image.source import layout_of

#: The most pixels that are read for a map of σ.
_MAP_PIXELS = 2**24
_MAP_PLANES = 8


def survey_noise(
    image: Any, model: str = "auto", *, axes: str | None = None, mask: Any = None, workers: int = 1
) -> tuple[NoiseFindings, ...]:
    """Return the findings for each of `Layout.channels`; the arguments are `estimate_noise`'s.

    The channels of an image in memory are shared among `workers` threads.
    """
    names = dict.fromkeys([*ESTIMATES, *MODELS])  # A program may have added models of its own.
    if not isinstance(model, str) or model not in names:
        raise InputError(
            f"The noise model {model!r} is not known; use one of {', '.join(map(repr, names))}."
        )
    image = as_image(image)
    layout = layout_of(image, axes)
    mask = None if mask is None else AlignedArray.fit(mask, layout, "mask").array
    if model == UNEVEN and math.prod(layout.volume[1:]) > _MAP_PIXELS:
        raise InputError(
            f"A plane of shape {layout.volume[1:]} is too large for {UNEVEN!r}, which maps "
            f"at most {_MAP_PIXELS} pixels; crop the image, or use 'gaussian'."
        )
    along = _frame_axis(layout)

    def findings(channel: Mapping[str, int]) -> NoiseFindings:
        read = functools.partial(sample_windows, image, layout, channel, mask)
        frames = functools.partial(read, along) if along else None
        found = examine(read(), model, layout.slots[1:], frames)
        if model == UNEVEN and not found.model.is_noiseless:
            found = replace(found, model=_uneven(found.model, image, layout, channel, mask))
        return found

    if min(workers, len(layout.channels)) == 1 or is_lazy(image) or is_lazy(mask):
        return tuple(map(findings, layout.channels))
    with ThreadPoolExecutor(workers) as pool:
        return tuple(pool.map(findings, layout.channels))


def estimate_noise(
    image: Any, model: str = "auto", *, axes: str | None = None, mask: Any = None
) -> NoiseModel | tuple[NoiseModel, ...]:
    """Estimate the noise, and its correlation between neighbours, from the image alone.

    Of a large image only samples are read. Clipped, padded and missing pixels are left out.

    Parameters
    ----------
    image
        Real numbers of any dtype, in memory or lazy; raw counts are best.
    model
        "gaussian", "poisson-gaussian", "rician", "speckle", or "uneven-gaussian" for a `Gaussian`
        with a map of σ. "auto" chooses between the first two.
    axes, mask
        As for `denoise`.

    Returns
    -------
    NoiseModel or tuple of NoiseModel
        One for each channel if `axes` has C or S. If there is no noise, the model's
        `is_noiseless` is true, and `denoise` leaves the channel as it is.

    Examples
    --------
    >>> import numpy as np, napari_nonlocal as nl
    >>> light = np.tile(np.linspace(5, 200, 256), (256, 1))
    >>> counts = 100 + 2 * np.random.default_rng(0).poisson(light)
    >>> round(nl.estimate_noise(counts).gain, 1)
    2.0
    """
    image = as_image(image)
    models = tuple(found.model for found in survey_noise(image, model, axes=axes, mask=mask))
    has_channels = set(Layout.of(image.shape, axes).axes) & set(CHANNELS)
    return models if has_channels else models[0]


def channel_names(layout: Layout, given: Sequence[str] = ()) -> list[str]:
    """A name for each of `Layout.channels`; `given` are those along C, where they are known."""
    colours = ("Red", "Green", "Blue") if layout.length("S") in (3, 3 + layout.alpha) else ()

    def part(letter: str, index: int) -> str:
        known, word = (given, "Channel") if letter == "C" else (colours, "Sample")
        return known[index] if index < len(known) and known[index] else f"{word} {index}"

    return [", ".join(part(*item) for item in at.items()) or "Channel 0" for at in layout.channels]


def _frame_axis(layout: Layout) -> str:
    """The axis along which flat images may repeat one scene: time, or else the innermost."""
    long = [letter for letter in layout.plane_axes if layout.length(letter) > 1]
    return "" if layout.volume[0] > 1 or not long else "T" if "T" in long else long[-1]


def _uneven(
    even: NoiseModel, image: Any, layout: Layout, channel: Mapping[str, int], mask: Any
) -> Gaussian:
    """A map over the spatial axes; of a large volume, one map that serves every plane."""
    assert isinstance(even, Gaussian)
    depth, height, width = layout.volume
    thickness = depth if depth * height * width <= _MAP_PIXELS else 1
    cores = [np.s_[z : z + thickness, 0:height, 0:width] for z in range(0, depth, thickness)]
    count = min(_MAP_PLANES, _MAP_PIXELS // (thickness * height * width))
    volumes = [
        read_window(image, layout, index_of(layout, {**at, **channel}, core), mask)
        for at, core in pick(layout, cores, count)
    ]
    stack = np.stack(volumes, dtype=np.float64)
    sigma = layout.from_block(sigma_map(stack, even, float(even.sigma))[None])
    kept = [letter for letter in layout.axes if letter in layout.slots]
    sizes_by_letter = dict(zip(kept, sigma.shape, strict=True))
    shape = [sizes_by_letter.get(letter, 1) for letter in layout.axes if letter in SPATIAL]
    return replace(even, sigma=sigma.reshape(shape))
