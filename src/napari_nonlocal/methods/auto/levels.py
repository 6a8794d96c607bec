"""Which stages run at each scale."""

import functools
from dataclasses import dataclass, replace

from napari_nonlocal.methods.auto.filters import Groups, SlidingDct
from napari_nonlocal.methods.block import Geometry
from napari_nonlocal.methods.stages.pyramid import SMALLEST_SIDE, Scale


@dataclass(frozen=True)
class Level:
    """At one scale: the blocks that make the pilot, the passes that follow, the merging blocks."""

    scale: Scale
    pilot: tuple[SlidingDct, ...]
    passes: tuple[Groups, ...]
    merge: SlidingDct


def _squares(size: int, step: int) -> SlidingDct:
    return SlidingDct((1, size, size), (1, step, step))


# For each scale from the finest: the blocks of the pilot, and the passes over groups.
Table = list[tuple[tuple[SlidingDct, ...], tuple[Groups, ...]]]

# Half of a symmetric fit to the amplitude of Daubechies' five-moment low-pass filter. It keeps
# cubics, so flux and slopes survive the way down and up, and it leaves white noise all but white.
_LOW_PASS = (-0.0031495, 0.013845, -0.0002268, -0.0772854, 0.0795092, 0.4873075)

_SQUARES = _squares(8, 2), _squares(16, 4)
_FIRST_PASS = Groups((1, 16, 8), step=(1, 15, 8), window=(1, 16, 16), members=24, penalty=0.5)
_WIDE_PASS = Groups((1, 8, 8), step=(1, 7, 7), window=(1, 32, 32), members=40, penalty=0.9)
_NEAR_PASS = replace(_WIDE_PASS, window=(1, 16, 16), members=32)
_QUICK_PASS = replace(_NEAR_PASS, step=(1, 8, 8), members=24)
_PLANE: dict[str, Table] = {
    "best": [
        ((_squares(8, 3), _squares(32, 11)), (_FIRST_PASS, _WIDE_PASS)),
        ((_squares(8, 3), _squares(16, 6)), (_NEAR_PASS,)),
        (_SQUARES, ()),
    ],
    "fast": [
        ((_squares(8, 4), _squares(16, 8)), (_QUICK_PASS,)),
        ((_squares(8, 3), _squares(16, 6)), (_QUICK_PASS,)),
        (_SQUARES, ()),
    ],
}

_SMALL_CUBES = SlidingDct((4, 8, 8), (2, 2, 2))
SPARSE_CUBES = SlidingDct((4, 8, 8), (2, 4, 4))
_CUBES = SlidingDct((4, 8, 8), (2, 3, 3)), SlidingDct((8, 16, 16), (4, 8, 8))
_DEEP_PASS = Groups((3, 6, 8), (3, 6, 8), window=(5, 8, 8), members=80, penalty=0.95)
_QUICK_DEEP_PASS = replace(_DEEP_PASS, members=32, penalty=1.1)
_VOLUME: dict[str, Table] = {
    "best": [
        (_CUBES, (replace(_DEEP_PASS, members=64, penalty=0.8),)),
        (_CUBES, (_DEEP_PASS,)),
        ((_SMALL_CUBES,), ()),
    ],
    "fast": [
        ((SPARSE_CUBES, _CUBES[1]), (_QUICK_DEEP_PASS,)),
        ((_SMALL_CUBES,), (_QUICK_DEEP_PASS,)),
        ((_SMALL_CUBES,), ()),
    ],
}
#: From this many planes on, the third scale gains under 0.1 dB, and its halo costs much memory.
_DEEP = 16


@functools.lru_cache(maxsize=16)
def levels_for(geometry: Geometry, effort: str) -> tuple[Level, ...]:
    """The levels for an view, finest first, without the stages for which it is too small."""
    volume = geometry.shape[0] > 1
    table = (_VOLUME if volume else _PLANE)[effort]
    merge = SPARSE_CUBES if volume else _squares(8, 4)
    return levels_of(geometry, table[: 2 if geometry.shape[0] >= _DEEP else None], merge)


def levels_of(geometry: Geometry, table: Table, merge: SlidingDct) -> tuple[Level, ...]:
    """As many levels of a table as an image has room for, each with the stages that fit."""
    levels, scale = [], Scale(geometry.shape, geometry.steps, geometry.autocorrelation, _LOW_PASS)
    for pilot, passes in table:
        # Allowing for a weak correlation costs time, and made real images slightly worse.
        notable = (
            c if max(map(abs, c[1:]), default=0) > 0.1 else (1.0,) for c in scale.autocorrelation
        )
        scale = replace(scale, autocorrelation=tuple(notable))
        blocks = tuple(one for one in pilot if one.size[2] <= min(scale.shape[1:]))
        levels.append(Level(scale, blocks, tuple(one for one in passes if one.fits(scale)), merge))
        if min(scale.shape[1:]) < 2 * SMALLEST_SIDE:
            break
        scale = scale.coarser()
    return tuple(levels)
