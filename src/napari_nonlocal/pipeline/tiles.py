"""Splits a box into tiles."""

import itertools
import math

from napari_nonlocal.pipeline.axes import Box

_SMALLEST_SIDE = 48  # Halving anything narrower costs more in halo than a thread gains.


def split(box: Box, largest: tuple[int, ...], at_least: int = 1) -> list[Box]:
    """Cut `box` into equal tiles within `largest`; `at_least` of them, if they stay of use."""
    lengths = [span.stop - span.start for span in box]
    volume = math.prod(largest)
    counts = [math.ceil(length / side) for length, side in zip(lengths, largest, strict=True)]
    # What a thin image leaves unused of a tile goes to its other axes.
    for axis in reversed(range(len(box))):
        others = math.prod(n / count for n, count in zip(lengths, counts, strict=True))
        others /= lengths[axis] / counts[axis]
        counts[axis] = min(counts[axis], math.ceil(2 * lengths[axis] * others / volume))
    while math.prod(counts) < at_least or (
        math.prod(counts) < 4 * at_least and math.prod(counts) % at_least
    ):
        axis = max(range(len(box)), key=lambda i: lengths[i] / counts[i])
        if lengths[axis] / (counts[axis] + 1) < _SMALLEST_SIDE:
            break
        counts[axis] += 1
    edges = [
        [span.start + length * i // count for i in range(count + 1)]
        for span, length, count in zip(box, lengths, counts, strict=True)
    ]
    spans = [[slice(*ends) for ends in itertools.pairwise(axis)] for axis in edges]
    return list(itertools.product(*spans))
