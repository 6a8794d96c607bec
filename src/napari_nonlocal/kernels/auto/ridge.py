"""Rebuilds each group of similar patches from weighted means whose weights are solved for.

This is the second step of Herbreteau and Kervrann's NL-Ridge. With X the group's patches in a
guide, Y those in the noisy image and D the noise's covariance between patches, the result is WᵀY,
where W minimises |WᵀX - X|² + trace(WᵀDW) and each of its columns sums to one. With
Q = XXᵀ + D, that is W = I - (Q⁻¹ - Q⁻¹11ᵀQ⁻¹ / 1ᵀQ⁻¹1) D.

Herbreteau and Kervrann, IEEE ICIP, 2022. https://doi.org/10.1109/ICIP46576.2022.9897992
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_nonlocal.kernels.auto.matrices import invert, multiply
from napari_nonlocal.kernels.support import simd
from napari_nonlocal.kernels.support.buffers import (
    aligned_zeros,
    plain_floats,
    require,
    require_inside,
)
from napari_nonlocal.kernels.support.jit import kernel, subroutine
from napari_nonlocal.kernels.support.simd import LANES, NARROW, address, advance, load, splat, store

# Added to the diagonal, as a share of the trace, so that float32 can invert a very bright group.
# It leaves such a group with more of its noise, and never with less of its signal.
_CONDITIONING = 4e-6


@dataclass(frozen=True)
class Ridge:
    """How groups are solved.

    Attributes
    ----------
    patch
        The (Z, Y) size of patches, which are NARROW wide.
    autocorrelation
        Of the noise, along (Z, Y, X).
    """

    patch: tuple[int, ...]
    autocorrelation: tuple[tuple[float, ...], ...]


def solve_groups(
    values: np.ndarray, guide: np.ndarray, groups: np.ndarray, penalties: np.ndarray, rule: Ridge
) -> np.ndarray:
    """The weighted sums of the rebuilt patches, and of their weights: (2, T, Z, Y, X).

    A row of `groups` has the flat indices at which a multiple of NARROW patches start, and its
    penalty is the noise's variance in one pixel. A patch weighs more the less noise it keeps.
    """
    _, _, rows, columns = values.shape
    z, y = np.indices(rule.patch).reshape(2, -1)
    offsets = (z * rows + y) * columns
    members, pixels = groups.shape[1], len(offsets) * NARROW
    require(guide.shape == values.shape, "a guide of the image's shape")
    require(columns % NARROW == 0, "rows of whole vectors")
    require(members % NARROW == 0 and penalties.size == len(groups), "whole groups, with penalties")
    require_inside(groups, offsets[-1] + NARROW, values.size)
    lags = np.zeros((4, max(map(len, rule.autocorrelation))), np.float32)
    for row, along in zip(lags, ((1.0,), *rule.autocorrelation), strict=True):
        row[: len(along)] = along
    pitch = -(-members // LANES) * LANES
    sums = aligned_zeros(2, *values.shape)
    _solve_groups(
        plain_floats(values),
        plain_floats(guide),
        groups,
        np.ascontiguousarray(penalties.ravel() * pixels, np.float32),
        offsets,
        lags,
        aligned_zeros(3, pixels, pitch),
        aligned_zeros(4, members, pitch),
        sums,
    )
    return sums


def solve_example() -> None:
    """Solve one small group, which compiles the kernel."""
    image, group = np.zeros((1, 1, 1, NARROW), np.float32), np.zeros((1, NARROW), np.intp)
    solve_groups(image, image, group, np.ones(1), Ridge((1, 1), ((1.0,),) * 3))


@kernel
def _solve_groups(
    values: np.ndarray,
    guide: np.ndarray,
    groups: np.ndarray,
    penalties: np.ndarray,
    offsets: np.ndarray,
    lags: np.ndarray,
    patches: np.ndarray,
    matrices: np.ndarray,
    sums: np.ndarray,
) -> None:
    # Rows of the matrices are padded with zeros to whole vectors.
    _, pixels, pitch = patches.shape
    members, count, rows = groups.shape[1], len(offsets), address(offsets)
    stacked, system, square = address(patches), address(matrices), members * pitch
    turned, rebuilt = advance(stacked, pixels * pitch), advance(stacked, 2 * pixels * pitch)
    covariance, solved = advance(system, square), advance(system, 2 * square)
    scratch, totals = advance(system, 3 * square), address(sums)
    corners = advance(totals, values.size)
    for n in range(len(groups)):
        group = advance(address(groups), n * members)
        # Weights that sum to one ignore a common patch, and taking one off spares digits.
        common = advance(address(guide), group[0])
        _gather(address(guide), common, group, members, rows, count, stacked)
        _gram(stacked, members, pixels, pitch, turned, system)
        weights, ridge, factor = system, penalties[n], penalties[n]
        if lags.shape[1] > 1:
            _covariance(group, members, pitch, values.shape, address(lags), lags.shape[1], ridge,
                        scratch, covariance)  # fmt: skip
            for at in range(0, square, LANES):
                simd.add_to(system, at, load(covariance, at))
            weights, ridge, factor = solved, np.float32(0), np.float32(1)
        _constrained_inverse(system, members, pitch, ridge, factor, scratch)
        if lags.shape[1] > 1:
            shape = (members, pitch, members)
            multiply((solved, pitch), (system, pitch), (covariance, pitch), shape, False)
        for i in range(members):
            weights[i * pitch + i] += np.float32(1)
        _gather(address(values), common, group, members, rows, count, stacked)
        shape = (members, pixels, members)
        multiply((rebuilt, pixels), (weights, pitch), (stacked, pixels), shape, False)

        for j in range(0, pitch, LANES):
            kept = splat(0.0)
            for i in range(members):
                column = load(weights, i * pitch + j)
                kept += column * column
            store(scratch, j, splat(1.0) / (kept * kept))
        for i in range(members):
            weight, target = simd.splat_narrow(scratch[i]), advance(totals, group[i])
            for r in range(count):
                row = simd.load_narrow(rebuilt, i * pixels + r * NARROW)
                simd.add_to(target, rows[r], (row + simd.load_narrow(common, rows[r])) * weight)
            simd.add_to(corners, group[i], weight)
    _extend_patches(corners, values.size, rows, count)


@subroutine
def _extend_patches(weights: Any, size: int, rows: Any, count: int) -> None:
    """Give all rows of each patch the weights that its first row has."""
    for at in range(size - NARROW, -NARROW, -NARROW):
        total = simd.splat_narrow(0.0)
        for r in range(count):
            if at >= rows[r]:
                total += simd.load_narrow(weights, at - rows[r])
        store(weights, at, total)


@subroutine
def _gather(
    image: Any, common: Any, group: Any, members: int, rows: Any, count: int, out: Any
) -> None:
    """One patch of `image` in each row of `out`, less the `common` patch."""
    for r in range(count):
        shared, row = simd.load_narrow(common, rows[r]), advance(image, rows[r])
        for i in range(members):
            store(out, (i * count + r) * NARROW, simd.load_narrow(row, group[i]) - shared)


@subroutine
def _gram(stacked: Any, members: int, pixels: int, pitch: int, turned: Any, out: Any) -> None:
    for i in range(0, members, NARROW):
        for x in range(0, pixels, NARROW):
            target = advance(turned, x * pitch + i)
            simd.transpose(advance(stacked, i * pixels + x), pixels, target, pitch)
    for i in range(0, members, NARROW):
        shape = (NARROW, (i // LANES + 1) * LANES, pixels)
        multiply((advance(out, i * pitch), pitch), (advance(turned, i), pitch), (turned, pitch),
                 shape, False)  # fmt: skip
        for j in range(0, i, NARROW):
            simd.transpose(advance(out, i * pitch + j), pitch, advance(out, j * pitch + i), pitch)


@subroutine
def _covariance(
    group: Any,
    members: int,
    pitch: int,
    shape: Any,
    lags: Any,
    count: int,
    scale: float,
    places: Any,
    out: Any,
) -> None:
    """The covariance of the noise between the patches, from `count` lags along each axis."""
    for i in range(pitch):
        rest = np.uint64(group[min(i, members - 1)])
        for axis in range(3, -1, -1):
            length = np.uint64(shape[axis])
            places[axis * pitch + i] = rest % length if i < members else np.nan
            rest //= length
    for i in range(members):
        for j in range(0, pitch, LANES):
            value = splat(scale)
            for axis in range(4):
                step = load(places, axis * pitch + j) - splat(places[axis * pitch + i])
                along = splat(0.0)
                for lag in range(count):
                    along += simd.where_equal(
                        step * step, splat(lag * lag), splat(lags[axis * count + lag])
                    )
                value *= along
            store(out, i * pitch + j, value)


@subroutine
def _constrained_inverse(
    system: Any, size: int, pitch: int, ridge: float, factor: float, scratch: Any
) -> None:
    """With Q the system plus `ridge` on its diagonal, leave `factor * (Q⁻¹11ᵀQ⁻¹/1ᵀQ⁻¹1 - Q⁻¹)`."""
    trace = np.float32(0)
    for i in range(size):
        trace += system[i * pitch + i]
    for i in range(size):
        system[i * pitch + i] += ridge + np.float32(_CONDITIONING) * trace
    invert(system, size, pitch, scratch)
    total = splat(0.0)
    for j in range(0, pitch, LANES):
        column = splat(0.0)
        for i in range(size):
            column += load(system, i * pitch + j)
        store(scratch, j, column)
        total += column
    share = np.float32(1) / simd.lane_sum(total)
    for j in range(0, pitch, LANES):
        column = load(scratch, j) * splat(share)
        for i in range(size):
            outer = splat(scratch[i]) * column
            store(system, i * pitch + j, (outer - load(system, i * pitch + j)) * splat(factor))
