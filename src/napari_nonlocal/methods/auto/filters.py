"""The two kinds of filter that `Auto` chains: shrinking blocks, and solving groups.

Both estimate overlapping blocks, and a pixel's result is Σ w · estimate / Σ w over the blocks that
hold it. The formulas for the estimates and the weights are in `kernels.auto`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from napari_nonlocal._boxes import Box
from napari_nonlocal.kernels.auto.matching import Search, find_groups
from napari_nonlocal.kernels.auto.ridge import Ridge, solve_groups
from napari_nonlocal.kernels.auto.sliding_dct import Shrinkage, shrink_blocks
from napari_nonlocal.kernels.support.buffers import padded_copy
from napari_nonlocal.kernels.support.simd import NARROW
from napari_nonlocal.methods.stages.grid import Grid
from napari_nonlocal.methods.stages.noise_level import NoiseLevel
from napari_nonlocal.methods.stages.overlap_add import Blocks, OverlapAdd
from napari_nonlocal.methods.stages.pyramid import Scale
from napari_nonlocal.methods.stages.stage import Stage

_NEIGHBOR_SHARE = 0.28  # Each neighbour's share in a coefficient's local energy.
_MERGE_MEAN_SCALE = 0.01  # The coarser scale knows means better, unless an edge makes it ring.
_NEARNESS = 1.5e-4
_JITTER = 0.12


@dataclass(frozen=True)
class Context:
    """What the stages of one scale share."""

    frame: int
    scale: Scale
    noise: NoiseLevel
    #: The share of all the work that a stage of this scale does, for each unit of its `cost`.
    share: float


@dataclass(frozen=True)
class SlidingDct:
    """Shrinkage in a sliding DCT, with its (Z, Y, X) size and step.

    `threshold` is on the local energy, which for noise is 1, give or take 0.5.
    """

    size: tuple[int, ...]
    step: tuple[int, ...]
    threshold: float = 2.8
    cost: ClassVar[int] = 1

    @classmethod
    def flat(cls, side: int, step: int, threshold: float = 2.75) -> "SlidingDct":
        """For square blocks in one plane."""
        return cls((1, side, side), (1, step, step), threshold)

    def grid(self, box: Box, scale: Scale) -> Grid:
        size = (min(self.size[0], scale.shape[0]), *self.size[1:])
        return Grid.covering(box, scale.shape, size, self.step)

    def blocks(self, values: Stage, context: Context, *, noisy: bool) -> Blocks:
        """For a sum of shrunk blocks.

        From a `noisy` image, all that noise could have made is removed. Otherwise `values` is a
        difference of two results, and only its faintest parts and its means are removed.
        """
        size = (min(self.size[0], context.scale.shape[0]), *self.size[1:])
        overlap = math.prod(max(n / step, 1) for n, step in zip(size, self.step, strict=True))

        def sums(band: Grid) -> np.ndarray:
            seen = values[band.box]
            rule = Shrinkage(
                (len(seen), *size),
                _NEIGHBOR_SHARE,
                ((1.0,), *context.scale.autocorrelation),
                threshold=self.threshold,
                squarings=3 if noisy else 0,
                mean_scale=0 if noisy else _MERGE_MEAN_SCALE,
                weight=1 / overlap,
            )
            variances = context.noise.at(band.centers, context.scale)
            return shrink_blocks(seen, band.within(band.starts), variances, rule)

        return Blocks(lambda box: self.grid(box, context.scale), sums)


def pilot(kinds: Sequence[SlidingDct], values: Stage, context: Context) -> Stage:
    """The weighted mean of all shrunk blocks of a noisy image."""
    return OverlapAdd(
        values.threads,
        values.shape,
        [context.noise.input(context.scale), values.near()],
        [kind.blocks(values, context, noisy=True) for kind in kinds],
        lambda sums, box: sums[0] / sums[1],
        context.share * SlidingDct.cost * len(kinds),
    )


def merged(kind: SlidingDct, both: Stage, context: Context) -> Stage:
    """The second layer of `both`, which is a result, plus what is clear in the first."""
    return OverlapAdd(
        both.threads,
        both.shape,
        [context.noise.input(context.scale), both.near()],
        [kind.blocks(both, context, noisy=False)],
        lambda sums, box: sums[0] / sums[1] + both.layer(1, box),
        context.share * SlidingDct.cost,
    )


@dataclass(frozen=True)
class Groups:
    """Groups of similar patches, with the (Z, Y, X) size, step and window of their references.

    `penalty` is the ridge's, as a multiple of the noise's variance.
    """

    size: tuple[int, ...]
    step: tuple[int, ...]
    window: tuple[int, ...]
    members: int
    penalty: float
    cost: ClassVar[int] = 6

    def grid(self, box: Box, scale: Scale) -> Grid:
        size = (min(self.size[0], scale.shape[0]), *self.size[1:])
        room = [length - n + 1 for length, n in zip(scale.shape, size, strict=True)]
        window = np.minimum(self.window, [room[0], *(n // NARROW * NARROW for n in room[1:])])
        return Grid.covering(box, scale.shape, size, self.step, tuple(window.tolist()))

    def fits(self, scale: Scale) -> bool:
        """Whether the image has room for the smallest window."""
        return bool((np.subtract(scale.shape, self.size)[1:] >= NARROW - 1).all())

    def solved(self, values: Stage, guide: Stage, context: Context) -> Stage:
        """All frames. A pixel in no group keeps the guide's value."""
        scale = context.scale
        grid = self.grid((slice(0, 1),) * 3, scale)
        window = tuple(span - n + 1 for span, n in zip(grid.spans, grid.size, strict=True))
        probes = np.argwhere(np.ones(grid.size))
        z, y, x = probes.T
        # The guide is smooth, so every fourth pixel tells patches apart as well as all do.
        search = Search(
            min(self.members, math.prod(window)),
            window,
            probes[((y + z) % 2 == 1) & ((x + y // 2) % 2 == 1)],
            tuple(_NEARNESS * (step / min(scale.steps[1:])) ** 2 for step in scale.steps),
            _JITTER,
        )
        rule = Ridge(grid.size[:2], scale.autocorrelation)

        def sums(band: Grid) -> np.ndarray:
            variances = context.noise.at(band.centers, scale)
            seen = padded_copy(guide[band.box])
            groups = find_groups(
                seen, context.frame, band.within(band.starts), band.within(band.corners),
                tuple(span.start for span in band.box), variances, search,
            )  # fmt: skip
            noisy = padded_copy(values[band.box])
            return solve_groups(noisy, seen, groups, variances * self.penalty, rule)

        def finish(sums: np.ndarray, box: Box) -> np.ndarray:
            return np.divide(sums[0], sums[1], out=guide[box].copy(), where=sums[1] > 0)

        return OverlapAdd(
            values.threads,
            values.shape,
            [guide.near(), context.noise.input(scale), values.near()],
            [Blocks(lambda box: self.grid(box, scale), sums)],
            finish,
            context.share * self.cost,
        )
