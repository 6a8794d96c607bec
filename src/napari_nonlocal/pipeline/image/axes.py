"""What each axis of an image means, and how to cut blocks out of it in one standard order."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from napari_nonlocal._boxes import Box, shape_of, whole, within
from napari_nonlocal.errors import InputError, InputTypeError
from napari_nonlocal.pipeline.image.missing import unmasked

__all__ = ["Box", "shape_of", "within"]

SPATIAL = "ZYX"
CHANNELS = "CS"
_PLANE_LETTERS = "QRUVWABDEFGHIJKLMNOP"

Index = tuple[int | slice, ...]
Spacing = Mapping[str, float] | Sequence[float]


def as_image(image: Any, name: str = "image") -> Any:
    """Check that `image` holds real numbers. Lazy arrays are returned unread."""
    if hasattr(image, "dims") and hasattr(image, "coords"):  # xarray
        image = image.data
    image = unmasked(image)
    if not is_lazy(image):
        try:
            image = np.asarray(image)
        except ValueError as error:
            raise InputTypeError(
                f"{name} is not a rectangular array; of a pyramid, pass the finest level."
            ) from error
    kind = np.dtype(image.dtype).kind
    if kind not in "iuf":
        remedy = {
            "c": "it is complex, so pass its magnitude or each part alone",
            "b": "it is boolean, which suits a mask, so pass the intensities instead",
        }.get(kind, "pass an array of integers or floats")
        raise InputTypeError(f"{name} has dtype {image.dtype}, not real numbers: {remedy}.")
    if any(math.isnan(length) for length in image.shape):
        raise InputError(f"{name} has an unknown shape; call compute_chunk_sizes() on it first.")
    if not image.shape or 0 in image.shape:
        raise InputError(f"{name} has shape {image.shape}: no pixels to filter; pass an image.")
    return image


def is_lazy(array: Any) -> bool:
    """Whether `array` is chunked and read on demand, as dask and zarr arrays are."""
    return not isinstance(array, np.ndarray) and hasattr(array, "chunks")


def default_axes(shape: Sequence[int]) -> str:
    """Name the axes of an image that nobody described, mixing nothing but the last plane."""
    has_samples = len(shape) >= 3 and shape[-1] in (1, 3, 4) and min(shape[-3:-1]) > shape[-1]
    tail = "YXS" if has_samples else "YX"[-len(shape) :]
    return _PLANE_LETTERS[: len(shape) - len(tail)] + tail


def checked_axes(axes: Any) -> str:
    """Return `axes` in capitals, or raise an error that says what is wrong with it."""
    if not isinstance(axes, str):
        raise InputTypeError(f"axes={axes!r} must be a string of letters, such as 'ZYX'.")
    if not (axes.isascii() and axes.isalpha()):
        raise InputError(f"axes={axes!r} must have one letter for each axis, such as 'ZYX'.")
    letters = axes.upper()
    if len(set(letters)) < len(letters):
        raise InputError(f"axes={axes!r} repeats a letter; give each axis its own.")
    if not set(letters) & set(SPATIAL):
        raise InputError(f"axes={axes!r} has no axis to filter; name at least one of Z, Y and X.")
    return letters


def checked_spacing(spacing: Spacing | None, axes: str) -> dict[str, float] | None:
    """Return the step of each spatial axis, from a mapping by letter or a sequence."""
    if spacing is None:
        return None
    spatial = [letter for letter in axes if letter in SPATIAL]
    if isinstance(spacing, Mapping):
        steps = {str(letter).upper(): step for letter, step in spacing.items()}
    elif np.ndim(spacing) == 1 and len(spacing) in (len(axes), len(spatial)):
        steps = dict(zip(axes if len(spacing) == len(axes) else spatial, spacing, strict=True))
    else:
        raise InputError(
            f"spacing={spacing!r} does not fit axes {axes!r}; give one step for each axis, "
            "or a mapping such as {'Z': 0.5, 'Y': 0.1, 'X': 0.1}."
        )
    for letter, step in steps.items():
        if letter not in list(axes):
            raise InputError(
                f"spacing names axis {letter!r}, but the axes are {axes!r}; name it in axes too."
            )
        if letter in SPATIAL and not (isinstance(step, Real) and 0 < float(step) < math.inf):
            raise InputError(f"spacing of {letter} is {step!r}; use a finite number above 0.")
    return {letter: float(steps.get(letter, 1.0)) for letter in spatial}


@dataclass(frozen=True)
class Layout:
    """The axes of one image.

    Methods see blocks ordered (T, Z, Y, X). The image's spatial axes that are longer than one fill
    the last of those slots, so an XZ section is filtered like any other plane. With `alpha`, the
    last of two or four samples is opacity and no channel.
    """

    shape: tuple[int, ...]
    axes: str
    alpha: bool = True

    @classmethod
    def of(cls, shape: Sequence[int], axes: str | None = None) -> "Layout":
        """Check `axes` against `shape`, or choose the default axes."""
        shape = tuple(int(length) for length in shape)
        letters = default_axes(shape) if axes is None else checked_axes(axes)
        if len(letters) != len(shape):
            raise InputError(
                f"axes={axes!r} names {len(letters)} axes, but the image has {len(shape)} "
                f"(shape {shape}); give one letter for each."
            )
        return cls(shape, letters)

    @property
    def whole(self) -> Box:
        """The box of the whole image."""
        return whole(self.shape)

    def length(self, letter: str) -> int:
        """The length of an axis; 1 if the image has none of that name."""
        return self.shape[self.axes.index(letter)] if letter in self.axes else 1

    @functools.cached_property
    def filtered(self) -> str:
        """The letters of the spatial axes that are longer than one, in ZYX order."""
        return "".join(letter for letter in SPATIAL if self.length(letter) > 1)

    @functools.cached_property
    def slots(self) -> str:
        """The image axis in each of a block's four slots; '-' where there is none."""
        return ("T" if "T" in self.axes else "-") + self.filtered.rjust(3, "-")

    @property
    def volume(self) -> tuple[int, ...]:
        """The (Z, Y, X) shape of what is filtered together."""
        return tuple(self.length(letter) for letter in self.slots[1:])

    @functools.cached_property
    def channels(self) -> list[dict[str, int]]:
        """The position of each channel that gets a noise model. Alpha is not among them."""
        return [at for at in self.positions(CHANNELS) if not self.is_alpha(at)]

    @property
    def plane_axes(self) -> str:
        """The letters along which planes or volumes are independent and share a noise model."""
        return "".join(letter for letter in self.axes if letter not in SPATIAL + CHANNELS)

    def channel_of(self, at: Mapping[str, int]) -> int:
        """The place in `channels` of the channel that a position lies in."""
        return self.channels.index({letter: at[letter] for letter in CHANNELS if letter in at})

    def per_channel(self, items: tuple[Any, ...], name: str) -> tuple[Any, ...]:
        """One item for each channel, from as many or from one for all."""
        count = len(self.channels)
        if len(items) not in (1, count):
            raise InputError(
                f"{name} has {len(items)} entries, but an image of shape {self.shape} with axes "
                f"{self.axes!r} has {count} channel(s); give one for each, or one for all."
            )
        return items * (count // len(items))

    def is_alpha(self, at: Mapping[str, int]) -> bool:
        """Whether a position is in the opacity sample of an RGBA or a grey-and-alpha image."""
        return self.alpha and self.length("S") in (2, 4) and at["S"] == self.length("S") - 1

    def for_models(self, count: int) -> "Layout":
        """The layout that `count` noise models imply: alpha is what they leave without its own."""
        return replace(self, alpha=count == 1 or count != self.length("C") * self.length("S"))

    def positions(self, letters: str) -> Iterator[dict[str, int]]:
        """Yield every position along those of `letters` that the image has."""
        present = [letter for letter in letters if letter in self.axes]
        for position in itertools.product(*(range(self.length(letter)) for letter in present)):
            yield dict(zip(present, position, strict=True))

    def index(self, at: Mapping[str, int], box: Box) -> Index:
        """The image index of a (T, Z, Y, X) `box`, at position `at` along all other axes."""
        spans = dict(zip(self.slots, box, strict=True))
        return tuple(spans.get(letter, at.get(letter, 0)) for letter in self.axes)

    def to_block(self, cut: Any) -> np.ndarray:
        """Read `image[self.index(...)]` and view it in (T, Z, Y, X) order."""
        kept = [letter for letter in self.axes if letter in self.slots]
        ordered = np.asarray(cut).transpose([kept.index(s) for s in self.slots if s != "-"])
        return ordered[tuple(None if slot == "-" else slice(None) for slot in self.slots)]

    def from_block(self, block: np.ndarray) -> np.ndarray:
        """The inverse of `to_block`."""
        slots = self.slots.replace("-", "")
        bare = block[tuple(0 if slot == "-" else slice(None) for slot in self.slots)]
        return np.transpose(bare, [slots.index(a) for a in self.axes if a in slots])

    def steps(self, spacing: Mapping[str, float] | None) -> tuple[float, ...]:
        """The (Z, Y, X) voxel size as multiples of the finest filtered axis."""
        sizes = {letter: (spacing or {}).get(letter, 1.0) for letter in self.filtered}
        finest = min(sizes.values(), default=1.0)
        return tuple(sizes.get(letter, finest) / finest for letter in self.slots[1:])
