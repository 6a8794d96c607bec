"""One channel of a plane or stack, as stages read it: the one way from pixels to a filter."""

import functools
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from napari_nonlocal._boxes import Box, grow, placed, shape_of, split, whole, within
from napari_nonlocal.methods.block import Block, Geometry
from napari_nonlocal.methods.stages.stage import Dependency, Region, Stage
from napari_nonlocal.noise import Gaussian, NoiseModel

#: The slope of x = v²/4 is v/2. Between no photon and one, Anscombe's v rises by 1/0.7.
_LEAST_SLOPE = 0.7
_UNIT_NOISE = Gaussian(1)


class Pixels(NamedTuple):
    """The (T, Z, Y, X) layers of a box. Those that do not apply are None.

    Attributes
    ----------
    values, sigma, compared, precision, labels, guide
        As in a `Block`.
    noisy
        In the image's units, after any repairs, and with holes filled.
    holes
        True at missing pixels.
    kept
        True at holes and at padding, which must come back as they are.
    exact
        The `values` with their level, in float64.
    """

    values: np.ndarray
    noisy: np.ndarray
    holes: np.ndarray | None = None
    kept: np.ndarray | None = None
    sigma: np.ndarray | None = None
    compared: np.ndarray | None = None
    precision: np.ndarray | None = None
    exact: np.ndarray | None = None
    labels: np.ndarray | None = None
    guide: np.ndarray | None = None


class Estimate(NamedTuple):
    """What a filter makes of a view's frames.

    The first layer of `result` is in the image's units. The last layer of `filtered` is the same
    in stabilised units, and gives spots their background; without it, no spots are restored.
    """

    result: Stage
    filtered: Stage | None = None


@dataclass(frozen=True)
class View:
    """Some frames of one channel. Its stages hold rows, so a view serves one run.

    `geometry`, `level`, `compared_level`, `checkpoint` and `map` are as in a `Block`.

    Attributes
    ----------
    frames, core
        Those of the frames that are read, and the (Z, Y, X) box, whose result is wanted.
    read
        Gives the `Pixels` of a (Z, Y, X) box in all frames.
    write
        Takes a result in the image's units, and its (T, Z, Y, X) box.
    model, model_in
        The noise model, and the same with its maps cut to a (T, Z, Y, X) box.
    averaging
        Whether the values are in the model's domain for weighted means.
    streamed
        Whether the core is a whole strip of the image, and not a tile of the filter's own size.
    is_empty
        Whether all pixels are missing.
    margin
        How many rows beyond its box `read` works on.
    variance_factor
        The filter's.
    inputs
        The stages that `read` takes its pixels from, if it does not read the image.
    extent, pooling
        The box in which local sums are kept, if not the whole image; and the (window, frame)
        weights with which the frames share them.
    """

    geometry: Geometry
    frames: slice
    core: Box
    read: Callable[[Box], Pixels]
    write: Callable[[np.ndarray, Box], None] = lambda result, box: None
    model: NoiseModel = _UNIT_NOISE
    model_in: Callable[[Box], NoiseModel] = lambda box: _UNIT_NOISE
    level: float = 0.0
    compared_level: float = 0.0
    averaging: bool = False
    streamed: bool = True
    is_empty: bool = False
    has_labels: bool = False
    margin: int = 0
    variance_factor: float = 1.0
    inputs: tuple[Dependency, ...] = ()
    extent: Box | None = None
    pooling: np.ndarray | None = None
    checkpoint: Callable[..., None] = lambda share=0.0: None
    map: Callable[..., Iterator[Any]] = map
    # Stages refer to their view. A cycle would keep whole chunks until the collector runs.
    _shared: Any = field(default_factory=weakref.WeakValueDictionary, init=False)

    @classmethod
    def of(cls, block: Block, variance_factor: float) -> "View":
        """A block as an image whose units are those of the block's values."""
        own, dark = Region(block.values, block.origin).box, block.geometry.dark
        holes = None if block.valid is None else ~block.valid
        return cls(
            replace(block.geometry, dark=None if dark is None else dark - block.level),
            slice(block.frame, block.frame + 1),
            placed(block.core, own),
            _reading(Pixels(block.values, block.values, holes, holes, block.sigma), own),
            variance_factor=variance_factor,
            checkpoint=block.checkpoint,
            map=block.map,
        )

    def holding(self, pixels: Pixels, box: Box) -> "View":
        """The `pixels` of a box as an image of their own."""
        outer = (slice(0, len(pixels.values)), *box)
        return replace(
            self,
            geometry=replace(self.geometry, shape=shape_of(box)),
            core=within(self.core, box),
            read=_reading(pixels, whole(shape_of(box))),
            write=lambda result, part: self.write(result, placed(part, outer)),
            model_in=lambda part: self.model_in(placed(part, outer)),
        )

    @functools.cached_property
    def pixels(self) -> Stage:
        """The first stage of every chain. `read` shares its work among the threads by itself."""
        rows = 2 * self.margin + 1 if self.streamed else self.geometry.shape[1]
        return Stage(self, self.geometry.shape, self.inputs, self.read, cost=0, least_rows=rows)

    def shared(self, make: Callable[["View"], Stage]) -> Stage:
        """`make(self)`, once for all the stages that need it."""
        if (stage := self._shared.get(make)) is None:
            stage = self._shared[make] = make(self)
        return stage

    def stage(
        self, inputs: Sequence[Any], compute: Callable[[Box], tuple[Any, ...]], **options: Any
    ) -> Stage:
        """A stage that does a little work on each pixel of the wanted frames."""
        cost = self.frames.stop - self.frames.start
        return Stage(self, self.geometry.shape, inputs, compute, cost=cost, **options)

    def layer(self, name: str, box: Box, frames: slice | None = None) -> Any:
        """One of the `Pixels` in a box that a stage has asked for, in the wanted `frames`."""
        found = self.pixels.sparse_layer(Pixels._fields.index(name), box)
        return None if found is None else found[frames or self.frames]

    def block(self, core: Box, reach: Sequence[int]) -> Block:
        """A box with a halo of `reach`, which a stage has asked for."""
        box, inner = grow(core, reach, self.geometry.shape)
        names = ("values", "holes", "sigma", "compared", "precision", "labels", "guide")
        found = {name: self.layer(name, box, np.s_[:]) for name in names}
        layers: Any = {k: np.ascontiguousarray(v) for k, v in found.items() if v is not None}
        holes = layers.pop("holes", np.False_)
        return Block(
            geometry=self.geometry,
            frame=self.frames.start,
            core=inner,
            origin=tuple(span.start for span in box),
            level=self.level,
            compared_level=self.compared_level,
            valid=~holes if holes.any() else None,
            checkpoint=self.checkpoint,
            map=self.map,
            **layers,
        )

    def in_blocks(
        self, filter: Callable[[Block], np.ndarray], reach: Sequence[int], tile: Sequence[int]
    ) -> Estimate:
        """The estimate of a `filter` that takes blocks, whose cores are no larger than `tile`."""

        def compute(box: Box) -> tuple[np.ndarray, np.ndarray]:
            share = math.prod(shape_of(box)) / math.prod(shape_of(self.core))
            block = replace(self.block(box, reach), checkpoint=scaled(self.checkpoint, share))
            filtered = values = block.values[self.frames, *block.core]
            if block.valid is None or block.valid[self.frames, *block.core].any():
                filtered = filter(block)[None]
            if (exact := self.layer("exact", box)) is None:
                return self.restore(filtered, box), filtered
            # Adding the change, not the level, keeps the digits that float32 dropped.
            return self._inverted(exact + (filtered - values), box), filtered

        def parts(box: Box) -> list[Box]:
            # The same for any number of threads, so that the rounding is too.
            return split(box, tile, 4, shape, [8 * r for r in reach]) if self.streamed else [box]

        shape = self.geometry.shape
        rows = tile[1] if self.streamed else shape[1]
        stage = Stage(self, shape, [self.pixels.near(reach)], compute, least_rows=rows, parts=parts)
        return Estimate(stage, stage)

    def restore(self, filtered: np.ndarray, box: Box) -> np.ndarray:
        """Filtered values in the image's units, as float64, with the `kept` pixels as they were."""
        return self._inverted(np.add(filtered, self.level, dtype=np.float64), box)

    def restored(self, filtered: Stage) -> Stage:
        """The stage that does `restore` to another."""
        inputs = [filtered.near(), self.pixels.near()]
        return self.stage(inputs, lambda box: (self.restore(filtered[box], box),))

    def unchanged(self) -> Estimate:
        """The estimate that leaves all pixels as they were read."""
        return Estimate(self.stage([self.pixels.near()], lambda box: (self.layer("noisy", box),)))

    def linear_units(self, box: Box) -> tuple[Any, Any]:
        """The origin and the unit that turn the image's values in a box into linear ones.

        These are photons, or multiples of the noise, less what `level` stands for. Unlike
        stabilised values, their means have no bias.
        """
        origin, unit = self.model_in((self.frames, *box)).linear_units()
        return origin + unit * (self.level**2 / 4 if self.model.is_root else self.level), unit

    def linear(self, box: Box, values: np.ndarray | None = None) -> np.ndarray:
        """The noisy pixels, or other `values` in the image's units, as linear float32 values."""
        origin, unit = self.linear_units(box)
        values = self.layer("noisy", box) if values is None else values
        shifted = np.subtract(values, origin, dtype=np.float64)
        return np.divide(shifted, unit, out=np.empty(values.shape, np.float32))

    def slopes(self, values: np.ndarray) -> np.ndarray | float:
        """How fast linear values rise with these stabilised ones."""
        if not self.model.is_root:
            return 1.0
        return np.maximum((values + self.level) / 2, max(_LEAST_SLOPE, self._gap / 2))

    @functools.cached_property
    def _gap(self) -> float:
        """How far apart two linear values lie that are neighbours once stabilised, if any do."""
        cutoff = getattr(self.model, "cutoff", None)
        unit = abs(float(np.mean(self.model.linear_units()[1])))
        return (cutoff.floor - cutoff.blank) / unit if cutoff else 0.0

    def _inverted(self, values: np.ndarray, box: Box) -> np.ndarray:
        result = self.model_in((self.frames, *box)).from_domain(values, self.averaging)
        if (kept := self.layer("kept", box)) is not None:
            np.copyto(result, self.layer("noisy", box), where=kept)
        return result


def scaled(checkpoint: Callable[..., None], part: float) -> Callable[..., None]:
    """The checkpoint for a job that is this `part` of another."""
    return lambda share=0.0: checkpoint(share * part)


def _reading(pixels: Pixels, own: Box) -> Callable[[Box], Pixels]:
    """The `read` of a view whose pixels, in the box `own`, are all in memory."""

    def read(box: Box) -> Any:
        return Pixels(*(None if one is None else one[:, *within(box, own)] for one in pixels))  # type: ignore[arg-type]

    return read
