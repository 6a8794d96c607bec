"""An image with its mask, labels and guide."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_nonlocal.errors import InputTypeError
from napari_nonlocal.methods.base import Geometry
from napari_nonlocal.noise import NoiseModel
from napari_nonlocal.noise.estimation.estimate import examine
from napari_nonlocal.pipeline.image.aligned import AlignedArray
from napari_nonlocal.pipeline.image.axes import (
    SPATIAL,
    Box,
    Index,
    Layout,
    as_image,
    is_lazy,
    within,
)
from napari_nonlocal.pipeline.image.missing import can_be_missing
from napari_nonlocal.pipeline.image.sampling import sample_windows


@dataclass(frozen=True)
class LoadedPart:
    """A part of an array that is held in memory, indexed as the whole array would be."""

    part: np.ndarray
    start: tuple[int, ...]
    shape: tuple[int, ...]

    @property
    def dtype(self) -> np.dtype:
        return self.part.dtype

    def __getitem__(self, index: Index) -> np.ndarray:
        return self.part[within(index, tuple(slice(at, None) for at in self.start))]


@dataclass(frozen=True)
class Source:
    """Everything that a run reads."""

    image: Any
    layout: Layout
    mask: AlignedArray | None = None
    labels: AlignedArray | None = None
    guide: AlignedArray | None = None

    @classmethod
    def of(
        cls,
        image: Any,
        axes: str | None = None,
        mask: Any = None,
        labels: Any = None,
        models: int = 0,
        guide: Any = None,
    ) -> "Source":
        """Check the arguments against each other.

        Whether a last sample is alpha follows from the number of noise `models`, if that is known.
        Otherwise that sample is looked at; nothing else of a lazy array is read.
        """
        image = as_image(image)
        layout = (
            Layout.of(image.shape, axes).for_models(models) if models else layout_of(image, axes)
        )
        given = {"mask": mask, "labels": labels, "guide": guide}
        aligned = {k: AlignedArray.fit(v, layout, k) for k, v in given.items() if v is not None}
        if labels is not None and (dtype := np.dtype(aligned["labels"].array.dtype)).kind == "f":
            raise InputTypeError(f"labels has dtype {dtype}; pass integers, one for each phase.")
        return cls(image, layout, **aligned)

    def for_models(self, count: int) -> "Source":
        """The same source, with the layout that so many noise models imply."""
        return replace(self, layout=self.layout.for_models(count))

    @property
    def may_have_holes(self) -> bool:
        """Whether any pixel can be missing or masked."""
        return self.mask is not None or can_be_missing(self.image.dtype)

    @property
    def arrays(self) -> dict[str, Any]:
        """The image, and those that go with it, by name."""
        others = {"mask": self.mask, "labels": self.labels, "guide": self.guide}
        return {"image": self.image} | {name: one.array for name, one in others.items() if one}

    def with_arrays(self, arrays: Mapping[str, Any]) -> "Source":
        """The same source, with other views of some of its `arrays`."""
        changes = {
            name: array if name == "image" else replace(getattr(self, name), array=array)
            for name, array in arrays.items()
        }
        return replace(self, **changes)

    def loaded(self, box: Box) -> "Source":
        """The same source with `box` (a slice for each image axis) of its lazy arrays read."""

        def load(array: Any) -> Any:
            if not is_lazy(array):
                return array
            index = tuple(
                span if length > 1 else slice(0, 1)
                for span, length in zip(box, array.shape, strict=True)
            )
            return LoadedPart(np.asarray(array[index]), tuple(s.start for s in index), array.shape)

        return self.with_arrays({name: load(array) for name, array in self.arrays.items()})

    def geometry(
        self, model: NoiseModel, spacing: Mapping[str, float] | None, time_radius: int
    ) -> Geometry:
        """What a method needs to know of the image as a whole."""
        layout = self.layout
        by_letter = dict(zip(SPATIAL, model.autocorrelation(), strict=True))
        return Geometry(
            layout.volume,
            layout.steps(spacing),
            min(time_radius, layout.length("T") - 1),
            tuple(by_letter.get(letter, (1.0,)) for letter in layout.slots[1:]),
            tuple(
                layout.slots.index(letter) - 1 if letter in layout.filtered else None
                for letter in layout.axes
                if letter in SPATIAL
            ),
            adaptive=model.adaptive,
            unbiased=model.unbiased,
            dark=model.stabilized_dark,
            noisy_pixels=model.noisy_pixels,
            interpolated=model.interpolated,
            inverted=getattr(model, "inverted", False),
        )


def layout_of(image: Any, axes: str | None) -> Layout:
    """The image's layout, in which a last sample is a channel if it has noise, and else alpha."""
    layout = Layout.of(image.shape, axes)
    every = replace(layout, alpha=False)
    if len(every.channels) == len(layout.channels):
        return layout
    first, last = (
        examine(sample_windows(image, layout, every.channels[n]), "auto", "ZYX").fit
        for n in (0, -1)
    )
    # The soft edges of a mask can pass for noise, but far fewer of its patches do.
    return every if last and last.plain >= (first.plain if first else 1) / 2 else layout
