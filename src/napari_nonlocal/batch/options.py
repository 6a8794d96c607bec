"""The options of a batch, and the plan that they give for one series."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from napari_nonlocal._settings import settings_of
from napari_nonlocal.batch.inputs import digest, fingerprint_of
from napari_nonlocal.errors import InputError, Notice
from napari_nonlocal.io.errors import USER_ERRORS, notice_of
from napari_nonlocal.io.limits import check_axes
from napari_nonlocal.io.opening import open_series
from napari_nonlocal.io.series import Series
from napari_nonlocal.methods import Method
from napari_nonlocal.methods.auto import Auto
from napari_nonlocal.noise import NoiseModel
from napari_nonlocal.pipeline.conversions import Conversion
from napari_nonlocal.pipeline.image.axes import SPATIAL
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.planning import Plan, make_plan
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.recipe import Recipe

_SMALL_BYTES = 64 * 1024**2
#: With fewer frames, there is little to gain from denoising them together.
_SHORTEST_MOVIE = 3


@dataclass(frozen=True, eq=False)
class BatchOptions:
    """Either a `recipe` for all files, or the arguments with which `plan` makes one for each.

    `axes`, `spacing` (in micrometres) and `dtype` override both the file and the recipe. A
    `time_radius` of "auto" applies only to files with a time axis, and `joint_channels="rgb"` only
    to RGB images. With a `conversion`, files are converted and not denoised. `labels` and `guide`
    may be folders with a file for each image; see `companions`.
    """

    method: Method = dataclasses.field(default_factory=Auto)
    noise: str | tuple[NoiseModel, ...] = "auto"
    time_radius: int | Literal["auto"] = 0
    hot_pixels: bool = False
    recipe: Recipe | None = None
    axes: str | None = None
    spacing: Mapping[str, float] | None = None
    dtype: str | None = None
    mask: Path | None = None
    labels: Path | None = None
    joint_channels: bool | Literal["rgb"] = False
    remove_stripes: bool = False
    keep_intensity: bool | None = None
    conversion: Conversion | None = None
    tune: bool = False
    guide: Path | None = None

    @property
    def files(self) -> list[Path]:
        """The files, besides the image, that a run reads."""
        return [path for path in (self.mask, self.labels, self.guide) if path]

    @functools.cached_property
    def fingerprint(self) -> str:
        """A hash that is equal for two sets of options only if they give the same result."""
        noise = self.noise if isinstance(self.noise, str) else [m.to_dict() for m in self.noise]
        recipe = self.recipe and self.recipe.to_dict() | {"package_version": None}
        switches: dict[str, Any] = {
            "joint_channels": self.joint_channels,
            "remove_stripes": self.remove_stripes,
        }
        switches["conversion"] = self.conversion and repr(self.conversion)
        settings = list(settings_of(self.method))
        switches["tune"] = self.tune and [
            "given",
            *(n for n, *_ in settings if self.method.is_given(n)),
        ]
        method = repr(self.method)
        for name, default, setting in settings:
            method = method.replace(f", {name}={default!r}", "") if setting.since > 1 else method
        switches["corner"] = getattr(self.noise[0], "corner", None)
        return digest(
            [method, noise, self.time_radius, self.hot_pixels, recipe],
            [self.axes, self.spacing, self.dtype, bool(self.mask), fingerprint_of(self.files)],
            # Left out where they are off, so that the outputs of earlier versions still match.
            *([name, value] for name, value in switches.items() if value),
            *([["keep_intensity", self.keep_intensity]] if self.keep_intensity is not None else []),
        )

    @functools.cached_property
    def aligned(self) -> dict[str, Any]:
        """The mask, the labels and the guide, as keywords for the pipeline."""
        return {
            name: read_aligned(getattr(self, name), name) for name in ("mask", "labels", "guide")
        }

    def interpreted(self, series: Series) -> Series:
        """The series with the axes and the voxel size that it is to be denoised with."""
        series = series.with_axes(self.axes).with_spacing(self.spacing)
        if self.recipe and not set((self.axes or "").upper()) & set("YX"):
            series = _fitted(series, self.recipe.axes)
        check_axes(series.layout)
        return series

    def notices(self, series: Series) -> Iterator[Notice]:
        """Notices about how a series is interpreted, such as unnamed axes or missing spacing."""
        yield from (Notice("", note) for note in (*series.notes, *series.data.notes))
        if self.conversion:
            return
        for letter in "" if self.axes or self.recipe else series.unnamed_axes:
            length = series.layout.length(letter)
            text = f"The file does not say what its stack axis of length {length} is"
            yield Notice("unnamed-axis", f"{text}, so it is treated as independent planes.")
        unknown = " and ".join(a for a in series.layout.filtered if a not in series.spacing)
        if unknown and set(SPATIAL) & set(series.units) and not self.recipe:
            yield Notice(
                "spacing", f"The file has no {unknown} spacing, so the smallest one is assumed."
            )
        frames = series.layout.length("T")
        if frames >= _SHORTEST_MOVIE and not (self.time_radius or self.recipe):
            yield Notice("movie", f"The {frames} frames of this movie were denoised one by one.")
        if series.record and "recipe" in series.record:
            yield Notice("", "This file has been denoised before; use the original instead.")

    def result_dtype(self, series: Series, default: str | None = None) -> np.dtype:
        """The dtype of the output; `default` is for a format that holds no floats."""
        name = self.dtype or default or (self.recipe.dtype if self.recipe else "float32")
        return np.dtype(series.data.dtype if name == "input" else name)

    def source_of(self, series: Series, image: Any) -> Source:
        """The image, mask and labels of an interpreted series whose pixels are `image`."""
        return Source.of(image, series.axes, **self.aligned)

    def plan_for(self, series: Series, image: Any, dtype: np.dtype, progress: Progress) -> Any:
        """The `Plan` or `ConversionPlan` for an interpreted series with the pixels `image`."""
        source = self.source_of(series, image)
        if self.conversion:
            return self.conversion.plan(source, self.noise, series.record or {}, dtype)
        if self.recipe:
            return Plan.of(self._adapted(self.recipe, series, dtype), source, progress)
        is_still = self.time_radius == "auto" and series.layout.length("T") == 1
        is_rgb = series.layout.length("S") >= 3 and series.layout.length("C") == 1
        return make_plan(
            source,
            self.method,
            self.noise,
            progress,
            spacing=series.voxel_size,
            time_radius=0 if is_still else self.time_radius,
            joint_channels=is_rgb if self.joint_channels == "rgb" else self.joint_channels,
            hot_pixels=self.hot_pixels,
            remove_stripes=self.remove_stripes,
            keep_intensity=self.keep_intensity,
            tune=self.tune,
            dtype=dtype,
        )

    def _adapted(self, recipe: Recipe, series: Series, dtype: np.dtype) -> Recipe:
        spacing = recipe.spacing
        if self.spacing or _filtered(series.axes) != _filtered(recipe.axes):
            spacing = series.voxel_size
        spacing = spacing and {a: step for a, step in spacing.items() if a in series.axes}
        return dataclasses.replace(recipe, axes=series.axes, spacing=spacing, dtype=dtype.name)


def _filtered(axes: str) -> str:
    return "".join(letter for letter in SPATIAL if letter in axes)


def _fitted(series: Series, axes: str) -> Series:
    """Let a recipe name the axes that the file does not, but never overrule those that it does."""
    if len(axes) == len(series.axes) and all(
        ours == theirs or ours in series.unnamed_axes
        for ours, theirs in zip(series.axes, axes, strict=True)
    ):
        return series.with_axes(axes)
    if _filtered(axes) not in (_filtered(series.axes), series.layout.filtered):
        text = f"The recipe is for axes {axes}, but the file has {series.describe()}."
        raise InputError(text, "recipe-axes")
    return series


def loaded_if_small(data: Any) -> Any:
    """Load an image into memory if it is small, or if it is stored as a single chunk."""
    is_small = data.size * data.dtype.itemsize <= _SMALL_BYTES
    return np.asarray(data) if is_small or data.chunks == data.shape else data


def read_aligned(path: Path | None, name: str) -> Any:
    """The array in a file that goes with an image: a mask, labels or a map of the noise."""
    if path is None:
        return None
    try:
        series, *others = open_series(path, indices=name != "guide")
        if others:
            raise InputError(f"It holds {len(others) + 1} series; save one in its own file.")
        if "S" not in series.axes:
            return loaded_if_small(series.data)
        if name != "mask":
            raise InputError("It is an RGB image; save it as greyscale.")
        colors = [part.data for part in series.split("S")]
        return np.any(colors[:-1] if len(colors) in (2, 4) else colors, axis=0)  # without alpha
    except USER_ERRORS as error:
        raise InputError(f"Cannot use {path} as {name}: {notice_of(error).text}") from error
