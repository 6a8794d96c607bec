"""Arithmetic on boxes. A box has one slice for each axis, with a start, a stop and no step."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

Box = tuple[slice, ...]

_SMALLEST_SIDE = 48  # Halving anything narrower costs more in halo than a thread gains.
_THINNEST = 1 / 16  # A thinner box of a thick image is mostly halo, and saves no more memory.


def whole(shape: Sequence[int]) -> Box:
    """The box of an array of this shape."""
    return tuple([slice(0, length) for length in shape])


def shape_of(box: Box) -> tuple[int, ...]:
    """The length of a box along each axis."""
    return tuple([span.stop - span.start for span in box])


def around(box: Box, radii: Sequence[int], shape: Sequence[int]) -> Box:
    """`box` widened by `radii`, as far as an array of `shape` goes."""
    each = zip(box, radii, shape, strict=True)
    return tuple([slice(max(s.start - r, 0), min(s.stop + r, n)) for s, r, n in each])


def within(index: Sequence[int | slice], box: Box) -> Any:
    """An index or a box, counted from the corner of `box` instead of the array's."""
    return tuple([
        slice(item.start - span.start, item.stop - span.start)
        if isinstance(item, slice)
        else item - span.start
        for item, span in zip(index, box, strict=True)
    ])  # fmt: skip


def placed(box: Box, outer: Box) -> Box:
    """The inverse of `within`: a box that is counted from the corner of `outer`, in the array."""
    pairs = zip(box, outer, strict=True)
    return tuple([slice(own.start + span.start, own.stop + span.start) for own, span in pairs])


def grow(box: Box, radii: Sequence[int], shape: Sequence[int]) -> tuple[Box, Box]:
    """The box `around` another, and the place of the other `within` it."""
    wide = around(box, radii, shape)
    return wide, within(box, wide)


def overlap(one: Box, other: Box) -> Box:
    """What two boxes have in common. If they do not touch, a length is zero or less."""
    pairs = zip(one, other, strict=True)
    return tuple([slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs])


def shared(one: slice, other: slice) -> slice:
    """The `overlap` along one axis."""
    return overlap((one,), (other,))[0]


def relative(span: slice, outer: slice) -> slice:
    """`within` along one axis."""
    return within((span,), (outer,))[0]


def hull(*boxes: Box) -> Box:
    """The smallest box that holds all of these."""
    return tuple(
        slice(min(span.start for span in spans), max(span.stop for span in spans))
        for spans in zip(*boxes, strict=True)
    )


def cut(box: Box, counts: Sequence[int]) -> list[Box]:
    """`box` in equal parts, so many along each axis, in C order."""
    edges = (
        [span.start + (span.stop - span.start) * i // count for i in range(count + 1)]
        for span, count in zip(box, counts, strict=True)
    )
    spans = ([slice(*ends) for ends in itertools.pairwise(along)] for along in edges)
    return list(itertools.product(*spans))


def split(
    box: Box,
    largest: Sequence[int],
    at_least: int = 1,
    shape: Sequence[int] = (1, 1, 1),
    halo: Sequence[int] = (0, 0, 0),
) -> list[Box]:
    """Cut a (Z, Y, X) box into equal tiles within `largest`; `at_least` so many, if that pays.

    `shape` is that of the image around the box, and `halo` what a tile needs around it.
    """
    lengths, volume = shape_of(box), math.prod(largest)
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
    return cut(box, counts)
