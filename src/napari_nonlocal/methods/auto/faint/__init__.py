"""Mixes in a blur where the image is so faint that thresholds keep too little.

A bead of ten photons, or texture far below the noise, never passes a threshold, though a blur of
the right width shows it. The blur works on linear values, so it has none of the bias that variance
stabilisation has in such light, and its errors differ from those of the cascade.
"""

import numpy as np

from napari_nonlocal.methods.auto.cells import ramp
from napari_nonlocal.methods.auto.faint.choice import choose, reach
from napari_nonlocal.methods.auto.faint.ladder import Level, removed_from
from napari_nonlocal.methods.auto.grids import Region
from napari_nonlocal.methods.auto.image import Image
from napari_nonlocal.methods.auto.noise_level import LocalNoise
from napari_nonlocal.methods.auto.streams import Stream
from napari_nonlocal.methods.base import Box

__all__ = ["reach", "residuals"]

_CLEAR = (1.5, 0.7)  # A difference of so many σ is structure that only the cascade has seen.


def residuals(image: Image, filtered: Stream, noise: LocalNoise) -> Stream:
    """What is taken from the image, in its own units, once the blur is mixed into `filtered`."""

    def plain(box: Box) -> np.ndarray:
        restored = image.feed.restore(filtered[box], box)
        residual = np.subtract(image.noisy(box), restored, dtype=restored.dtype)
        return _unless_kept(residual.astype(np.float32), image, box)

    if not image.geometry.unbiased:
        inputs = [filtered.near(), image.pixels.near()]
        return Stream(image.feed, filtered.shape, inputs, lambda box: (plain(box),))
    levels = Level.pyramid(image)
    losses = choose(image, levels, noise)
    wider = removed_from(levels[1:], losses)

    def mixed(box: Box) -> tuple[np.ndarray]:
        residual, touching = plain(box), losses.tents.touching(box)
        if not (shares := losses.stream.layer(1, touching)).any():
            return (residual,)
        removed = levels[0].removed(wider, losses, box)
        assert removed is not None
        unit = np.float32(image.feed.linear_units(box)[1])
        change = _unless_kept(removed, image, box)
        change -= residual / unit
        change *= ramp(np.abs(change) / image.slopes(filtered[box]), *_CLEAR)
        change *= losses.tents.interpolated(Region.at(touching, shares), box)
        return (residual + unit * change,)

    first, *others = levels[0].removed_inputs(wider, losses)
    return Stream(image.feed, filtered.shape, [[filtered.near(), first], *others], mixed)


def _unless_kept(residual: np.ndarray, image: Image, box: Box) -> np.ndarray:
    if (kept := image.kept(box)) is not None:
        residual[kept] = 0
    return residual
