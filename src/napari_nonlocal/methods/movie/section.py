"""One plane of a movie as a volume for `Auto`'s stages, in which time takes the place of Z."""

import functools
from dataclasses import dataclass

import numpy as np

from napari_nonlocal._boxes import whole
from napari_nonlocal.methods.auto.cascade import cascade
from napari_nonlocal.methods.auto.filters import SlidingDct
from napari_nonlocal.methods.auto.levels import MERGE, levels_of
from napari_nonlocal.methods.block import Block, Geometry
from napari_nonlocal.methods.movie.patches import PatchGrid
from napari_nonlocal.methods.stages.noise_level import NoiseLevel
from napari_nonlocal.methods.stages.pyramid import Scale
from napari_nonlocal.methods.stages.stage import Region, Stage
from napari_nonlocal.methods.stages.view import scaled

#: The (T, Y, X) blocks of the pilot at each of three scales: brief, wide and long ones.
_PILOT = (
    SlidingDct((4, 8, 8), (2, 3, 3)),
    SlidingDct((8, 16, 16), (4, 8, 8)),
    SlidingDct((32, 8, 8), (16, 4, 4)),
)


@dataclass(frozen=True)
class Section:
    """One (T, Y, X) plane of a `block`, and its `share` of the block's work.

    The noise of `changes` has an even `variance`. `background` is the denoised static part.
    """

    changes: np.ndarray
    background: np.ndarray
    variance: float
    block: Block
    share: float

    @functools.cached_property
    def patches(self) -> PatchGrid:
        correlation = self.block.geometry.autocorrelation[1:]
        return PatchGrid(self.changes.shape[1:], correlation, self.variance)

    def volume(self, work: float) -> Block:
        """For a stage that does a share `work` of the section's."""
        shape, outer = self.changes.shape, self.block
        return Block(
            self.changes[None],
            Geometry(shape, autocorrelation=((1.0,), *outer.geometry.autocorrelation[1:])),
            frame=0,
            core=whole(shape),
            checkpoint=scaled(outer.checkpoint, work * self.share),
            map=outer.map,
        )

    @functools.cached_property
    def scale(self) -> Scale:
        """The finest."""
        return levels_of(self.volume(0).geometry, [((), None)], MERGE)[0].scale

    def noise(self) -> NoiseLevel:
        """A new stage, since each serves one chain."""
        bins = Region(np.full((1, 1, 1, 1), self.variance, np.float32), (0, 0, 0))
        return NoiseLevel(Stage.holding(self.block, bins, (1, 1, 1)))

    def pilot(self, frames: slice, work: float) -> np.ndarray:
        """A first estimate of some frames, from sliding DCTs in space and time."""
        volume = self.volume(work)
        levels = levels_of(volume.geometry, [(_PILOT, None)] * 3, MERGE)
        values = Stage.holding(volume, Region(volume.values, (0, 0, 0)), self.changes.shape)
        box = (frames, *volume.core[1:])
        return cascade(levels, values, self.noise(), 0).run(box)[box][0]
