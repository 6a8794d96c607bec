"""One step of each of the two solvers behind Chan-Vese segmentation. Arrays are (Z, Y, X)."""

from typing import Any

import numpy as np

from napari_nonlocal.kernels.support import simd
from napari_nonlocal.kernels.support.jit import inlined, kernel
from napari_nonlocal.kernels.support.simd import LANES, address, advance, load, splat, store

_ONE = np.float32(1)
_HOPELESS = -24.0  # A phase this far behind the best gets next to no share.


@kernel
def dual_step(image: np.ndarray, gains: np.ndarray, limit: float, flux: np.ndarray) -> None:
    """Add the forward differences of `image` to the (3, Z, Y, X) `flux`, and cap its length."""
    depth, height, width = image.shape
    gain_z, gain_y, gain_x = gains
    slope_x = np.zeros(width, np.float32)
    for z in range(depth):
        for y in range(height):
            here = image[z, y]
            deeper, lower = image[min(z + 1, depth - 1), y], image[z, min(y + 1, height - 1)]
            flux_z, flux_y, flux_x = flux[0, z, y], flux[1, z, y], flux[2, z, y]
            for x in range(width - 1):
                slope_x[x] = here[x + 1] - here[x]
            for x in range(width):
                a = flux_z[x] + gain_z * (deeper[x] - here[x])
                b = flux_y[x] + gain_y * (lower[x] - here[x])
                c = flux_x[x] + gain_x * slope_x[x]
                cap = limit / max(np.sqrt(a * a + b * b + c * c), limit)
                flux_z[x], flux_y[x], flux_x[x] = a * cap, b * cap, c * cap


@kernel
def primal_step(
    values: np.ndarray,
    trust: np.ndarray,
    flux: np.ndarray,
    gains: np.ndarray,
    step: float,
    momentum: float,
    smooth: np.ndarray,
    ahead: np.ndarray,
) -> None:
    """Move `smooth` by the divergence of `flux` and toward `values`; extrapolate it to `ahead`."""
    depth, height, width = values.shape
    gain_z, gain_y, gain_x = gains
    none, inflow = np.zeros(width, np.float32), np.empty(width, np.float32)
    for z in range(depth):
        for y in range(height):
            flux_z, flux_y, flux_x = flux[0, z, y], flux[1, z, y], flux[2, z, y]
            front = flux[0, z - 1, y] if z else none
            above = flux[1, z, y - 1] if y else none
            for x in range(width):
                across = gain_z * (flux_z[x] - front[x]) + gain_y * (flux_y[x] - above[x])
                inflow[x] = across + gain_x * flux_x[x]
            later = inflow[1:]
            for x in range(width - 1):
                later[x] -= gain_x * flux_x[x]
            data, weight, old, new = values[z, y], trust[z, y], smooth[z, y], ahead[z, y]
            for x in range(width):
                pull = step * weight[x]
                change = (inflow[x] + pull * (data[x] - old[x])) / (_ONE + pull)
                old[x] += change
                new[x] = old[x] + momentum * change


@kernel
def update_shares(
    values: np.ndarray, trust: np.ndarray, means: np.ndarray, penalty: float, rows: np.ndarray
) -> None:
    """Turn each phase's support among the neighbours into its share of the pixel.

    `rows` are flat images, padded to whole vectors. A phase's share goes one row below its support.
    """
    size, pitch = values.size, rows.shape[1]
    scores, spare = simd.registers(), simd.registers()
    for at in range(0, size, LANES):
        data, weight = advance(address(values), at), advance(address(trust), at)
        if at + LANES > size:
            for lane in range(LANES):
                inside = min(lane, size - at - 1)
                spare[lane], spare[LANES + lane] = data[inside], weight[inside]
            data, weight = spare, advance(spare, LANES)
        best, total = splat(-np.inf), splat(0.0)
        for phase in range(len(means)):
            misfit = load(data, 0) - splat(address(means)[phase])
            support = load(address(rows), phase * pitch + at) * splat(penalty)
            score = support - splat(0.5) * load(weight, 0) * misfit * misfit
            store(scores, phase * LANES, score)
            best = simd.maximum(score, best)
        for phase in range(len(means)):
            share = _exp(load(scores, phase * LANES) - best)
            store(scores, phase * LANES, share)
            total += share
        for phase in range(len(means)):
            store(address(rows), (phase + 1) * pitch + at, load(scores, phase * LANES) / total)


@inlined
def _exp(power: Any) -> Any:
    """exp(power) for power <= 0, as the 16th power of a short series."""
    one, small = splat(1.0), simd.maximum(power, splat(_HOPELESS)) * splat(-1 / 16)
    root = one / (one + small * (one + small * (splat(0.5) + small * splat(1 / 6))))
    for _ in range(4):
        root *= root
    return root
