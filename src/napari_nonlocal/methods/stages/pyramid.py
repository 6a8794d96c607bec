"""An image pyramid, with the noise that each of its scales has.

With a symmetric low-pass filter h of 2R taps, one axis is halved and enlarged again by

    coarse[j] = Σₙ h[n] fine[2j + 1 - R + n],    enlarged[i] = 2 Σⱼ h[i - 2j - 1 + R] coarse[j],

so coarse pixel j lies between the fine pixels 2j and 2j + 1. Noise with the autocovariance c has
(c * h * h)[2k] after halving.

Burt and Adelson, IEEE Transactions on Communications, 1983.
https://doi.org/10.1109/TCOM.1983.1095851
"""

import functools
from dataclasses import dataclass

import numpy as np

from napari_nonlocal._boxes import Box, overlap, shape_of, whole
from napari_nonlocal.kernels.resample import Taps
from napari_nonlocal.methods.stages.stage import Dependency, Stage

SMALLEST_SIDE = 8


@dataclass(frozen=True)
class Scale:
    """One size of the image. Tuples are ordered (Z, Y, X).

    `halvings` counts how often each axis was halved, and `variance` is what that leaves of the
    noise's. `taps` is the first half of the filter, and `halved` are the axes that it last halved.
    """

    shape: tuple[int, ...]
    steps: tuple[float, ...]
    autocorrelation: tuple[tuple[float, ...], ...]
    taps: tuple[float, ...] = ()
    halvings: tuple[int, ...] = (0, 0, 0)
    halved: tuple[int, ...] = ()
    variance: float = 1.0

    def coarser(self, along_z: bool = True) -> "Scale":
        """The next scale. Z is halved only if that leaves the voxels nearer to cubes."""
        is_deep = along_z and self.shape[0] >= 6 and self.steps[0] < 1.5 * min(self.steps[1:])
        halved, taps = np.array([is_deep, True, True], int), self.taps + self.taps[::-1]
        variance, correlations = self.variance, list(self.autocorrelation)
        for axis in np.flatnonzero(halved):
            own = correlations[axis]
            filtered = np.convolve([*own[:0:-1], *own], np.convolve(taps, taps))
            kept = filtered[len(filtered) // 2 :: 2]
            variance *= kept[0]
            correlations[axis] = tuple((kept / kept[0]).tolist())
        return Scale(
            tuple(((self.shape + halved) >> halved).tolist()),
            tuple(np.multiply(self.steps, 1 + halved).tolist()),
            tuple(correlations),
            self.taps,
            tuple((self.halvings + halved).tolist()),
            tuple(np.flatnonzero(halved).tolist()),
            float(variance),
        )

    def reduced(self, finer: Stage) -> Stage:
        """The stage that makes this scale of the one before."""
        radius = len(self.taps)

        def needs(box: Box) -> Box:
            doubled = tuple(
                slice(2 * span.start + 1 - radius, 2 * span.stop - 1 + radius)
                if axis in self.halved
                else span
                for axis, span in enumerate(box)
            )
            return overlap(doubled, whole(finer.shape))

        def compute(box: Box) -> tuple[np.ndarray]:
            data = finer[seen := needs(box)]
            for axis in self.halved:
                first, count = 2 * box[axis].start - seen[axis].start, shape_of(box)[axis]
                data = _halving(self.taps, first, count, data.shape[axis + 1])(data, axis + 1)
            return (data,)

        cost = 2 ** len(self.halved) / 2
        return Stage(finer.threads, self.shape, [Dependency(finer, needs)], compute, cost=cost)

    def sources(self, box: Box) -> Box:
        """What `enlarged` needs of this scale."""
        radius = len(self.taps)
        halved = tuple(
            slice((span.start + 1 - radius) // 2, (span.stop + radius) // 2)
            if axis in self.halved
            else span
            for axis, span in enumerate(box)
        )
        return overlap(halved, whole(self.shape))

    def enlarged(self, stage: Stage, box: Box) -> np.ndarray:
        """A box of the scale before, interpolated from a `stage` at this one."""
        data = stage[seen := self.sources(box)]
        for axis in reversed(self.halved):
            first, count = box[axis].start - 2 * seen[axis].start, shape_of(box)[axis]
            data = _enlarging(self.taps, first, count, data.shape[axis + 1])(data, axis + 1)
        return data


@functools.lru_cache(maxsize=128)
def _halving(half: tuple[float, ...], first: int, count: int, length: int) -> Taps:
    starts = first + 2 * np.arange(count) + 1 - len(half)
    return Taps.of(starts[:, None] + np.arange(2 * len(half)), np.array(half + half[::-1]), length)


@functools.lru_cache(maxsize=128)
def _enlarging(half: tuple[float, ...], first: int, count: int, length: int) -> Taps:
    pixels, radius = np.arange(first, first + count)[:, None], len(half)
    sources = (pixels + 1 - radius) // 2 + np.arange(radius)
    return Taps.of(
        sources, 2 * np.take(half + half[::-1], pixels - 2 * sources + radius - 1), length
    )
