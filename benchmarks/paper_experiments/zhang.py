"""Whole-image shifts: Table 3 of Zhang et al."""

import functools
import itertools

import numpy as np
from common import classic, medians, psnr, table
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from skimage.metrics import structural_similarity

import napari_nonlocal as nl
from paper_experiments.images import beside, noisy

# Patch and search width; PSNR and SSIM; seconds pixel by pixel and with the paper's method.
ZHANG = {
    10: (3, 15, 33.35, 0.89, 306.74, 4.86),
    20: (5, 17, 29.73, 0.80, 373.44, 6.76),
    30: (7, 21, 27.96, 0.77, 556.84, 10.74),
}
ROWS = 16


def pixel_by_pixel(image, scale, patch, search):
    """The definition, for ROWS rows in the middle of the image."""
    patches = sliding_window_view(np.pad(image, patch // 2, mode="reflect"), (patch, patch))
    result, radius = np.empty((ROWS, image.shape[1])), search // 2
    for row, x in np.ndindex(result.shape):
        y = row + len(image) // 2
        window = np.s_[y - radius : y + radius + 1, max(x - radius, 0) : x + radius + 1]
        weights = np.exp(-np.mean((patches[window] - patches[y, x]) ** 2, axis=(2, 3)) / scale**2)
        result[row, x] = np.sum(weights * image[window]) / weights.sum()
    return result


def by_fft(image, scale, patch, search):
    """The paper's algorithm: a shift and its opposite share weights, filtered by FFT."""
    padded, radius = np.pad(image, patch // 2, mode="reflect"), search // 2
    size = [fft.next_fast_len(length, real=True) for length in padded.shape]
    box = fft.rfft2(np.full((patch, patch), patch**-2), size)
    sums, totals = image.copy(), np.ones_like(image)
    for shift in itertools.product(range(radius + 1), range(-radius, radius + 1)):
        if shift > (0, 0):
            here, there = (
                tuple(slice(max(sign * d, 0), min(sign * d, 0) or None) for d in shift)
                for sign in (-1, 1)
            )
            squares = (padded[here] - padded[there]) ** 2
            distances = fft.irfft2(fft.rfft2(squares, size) * box, size)
            weights = np.exp(
                -distances[tuple(slice(patch - 1, n) for n in squares.shape)] / scale**2
            )
            for own, other in ((here, there), (there, here)):
                sums[own] += weights * image[other]
                totals[own] += weights
    return sums / totals


def table_3(data):
    """All three on one thread, with h = 1 and a centre weight of one."""
    clean, rows = classic(data)["10_boat"], []
    for sigma, (patch, search, *quality, slow, fast) in ZHANG.items():
        image, method = noisy(clean, sigma), nl.NLM(1, patch, search, center_weight="one")
        calls = [
            functools.partial(f, image, sigma, patch, search) for f in (pixel_by_pixel, by_fft)
        ]
        calls.append(
            functools.partial(nl.denoise, image, method, noise=nl.Gaussian(sigma), workers=1)
        )
        direct, shifted, ours = (call() for call in calls)
        middle = slice(len(image) // 2, len(image) // 2 + ROWS)
        apart = max(np.abs(ours[middle] - direct).max(), np.abs(ours - shifted).max()) / sigma
        times = medians(*calls, repeats=1)
        slowest = times[0] * len(image) / ROWS
        ssim = structural_similarity(clean, ours.astype(float), data_range=255)
        gains = [f"{slowest / times[1]:.0f} ({slow / fast:.0f})", f"{slowest / times[2]:.0f}"]
        rows.append([sigma, *beside((psnr(clean, ours), ssim), quality), f"{apart:.5f}", *gains])
    table(["σ", "PSNR", "SSIM", "Largest difference / σ", "Speed-up, FFT", "Speed-up, `NLM`"], rows)
