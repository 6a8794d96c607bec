"""A tile map whose tiles hold a group of related channels, a window of frames, or both."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_nonlocal.errors import InputError
from napari_nonlocal.methods import movie
from napari_nonlocal.methods.base import BlockFilter
from napari_nonlocal.methods.movie.windows import Windows, shared
from napari_nonlocal.pipeline.blocks import BlockReader
from napari_nonlocal.pipeline.filtering import Filtering
from napari_nonlocal.pipeline.image.axes import CHANNELS, SPATIAL, Box, within
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.joint.blas import serial_blas
from napari_nonlocal.pipeline.joint.group import Group
from napari_nonlocal.pipeline.joint.mixing import Mixing, groups_of
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.tiling import tiles
from napari_nonlocal.pipeline.tiling.thread_pool import Checkpoint, ThreadPool
from napari_nonlocal.pipeline.tiling.tile_map import Tile, TileMap, store

#: Tiles are large, so threads share them. One more tile fills the gaps that serial steps leave.
_THREADS_PER_TILE = 4
_CHANNELS_PER_TILE = 3  # More channels than this get smaller tiles.

Position = Mapping[str, int]


@dataclass(frozen=True)
class JointMap(TileMap):
    """Each channel belongs to one of the `groups`.

    With `windows` along (T, Z, Y, X), those are the tiles, and their frames are filtered together.
    """

    functions: tuple[Filtering, ...]
    groups: tuple[Group, ...] = ()
    windows: tuple[Windows, ...] = ()

    @property
    def halo(self) -> tuple[int, ...]:
        """A window's first frames are faded with the last of the window before."""
        frames = self.windows[0].step if self.windows else 0
        pairs = zip(self.source.layout.axes, super().halo, strict=True)
        return tuple(margin + frames * (letter == "T") for letter, margin in pairs)

    @property
    def grain(self) -> tuple[int, ...]:
        """All channels if any are joined, and whole windows."""
        layout = self.source.layout
        steps = {letter: along.step for letter, along in self._windows.items()}
        if len(self.groups) < len(self.functions):
            steps |= {letter: layout.length(letter) for letter in CHANNELS}
        return tuple(min(steps.get(a, 1), layout.length(a)) for a in layout.axes)

    def needed(self, box: Box) -> Box:
        """The groups and windows that a box touches, with their halo."""
        layout = self.source.layout
        spans = dict(zip(layout.axes, box, strict=True))
        spans |= {letter: along.cover(spans[letter]) for letter, along in self._windows.items()}
        for at in [at for group in self._groups_in(spans) for at in group.channels]:
            spans |= {
                a: slice(min(spans[a].start, i), max(spans[a].stop, i + 1)) for a, i in at.items()
            }
        return TileMap(self.source, self.functions, self.dtype).needed(tuple(spans.values()))

    @property
    def _windows(self) -> dict[str, Windows]:
        pairs = zip(self.source.layout.slots, self.windows, strict=False)
        return {letter: along for letter, along in pairs if letter != "-"}

    def _groups_in(self, spans: Mapping[str, slice]) -> list[Group]:
        return [group for group in self.groups if any(_holds(spans, at) for at in group.channels)]

    def _fill(self, out: np.ndarray, box: Box, workers: int, progress: Progress | None) -> None:
        layout, pool = self.source.layout, ThreadPool(workers)
        spans = dict(zip(layout.axes, box, strict=True))
        output = _Output(self, out, box)
        for at in layout.positions(CHANNELS):
            if layout.is_alpha(at) and _holds(spans, at):
                alpha = tuple(slice(at[a], at[a] + 1) if a in at else spans[a] for a in spans)
                store(out[within(alpha, box)], np.asarray(self.source.image[alpha]))

        def write(at: Position, group: Group, place: Box, checkpoint: Checkpoint) -> None:
            tile = Tile(self.source, at, place[1:], checkpoint, pool.map if workers > 1 else map)
            if self.windows:
                results = group.in_movie(tile, place[0], shared(place[0], output.box[0]))
            else:
                results = group.in_frame(replace(tile, at={**at, "T": place[0].start}))
            for own, result in results:
                if _holds(spans, {a: own.at[a] for a in CHANNELS if a in own.at}):
                    output.write(own.at, place, result)

        apart = [letter for letter in layout.axes if letter not in "T" + SPATIAL + CHANNELS]
        work = [
            (dict(zip(apart, at, strict=True)), group, place)
            for at in itertools.product(*(range(spans[a].start, spans[a].stop) for a in apart))
            for group in self._groups_in(spans)
            for place in self._tiles(output.box, group)
        ]
        at_once = min(math.ceil(workers / _THREADS_PER_TILE) + 1, workers)
        if self.functions[0].threads == 1 and not self.windows:
            at_once = workers
        with serial_blas():
            tasks = (functools.partial(write, *one) for one in work)
            pool.run(tasks, len(work), progress, steps=100, at_once=at_once)

    def _tiles(self, box: Box, group: Group) -> list[Box]:
        """The (T, Z, Y, X) tiles for a box. Time runs fastest, so that few fades wait."""
        if self.windows:
            times, *space = (list(w.touching(s)) for w, s in zip(self.windows, box, strict=True))
            cores = list(itertools.product(*space))
        else:
            times = [slice(frame, frame + 1) for frame in range(box[0].start, box[0].stop)]
            depth, *area = group.functions[0].filter.tile(group.functions[0].reader.geometry)
            shrink = min(_CHANNELS_PER_TILE / len(group.channels), 1) ** 0.5
            cores = tiles.split(box[1:], (depth, *(math.ceil(side * shrink) for side in area)))
        return [(time, *core) for core in cores for time in times]


def joint_map(
    source: Source,
    filters: Sequence[BlockFilter],
    readers: Sequence[BlockReader],
    dtype: np.dtype,
    mixing: Mixing | None,
    whole_movie: bool,
    progress: Progress | None,
) -> JointMap:
    """The result of one filter and one reader for each channel."""
    layout = source.layout
    matrix = np.eye(len(readers)) if mixing is None else np.array(mixing)
    if len(matrix) != len(readers):
        raise InputError(
            f"The recipe's mixing is for {len(matrix)} channels, but the image has "
            f"{len(readers)}; make a new recipe, or leave the mixing out."
        )
    windows, reach = movie.tiling(readers[0].geometry, layout.length("T"))
    groups: list[Group] = []
    functions: dict[int, Filtering] = {}
    for numbers in groups_of(matrix):
        members = [(layout.channels[n], filters[n], readers[n]) for n in numbers]
        group = Group.resolved(members, matrix[np.ix_(numbers, numbers)], source, progress)
        groups.append(group.reaching(reach) if whole_movie else group)
        functions |= dict(zip(numbers, groups[-1].functions, strict=True))
    in_order = tuple(functions[n] for n in range(len(readers)))
    return JointMap(
        source, in_order, dtype, groups=tuple(groups), windows=windows if whole_movie else ()
    )


class _Output:
    """Stores the results that lie in a box, and fades each window of frames into the next."""

    def __init__(self, joint: JointMap, out: np.ndarray, box: Box) -> None:
        self._layout, self._out, self._image_box = joint.source.layout, out, box
        self._time = joint.windows[0] if joint.windows else None
        spans = dict(zip(self._layout.axes, box, strict=True))
        self.box = tuple(spans.get(letter, slice(0, 1)) for letter in self._layout.slots)
        self._waiting: dict[object, tuple[int, np.ndarray]] = {}

    def write(self, at: Position, tile: Box, result: np.ndarray) -> None:
        """Take the (Z, Y, X) `result` of a (T, Z, Y, X) tile in one of its frames."""
        frame = at["T"]
        part = tuple(map(shared, tile[1:], self.box[1:]))
        result = result[within(part, tile[1:])]
        here = slice(frame, frame + 1)
        windows = [] if self._time is None else list(self._time.touching(here))
        if self._time is not None and len(windows) > 1:
            key = (*at.values(), *(span.start for span in part))
            own = tile[0].start, result
            # Whichever of the two windows ends second finds the other's result.
            if (other := self._waiting.setdefault(key, own)) is own:
                return
            del self._waiting[key]
            (_, early), (start, late) = sorted((own, other), key=lambda pair: pair[0])
            share = float(self._time.weights(windows[1])[frame - start])
            result = _faded(early, late, share)
        place = within(self._layout.index(at, (here, *part)), self._image_box)
        store(self._layout.to_block(self._out[(*place, ...)])[0], result)


def _faded(early: np.ndarray, late: np.ndarray, share: float) -> np.ndarray:
    """Pixels that were passed through keep their value exactly, infinite ones too."""
    return np.where(early == late, early, (1 - share) * early.astype(np.float64) + share * late)


def _holds(spans: Mapping[str, slice], at: Position) -> bool:
    return all(spans[letter].start <= index < spans[letter].stop for letter, index in at.items())
