"""A ladder of Gaussian blurs, half an octave apart, on a pyramid of binned images.

A rung is the difference between one blur and the next wider one. The narrowest blur less all
rungs, each times a loss from 0 to 1, is any blur in between.
"""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_nonlocal._boxes import Box, around
from napari_nonlocal.kernels.resample import Taps, blur_along
from napari_nonlocal.methods.block import Geometry
from napari_nonlocal.methods.stages.bins import (
    AXES,
    bin_counts,
    binned,
    bins_of,
    covariance,
    pixels_of,
)
from napari_nonlocal.methods.stages.splines import Splines
from napari_nonlocal.methods.stages.stage import Input, Region, Stage
from napari_nonlocal.methods.stages.view import View

#: The (Z, Y, X) binning of each level. The last is also the size of the bins that are summed.
_PLANE = ((1, 1, 1), (1, 2, 2), (1, 4, 4), (1, 8, 8), (1, 16, 16))
_VOLUME = ((1, 1, 1), (2, 2, 2), (4, 4, 4), (4, 8, 8))
#: Each blur of a level is made from the one before. Their variances are 1/2 and 1, then 2 and 4.
_BLURS = ((1 / 4, 1 / 2, 1 / 4),) * 2
_LAST_BLURS = (*_BLURS, tuple(np.array([1, 4, 6, 4, 1]) / 16), tuple(np.array([1, 2, 2, 2, 1]) / 8))
_CUBIC = np.array([-9, 111, 29, -3]) / 128  # Interpolates a quarter of a pixel beyond the second.
_PERIOD = 32  # Impulses that lie so far apart do not see each other.


def binnings(geometry: Geometry) -> tuple[tuple[int, ...], ...]:
    """Of the levels, from the finest."""
    return _VOLUME if geometry.shape[0] > 1 else _PLANE


def reach(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """How far along (Z, Y, X) enlarging looks at a level, and the widest blur at the image."""
    cell = np.array(binnings(geometry)[-1])
    return 4 * (cell - 1), cell * (sum(len(taps) // 2 for taps in _LAST_BLURS) + 1)


@dataclass(frozen=True)
class Level:
    """The image binned by `binning`, in linear units. The finest level has no stage of its own."""

    view: View
    binning: tuple[int, ...]
    stage: Stage
    coarser: "Level | None"

    @classmethod
    def pyramid(cls, view: View) -> list["Level"]:
        """All levels, from the finest."""
        sizes, stages = binnings(view.geometry), [view.pixels]
        for fine, coarse in itertools.pairwise(sizes):
            stages.append(cls(view, fine, stages[-1], None)._binned(coarse))
        levels: list[Level] = []
        for binning, stage in zip(sizes[::-1], stages[::-1], strict=True):
            levels.insert(0, cls(view, binning, stage, levels[0] if levels else None))
        return levels

    @property
    def blurs(self) -> tuple[tuple[float, ...], ...]:
        return _BLURS if self.coarser else _LAST_BLURS

    @property
    def rungs(self) -> int:
        """The last rung of a level leads to the first blur of the next."""
        return len(self.blurs) - (self.coarser is None)

    def values(self, box: Box) -> np.ndarray:
        return self.view.linear(box) if self.stage is self.view.pixels else self.stage[box]

    def inputs(self) -> list[Input]:
        """For a stage on this level's grid that calls `ladder`."""
        own = [self.stage.near(self._radii(self.blurs))]
        if (coarser := self.coarser) is None:
            return own
        radii, shape = self._radii(_BLURS[:1]), coarser.stage.shape
        return [Input(coarser.stage, lambda box: around(self.sources(box), radii, shape)), *own]

    def ladder(self, box: Box) -> list[np.ndarray]:
        """The values in a box, then their blurs from the narrowest to the next level's first."""
        found = self._blurred(box, self.blurs)
        if self.coarser:
            sources = self.sources(box)
            found.append(self.enlarged(self.coarser._blurred(sources, _BLURS[:1])[1], box))
        return found

    def sources(self, box: Box) -> Box:
        """What `enlarged` needs of the next level."""
        assert self.coarser is not None
        steps = self._steps(self.coarser.binning)
        radii = [2 * (step - 1) for step in steps]
        return around(bins_of(box, steps), radii, self.coarser.stage.shape)

    def enlarged(self, data: np.ndarray, box: Box) -> np.ndarray:
        """`box` of this level, from its `sources`."""
        assert self.coarser is not None
        steps, sources = self._steps(self.coarser.binning), self.sources(box)
        for axis in reversed(AXES):
            if steps[axis] > 1:
                span, first = box[axis], 2 * sources[axis].start
                data = _enlarging(span.start - first, span.stop - first, data.shape[axis])(
                    data, axis
                )
        return data

    def statistics(self) -> Stage:
        """In each cell of the widest binning, the means that tell a blur's error.

        For each rung: its energy, and its product with all that the wider blur lacks. Last comes
        the energy of what even the level's narrowest blur lacks.
        """
        sizes = self._steps(binnings(self.view.geometry)[-1])
        shape = self.stage.shape

        def compute(bins: Box) -> tuple[np.ndarray]:
            box = pixels_of(bins, sizes, shape)
            values, *blurs = self.ladder(box)
            products = np.empty((2 * self.rungs + 1, *values.shape[1:]), np.float32)
            np.square(np.subtract(values[0], blurs[0][0], out=products[-1]), out=products[-1])
            for n, (narrow, wide) in enumerate(itertools.pairwise(blurs)):
                rung = np.subtract(narrow[0], wide[0], out=products[2 * n])
                np.subtract(values[0], wide[0], out=products[2 * n + 1])
                products[2 * n + 1] *= rung
                rung *= rung
            return (binned(Region.at(box, products), sizes).data,)

        def on_bins(one: Input) -> Input:
            return Input(one.stage, lambda bins: one.needs(pixels_of(bins, sizes, shape)))

        inputs = list(map(on_bins, self.inputs()))
        counts = bin_counts(shape, sizes)
        return Stage(self.view, counts, inputs, compute, cost=math.prod(sizes))

    def self_covariances(self, bins: Box) -> np.ndarray:
        """In each cell, the mean covariance of unit noise with what each rung has of it."""
        geometry = self.view.geometry
        sizes = self._steps(binnings(geometry)[-1])
        steps = self._steps(self.coarser.binning) if self.coarser else (0, 0, 0)
        each = (self.stage.shape, geometry.autocorrelation, self.binning, steps, sizes)
        z, y, x = (_diagonals(*one)[:, span] for span, *one in zip(bins, *each, strict=True))
        blurs = z[:, :, None, None] * y[:, None, :, None] * x[:, None, None, :]
        return blurs[:-1] - blurs[1:]

    def removed(self, wider: Stage | None, losses: "Losses", box: Box) -> np.ndarray | None:
        """What the blur with these `losses` takes from a box, with what it takes from `wider`.

        That is the next level's. None stands for nothing, as on the coarse levels of most images.
        """
        own, is_finest = losses.at(self, box), self.stage is self.view.pixels
        coarse = None if wider is None else wider.sparse_layer(0, self.sources(box))
        parts = [] if coarse is None else [self.enlarged(coarse, box)]
        if own is not None or is_finest:
            values, *blurs = self.ladder(box)
            for loss, narrow, wide in zip(
                () if own is None else own, blurs, blurs[1:], strict=False
            ):
                parts.append(loss * (narrow - wide))
            parts += [values - blurs[0]] * is_finest
        return functools.reduce(operator.iadd, parts) if parts else None

    def removed_inputs(self, wider: Stage | None, losses: "Losses") -> list[Input]:
        """For a stage that calls `removed`."""
        choice = Input(losses.stage, coarser(losses.splines, self.binning).touching)
        return [*([] if wider is None else [Input(wider, self.sources)]), choice, *self.inputs()]

    def _binned(self, binning: tuple[int, ...]) -> Stage:
        steps, shape = self._steps(binning), self.stage.shape

        def compute(bins: Box) -> tuple[np.ndarray]:
            box = pixels_of(bins, steps, shape)
            return (binned(Region.at(box, self.values(box)), steps).data,)

        inputs = [Input(self.stage, lambda bins: pixels_of(bins, steps, shape))]
        counts = bin_counts(shape, steps)
        return Stage(self.view, counts, inputs, compute, cost=math.prod(steps))

    def _steps(self, binning: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(wide // own for wide, own in zip(binning, self.binning, strict=True))

    def _radii(self, blurs: Sequence[tuple[float, ...]]) -> tuple[int, ...]:
        return (sum(len(taps) // 2 for taps in blurs),) * 3

    def _blurred(self, box: Box, blurs: Sequence[tuple[float, ...]]) -> list[np.ndarray]:
        seen = around(box, self._radii(blurs), self.stage.shape)
        found = [self.values(seen)]
        for taps in blurs:
            data = found[-1]
            for axis in AXES:
                if self.stage.shape[axis] > 1:
                    data = blur_along(data, axis, taps)
            found.append(data)
        return [Region.at(seen, data)[box] for data in found]


@dataclass(frozen=True)
class Losses:
    """A stage on the grid of some `splines`, whose first layer has the loss of each rung."""

    stage: Stage
    splines: Splines

    def at(self, level: Level, box: Box) -> np.ndarray | None:
        """Those of a level's rungs in a box of that level, or None if all are zero."""
        first = len(_BLURS) * binnings(level.view.geometry).index(level.binning)
        splines = coarser(self.splines, level.binning)
        touching = splines.touching(box)
        heights = self.stage[touching][first : first + level.rungs]
        return splines.interpolated(heights, box) if heights.any() else None


def coarser(splines: Splines, binning: Sequence[int]) -> Splines:
    """The same windows on a binned image."""
    spacing = tuple(step // size for step, size in zip(splines.spacing, binning, strict=True))
    found = Splines(bins_of(splines.extent, binning), spacing)
    vars(found)["counts"] = splines.counts
    return found


def removed_from(levels: Sequence[Level], losses: Losses) -> Stage | None:
    """What the blur takes from the first of some `levels`, but for its narrowest blur."""
    if not levels:
        return None
    level, wider = levels[0], removed_from(levels[1:], losses)
    return Stage(
        level.view,
        level.stage.shape,
        level.removed_inputs(wider, losses),
        lambda box: (level.removed(wider, losses, box),),
    )


@functools.lru_cache(maxsize=256)
def _enlarging(start: int, stop: int, length: int) -> Taps:
    nearest, is_later = np.divmod(np.arange(start, stop), 2)
    return Taps.of(nearest[:, None] + np.outer(2 * is_later - 1, np.arange(-1, 3)), _CUBIC, length)


@functools.lru_cache(maxsize=64)
def _diagonals(
    length: int, lags: tuple[float, ...], binning: int, step: int, cell: int
) -> np.ndarray:
    """Along one axis, each cell's mean covariance of a pixel with the blurs of its `ladder`.

    They are larger at the ends, where a pixel is mirrored into its own blur. The next level is
    binned by `step`, which is 0 if there is none.
    """
    if (skipped := (length // _PERIOD - 2) * _PERIOD) > 0:  # All bins in the middle are alike.
        short, middle = _diagonals(length - skipped, lags, binning, step, cell), _PERIOD // cell
        return np.insert(short, np.full(skipped // cell, middle), short[:, middle, None], axis=1)
    places = np.arange(length)
    apart = np.abs((places[:, None] - np.arange(_PERIOD) + _PERIOD // 2) % _PERIOD - _PERIOD // 2)
    found = [covariance(lags, _PERIOD, binning)[0, apart].astype(np.float32).T[:, None, None]]
    for taps in _BLURS if step else _LAST_BLURS:
        found.append(blur_along(found[-1], -1, taps))
    if step:
        wide = blur_along(binned(Region(found[0], (0, 0, 0)), (1, 1, step)).data, -1, _BLURS[0])
        found.append(_enlarging(0, length, wide.shape[-1])(wide, -1) if step > 1 else wide)
    own = np.stack(found[1:])[:, places % _PERIOD, 0, 0, places]
    return binned(Region(own[:, None, None], (0, 0, 0)), (1, 1, cell)).data[:, 0, 0]


@functools.lru_cache(maxsize=16)
def finest_energy(autocorrelation: tuple[tuple[float, ...], ...], is_deep: bool) -> float:
    """What the narrowest blur takes from unit noise."""
    matrices = [covariance(lags, 3) for lags in autocorrelation[not is_deep :]]
    taps = np.array(_BLURS[0])
    shared, left = np.prod([(taps @ one[1], taps @ one @ taps) for one in matrices], axis=0)
    return float(1 - 2 * shared + left)
