"""Which pixels stand for a whole image. The choice follows the image's shape and no chunking.

`pick` spreads a fixed number of boxes, for methods and the check. The noise estimate cannot know
how many windows it needs, so `sample_windows` takes them in an order that can stop anywhere.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from napari_nonlocal._boxes import split, whole
from napari_nonlocal.noise.estimation.patches import SIDE
from napari_nonlocal.noise.estimation.repeats import PLANES
from napari_nonlocal.pipeline.image.axes import SPATIAL, Box, Index, Layout
from napari_nonlocal.pipeline.image.missing import can_be_missing, is_missing

#: Half of these are fitted; all are searched for hot and saturated pixels.
_ENOUGH_PIXELS = 3 * 2**16
#: A channel up to this size is read in one piece, and sampled more finely.
_SMALL_CHANNEL = 3 * 2**19
#: In a larger channel than this, a search for pixels that vary soon gives up.
_HUGE_CHANNEL = 2**28
#: The most empty windows that are kept, and the most places that are looked at.
_MOST_WINDOWS_READ, _MOST_WINDOWS_TRIED = 96, 1024
# Steps of a Kronecker sequence, which covers a cube evenly however early it is cut off.
_STEPS = 1.2207440846057596 ** -np.arange(1.0, 4.0)
#: The (Z, Y, X) sides of a box, by the number of axes that are filtered.
_SAMPLE_SIDES = {1: (1, 1, 4096), 2: (1, 256, 256), 3: (16, 64, 64)}

Place = tuple[dict[str, int], Box]


def sample_boxes(layout: Layout, voxels: int) -> Iterator[Place]:
    """Boxes that cover a channel of at most `voxels` voxels, or hold that many of a larger one."""
    cores = split(whole(layout.volume), _SAMPLE_SIDES[max(len(layout.filtered), 1)])
    return pick(layout, cores, math.ceil(voxels * len(cores) / math.prod(layout.volume)))


def pick(layout: Layout, cores: Sequence[Box], most: int) -> Iterator[Place]:
    """At `most` so many of the `cores` of all planes, spread evenly, each with its plane."""
    letters = sorted(layout.plane_axes)
    lengths = [*(layout.length(letter) for letter in letters), len(cores)]
    total, golden = math.prod(lengths), (math.sqrt(5) - 1) / 2
    for n in range(wanted := min(most, total)):
        # One from each stretch, at an irregular place, so that they do not line up in a column.
        first, last = total * n // wanted, total * (n + 1) // wanted
        *at, core = np.unravel_index(
            first + int((last - first) * ((0.5 + n * golden) % 1)), lengths
        )
        yield dict(zip(letters, map(int, at), strict=True)), cores[int(core)]


def sample_windows(
    image: Any,
    layout: Layout,
    channel: Mapping[str, int],
    mask: Any = None,
    along: str = "",
    enough: int = _ENOUGH_PIXELS,
) -> np.ndarray:
    """Cut (N, Z, Y, X) float64 windows out of one channel; masked pixels are NaN.

    Empty or constant windows do not count, so a padded or masked image is searched for longer.
    With `along`, the second axis holds adjacent positions on that axis instead of planes.
    """
    pixels = math.prod(layout.length(letter) for letter in layout.plane_axes + SPATIAL)
    small = pixels <= _SMALL_CHANNEL
    if small:
        own = tuple(
            slice(channel[a], channel[a] + 1) if a in channel else slice(None) for a in layout.axes
        )
        mask = None if mask is None else _read_mask(mask, own, layout.shape)
        image, channel = np.asarray(image[own]), {}
    windows, read, found = [], 0, 0
    for at, core in _places(layout, small, along):
        index = index_of(layout, {**at, **channel}, core)
        if mask is not None and not _read_mask(mask, index, image.shape).any():
            continue
        window = read_window(image, layout, index, mask)
        for step in range(1, min(PLANES, layout.length(along)) if along else 1):
            index = index_of(layout, {**at, **channel, along: at[along] + step}, core)
            window = np.concatenate([window, read_window(image, layout, index, mask)])
        varying = _varying_pixels(window[0])
        read, found = read + 1, found + varying
        if varying or read <= _MOST_WINDOWS_READ:
            windows.append(window)
        if found >= enough or (pixels > _HUGE_CHANNEL and read >= _MOST_WINDOWS_READ):
            break
    return np.stack(windows, dtype=np.float64) if windows else np.full((1, 1, 1, 1), np.nan)


def index_of(layout: Layout, at: Mapping[str, int], core: Box) -> Index:
    """The image index of a (Z, Y, X) box in the one frame at `at`."""
    frame = at.get("T", 0)
    return layout.index(at, (slice(frame, frame + 1), *core))


def read_window(image: Any, layout: Layout, index: Index, mask: Any) -> np.ndarray:
    """One frame of `image[index]` as (Z, Y, X), with NaN outside the mask."""
    window = layout.to_block(image[index])[0]
    if can_be_missing(window.dtype) and (missing := is_missing(window)).any():
        window = np.where(missing, np.float64("nan"), window)
    if mask is None:
        return window
    inside = layout.to_block(_read_mask(mask, index, image.shape))[0]
    return np.where(inside, window, np.float64("nan"))


def _varying_pixels(plane: np.ndarray) -> int:
    values = plane[np.isfinite(plane)] if plane.dtype.kind == "f" else plane
    return values.size if (values != values.flat[:1]).any() else 0


def _read_mask(mask: Any, index: Index, shape: tuple[int, ...]) -> np.ndarray:
    """`mask[index]`, where an axis of length one stands for the image's whole axis."""
    own = tuple(
        at if length > 1 else slice(None) if isinstance(at, slice) else 0
        for at, length in zip(index, mask.shape, strict=True)
    )
    cut = [len(range(n)[at]) for at, n in zip(index, shape, strict=True) if isinstance(at, slice)]
    return np.broadcast_to(np.asarray(mask[own]) != 0, cut)


def _places(layout: Layout, small: bool, along: str) -> Iterator[Place]:
    side = 64 if small else 128
    depth, height, width = layout.volume
    rows = _window_length(height, side, small)
    columns = _window_length(width, max(side, side * side // rows), small)
    letters = sorted(layout.plane_axes)
    starts = [max(layout.length(one) - (PLANES - 1) * (one == along), 1) for one in letters]
    planes = [*starts, max(depth - PLANES, 0) + 1]
    for plane, row, column in _spread((math.prod(planes), height // rows, width // columns)):
        *position, z = map(int, np.unravel_index(plane, planes))
        at = dict(zip(letters, position, strict=True))
        corner = (z, row * rows, column * columns)
        lengths = (min(depth, PLANES), rows, columns)
        yield at, tuple(slice(a, a + n) for a, n in zip(corner, lengths, strict=True))


def _window_length(length: int, side: int, small: bool) -> int:
    """Short axes are divided evenly; on long ones, windows line up with the usual chunks."""
    if length >= 4 * side and not small:
        return side
    part = length // max(length // side, 1)
    return part - part % SIDE if part < length else part  # A mosaic keeps its phase.


def _spread(counts: tuple[int, int, int]) -> Iterator[tuple[int, ...]]:
    """Yield cells of a grid, each once, in an order that covers it evenly."""
    steps = np.arange(_MOST_WINDOWS_TRIED)[:, None]
    cells = np.ravel_multi_index(((0.5 + steps * _STEPS) % 1 * counts).astype(int).T, counts)
    rest = range(math.prod(counts)) if math.prod(counts) <= _MOST_WINDOWS_TRIED else ()
    for cell in dict.fromkeys([*cells.tolist(), *rest]):
        yield cell // (counts[1] * counts[2]), *divmod(cell % (counts[1] * counts[2]), counts[2])
