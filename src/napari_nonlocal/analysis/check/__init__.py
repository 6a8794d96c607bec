"""`check`: whether a result can be trusted, judged with no reference."""

import functools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_nonlocal.analysis.check.improvement import closest_options, decibels, estimated_risks
from napari_nonlocal.analysis.check.maps import difference, significance
from napari_nonlocal.analysis.check.objects import count_changed, object_table
from napari_nonlocal.analysis.check.residual import Residual, problems
from napari_nonlocal.analysis.check.windows import ImagePair
from napari_nonlocal.errors import InputError, Notice
from napari_nonlocal.pipeline.image.aligned import AlignedArray, check_maps
from napari_nonlocal.pipeline.image.axes import Box, as_image, shape_of
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.noise_estimate import channel_names
from napari_nonlocal.pipeline.planning import Noise, Plan, noise_of
from napari_nonlocal.pipeline.progress import Progress

#: The most frames, the voxels of a channel and the number of the windows that are tested.
_TESTED = (512, 2**18, 8)
#: The same for the windows that are denoised again, in planes and in stacks.
_PLANE_PILOTS, _STACK_PILOTS = (1, 2**16, 4), (64, 2**18, 2)
#: The noise model is blamed if its variance is further than this factor from the measured one.
_MISFIT = 2.0
#: The share of the objects that may change by more than their noise.
_MOST_CHANGED = 0.1
PASSED = "What was removed looks like noise."


@dataclass(frozen=True, eq=False)
class Check:
    """What `check` found.

    Attributes
    ----------
    notices
        The problems as values, each with a `kind` and a `text`.
    gain_db
        The improvement: how much closer the result is to the noise-free image than the input was,
        as an estimate. 6 dB is half the error, and 20 dB a tenth.
    gain_range_db
        The lowest and the highest improvement that is likely, given how well the noise is known.
    blur_gain_db
        The estimated improvement of the best Gaussian blur, for comparison.
    objects
        None without labels. Otherwise a structured array, which `pandas.DataFrame` accepts, with
        the columns `label`, `pixels`, `raw_sum`, `denoised_sum`, `standard_error` (of the raw sum)
        and `changed` (by over three standard errors). An object has a row for each channel and
        each frame; where there are several, `channel` and a column such as `T` say which.
    """

    notices: tuple[Notice, ...]
    gain_db: float
    pair: ImagePair = field(repr=False)
    gain_range_db: tuple[float, float] = field(kw_only=True)
    blur_gain_db: float = field(kw_only=True)
    objects: np.ndarray | None = field(default=None, kw_only=True, repr=False)

    @property
    def ok(self) -> bool:
        """Whether no problem was found."""
        return not self.notices

    @property
    def problems(self) -> list[str]:
        """A sentence for each problem."""
        return [notice.text for notice in self.notices]

    @property
    def gain_text(self) -> str:
        """The improvement beside a blur's, with its range where that is wider than 1 dB."""
        low, high = self.gain_range_db
        span = f" (likely {low:.1f} to {high:.1f})" * bool(high - low > 1)
        return f"{self.gain_db:.1f} dB{span}. The best blur gives {self.blur_gain_db:.1f} dB."

    @functools.cached_property
    def residual(self) -> Any:
        """The image minus the result, in the image's units. It is lazy if either is."""
        return difference(self.pair)

    @functools.cached_property
    def map(self) -> Any:
        """Where the residual is not noise: 0 elsewhere, and there by how many standard errors.

        It has the result's shape, and is lazy if the image or the result is.
        """
        scores = self.lazy_map()
        return scores if self.pair.is_lazy else scores.compute(scheduler="sync")

    def lazy_map(self) -> Any:
        """`map` as a Dask array."""
        with_edges = any(one.kind == "false-structure" for one in self.notices)
        return significance(self.pair.stacked(), with_edges)

    def __str__(self) -> str:
        verdict = " ".join(self.problems) or PASSED
        return f"{verdict} Estimated gain: {self.gain_text}"


def check(
    image: Any, result: Any, *, axes: str | None = None, noise: Noise = "auto", labels: Any = None
) -> Check:
    """Judge a denoised image against the raw one, with no reference.

    It looks for structure that was smoothed away or made up, at several scales and along each axis,
    for intensity that was gained or lost, and for noise that was left. The result may come from any
    denoiser. Of a large image, only samples are read, and the parts that are labelled.

    Parameters
    ----------
    image, result
        The raw and the denoised image, with the same shape and units.
    axes, noise
        As for `denoise`. The level of the noise is measured again, even if a model is given.
    labels
        Whole numbers, one for each object to measure, and 0 for the background. They have the
        image's shape, or that of its spatial axes.

    Returns
    -------
    Check
        It has `ok`; `problems`, a list of sentences; `gain_db`, the estimated improvement in
        signal-to-noise ratio, with `gain_range_db` and `blur_gain_db`; `residual`, the image minus
        the result; `map`, where that is not noise; and `objects`, a table of the labelled objects.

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
    return check_source(Source.of(image, axes), result, noise, labels)


def check_source(
    source: Source,
    result: Any,
    noise: Noise = "auto",
    labels: Any = None,
    box: Box | None = None,
    names: Sequence[str] = (),
    progress: Progress | None = None,
) -> Check:
    """`check`, of a result within `box`. `names` are those along C."""
    result, layout = as_image(result, "result"), source.layout
    box = box or layout.whole
    if tuple(result.shape) != shape_of(box):
        raise InputError(
            f"result has shape {tuple(result.shape)}, but the image has {shape_of(box)}; "
            "pass the raw image and its own result."
        )
    labels = None if labels is None else AlignedArray.fit(labels, layout, "labels").array
    models, findings = noise_of(source, noise)
    pair = ImagePair(source, result, box, models, channel_names(layout, names), findings)
    for model in models:
        check_maps(model, layout)
    return _check(pair, None, labels, progress)


def check_plan(
    plan: Plan,
    result: Any,
    box: Box | None = None,
    names: Sequence[str] = (),
    progress: Progress | None = None,
) -> Check:
    """Check what a plan gave within `box`, which holds all channels. `names` are those along C."""
    options = {
        name: getattr(plan.recipe, name)
        for name in ("spacing", "time_radius", "joint_channels", "mixing")
    }
    # Defects that a plan was asked to repair are not lost structure, so skip past them.
    repaired, pair = plan.repaired(), pair_of(plan, result, box, names)
    tested = replace(pair, source=replace(plan.source, image=repaired)) if repaired else pair
    return replace(_check(tested, options, None, progress), pair=pair)


def pair_of(plan: Plan, result: Any, box: Box | None, names: Sequence[str] = ()) -> ImagePair:
    """A plan's image, and its result within `box`."""
    layout = plan.source.layout
    models, names = layout.per_channel(plan.recipe.noise, "noise"), channel_names(layout, names)
    return ImagePair(plan.source, result, box or layout.whole, models, names, plan.findings)


def _check(
    pair: ImagePair, options: Mapping[str, Any] | None, labels: Any, progress: Progress | None
) -> Check:
    """`options` are those of the pilot's recipe, if it is known which the result had."""

    def checkpoint(*_: float) -> None:
        if progress is not None:
            progress(0, 1)

    layout, names = pair.source.layout, pair.names
    piloted = replace(pair, checkpoint=checkpoint)
    stacked, stack_name = piloted.stacked(), "time" if "T" in layout.axes else "the stack"
    evidence = [Counter[str]() for _ in names]
    for window in stacked.samples(*_TESTED):
        channels = zip(Residual.each(window), window.channels(window.missing), strict=True)
        for found, (residual, (_, missing)) in zip(evidence, channels, strict=True):
            found.update(residual.evidence())
            found.update(missing=missing.sum(), tested=missing.size)
    if options is None:
        options = closest_options(next(stacked.samples(32, 2**17, 1)))
        piloted = stacked if "time_radius" in options else piloted
    sizes = _STACK_PILOTS if options.get("time_radius") or layout.volume[0] > 1 else _PLANE_PILOTS
    risks = estimated_risks(piloted.samples(*sizes), options, checkpoint)
    risks = [
        risk.with_erased(found["erased"] / (found["variance"] or 1))
        for risk, found in zip(risks, evidence, strict=True)
    ]
    if pair.findings:
        risks = [
            risk.within(*found.bounds) for risk, found in zip(risks, pair.findings, strict=True)
        ]
    notices = []
    for name, found, risk in zip(names, evidence, risks, strict=True):
        own = _distinct([*problems(found, stack_name), *risk.problems()], risk.misfit)
        notices += [replace(one, text=f"{name}: " * (len(names) > 1) + one.text) for one in own]
    objects = None if labels is None else object_table(stacked, labels, layout.axes)
    if objects is not None and objects["changed"].mean() > _MOST_CHANGED:
        notices.append(Notice("changed-objects", count_changed(objects)))
    return Check(
        tuple(notices),
        decibels(risks, "error"),
        pair,
        gain_range_db=(decibels(risks, "most"), decibels(risks, "least")),
        blur_gain_db=decibels(risks, "blur"),
        objects=objects,
    )


def _distinct(notices: list[Notice], misfit: float) -> Iterator[Notice]:
    """The first notice of each kind, after one on the noise model if that may be their cause."""
    if notices and not 1 / _MISFIT < misfit < _MISFIT:
        yield Notice(
            "noise-misfit",
            f"The noise model's standard deviation is {misfit**0.5:.2g} times that of the image's "
            "flat areas.",
        )
    for kind in dict.fromkeys(notice.kind for notice in notices):
        yield next(notice for notice in notices if notice.kind == kind)
