"""Splits a box into tiles, and picks tiles that stand for a whole image."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from napari_nonlocal.pipeline.image.axes import Box, Layout

_SMALLEST_SIDE = 48  # Halving anything narrower costs more in halo than a thread gains.
_THINNEST = 1 / 16  # A thinner box of a thick image is mostly halo, and saves no more memory.
_SAMPLE_SIDES = {1: (1, 1, 4096), 2: (1, 256, 256), 3: (16, 64, 64)}
_GOLDEN = (math.sqrt(5) - 1) / 2


def split(
    box: Box,
    largest: tuple[int, ...],
    at_least: int = 1,
    shape: tuple[int, ...] = (1, 1, 1),
    halo: tuple[int, ...] = (0, 0, 0),
) -> list[Box]:
    """Cut `box` into equal tiles within `largest`; `at_least` of them, if they stay of use.

    `shape` is that of the image around the box, and `halo` what a tile needs around it.
    """
    lengths = [span.stop - span.start for span in box]
    volume = math.prod(largest)
    counts = [math.ceil(length / side) for length, side in zip(lengths, largest, strict=True)]
    # What a thin image leaves unused of a tile goes to its other axes.
    least = [min(n, side) * _THINNEST for n, side in zip(shape, largest, strict=True)]
    for axis in reversed(range(len(box))):
        others = math.prod(max(lengths[i] / counts[i], least[i]) for i in range(3) if i != axis)
        counts[axis] = min(counts[axis], math.ceil(2 * lengths[axis] * others / volume))
    while math.prod(counts) < at_least or (
        math.prod(counts) < 4 * at_least and math.prod(counts) % at_least
    ):
        axis = max(range(len(box)), key=lambda i: lengths[i] / counts[i])
        if lengths[axis] / (counts[axis] + 1) < max(_SMALLEST_SIDE, halo[axis] / 2):
            break
        counts[axis] += 1
    edges = [
        [span.start + length * i // count for i in range(count + 1)]
        for span, length, count in zip(box, lengths, counts, strict=True)
    ]
    spans = [[slice(*ends) for ends in itertools.pairwise(axis)] for axis in edges]
    return list(itertools.product(*spans))


def sample(layout: Layout, voxels: int) -> Iterator[tuple[dict[str, int], Box]]:
    """Tiles that cover a channel of at most `voxels` voxels, or hold that many of a larger one."""
    sides = _SAMPLE_SIDES[max(len(layout.filtered), 1)]
    cores = split(tuple(slice(0, length) for length in layout.volume), sides)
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
