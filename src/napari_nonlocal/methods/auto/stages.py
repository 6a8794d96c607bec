"""The two kinds of filter that `Auto` chains: shrinking blocks, and solving groups."""

import math
from dataclasses import dataclass

import numpy as np

from napari_nonlocal.kernels.matching import Search, find_groups
from napari_nonlocal.kernels.ridge import Ridge, solve_groups
from napari_nonlocal.kernels.simd import LANES
from napari_nonlocal.kernels.sliding_dct import Shrinkage, shrink_blocks
from napari_nonlocal.methods.auto.noise_level import NoiseLevel
from napari_nonlocal.methods.auto.pieces import Box, Grid, Piece, add_bands
from napari_nonlocal.methods.auto.scales import Scale
from napari_nonlocal.methods.base import Block

T = dict(context=0.28, cz=0.0, ct=0, sure=3.6, merge=0.025, near=1.5e-4, chance=0.12, mean=0.01)


@dataclass(frozen=True)
class Setup:
    """What the stages of one scale share."""

    block: Block
    scale: Scale
    noise: NoiseLevel


@dataclass(frozen=True)
class Blocks:
    """Overlapping cosine blocks, with their (Z, Y, X) size and step."""

    size: tuple[int, ...]
    step: tuple[int, ...]

    def grid(self, box: Box, scale: Scale) -> Grid:
        size = (min(self.size[0], scale.shape[0]), *self.size[1:])
        return Grid.covering(box, scale.shape, size, self.step)

    def add_shrunk(
        self, sums: np.ndarray, box: Box, values: Piece, setup: Setup, *, noisy: bool
    ) -> None:
        """Add to the sums of `box`.

        From a `noisy` image, all that noise could have made is removed. Otherwise `values` is a
        difference of two results, and only its faintest parts and its means are removed.
        """
        grid = self.grid(box, setup.scale)
        size = (len(values.data), *grid.size)
        context = (T["ct"], T["cz"], T["context"], T["context"])
        # The local energy of noise scatters less, the more coefficients it is averaged over.
        scatter = math.sqrt(
            2
            * math.prod(
                2 * c**2 + (1 - 2 * c) ** 2
                if n > 2
                else 4 * c**2 + (1 - 2 * c) ** 2
                if n > 1
                else 1
                for c, n in zip(context, size)
            )
        )
        rule = Shrinkage(
            size,
            context,
            ((1.0,), *setup.scale.autocorrelation),
            threshold=1 + T["sure"] * scatter if noisy else T["merge"],
            squarings=3 if noisy else 0,
            mean_scale=0 if noisy else T["mean"],
        )
        overlap = math.prod(max(n / step, 1) for n, step in zip(grid.size, self.step, strict=True))

        def work(band: Grid) -> np.ndarray:
            variances = setup.noise.at(band.centers, setup.scale)
            part = shrink_blocks(values[band.box], band.within(band.starts), variances, rule)
            part *= 1 / overlap
            return part

        add_bands(sums, box, grid, work, setup.block)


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

    def grid(self, box: Box, scale: Scale) -> Grid:
        size = (min(self.size[0], scale.shape[0]), *self.size[1:])
        room = [length - n + 1 for length, n in zip(scale.shape, size, strict=True)]
        window = np.minimum(self.window, [room[0], *(n // LANES * LANES for n in room[1:])])
        return Grid.covering(box, scale.shape, size, self.step, tuple(window.tolist()))

    def fits(self, scale: Scale) -> bool:
        return all(n >= width + LANES - 1 for n, width in zip(scale.shape[1:], self.size[1:]))

    def solve(self, box: Box, values: Piece, guide: Piece, setup: Setup) -> np.ndarray:
        """`box` of all frames. Pixels that no group holds keep the guide's value."""
        grid, scale = self.grid(box, setup.scale), setup.scale
        probes = np.argwhere(np.ones(grid.size))
        z, y, x = probes.T
        search = Search(
            self.members,
            tuple(span - n + 1 for span, n in zip(grid.spans, grid.size, strict=True)),
            probes[((y + z) % 2 == 1) & ((x + y // 2) % 2 == 1)],
            tuple(T["near"] * (step / min(scale.steps[1:])) ** 2 for step in scale.steps),
            T["chance"],
        )
        rule = Ridge(grid.size[:2], scale.notable_autocorrelation)

        def work(band: Grid) -> np.ndarray:
            variances = setup.noise.at(band.centers, scale)
            seen = np.ascontiguousarray(guide[band.box])
            groups = find_groups(
                seen, setup.block.frame, band.within(band.starts), band.within(band.corners),
                tuple(span.start for span in band.box), variances, search,
            )  # fmt: skip
            return solve_groups(values[band.box], seen, groups, variances * self.penalty, rule)

        sums = np.zeros((2, *guide[box].shape), np.float32)
        add_bands(sums, box, grid, work, setup.block)
        return np.divide(*sums, out=guide[box].copy(), where=sums[1] > 0)
