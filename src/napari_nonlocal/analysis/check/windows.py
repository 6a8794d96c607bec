"""The parts of an image and its result that a check looks at."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_nonlocal import _boxes
from napari_nonlocal.analysis.check.spectra import Spectra
from napari_nonlocal.noise import NoiseModel
from napari_nonlocal.noise.estimation.findings import NoiseFindings
from napari_nonlocal.pipeline.image.aligned import AlignedArray
from napari_nonlocal.pipeline.image.axes import CHANNELS, Box, Layout, is_lazy, shape_of, within
from napari_nonlocal.pipeline.image.missing import is_missing
from napari_nonlocal.pipeline.image.sampling import pick
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.tiling.chunks import chunk_shape

#: Where a model expects next to no noise, one photon would look like structure.
LEAST_VARIANCE = 0.1


def cut(array: Any, box: Box) -> np.ndarray:
    """`box` of an array that has the image's axes, some of which may have length one."""
    spans = zip(box, array.shape, strict=True)
    return np.asarray(array[tuple(span if n > 1 else slice(None) for span, n in spans)])


def model_within(model: NoiseModel, layout: Layout, box: Box) -> NoiseModel:
    """The model with its maps cut to a box of the image."""
    return model.map_arrays(lambda one: cut(AlignedArray.fit(one, layout, "noise map").array, box))


@dataclass(frozen=True)
class Window:
    """A box of an image and its result, in float64 and the image's axes. Holes are NaN in both.

    `missing` marks the holes that only the result has.
    """

    layout: Layout
    image: np.ndarray
    result: np.ndarray
    missing: np.ndarray
    models: tuple[NoiseModel, ...]

    def channels(self, *arrays: np.ndarray) -> Iterator[tuple[Any, ...]]:
        """For each channel, its `Spectra` and a (T, Z, Y, X) view of each of some arrays."""
        for at, model in zip(self.layout.channels, self.models, strict=True):
            index = self.layout.index(at, (slice(None),) * 4)
            blocks = [self.layout.to_block(array[index]) for array in arrays]
            lags = dict(zip("ZYX", model.autocorrelation(), strict=True))
            along = tuple(lags.get(letter, (1.0,)) for letter in self.layout.slots)
            yield Spectra(blocks[0].shape, along), *blocks

    def variance(self, level: np.ndarray, least: float = 1e-6) -> np.ndarray:
        """What the models expect where the noise-free image is `level`; 0 in holes and alpha.

        It is no less than the share `least` of its channel's mean.
        """
        variance, axes = np.zeros(level.shape), self.layout.axes
        for at, model in zip(self.layout.channels, self.models, strict=True):
            box = tuple(slice(at[a], at[a] + 1) if a in at else slice(None) for a in axes)
            valid = np.isfinite(level[box])
            if valid.any() and not model.is_noiseless:
                own = model_within(model, self.layout, box).variance(np.nan_to_num(level[box]))
                variance[box] = valid * np.maximum(own, least * own[valid].mean())
        return variance

    def photon(self, level: np.ndarray) -> np.ndarray:
        """The height of one photon at `level`, which is the slope of the variance."""
        step = np.sqrt(self.variance(level, 1))
        rise = self.variance(level + 2 * step) - self.variance(level + step)
        return rise / np.where(step > 0, step, 1)


@dataclass(frozen=True)
class ImagePair:
    """A raw image, and its `result` within `box`.

    Each channel has a noise model, a name and, if its noise was estimated, findings. `checkpoint`
    is called before each read, and may raise to stop the work.
    """

    source: Source
    result: Any
    box: Box
    models: tuple[NoiseModel, ...]
    names: Sequence[str] = ()
    findings: Sequence[NoiseFindings] = ()
    checkpoint: Callable[[], object] = lambda: None

    def read(self, part: Box) -> Window:
        """A part of `box` that holds all channels."""
        self.checkpoint()
        source, layout = self.source, self.source.layout
        image, result = (
            np.asarray(source.image[part]),
            np.asarray(self.result[within(part, self.box)]),
        )
        valid = ~is_missing(image)
        if source.mask is not None:
            valid &= cut(source.mask.array, part) != 0
        missing = valid & is_missing(result)
        image, result = (
            np.where(valid & ~missing, one, np.float64("nan")) for one in (image, result)
        )
        models = tuple(model_within(model, layout, part) for model in self.models)
        return Window(replace(layout, shape=image.shape), image, result, missing, models)

    @property
    def is_lazy(self) -> bool:
        """Whether either array is read on demand."""
        return is_lazy(self.source.image) or is_lazy(self.result)

    def stacked(self) -> "ImagePair":
        """Structure can persist along an unnamed axis as well, so the longest stands in for T."""
        layout = self.source.layout
        if "T" in layout.axes or not layout.plane_axes:
            return self
        axes = layout.axes.replace(max(layout.plane_axes, key=layout.length), "T")
        return replace(self, source=replace(self.source, layout=replace(layout, axes=axes)))

    def samples(self, frames: int, voxels: int, count: int) -> Iterator[Window]:
        """At most `count` windows of so many frames, and of about `voxels` a channel."""
        layout = replace(self.source.layout, shape=shape_of(self.box))
        lengths, volume = dict(zip(layout.axes, layout.shape, strict=True)), layout.volume
        frames = min(frames, layout.length("T"))
        sides = chunk_shape(volume, (1, 1, 1), (1, 1, 1), voxels=voxels // frames)
        cores = _boxes.cut(
            _boxes.whole(volume), np.rint(np.divide(volume, sides)).astype(int).tolist()
        )
        runs = replace(
            layout, shape=tuple(n // frames if a == "T" else n for a, n in lengths.items())
        )
        for at, core in pick(runs, cores, count):
            steps = {a: frames if a == "T" else 1 for a in at}
            spans = {a: slice(at[a] * n, (at[a] + 1) * n) for a, n in steps.items()}
            spans |= dict(zip(layout.slots[1:], core, strict=True))
            part = tuple(spans.get(a, slice(0, n)) for a, n in lengths.items())
            yield self.read(_boxes.placed(part, self.box))

    @property
    def chunk_shape(self) -> tuple[int, ...]:
        """That of parts which hold all channels, and are small enough to work on in float64."""
        layout = self.source.layout
        lengths = dict(zip(layout.axes, shape_of(self.box), strict=True))
        shape = [n if letter in layout.slots + CHANNELS else 1 for letter, n in lengths.items()]
        grain = [n if letter in CHANNELS else 1 for letter, n in lengths.items()]
        return chunk_shape(shape, grain, [1] * len(shape), grain, 2**21)
