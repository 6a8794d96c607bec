"""Follows what moves, with groups of similar patches from neighbouring frames.

The groups are solved as in `Auto` (NL-Ridge), with the result so far as their guide. Their search
along time takes the place of motion estimation, as in V-BM3D (Dabov, Foi and Egiazarian, EUSIPCO
2007). With e the energy of fine detail, the motion at a pixel is e(changes) / (e(changes) +
w · e(static image)).
"""

import numpy as np

from napari_nonlocal._boxes import Box, relative
from napari_nonlocal.kernels.resample import blurred
from napari_nonlocal.methods.auto.filters import Context, Groups, merged
from napari_nonlocal.methods.auto.levels import MERGE
from napari_nonlocal.methods.movie.section import Section
from napari_nonlocal.methods.stages.bins import ramp
from napari_nonlocal.methods.stages.pyramid import Scale
from napari_nonlocal.methods.stages.stage import Region, Stage

#: Where the whole scene drifts, patches of several frames come first.
_DEEP_GROUPS = Groups((3, 6, 8), step=(3, 6, 8), window=(7, 8, 8), members=64, penalty=0.9)
_DRIFTS = (0.5, 0.8)  # The mean motion over which they go from no share to their full one.
#: Patches of one frame smear nothing in time.
_GROUPS = Groups((1, 8, 8), step=(3, 7, 7), window=(16, 8, 8), members=48, penalty=1.2)
_SHARE = 0.75  # Of what groups would change. The guide errs in other ways, so a mix beats both.
_WORK = 0.15 / (Groups.cost + 1)  # Of the section's, for each unit of a stage's cost.

#: Pixels: the blur that leaves the detail, and that over which the detail's energy is averaged.
_DETAIL, _AROUND = 4.0, 6.0
_STATIC_WEIGHT = 0.3  # Changes with this share of the static image's energy are half motion.
_FAINTEST = 1e-3  # Of the noise's variance. Less energy than this is no motion.
_MEASURED_FRAMES = 8
_FEW_FRAMES = 3  # The mean of so few is noisy enough to gain from groups, whatever moves.


def motion_in(changes: np.ndarray, image: np.ndarray) -> np.ndarray:
    """For each (Y, X), near 1 where so much changes that the static `image` is but a smear."""

    def energy(frames: np.ndarray) -> np.ndarray:
        return blurred(np.mean(np.square(frames - blurred(frames, _DETAIL)), axis=0), _AROUND)

    moving = energy(changes[:: max(len(changes) // _MEASURED_FRAMES, 1)])
    share = moving / (moving + _STATIC_WEIGHT * energy(image[None]) + _FAINTEST)
    return np.maximum(share, min((_FEW_FRAMES / len(changes)) ** 2, 1))


def fits(scale: Scale) -> bool:
    """Whether the frames have room for groups."""
    return _GROUPS.fits(scale)


def needed(box: Box, scale: Scale) -> Box:
    """What `follow` needs of its guide to give a box."""
    return _needed(_DEEP_GROUPS, _needed(_GROUPS, box, scale), scale)


def follow(box: Box, guide: Region, motion: np.ndarray, section: Section) -> None:
    """Improve a box of the `guide` in place. `motion` has the guide's frames.

    What moves over a static background is best matched alone; a scene that drifts, as a whole. So
    the background's detail is added for the time being, as far as there is motion.
    """
    background = section.background[guide.box[0]]
    detail = Region((motion * (background - blurred(background, 2 * _DETAIL)))[None], guide.start)
    wide = _needed(_GROUPS, box, section.scale)
    drift = ramp(motion[relative(wide[0], guide.box[0])].mean((1, 2), keepdims=True), *_DRIFTS)
    if drift.any():
        guide[wide][...] += _SHARE * drift * _change(_DEEP_GROUPS, wide, guide, detail, section)
    guide[box][...] += _SHARE * _change(_GROUPS, box, guide, detail, section)


def _needed(groups: Groups, box: Box, scale: Scale) -> Box:
    return groups.grid(MERGE.grid(box, scale).box, scale).box


def _change(groups: Groups, box: Box, guide: Region, added: Region, section: Section) -> np.ndarray:
    """What groups clearly change in a box of the guide. They leave coarse noise, which it lacks."""
    volume, shape = section.volume(_WORK), section.scale.shape
    values = Stage(volume, shape, (), lambda part: (volume.values[:, *part] + added[part],))
    scene = Stage(volume, shape, (), lambda part: (guide[part] + added[part],))
    context = Context(0, section.scale, section.noise(), 1.0)
    solved = groups.solved(values, scene, context)

    def difference(part: Box) -> tuple[np.ndarray, np.ndarray]:
        change = solved[part] - scene[part]
        return change, np.broadcast_to(np.float32(0), change.shape)

    both = Stage(volume, shape, [solved.near(), scene.near()], difference)
    return merged(MERGE, both, context).run(box)[box]
