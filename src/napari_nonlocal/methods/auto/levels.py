"""Which stages run at each scale. The sizes were chosen on real pairs and classic images."""

import functools
from dataclasses import dataclass, replace

from napari_nonlocal.methods.auto.filters import Groups, SlidingDct
from napari_nonlocal.methods.block import Geometry
from napari_nonlocal.methods.stages.pyramid import SMALLEST_SIDE, Scale

# Half of a symmetric fit to the amplitude of Daubechies' five-moment low-pass filter. It keeps
# cubics, so flux and slopes survive the way down and up, and it leaves white noise all but white.
_LOW_PASS = (-0.0031495, 0.013845, -0.0002268, -0.0772854, 0.0795092, 0.4873075)

#: For each scale from the finest: the blocks that make the pilot, and the groups that follow it.
Table = list[tuple[tuple[SlidingDct, ...], Groups | None]]


@dataclass(frozen=True)
class Level:
    """A row of a table at its scale, with the blocks that merge it with the coarser ones."""

    scale: Scale
    pilot: tuple[SlidingDct, ...]
    groups: Groups | None
    merge: SlidingDct


#: In a volume or a movie, the blocks in which a difference of two results is told from their noise.
MERGE = SlidingDct((4, 8, 8), (2, 4, 4), threshold=0.025)


@functools.lru_cache(maxsize=16)
def levels_for(geometry: Geometry, effort: str) -> tuple[Level, ...]:
    """The levels of `Auto` for an image, finest first."""
    if geometry.shape[0] == 1:
        return levels_of(geometry, _for_planes(effort), SlidingDct.flat(8, 4, threshold=0.019))
    # From 16 planes on, the third scale gains under 0.1 dB, and its halo costs much memory.
    table = _for_volumes(effort)[: 2 if geometry.shape[0] >= 16 else None]
    return levels_of(geometry, table, MERGE)


def levels_of(geometry: Geometry, table: Table, merge: SlidingDct) -> tuple[Level, ...]:
    """As many levels of a table as an image has room for, each with the stages that fit."""
    levels, scale = [], Scale(geometry.shape, geometry.steps, geometry.autocorrelation, _LOW_PASS)
    for pilot, groups in table:
        # Allowing for a weak correlation costs time, and made real images slightly worse.
        notable = (
            c if max(map(abs, c[1:]), default=0) > 0.1 else (1.0,) for c in scale.autocorrelation
        )
        scale = replace(scale, autocorrelation=tuple(notable))
        blocks = tuple(one for one in pilot if one.size[2] <= min(scale.shape[1:]))
        levels.append(
            Level(scale, blocks, groups if groups and groups.fits(scale) else None, merge)
        )
        if min(scale.shape[1:]) < 2 * SMALLEST_SIDE:
            break
        scale = scale.coarser()
    return tuple(levels)


def _for_planes(effort: str) -> Table:
    flat = SlidingDct.flat
    near = Groups((1, 8, 8), step=(1, 7, 7), window=(1, 16, 16), members=32, penalty=0.9)
    half, quarter = (flat(8, 3), flat(16, 6)), ((flat(8, 2), flat(16, 4)), None)
    if effort == "fast":
        quick = replace(near, step=(1, 8, 8), members=24)
        return [((flat(8, 4), flat(16, 8)), quick), (half, quick), quarter]
    wide = replace(near, step=(1, 6, 6), window=(1, 32, 32))
    return [((flat(8, 3), flat(32, 11)), wide), (half, near), quarter]


def _for_volumes(effort: str) -> Table:
    small, large = SlidingDct((4, 8, 8), (2, 2, 2)), SlidingDct((8, 16, 16), (4, 8, 8))
    groups = Groups((3, 6, 8), step=(3, 6, 8), window=(5, 8, 8), members=80, penalty=0.95)
    if effort == "fast":
        quick = replace(groups, members=32, penalty=1.1)
        return [
            ((replace(small, step=(2, 4, 4)), large), quick),
            ((small,), quick),
            ((small,), None),
        ]
    both = replace(small, step=(2, 3, 3)), large
    return [(both, replace(groups, members=64, penalty=0.8)), (both, groups), ((small,), None)]
