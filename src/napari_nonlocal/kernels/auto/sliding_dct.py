"""Shrinks the DCT coefficients of overlapping blocks, and sums the results.

A coefficient is judged by the energy around it in the spectrum, not by its own alone. That keeps
weak textures which a plain threshold loses, and lets far less noise through. The gain is
given at `Shrinkage`. A block of N coefficients with the gains g weighs (N / (1 + Σ g²))^(3/4).

Sliding DCT denoising: Yu and Sapiro, Image Processing On Line, 2011.
https://doi.org/10.5201/ipol.2011.ys-dct
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_nonlocal.kernels.auto.matrices import multiply
from napari_nonlocal.kernels.support import simd
from napari_nonlocal.kernels.support.buffers import (
    aligned_zeros,
    padded_copy,
    require,
    require_inside,
)
from napari_nonlocal.kernels.support.jit import inlined, kernel, subroutine
from napari_nonlocal.kernels.support.simd import LANES, NARROW, address, advance, load, splat, store

_QUIETEST = 0.02  # No coefficient is trusted to have less than this share of the noise.
_BATCH = 1024  # Small blocks are shrunk in batches of this many coefficients, so that none waits.
_ORDER = (3, 0, 1, 2)  # A block's spectrum lies in memory as (X, T, Z, Y).


@dataclass(frozen=True)
class Shrinkage:
    """How blocks are shrunk. Tuples are ordered (T, Z, Y, X).

    With e the local energy over that of the noise, a coefficient's gain is q / (1 + q), where
    q = (e / threshold) ** (2 ** squarings).

    Attributes
    ----------
    size
        Of a block. Along Y and X it is a multiple of NARROW.
    context
        The weight in a coefficient's local energy of each of its neighbours along Y, and along X.
        Along T and Z, where most of the signal is in the first coefficient, it would do harm.
    autocorrelation
        Of the noise, from lag 0.
    mean_scale
        A block's mean is judged by its own energy, times this. With 0 it is always kept.
    weight
        A factor on the weights of all blocks.
    """

    size: tuple[int, ...]
    context: float
    autocorrelation: tuple[tuple[float, ...], ...]
    threshold: float
    squarings: int
    mean_scale: float
    weight: float = 1.0


def shrink_blocks(
    values: np.ndarray, starts: tuple[np.ndarray, ...], variances: np.ndarray, rule: Shrinkage
) -> np.ndarray:
    """The weighted sums of the shrunk blocks, and of their weights: (2, T, Z, Y, X).

    Blocks span all frames of `values`, and start at each (Z, Y, X) combination of `starts`;
    `variances` has the noise of each. A block weighs more the less noise it keeps.
    """
    frames, depth, height, width = rule.size
    require(frames == len(values) and height % NARROW == width % NARROW == 0, "whole vectors")
    require(variances.shape == tuple(map(len, starts)), "a variance for each block")
    for along, size, length in zip(starts, rule.size[1:], values.shape[1:], strict=True):
        require_inside(along, size, length)
    padded, section = padded_copy(values), frames * depth * height
    rows, columns = padded.shape[2:]
    sums = aligned_zeros(2, *padded.shape)
    _shrink_blocks(
        padded,
        *starts,
        np.ascontiguousarray(variances * rule.threshold, np.float32),
        *_tables(rule),
        rule.squarings,
        (np.float32(rule.mean_scale), np.float32(rule.weight)),
        aligned_zeros(2 * frames * depth + 1 if section > height else 1, rows, columns),
        aligned_zeros(2 * section + 1, columns),
        aligned_zeros(5, max(_BATCH // (width * section), 1), width * section),
        sums,
    )
    return sums[:, *map(slice, values.shape)]


def cosines(size: int) -> np.ndarray:
    """The orthonormal DCT-II; a row is a frequency."""
    basis = np.cos(np.pi / size * np.outer(np.arange(size), np.arange(size) + 0.5))
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)


def noise_spectrum(size: int, lags: tuple[float, ...]) -> np.ndarray:
    """The variance in each DCT frequency of unit noise with this autocorrelation."""
    basis, places = cosines(size), np.arange(size)
    covariance = np.append(lags, 0 * places)[np.abs(places[:, None] - places)]
    return np.diag(basis @ covariance @ basis.T).clip(_QUIETEST)


@functools.lru_cache(maxsize=64)
def _tables(rule: Shrinkage) -> tuple[np.ndarray, ...]:
    """Transforms across planes, along Y and along X; the noise spectrum; the context filters."""
    bases = [cosines(size) for size in rule.size]
    frequencies = dict(
        zip(_ORDER, np.indices([rule.size[axis] for axis in _ORDER]).reshape(4, -1), strict=True)
    )
    spectrum = np.ones(math.prod(rule.size))
    for axis, (size, lags) in enumerate(zip(rule.size, rule.autocorrelation, strict=True)):
        spectrum *= noise_spectrum(size, lags)[frequencies[axis]]
    filters = []
    for axis in (3, 2):  # The lower neighbour, the upper one and itself, mirrored at the ends.
        first, last = frequencies[axis] == 0, frequencies[axis] == rule.size[axis] - 1
        sides = [rule.context * ~first * (1 + last), rule.context * ~last * (1 + first)]
        filters.append([*sides, 1 - sides[0] - sides[1]])
    # The mean is judged apart, so its local energy is left at zero.
    filters[1] = [taps * (np.arange(len(taps)) > 0) for taps in filters[1]]
    across = np.kron(bases[0], bases[1])

    def aligned(table: Any) -> np.ndarray:
        copy = aligned_zeros(*np.shape(table))
        copy[...] = table
        return copy

    return (
        aligned([across.T, across]),
        *(aligned([basis.T, basis]) for basis in bases[2:]),
        aligned([spectrum, 1 / spectrum]),
        aligned(filters),
    )


@kernel
def _shrink_blocks(
    values: np.ndarray,
    zs: np.ndarray,
    ys: np.ndarray,
    xs: np.ndarray,
    thresholds: np.ndarray,
    across: np.ndarray,
    along_y: np.ndarray,
    along_x: np.ndarray,
    noise: np.ndarray,
    filters: np.ndarray,
    squarings: int,
    scales: tuple[float, float],
    planes: np.ndarray,
    lines: np.ndarray,
    blocks: np.ndarray,
    sums: np.ndarray,
) -> None:
    # Each axis is transformed once for all the blocks that share it: planes, then columns, then X.
    frames, slices, rows, pitch = values.shape
    count, height, width = across.shape[1], along_y.shape[1], along_x.shape[1]
    depth, section, plane = count // frames, count * height, rows * pitch
    _, batch, size = blocks.shape
    forward_y, inverse_y = (
        (address(along_y), height),
        (advance(address(along_y), height * height), height),
    )
    forward_x, inverse_x = (
        (address(along_x), width),
        (advance(address(along_x), width * width), width),
    )
    spectra, coefficients = address(lines), address(blocks)
    shrunk, line_weights = advance(spectra, pitch * section), advance(spectra, 2 * pitch * section)
    plane_weights, weights = address(planes), simd.registers()
    for k in range(len(zs)):
        source, target = (
            advance(address(values), zs[k] * plane),
            advance(address(sums), zs[k] * plane),
        )
        mixed, unmixed = source, target
        _clear(plane_weights, plane)
        if count > 1:
            mixed, unmixed = (
                advance(plane_weights, plane),
                advance(plane_weights, (count + 1) * plane),
            )
            _clear(unmixed, count * plane)
            for t in range(frames):
                multiply((mixed, plane), (advance(address(across), t * depth * count), count),
                         (advance(source, t * slices * plane), plane), (count, plane, depth),
                         t > 0)  # fmt: skip
        for j in range(len(ys)):
            top = ys[j] * pitch
            for p in range(count):
                multiply((advance(spectra, p * height), section),
                         (advance(mixed, p * plane + top), pitch), forward_y,
                         (pitch, height, height), False)  # fmt: skip
            _clear(shrunk, pitch * (section + 1))
            for first in range(0, len(xs), batch):
                taken, shape = min(batch, len(xs) - first), (width, section, width)
                for i in range(taken):
                    block = (advance(coefficients, i * size), section)
                    columns = (advance(spectra, xs[first + i] * section), section)
                    multiply(block, forward_x, columns, shape, False)
                own = advance(address(thresholds), (k * len(ys) + j) * len(xs) + first)
                _shrink(coefficients, (batch, taken, size, section), address(noise),
                        address(filters), own, squarings, scales, weights)  # fmt: skip
                for i in range(taken):
                    block = (advance(coefficients, i * size), section)
                    columns = (advance(shrunk, xs[first + i] * section), section)
                    multiply(columns, inverse_x, block, shape, True)
                    for x in range(0, width, NARROW):
                        simd.add_to(line_weights, xs[first + i] + x, simd.splat_narrow(weights[i]))
            for x in range(0, pitch, NARROW):
                for u in range(0, section, NARROW):
                    simd.transpose(advance(shrunk, x * section + u), section,
                                   advance(spectra, u * pitch + x), pitch)  # fmt: skip
            for p in range(count):
                multiply((advance(unmixed, p * plane + top), pitch), inverse_y,
                         (advance(spectra, p * height * pitch), pitch), (height, pitch, height),
                         True)  # fmt: skip
            _add_to_rows(advance(plane_weights, top), line_weights, height, pitch)
        for t in range(frames):
            if count > 1:
                multiply((advance(target, t * slices * plane), plane),
                         (advance(address(across), count * count + t * depth), count),
                         (unmixed, plane), (depth, plane, count), True)  # fmt: skip
            layer = advance(target, (frames + t) * slices * plane)
            _add_to_rows(layer, plane_weights, depth, plane)


@subroutine
def _shrink(
    blocks: Any,
    shape: Any,
    noise: Any,
    filters: Any,
    thresholds: Any,
    squarings: int,
    scales: tuple[float, float],
    weights: Any,
) -> None:
    """Shrink the spectra of a batch of blocks in place, times the `weights` that it sets.

    Four times the batch follows it as scratch: room to read beyond the energies on both sides.
    """
    (batch, taken, size, section), (mean_scale, weight) = shape, scales
    energy, around = advance(blocks, 2 * batch * size), advance(blocks, 3 * batch * size)
    one, end, means = np.float32(1), taken * size, simd.registers()
    for block in range(0, end, size):
        for at in range(0, size, LANES):
            value = load(blocks, block + at)
            store(energy, block + at, value * value * load(noise, size + at))
        # The mean says nothing of the texture, so its neighbours along X and Y stand in for it.
        energy[block] = (energy[block + section] + energy[block + 1]) * np.float32(0.5)
    for block in range(0, end, size):
        for at in range(0, size, LANES):
            store(around, block + at, _smoothed(energy, block + at, section, filters, at, size))
    for i in range(taken):
        block, scale, kept = i * size, one / thresholds[i], splat(0.0)
        means[i] = blocks[block]
        if mean_scale:
            ratio = means[i] * means[i] * noise[size] * mean_scale * scale
            means[i] *= one - one / (one + ratio * ratio)
        for at in range(0, size, LANES):
            local = _smoothed(around, block + at, 1, filters, 3 * size + at, size)
            local = simd.minimum(local * splat(scale), splat(1e4))
            for _ in range(squarings):
                local *= local
            gain = local / (splat(1.0) + local)
            kept += gain * gain * load(noise, at)
            store(blocks, block + at, load(blocks, block + at) * gain)
        weights[i] = simd.lane_sum(kept)
    for i in range(0, taken, LANES):
        root = simd.sqrt(splat(size) / (load(weights, i) + splat(noise[0])))
        store(weights, i, root * simd.sqrt(root) * splat(weight))
    for i in range(taken):
        for at in range(i * size, (i + 1) * size, LANES):
            store(blocks, at, load(blocks, at) * splat(weights[i]))
        blocks[i * size] = means[i] * weights[i]


@inlined
def _smoothed(energy: Any, at: int, stride: int, filters: Any, tap: int, size: int) -> Any:
    sides = load(energy, at - stride) * load(filters, tap)
    sides += load(energy, at + stride) * load(filters, size + tap)
    return load(energy, at) * load(filters, 2 * size + tap) + sides


@subroutine
def _clear(out: Any, count: int) -> None:
    for at in range(0, count, LANES):
        store(out, at, splat(0.0))


@subroutine
def _add_to_rows(out: Any, row: Any, rows: int, length: int) -> None:
    for y in range(rows):
        for x in range(0, length, LANES):
            simd.add_to(out, y * length + x, load(row, x))
