"""Measure the noise of each channel of an image."""

from typing import Any

from napari_nonlocal.noise import ESTIMATES, NoiseModel
from napari_nonlocal.noise.estimate import examine
from napari_nonlocal.noise.findings import NoiseFindings
from napari_nonlocal.pipeline.axes import CHANNELS, Layout, as_image
from napari_nonlocal.pipeline.noise_sample import sample_windows


def survey_noise(
    image: Any, model: str = "auto", *, axes: str | None = None, mask: Any = None
) -> tuple[NoiseFindings, ...]:
    """Return the findings for each of `Layout.channels`.

    `mask` has the image's number of axes, each of the image's length or of length one.
    """
    if not isinstance(model, str) or model not in ESTIMATES:
        raise ValueError(
            f"The noise model {model!r} is not known; use one of {', '.join(map(repr, ESTIMATES))}."
        )
    image = as_image(image)
    layout = Layout.of(image.shape, axes)
    return tuple(examine(sample_windows(image, layout, at, mask), model) for at in layout.channels)


def estimate_noise(
    image: Any, model: str = "auto", *, axes: str | None = None
) -> NoiseModel | tuple[NoiseModel, ...]:
    """Estimate the noise from the image alone."""
    image = as_image(image)
    models = tuple(findings.model for findings in survey_noise(image, model, axes=axes))
    has_channels = set(Layout.of(image.shape, axes).axes) & set(CHANNELS)
    return models if has_channels else models[0]
