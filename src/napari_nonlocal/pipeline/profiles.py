"""Fits a camera profile to an image: its crop, any gain that it lacks, and a check of its noise."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_nonlocal.errors import InputError, Notice
from napari_nonlocal.noise import NoiseModel, PoissonGaussian
from napari_nonlocal.noise.estimation.findings import NoiseFindings, variance_at
from napari_nonlocal.noise.models import maps
from napari_nonlocal.pipeline.image.aligned import AlignedArray, check_maps
from napari_nonlocal.pipeline.image.axes import Index, Layout
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.noise_estimate import survey_noise

Models = tuple[NoiseModel, ...]

#: A σ that is off by more than this factor is no error of its estimate. A camera's gain settings
#: differ by a factor of 1.5 or more, which changes σ by at least 1.22.
_GREATEST_MISFIT = 1.2


def fitted(models: Models, source: Source) -> Models:
    """The models as they apply to one image: cut to its size, and with a gain."""
    layout = source.layout
    if any(model.lacks_gain for model in models):
        models = layout.per_channel(models, "noise")
    cut = {model: cropped(model, layout) for model in set(models)}  # Channels often share one.
    models = tuple(cut[model] for model in models)
    if not any(model.lacks_gain for model in models):
        return models
    return tuple(map(_with_gain, models, _evened_findings(models, source, PoissonGaussian.name)))


def name_of(models: Models) -> str:
    """The name of the profile that the models came from, in quotes; empty if there is none."""
    return f"“{models[0].profile}”" if models and models[0].profile else ""


def cropped(model: NoiseModel, layout: Layout) -> NoiseModel:
    """The model with its maps cut to the image, if it has a corner. Raises unless they then fit."""
    plane = (layout.length("Y"), layout.length("X"))
    model = model if model.corner is None else model.crop(model.corner, plane)

    def check(values: np.ndarray) -> None:
        if any(own not in (1, n) for own, n in zip(values.shape[::-1], plane[::-1], strict=False)):
            raise InputError(
                f"The profile {name_of((model,))} has maps of shape {values.shape}, but the "
                f"image's planes have shape {plane}. For a crop of the sensor, give its corner; "
                "for another binning or camera, calibrate again.",
                "corner",
            )

    if model.profile:
        model.map_arrays(check)
    check_maps(model, layout)
    return model


def misfits(models: Models, source: Source, origin: str) -> list[Notice]:
    """A notice for each channel whose noise is not that of its `fitted` model from `origin`."""
    notices, models = [], source.layout.per_channel(models, "noise")
    for at, (model, found) in enumerate(zip(models, _evened_findings(models, source), strict=True)):
        stated, measured = typical_sigma(model, found), typical_sigma(found.model, found)
        if measured and not has_noise(found, model):
            text = (
                f"The noise {origin}, ±{maps.in_words(stated)}, does not fit "
                f"{f'channel {at}' if models[1:] else 'this image'}, which has "
                f"±{maps.in_words(measured)}. Was it taken with another gain setting, or processed?"
            )
            notices.append(Notice("noise-misfit", text))
    return notices


def has_noise(found: NoiseFindings, model: NoiseModel) -> bool:
    """Whether the noise that was `found` is as strong as the model's."""
    stated, measured = typical_sigma(model, found), typical_sigma(found.model, found)
    return stated / _GREATEST_MISFIT < measured < stated * _GREATEST_MISFIT


def findings_under(models: Models, source: Source) -> tuple[NoiseFindings, ...]:
    """The measured noise of each channel, with its `fitted` model in place of the estimate."""
    pairs = zip(_evened_findings(models, source), models, strict=True)
    return tuple(replace(found, model=model) for found, model in pairs)


def pattern_notices(models: Models) -> list[Notice]:
    """Denoising gives each pixel's expected count, so maps of the offset or gain show in it."""
    text = "The result keeps the camera's fixed pattern; convert it to photons to remove that."
    has_pattern = any(np.ndim(one) for model in models for one in model.linear_units())
    return [Notice("pattern", text)] * has_pattern


def typical_sigma(model: NoiseModel, found: NoiseFindings) -> float:
    """The model's σ at the mean of the sampled pixels; 0 if there is no noise."""
    finite = found.planes[np.isfinite(found.planes)]
    if model.is_noiseless or not finite.size:
        return 0.0
    return float(np.sqrt(variance_at(model, np.array([finite.mean(dtype=np.float64)])))[0])


def _with_gain(model: Any, found: NoiseFindings) -> NoiseModel:
    if not model.lacks_gain:
        return model
    dark = maps.typical(model.offset), float(np.mean(np.square(model.read_noise)))
    if not (gain := found.gain_given(*dark)):
        raise InputError(
            "The profile has no gain, and this image does not show one: it has hardly more noise "
            "than the dark frames. Calibrate with flat frames too, or use the result of a brighter "
            "image as the profile."
        )
    return replace(model, gain=gain)


def _evened_findings(models: Models, source: Source, kind: str = "auto") -> list[NoiseFindings]:
    """Each channel's noise, without the pattern of its model's maps, which would pass for noise."""
    axes, mask = source.layout.axes, source.arrays.get("mask")
    surveys = {
        model: survey_noise(_Evened.of(source, model), kind, axes=axes, mask=mask)
        for model in set(models)
    }
    return [surveys[model][at] for at, model in enumerate(models)]


@dataclass(frozen=True)
class _Evened:
    """A lazy `image × scale + shift`, as if all pixels had the typical gain and offset."""

    image: Any
    scale: np.ndarray
    shift: np.ndarray
    shape: tuple[int, ...]
    dtype, chunks = np.dtype(float), None

    @classmethod
    def of(cls, source: Source, model: NoiseModel) -> Any:
        if not isinstance(model, PoissonGaussian):
            return source.image
        scale = 1.0 if model.lacks_gain else maps.typical(model.gain) / model.gain
        shift, layout = maps.typical(model.offset) - model.offset * scale, source.layout
        if not np.ndim(shift):
            return source.image
        both = (AlignedArray.fit(a, layout, "map").array for a in np.broadcast_arrays(scale, shift))
        scale, shift = (np.broadcast_to(one, layout.shape) for one in both)
        return cls(source.image, scale, shift, layout.shape)

    def __getitem__(self, index: Index) -> np.ndarray:
        return np.asarray(self.image[index]) * self.scale[index] + self.shift[index]
