"""A complete description of a denoising run, which can be stored and applied again."""

import dataclasses
import functools
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from napari_nonlocal._settings import Setting, checked
from napari_nonlocal.errors import InputError, InputTypeError
from napari_nonlocal.methods import Method, tuning
from napari_nonlocal.methods.base import BlockFilter
from napari_nonlocal.methods.joint.mixing import Mixing, checked_mixing, groups_in, measured_mixing
from napari_nonlocal.methods.movie import Temporal
from napari_nonlocal.methods.movie.radius import LARGEST_RADIUS, fitting_radius
from napari_nonlocal.noise import NoiseModel
from napari_nonlocal.pipeline import recipe_format
from napari_nonlocal.pipeline.filtering import Filtering
from napari_nonlocal.pipeline.image.aligned import check_maps
from napari_nonlocal.pipeline.image.axes import Box, Layout, checked_axes, checked_spacing
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.progress import Progress, check_progress
from napari_nonlocal.pipeline.reader import BlockReader, samples
from napari_nonlocal.pipeline.tiling.thread_pool import checked_workers
from napari_nonlocal.pipeline.tiling.tile_map import TileMap

TIME_RADIUS = Setting(
    "int", "Frames each side", "The number of frames to search on each side.", maximum=32
)
JOINT_CHANNELS = Setting(
    "bool", "Joint channels", "Denoise related channels together. Not for colocalisation."
)
HOT_PIXELS = Setting(
    "bool", "Repair hot pixels", "Replace isolated pixels that are far too bright."
)
KEEP_INTENSITY = Setting(
    "bool", "Keep intensity", "Restore the local sums and the flux of detectable spots."
)
TUNE = Setting(
    "bool", "Tune to the image", "Choose the method's settings that are left out from the image."
)
REMOVE_STRIPES = Setting("bool", "Remove stripes", "Subtract the camera's row and column offsets.")


@dataclass(frozen=True)
class Recipe:
    """All settings of a run, including the noise model, to store and reuse. `plan` makes one.

    Attributes
    ----------
    methods, noise
        One method and one noise model for each channel, or one for all.
    axes, spacing, time_radius, dtype, hot_pixels, remove_stripes, joint_channels, keep_intensity
        As for `denoise`.
    tune
        As for `denoise`. The methods that `plan` returns have no setting left out, so applying
        them tunes nothing again.
    mixing
        With `joint_channels`, the matrix whose rows make the components that are filtered out of
        the stabilised channels. If it is None, it is measured on each image.

    Examples
    --------
    >>> import napari_nonlocal as nl
    >>> stored = nl.plan(nl.samples.cells(size=128)).to_json()
    >>> another_image = nl.samples.cells(size=64, seed=1)
    >>> nl.Recipe.from_json(stored).apply(another_image).shape
    (64, 64)
    """

    methods: tuple[Method, ...]
    noise: tuple[NoiseModel, ...]
    axes: str
    spacing: dict[str, float] | None = None
    time_radius: int | Literal["auto"] = 0
    dtype: str = "float32"
    hot_pixels: bool = False
    remove_stripes: bool = dataclasses.field(default=False, kw_only=True)
    joint_channels: bool = dataclasses.field(default=False, kw_only=True)
    mixing: Mixing | None = dataclasses.field(default=None, kw_only=True)
    keep_intensity: bool | None = dataclasses.field(default=None, kw_only=True)
    tune: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        axes = checked_axes(self.axes)
        values = {
            "methods": all_of(self.methods, Method, "method"),
            "noise": all_of(self.noise, NoiseModel, "noise"),
            "axes": axes,
            "spacing": checked_spacing(self.spacing, axes),
            "time_radius": _checked_radius(self.time_radius),
            "dtype": _checked_dtype(self.dtype),
            "hot_pixels": checked("hot_pixels", self.hot_pixels, HOT_PIXELS),
            "remove_stripes": checked("remove_stripes", self.remove_stripes, REMOVE_STRIPES),
            "joint_channels": checked("joint_channels", self.joint_channels, JOINT_CHANNELS),
            "mixing": checked_mixing(self.mixing) if self.joint_channels else None,
        }
        keep = self.keep_intensity
        if checked("tune", self.tune, TUNE) or keep is not None:
            keep = checked("keep_intensity", True if keep is None else keep, KEEP_INTENSITY)
            # A methods paragraph must not call a method tuned that has nothing to tune.
            tune = bool(self.tune) and any(tuning.tunable(type(m)) for m in values["methods"])
            values |= {"keep_intensity": keep, "tune": tune}
        for name, value in values.items():
            object.__setattr__(self, name, value)
        if self.time_radius and "T" not in axes:
            raise InputError(
                f"time_radius={self.time_radius!r} needs an axis T, but the axes are {axes!r}; "
                "name the time axis, as in axes='TYX'."
            )

    @property
    def method(self) -> Method:
        """The method of the first channel."""
        return self.methods[0]

    def apply(
        self,
        image: Any,
        *,
        mask: Any = None,
        labels: Any = None,
        guide: Any = None,
        region: Sequence[slice] | None = None,
        workers: int | None = None,
        progress: Progress | None = None,
    ) -> Any:
        """Denoise `image`, which has the recipe's axes and any size.

        Parameters
        ----------
        image, mask, labels, guide, workers, progress
            As for `denoise`.
        region
            One slice for each axis. The result is then a NumPy array that equals that part of
            the whole result, and only that part and a margin around it are read.
        """
        checked_workers(workers)
        check_progress(progress)
        source = Source.of(image, self.axes, mask, labels, len(self.noise), guide)
        tile_map = filtering_map(settled(self, source, progress), source, progress)
        if region is None:
            return tile_map.result(workers, progress)
        return tile_map.compute(_checked_region(region, source.layout), workers, progress)

    def to_dict(self) -> dict[str, Any]:
        """The recipe as plain lists, numbers and strings, with the format's version."""
        return recipe_format.encode(
            {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        )

    def to_json(self) -> str:
        """The recipe as JSON text."""
        return json.dumps(self.to_dict(), indent=2)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Recipe":
        """The inverse of `to_dict`, for this version of the format and all earlier ones."""
        try:
            return cls(**recipe_format.decode(stored))
        except TypeError as error:
            raise InputError(f"The recipe holds a value of the wrong kind: {error}") from error

    @classmethod
    def from_json(cls, text: str | bytes) -> "Recipe":
        """The inverse of `to_json`. Bytes may be UTF-8, UTF-16 or UTF-32."""
        return cls.from_dict(recipe_format.parse(text))


def filtering_map(
    recipe: Recipe,
    source: Source,
    progress: Progress | None,
    filters: Sequence[BlockFilter] = (),
    *,
    workers: int = 1,
    kind: type[Filtering] = Filtering,
) -> TileMap:
    """A `settled` recipe's result for an image; or that of other `filters`, with its options."""
    layout = source.layout
    for method in recipe.methods:
        if source.labels is not None and not method.takes_labels:
            raise InputError(
                f"labels were given, but {type(method).__name__} does not use them; "
                "use SNL(), or pass them as mask."
            )
        if source.guide is not None and not method.takes_guide:
            raise InputError(
                f"A guide was given, but {type(method).__name__} uses none; use TNL()."
            )
        if method.needs and getattr(source, method.needs) is None:
            text = f"This recipe was made with your own {method.needs}, and cannot do without."
            raise InputError(text, f"needs-{method.needs}")
    filters = layout.per_channel(tuple(filters or recipe.methods), "methods")
    readers = _readers(recipe, source)
    if recipe.time_radius == "auto":
        filters = [Temporal.of(one, readers[0].geometry, layout.length("T")) for one in filters]
    members = list(zip(layout.channels, filters, readers, strict=True))
    functions: dict[int, Filtering] = {}
    choose = functools.partial(tuning.tuned, workers=workers) if recipe.tune else None
    for group, mixing in groups_in(recipe.mixing, [one.model.is_noiseless for one in readers]):
        own = [members[n] for n in group]
        function = kind.resolved(own, mixing, source, progress, recipe.keep_intensity, choose)
        functions |= dict.fromkeys(group, function)
    dtype = np.dtype(source.image.dtype if recipe.dtype == "input" else recipe.dtype)
    return TileMap(source, tuple(functions[n] for n in sorted(functions)), np.dtype(dtype.name))


def settled(recipe: Recipe, source: Source, progress: Progress | None) -> Recipe:
    """The recipe with its mixing, and with a time radius unless it takes the whole movie."""
    layout, readers = source.layout, _readers(recipe, source)
    pairs = list(zip(layout.channels, readers, strict=True))
    noisy = [n for n, reader in enumerate(readers) if not reader.model.is_noiseless]
    if recipe.joint_channels and recipe.mixing is None and len(readers) > 1:
        mixing: Any = np.eye(len(readers))
        if len(noisy) > 1:
            read = functools.partial(samples, source, [pairs[n] for n in noisy], progress)
            mixing[np.ix_(noisy, noisy)] = measured_mixing(read, len(noisy))
        recipe = dataclasses.replace(recipe, mixing=mixing)
    frames, geometry = layout.length("T"), readers[0].geometry
    if recipe.time_radius == "auto" and not Temporal.suits(recipe.methods, geometry, frames):
        widest = dataclasses.replace(recipe, time_radius=LARGEST_RADIUS)
        pairs = list(zip(layout.channels, _readers(widest, source), strict=True))
        reads = (functools.partial(samples, source, [pairs[n]], progress) for n in noisy)
        recipe = dataclasses.replace(recipe, time_radius=max(map(fitting_radius, reads), default=0))
    return recipe


def _readers(recipe: Recipe, source: Source) -> list[BlockReader]:
    radius = 0 if recipe.time_radius == "auto" else recipe.time_radius
    readers = []
    for model in source.layout.per_channel(recipe.noise, "noise"):
        check_maps(model, source.layout)
        geometry = source.geometry(model, recipe.spacing, radius)
        readers.append(BlockReader(model, geometry, recipe.hot_pixels, recipe.remove_stripes))
    return readers


def all_of(given: Any, kind: type, name: str) -> tuple[Any, ...]:
    """One method or noise model, or a sequence of them, as a tuple."""
    items = tuple(given) if isinstance(given, tuple | list) else (given,)
    if not items or not all(isinstance(item, kind) for item in items):
        example = "Auto() or NLM()" if kind is Method else "Gaussian(5)"
        raise InputTypeError(
            f"{name}={given!r} is not a {kind.__name__}; pass one, such as {example}."
        )
    return items


def _checked_radius(radius: Any) -> int | str:
    if not isinstance(radius, str):
        return checked("time_radius", radius, TIME_RADIUS)
    if radius != "auto":
        raise InputTypeError(f"time_radius={radius!r} must be a whole number, or 'auto'.")
    return radius


def _checked_dtype(dtype: Any) -> str:
    if isinstance(dtype, str) and dtype == "input":
        return dtype
    remedy = "use an integer or float type such as 'float32', or 'input' for the image's own"
    try:
        known = np.dtype("float32" if dtype is None else dtype)
    except (TypeError, ValueError, SyntaxError) as error:
        raise InputTypeError(f"dtype={dtype!r} is not a dtype; {remedy}.") from error
    if known.kind not in "iuf":
        raise InputTypeError(f"dtype={dtype!r} cannot hold intensities; {remedy}.")
    return known.name


def _checked_region(region: Sequence[slice] | None, layout: Layout) -> Box:
    spans = [slice(None)] * len(layout.shape) if region is None else region
    if not isinstance(spans, Sequence) or [type(s) for s in spans] != [slice] * len(layout.shape):
        raise InputTypeError(
            f"region={region!r} must be one slice for each axis of {layout.axes!r}."
        )
    ranges = [range(length)[span] for span, length in zip(spans, layout.shape, strict=True)]
    if not all(len(along) and along.step == 1 for along in ranges):
        raise InputError(
            f"region={region!r} is empty or has a step; choose a box within {layout.shape}."
        )
    return tuple(slice(along.start, along.stop) for along in ranges)
