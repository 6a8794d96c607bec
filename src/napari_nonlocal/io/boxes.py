"""Cuts an image into boxes that fit in memory."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

from napari_nonlocal.pipeline.axes import Box, Layout

#: Two boxes are in memory at a time, each as read and as denoised.
BOX_VOXELS = 2**25


def box_size(
    layout: Layout,
    chunks: Sequence[int],
    grain: Mapping[str, int],
    voxels: int,
    halo: Sequence[int],
) -> tuple[int, ...]:
    """The shape of boxes of about `voxels` that waste least on halos and on half-used chunks.

    Sides are doubled from `grain`, so boxes end where the output's chunks do.
    """

    def reading_cost(size: Sequence[int]) -> float:
        cost = 1.0
        for side, length, chunk, margin in zip(size, layout.shape, chunks, halo, strict=True):
            read = (math.ceil(side / chunk) + 2 * math.ceil(margin / chunk)) * chunk
            cost *= min(read, length) / side
        return cost

    size = [
        min(grain.get(a, 1), length) for a, length in zip(layout.axes, layout.shape, strict=True)
    ]
    while True:
        # Last axis first: of equal choices, that one gives the longest runs in a file.
        larger = [
            [*size[:axis], min(2 * size[axis], length), *size[axis + 1 :]]
            for axis, length in reversed(list(enumerate(layout.shape)))
            if size[axis] < length
        ]
        fitting = [option for option in larger if math.prod(option) <= voxels]
        if not fitting:
            return tuple(size)
        size = min(fitting, key=reading_cost)


def boxes(shape: Sequence[int], size: Sequence[int]) -> Iterator[Box]:
    """Yield the boxes of one size that cover an image."""
    spans = (
        [slice(start, min(start + side, length)) for start in range(0, length, side)]
        for length, side in zip(shape, size, strict=True)
    )
    return itertools.product(*spans)
