"""Runs the levels from coarse to fine, and works out how far they reach.

With F the result of a level's own filters, U the enlarging and S a soft shrinkage in a sliding
DCT, the result at level k is

    Rₖ = U Rₖ₊₁ + S(Fₖ - U Rₖ₊₁).

After Facciolo, Pierazzo and Morel, SIAM Journal on Imaging Sciences, 2017.
https://doi.org/10.1137/17M1111826
"""

from collections.abc import Sequence

import numpy as np

from napari_nonlocal._boxes import Box, whole
from napari_nonlocal.methods.auto import filters
from napari_nonlocal.methods.auto.filters import Context, Groups, SlidingDct
from napari_nonlocal.methods.auto.levels import Level
from napari_nonlocal.methods.stages import noise_level
from napari_nonlocal.methods.stages.noise_level import NoiseLevel
from napari_nonlocal.methods.stages.stage import Dependency, Stage


def cascade(levels: Sequence[Level], values: Stage, noise: NoiseLevel, frame: int) -> Stage:
    """One `frame` of the `values`, denoised."""
    sizes = [0.5 ** sum(level.scale.halvings) for level in levels]
    costs = [SlidingDct.cost * (len(lv.pilot) + 1) + Groups.cost * bool(lv.groups) for lv in levels]
    contexts = [
        Context(frame, level.scale, noise, size / float(np.dot(sizes, costs)))
        for level, size in zip(levels, sizes, strict=True)
    ]
    return _merged(levels, contexts, values)


def _merged(levels: Sequence[Level], contexts: Sequence[Context], values: Stage) -> Stage:
    """The result of the first level and all coarser ones.

    A coarser level sees wide, faint structure better, and has no fine noise to leave behind. So a
    level adds to the enlarged coarser result only what it finds clearly different.
    """
    level, context = levels[0], contexts[0]
    own = slice(context.frame, context.frame + 1)
    fine = filters.pilot(level.pilot, values, context)
    if level.groups:
        fine = level.groups.solved(values, fine, context)
    if len(levels) == 1:
        return Stage(fine.threads, fine.shape, [fine.near()], lambda box: (fine[box][own],))
    scale = levels[1].scale
    coarse = _merged(levels[1:], contexts[1:], scale.reduced(values))

    def split(box: Box) -> tuple[np.ndarray, np.ndarray]:
        smooth = scale.enlarged(coarse, box)
        return fine[box][own] - smooth, smooth

    inputs = [[fine.near(), Dependency(coarse, scale.sources)]]
    return filters.merged(level.merge, Stage(fine.threads, fine.shape, inputs, split), context)


def reach(levels: Sequence[Level]) -> np.ndarray:
    """How far along (Z, Y, X), in the first level's pixels, `cascade` looks beyond its box."""
    level, *coarser = levels
    scale = level.scale

    def spans(stage: SlidingDct | Groups | None) -> np.ndarray:
        return np.array(stage.grid(whole((1, 1, 1)), scale).spans if stage else (1, 1, 1)) - 1

    blocks = np.max([spans(one) for one in level.pilot], axis=0)
    # The noise is looked up at the middle of a block.
    noise = blocks // 2 + 1 + (np.array([0, 1, 1]) * noise_level.REACH >> np.array(scale.halvings))
    own = spans(level.groups) + np.maximum(blocks, noise)
    if not coarser:
        return own
    steps = np.subtract(coarser[0].scale.halvings, scale.halvings)
    return spans(level.merge) + np.maximum(
        own, (reach(coarser) << steps) + steps * (2 * len(scale.taps) - 1)
    )
