"""Mixes in a blur where the image is so faint that thresholds keep too little.

A bead of ten photons, or texture far below the noise, never passes a threshold, though a blur of
the right width shows it. The blur works on linear values, so it has none of the bias that variance
stabilisation has in such light, and its errors differ from those of the cascade.
"""

import numpy as np

from napari_nonlocal._boxes import Box
from napari_nonlocal.methods.auto.faint.choice import choose, reach
from napari_nonlocal.methods.auto.faint.ladder import Level, removed_from
from napari_nonlocal.methods.stages.bins import ramp
from napari_nonlocal.methods.stages.noise_level import LocalNoise
from napari_nonlocal.methods.stages.stage import Stage
from napari_nonlocal.methods.stages.view import View

__all__ = ["mixed", "reach"]

_CLEAR = (1.5, 0.7)  # A difference of so many σ is structure that only the cascade has seen.


def mixed(view: View, filtered: Stage, noise: LocalNoise) -> Stage:
    """The result in the image's units, once the blur is mixed into `filtered`."""
    if not view.geometry.unbiased:
        return view.restored(filtered)
    levels = Level.pyramid(view)
    losses = choose(view, levels, noise)
    wider = removed_from(levels[1:], losses)

    def compute(box: Box) -> tuple[np.ndarray]:
        result = view.restore(filtered[box], box)
        if not (shares := losses.stage.layer(1, losses.splines.touching(box))).any():
            return (result,)
        removed = levels[0].removed(wider, losses, box)
        assert removed is not None
        change = view.linear(box) - removed - view.linear(box, result)
        change *= ramp(np.abs(change) / view.slopes(filtered[box]), *_CLEAR)
        change *= losses.splines.interpolated(shares, box)
        if (kept := view.layer("kept", box)) is not None:
            change[kept] = 0
        return (result + view.linear_units(box)[1] * change.astype(np.float64),)

    first, *others = levels[0].removed_inputs(wider, losses)
    return view.stage([[filtered.near(), first], *others], compute)
