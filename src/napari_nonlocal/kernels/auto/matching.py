"""Finds the patches that are most like a given one (block matching).

The distance from the reference patch p to a candidate q at the offset d is

    mean over the probes of (p - q)² / σ²  +  Σ nearness · d²  +  jitter · u,

with u a fixed random number from 0 to 1. Dabov, Foi, Katkovnik and Egiazarian, IEEE Transactions
on Image Processing, 2007. https://doi.org/10.1109/TIP.2007.901238
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from napari_nonlocal.kernels.support import simd
from napari_nonlocal.kernels.support.buffers import (
    aligned_zeros,
    plain_floats,
    require,
    require_inside,
)
from napari_nonlocal.kernels.support.jit import inlined, kernel, subroutine
from napari_nonlocal.kernels.support.simd import LANES, NARROW, address, advance, load, splat, store

_SQUARE = NARROW * NARROW
_PERIOD = 4093  # A prime, so that neighbouring references start at different random numbers.
_SEEDS, _SEED_STEP = (1237, 2477, 331), 67  # For a step along (Z, Y, X); for a square.
_RANDOM = (np.random.RandomState(0).random_sample(_PERIOD + _SQUARE) + 1e-3).astype(np.float32)


@dataclass(frozen=True)
class Search:
    """How groups are chosen. Distances are means over the probes, in the noise's variance.

    Attributes
    ----------
    members
        The number of patches in a group.
    window
        How many starts along (Z, Y, X) are tried in each frame; Y and X are multiples of NARROW.
    probes
        The (Z, Y, X) offsets at which patches are compared, one in each row.
    nearness
        What a squared step along (Z, Y, X) adds to a distance.
    jitter
        The most that is added to a distance at random. Where the guide cannot tell patches apart,
        random groups average far more pixels than groups of nearest neighbours.
    """

    members: int
    window: tuple[int, ...]
    probes: np.ndarray
    nearness: tuple[float, ...]
    jitter: float


def find_groups(
    guide: np.ndarray,
    frame: int,
    starts: tuple[np.ndarray, ...],
    corners: tuple[np.ndarray, ...],
    origin: tuple[int, ...],
    variances: np.ndarray,
    search: Search,
) -> np.ndarray:
    """The flat indices in (T, Z, Y, X) `guide` of each reference patch's group, itself included.

    References start in `frame`, at each (Z, Y, X) combination of `starts`, and their windows at
    `corners`. The jitter depends on the place in the image, where `guide` starts at `origin`.
    """
    frames = len(guide)
    candidates = frames * int(np.prod(search.window))
    require(not np.any(np.mod(search.window[1:], NARROW)), "windows of whole vectors")
    require(0 <= frame < frames and search.members <= candidates, "a frame, and enough candidates")
    require(variances.shape == tuple(map(len, starts)), "a variance for each reference")
    require(not np.any(variances < 0) and min(*search.nearness, search.jitter) >= 0, "costs ≥ 0")
    tables = _tables(guide.shape, search.window)
    # Each of a reference's numbers is a sum of one term for each axis.
    references = np.zeros((*variances.shape, 4), np.intp)
    references[..., ::2] = frame * guide[0].size, frame * candidates // frames
    places = np.empty((*variances.shape, 4), np.float32)
    for axis, (own, corner) in enumerate(zip(starts, corners, strict=True)):
        probes, inside, stride = search.probes[:, axis], own - corner, tables.strides[axis]
        require(probes.min() >= 0, "probes inside the patch")
        require_inside(inside, 1, search.window[axis])
        require_inside(corner, probes.max() + search.window[axis], guide.shape[axis + 1])
        seeds = (own + origin[axis]) * _SEEDS[axis]
        terms = np.array([own * stride, corner * stride, tables.numbers[axis][inside], seeds]).T
        later = (1,) * (2 - axis)
        references += terms.reshape(-1, *later, 4)
        places[..., axis] = inside.reshape(-1, *later)
    references[..., 3] %= _PERIOD
    places[..., 3] = variances * len(search.probes)
    groups = np.empty((variances.size, search.members), np.intp)
    _find_groups(
        plain_floats(guide),
        references,
        places,
        tables.offsets,
        tables.steps,
        search.probes @ tables.strides,
        (np.float32(search.jitter), *map(np.float32, search.nearness)),
        _RANDOM,
        aligned_zeros(candidates),
        groups,
    )
    return groups


class _Tables(NamedTuple):
    """The candidates of a window in all frames, in squares of 8 by 8. Axes are (Z, Y, X)."""

    strides: np.ndarray
    #: For each candidate: its flat distance, and its steps, from the window's corner.
    offsets: np.ndarray
    steps: np.ndarray
    #: What a step from the corner along each axis adds to a candidate's number.
    numbers: tuple[np.ndarray, ...]


@functools.lru_cache(maxsize=64)
def _tables(shape: tuple[int, ...], window: tuple[int, ...]) -> _Tables:
    (frames, planes, rows, columns), (depth, height, width) = shape, window
    strides = np.array([planes * rows * columns, rows * columns, columns, 1])
    squares = (4, frames, depth, height // NARROW, NARROW, width // NARROW, NARROW)
    steps = np.indices((frames, *window)).reshape(squares).swapaxes(4, 5).reshape(4, -1)
    numbers = np.empty((frames, *window), np.intp)
    numbers[*steps] = np.arange(numbers.size)
    along = numbers[0, :, 0, 0], numbers[0, 0, :, 0], numbers[0, 0, 0]
    return _Tables(strides[1:], strides @ steps, steps[1:].astype(np.float32), along)


@kernel
def _find_groups(
    guide: np.ndarray,
    references: np.ndarray,
    places: np.ndarray,
    offsets: np.ndarray,
    steps: np.ndarray,
    probes: np.ndarray,
    costs: tuple[float, ...],
    random: np.ndarray,
    scratch: np.ndarray,
    groups: np.ndarray,
) -> None:
    # A row of `references` has the flat indices of the patch and of its window, its number as a
    # candidate, and its seed. One of `places` has its (Z, Y, X) in the window, and its noise.
    count, members, row = len(offsets), groups.shape[1], guide.shape[3]
    pixels, distances, flat = address(guide), address(scratch), address(offsets)
    jitter, per_z, per_y, per_x = costs
    bound = np.float32(1)
    for n in range(len(groups)):
        reference, place = advance(address(references), 4 * n), advance(address(places), 4 * n)
        corner, seed = reference[1], reference[3]
        for first in range(0, count, _SQUARE):
            for at in range(first, first + _SQUARE, LANES):
                z = load(address(steps), at) - splat(place[0])
                y = load(address(steps), count + at) - splat(place[1])
                x = load(address(steps), 2 * count + at) - splat(place[2])
                cost = z * z * splat(per_z) + y * y * splat(per_y) + x * x * splat(per_x)
                cost += load(address(random), seed + at - first) * splat(jitter)
                store(distances, at, cost * splat(place[3]))
            seed += _SEED_STEP if seed < _PERIOD - _SEED_STEP else _SEED_STEP - _PERIOD
            patch, window = advance(pixels, reference[0]), advance(pixels, corner + flat[first])
            out = advance(distances, first)
            _add_distances(patch, window, row, address(probes), len(probes), out)
        distances[reference[2]] = 0
        group = advance(address(groups), n * members)
        bound = _smallest(distances, count, members, bound, group)
        for m in range(members):
            group[m] = corner + flat[group[m]]


@inlined
def _add_distances(patch: Any, window: Any, row: int, probes: Any, count: int, out: Any) -> None:
    """Add to `out` the distances from `patch` to the 8 by 8 patches that start at `window`."""
    sums = simd.registers()
    for i in range(0, _SQUARE, NARROW):
        store(sums, i, simd.load_narrow(out, i))
    for n in range(count):
        own, others = simd.splat_narrow(patch[probes[n]]), advance(window, probes[n])
        for i in range(NARROW):
            step = simd.load_narrow(others, i * row) - own
            store(sums, i * NARROW, simd.load_narrow(sums, i * NARROW) + step * step)
    for i in range(0, _SQUARE, NARROW):
        store(out, i, simd.minimum(simd.load_narrow(sums, i), simd.splat_narrow(1e37)))


@subroutine
def _smallest(values: Any, count: int, wanted: int, guess: float, out: Any) -> Any:
    """Write the places of the `wanted` smallest of `count` values, and return their bound.

    Bisects on the bound, starting from `guess`, which affects only the time. Ties go to the first.
    The values must be finite and not negative, and the guess above zero.
    """
    low, high, bound = np.float32(0), np.float32(np.inf), np.float32(guess)
    while low < bound < high:
        total, limit = splat(0.0), splat(bound)
        for at in range(0, count, _SQUARE):
            some = splat(0.0)
            for part in range(0, _SQUARE, LANES):
                some += simd.where_less(load(values, at + part), limit, splat(1.0), splat(0.0))
            total += some
        below = simd.lane_sum(total)
        low, high = bound if below <= wanted else low, bound if below >= wanted else high
        bound = (low + high) * np.float32(0.5) if high < np.inf else low + low
    found = 0
    for at in range(0, count, _SQUARE):
        lanes = 0
        for part in range(0, _SQUARE, LANES):
            lanes |= simd.lanes_less(load(values, at + part), splat(low)) << part
        while lanes:
            out[found] = at + simd.first_lane(lanes)
            found += 1
            lanes &= lanes - 1
    at = 0
    while found < wanted:
        if low <= values[at] < high:
            out[found] = at
            found += 1
        at += 1
    return high
