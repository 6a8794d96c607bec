"""Picks tiles that stand for a whole image."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from napari_nonlocal._boxes import Box, split, whole
from napari_nonlocal.pipeline.image.axes import Layout

_SAMPLE_SIDES = {1: (1, 1, 4096), 2: (1, 256, 256), 3: (16, 64, 64)}
_GOLDEN = (math.sqrt(5) - 1) / 2


def sample(layout: Layout, voxels: int) -> Iterator[tuple[dict[str, int], Box]]:
    """Tiles that cover a channel of at most `voxels` voxels, or hold that many of a larger one."""
    sides = _SAMPLE_SIDES[max(len(layout.filtered), 1)]
    cores = split(whole(layout.volume), sides)
    return pick(layout, cores, math.ceil(voxels * len(cores) / math.prod(layout.volume)))


def pick(layout: Layout, cores: Sequence[Box], most: int) -> Iterator[tuple[dict[str, int], Box]]:
    """At `most` so many of the `cores` of all planes, spread evenly, each with its plane."""
    letters = sorted(layout.plane_axes)
    lengths = [layout.length(letter) for letter in letters]
    for chosen in spread_indices(math.prod(lengths) * len(cores), most):
        *position, core = np.unravel_index(chosen, (*lengths, len(cores)))
        yield dict(zip(letters, map(int, position), strict=True)), cores[int(core)]


def spread_indices(total: int, most: int) -> Iterator[int]:
    """At most so many indices below `total`, spread evenly."""
    wanted = min(most, total)
    for n in range(wanted):
        # One from each stretch, at an irregular place, so that they do not line up in a column.
        first, last = total * n // wanted, total * (n + 1) // wanted
        yield first + int((last - first) * ((0.5 + n * _GOLDEN) % 1))
