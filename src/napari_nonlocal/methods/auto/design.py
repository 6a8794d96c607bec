"""Which stages run at each scale."""

from dataclasses import dataclass

from napari_nonlocal.methods.auto.scales import Scale
from napari_nonlocal.methods.auto.stages import Blocks, Groups
from napari_nonlocal.methods.base import Geometry


@dataclass(frozen=True)
class Level:
    """At one scale: the blocks that make the pilot, the passes that follow, the merging blocks."""

    scale: Scale
    pilot: tuple[Blocks, ...]
    passes: tuple[Groups, ...]
    merge: Blocks


def _flat(size: int, step: int) -> Blocks:
    return Blocks((1, size, size), (1, step, step))


_PLANE = {
    "best": [
        (
            (_flat(8, 2), _flat(32, 8)),
            (
                Groups((1, 16, 8), (1, 8, 8), (1, 16, 16), 40, 0.5),
                Groups((1, 8, 8), (1, 7, 7), (1, 32, 32), 40, 0.9),
            ),
        ),
        ((_flat(8, 2), _flat(16, 4)), (Groups((1, 8, 8), (1, 7, 7), (1, 16, 16), 40, 0.9),)),
        ((_flat(8, 2), _flat(16, 4)), ()),
    ],
    "fast": [
        ((_flat(8, 4), _flat(16, 8)), (Groups((1, 8, 8), (1, 8, 8), (1, 16, 16), 24, 0.9),)),
        ((_flat(8, 2), _flat(16, 4)), ()),
        ((_flat(8, 2), _flat(16, 4)), ()),
    ],
}
_CUBES = Blocks((4, 8, 8), (2, 2, 2)), Blocks((8, 16, 16), (2, 8, 8))
_VOLUME = {
    "best": [
        (_CUBES, (Groups((3, 6, 8), (2, 6, 6), (5, 16, 16), 40, 0.9),)),
        (_CUBES, ()),
    ],
    "fast": [
        ((Blocks((4, 8, 8), (2, 4, 4)),), ()),
        (_CUBES[:1], ()),
    ],
}
_MERGE = {False: _flat(8, 4), True: Blocks((4, 8, 8), (2, 4, 4))}


def design(geometry: Geometry, effort: str) -> list[Level]:
    """The levels for an image, finest first, without the stages for which it is too small."""
    volume = geometry.shape[0] > 1
    table = (_VOLUME if volume else _PLANE)[effort]
    return [
        Level(
            scale,
            tuple(blocks for blocks in pilot if blocks.size[2] <= min(scale.shape[1:])),
            tuple(groups for groups in passes if groups.fits(scale)),
            _MERGE[volume],
        )
        for scale, (pilot, passes) in zip(Scale.pyramid(geometry, len(table)), table, strict=False)
    ]
