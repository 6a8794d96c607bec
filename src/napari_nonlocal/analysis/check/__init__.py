"""`check`: whether a result can be trusted, judged with no reference."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_nonlocal.analysis.check.gain import Risks, closest_options, estimated_risks, gain_db
from napari_nonlocal.analysis.check.residual import ResidualTests
from napari_nonlocal.analysis.check.spectra import Spectra
from napari_nonlocal.analysis.check.windows import LEAST_VARIANCE, Window, window_boxes
from napari_nonlocal.errors import InputError, Notice
from napari_nonlocal.noise import NoiseModel
from napari_nonlocal.pipeline.image.aligned import check_maps
from napari_nonlocal.pipeline.image.axes import Box, Layout, as_image, is_lazy, within
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.noise_estimate import channel_names
from napari_nonlocal.pipeline.planning import Noise, Plan, noise_of
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.tiling.tile_map import TileMap

#: The most frames, the voxels of a channel and the number of the windows that are tested.
_TESTED = (512, 2**18, 8)
#: The same for the windows that are denoised again to estimate the gain, in planes and in stacks.
_PLANE_PILOTS, _STACK_PILOTS = (1, 2**16, 4), (64, 2**18, 2)
#: And for the one that tells which options an unknown filter had.
_TRIAL = (32, 2**17, 1)
_PILOT_OPTIONS = ("spacing", "time_radius", "joint_channels", "mixing")
#: An estimated gain below this says that the result is worse than the image.
_LEAST_GAIN_DB = -0.5
#: Smoothing is too strong once it adds this share to the error of the default: 0.6 dB.
_MOST_SMOOTHED = 0.15
#: The least power to remove, as a share of what the default does. A strength of 0.7 gives 0.49.
_LEAST_REMOVED = 0.45


@dataclass(frozen=True, eq=False)
class Check:
    """What `check` found.

    Attributes
    ----------
    notices
        The problems as values, each with a `kind` and a `text`.
    gain_db
        How much closer the result is to the noise-free image than the input was, as an estimate.
        6 dB is half the error, and 20 dB a tenth.
    """

    notices: tuple[Notice, ...]
    gain_db: float
    _subtract: Callable[[], Any] = field(repr=False)

    @property
    def ok(self) -> bool:
        """Whether no problem was found."""
        return not self.notices

    @property
    def problems(self) -> list[str]:
        """A sentence for each problem."""
        return [notice.text for notice in self.notices]

    @functools.cached_property
    def residual(self) -> Any:
        """The image minus the result, in the image's units. It is lazy if either is."""
        return self._subtract()

    def __str__(self) -> str:
        verdict = " ".join(self.problems) or "What was removed looks like noise."
        return f"{verdict} Estimated gain: {self.gain_db:.1f} dB."


def check(image: Any, result: Any, *, axes: str | None = None, noise: Noise = "auto") -> Check:
    """Judge a denoised image against the raw one, with no reference.

    It looks for structure that was smoothed away, at several scales and along each axis, for light
    that was gained or lost, and for noise that was left. The result may come from any denoiser.
    Of a large image, only samples are read.

    Parameters
    ----------
    image, result
        The raw and the denoised image, with the same shape and units.
    axes, noise
        As for `denoise`.

    Returns
    -------
    Check
        It has `ok`; `problems`, a list of sentences; `gain_db`, the estimated gain in
        signal-to-noise ratio; and `residual`, the image minus the result.

    References
    ----------
    S. Ramani, T. Blu and M. Unser, "Monte-Carlo SURE: a black-box optimization of regularization
    parameters for general denoising algorithms", IEEE Transactions on Image Processing 17(9),
    1540–1554, 2008. https://doi.org/10.1109/TIP.2008.2001404

    Examples
    --------
    >>> import napari_nonlocal as nl
    >>> from scipy.ndimage import gaussian_filter
    >>> image = nl.samples.cells(size=128)
    >>> nl.check(image, nl.denoise(image)).ok
    True
    >>> nl.check(image, gaussian_filter(image, 3.0, output=float)).ok
    False
    """
    source, result = Source.of(image, axes), as_image(result, "result")
    models, _ = noise_of(source, noise)
    return _check(source, result, source.layout.whole, models)


def check_plan(
    plan: Plan,
    result: Any,
    box: Box | None = None,
    names: Sequence[str] = (),
    progress: Progress | None = None,
) -> Check:
    """Check what a plan gave within `box`, which holds all channels. `names` are those along C."""
    recipe, layout = plan.recipe, plan.source.layout
    options = {name: getattr(recipe, name) for name in _PILOT_OPTIONS}
    models, source = layout.per_channel(recipe.noise, "noise"), _repaired(plan)
    return _check(source, result, box or layout.whole, models, options, names, progress)


def _repaired(plan: Plan) -> Source:
    """Defects that a plan was asked to repair are not lost structure, so skip past them."""
    repaired = plan.repaired()
    return plan.source if repaired is None else replace(plan.source, image=repaired)


def _check(
    source: Source,
    result: Any,
    box: Box,
    models: tuple[NoiseModel, ...],
    options: Mapping[str, Any] | None = None,
    names: Sequence[str] = (),
    progress: Progress | None = None,
) -> Check:
    layout, shape = source.layout, tuple(span.stop - span.start for span in box)
    if tuple(result.shape) != shape:
        raise InputError(
            f"result has shape {tuple(result.shape)}, but the image has {shape}; "
            "pass the raw image and its own result."
        )
    for model in models:
        check_maps(model, layout)

    def windows(view: Source, sizes: tuple[int, int, int]) -> Iterator[Window]:
        for part in window_boxes(view.layout, box, *sizes):
            if progress is not None:
                progress(0, 1)
            yield Window.read(view, part, result[within(part, box)], models)

    stacked, stack_name = _with_stack_as_time(source)
    tests = [ResidualTests(model, (stack_name, "depth")) for model in models]
    for window in windows(stacked, _TESTED):
        arrays = window.image, window.result, window.variance(window.result)
        for channel, blocks in enumerate(zip(*map(window.channels, arrays), strict=True)):
            tests[channel].add(Spectra(blocks[0].shape, window.autocorrelation(channel)), *blocks)
    if options is None:
        options = closest_options(next(windows(stacked, _TRIAL)))
        source = stacked if "time_radius" in options else source
    sizes = _STACK_PILOTS if options.get("time_radius") or layout.volume[0] > 1 else _PLANE_PILOTS
    risks = estimated_risks(
        windows(source, sizes),
        options,
        progress and (lambda *_: progress(0, 1)),
    )
    notices = [
        replace(notice, text=f"{name}: {notice.text}") if len(tests) > 1 else notice
        for name, test, risk in zip(channel_names(layout, names), tests, risks, strict=True)
        for notice in _first_of_each_kind([*test.problems(), *_risk_problems(risk)])
    ]
    return Check(
        tuple(notices), gain_db(risks), functools.partial(_difference, source.image, box, result)
    )


def _risk_problems(risks: Risks) -> Iterator[Notice]:
    if risks.smoothed > _MOST_SMOOTHED * risks.pilot:
        yield Notice("lost-structure", "Detail was smoothed away that gentler denoising keeps.")
    if risks.removed < _LEAST_REMOVED:
        yield Notice("noise-left", "Over half of the noise that could be removed is left.")
    if gain_db([risks]) < _LEAST_GAIN_DB:
        yield Notice("worse", "The result is further from the truth than the image was.")


def _first_of_each_kind(notices: list[Notice]) -> list[Notice]:
    return list({notice.kind: notice for notice in reversed(notices)}.values())[::-1]


def _with_stack_as_time(source: Source) -> tuple[Source, str]:
    """Structure can persist along an unnamed axis as well, so the longest stands in for time."""
    layout = source.layout
    if "T" in layout.axes or not layout.plane_axes:
        return source, "time"
    longest = max(layout.plane_axes, key=layout.length)
    return replace(
        source, layout=Layout(layout.shape, layout.axes.replace(longest, "T"), layout.alpha)
    ), "the stack"


def scaled_residual(plan: Plan, result: Any, box: Box) -> np.ndarray:
    """The residual within `box`, which holds all channels, in units of the noise; 0 in holes."""
    models = plan.source.layout.per_channel(plan.recipe.noise, "noise")
    window = Window.read(plan.source, box, result, models)
    sigma = np.sqrt(window.variance(window.result, LEAST_VARIANCE))
    residual = np.zeros(sigma.shape, np.float32)
    return np.divide(window.image - window.result, sigma, out=residual, where=sigma > 0)


def _difference(image: Any, box: Box, result: Any) -> Any:
    if isinstance(image, TileMap):
        image = image.source.image
    if is_lazy(image) or is_lazy(result):
        import dask.array

        image, result = dask.array.asarray(image), dask.array.asarray(result)
    dtype = np.result_type(image.dtype, result.dtype, np.float32)
    # Infinite pixels are missing ones.
    return np.where(np.isfinite(image[box]), image[box], np.nan).astype(dtype) - result
