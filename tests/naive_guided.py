"""The methods of Guo and Qin and of Khan and El-Sakka from their definitions, in float64."""

import itertools

import numpy as np
from naive_nlm import WEIGHTS, around, patch_kernel
from numpy.lib.stride_tricks import sliding_window_view


class Patches:
    def __init__(self, image, radii, kernel="box", divisor=None):
        self.kernel = patch_kernel(kernel, radii)
        self.values, self.divisors = (
            sliding_window_view(
                np.pad(array, [(r, r) for r in radii], mode="reflect"), self.kernel.shape
            )
            for array in (image.astype(float), np.ones(image.shape) if divisor is None else divisor)
        )

    def squares(self, pixel, others):
        terms = (self.values[others] - self.values[pixel]) ** 2 / self.divisors[others]
        return np.sum(self.kernel * terms, axis=tuple(range(-self.kernel.ndim, 0)))


def snl(image, labels, scale, patches, windows, fewest=0, weight="exponential", center=1.0):
    """`scale` (h·σ), `weight` and `center` may vary by pixel. `windows` lists growing radii."""
    scale, weight, center = (np.broadcast_to(a, image.shape) for a in (scale, weight, center))
    number, result = np.arange(image.size).reshape(image.shape), image.astype(float)
    for pixel in np.ndindex(image.shape):
        for radii in windows:
            window = around(pixel, radii)
            if np.sum(labels[window] == labels[pixel]) > fewest:
                break
        others = (labels[window] == labels[pixel]) & (number[window] != number[pixel])
        distances = np.sqrt(patches.squares(pixel, window)[others])
        weights = WEIGHTS[weight[pixel]](distances / scale[pixel])
        own = weights.max(initial=0) if center[pixel] == "max" else center[pixel]
        if weights.sum():
            total = weights @ image[window][others] + own * image[pixel]
            result[pixel] = total / (weights.sum() + own)
    return result


def block_snl(image, labels, scale, patches, search, steps, weight="exponential"):
    radii = [width // 2 for width in patches.kernel.shape]
    blocks, on_grid = Patches(image, radii).values, np.zeros(image.shape, bool)
    on_grid[tuple(slice(None, None, step) for step in steps)] = True
    sums, counts = np.zeros((2, *np.add(image.shape, np.multiply(2, radii))))
    for centre in map(tuple, np.argwhere(on_grid)):
        window = around(centre, search)
        weights = WEIGHTS[weight](np.sqrt(patches.squares(centre, window)) / scale)
        weights *= on_grid[window] & (labels[window] == labels[centre])
        place = tuple(slice(i, i + 2 * r + 1) for i, r in zip(centre, radii, strict=True))
        sums[place] += np.tensordot(weights, blocks[window], image.ndim) / weights.sum()
        counts[place] += 1
    inner = tuple(slice(r, r + n) for r, n in zip(radii, image.shape, strict=True))
    return sums[inner] / counts[inner]


def local_sigmas(image, radii):
    padded, count = np.pad(image, 1, mode="reflect"), 2 * image.ndim
    inner = (slice(1, -1),) * image.ndim
    sides = itertools.product(range(image.ndim), (-1, 1))
    means = sum(np.roll(padded, side, axis)[inner] for axis, side in sides) / count
    residuals = np.sqrt(count / (count + 1)) * (means - image)
    sigmas = [residuals[around(pixel, radii)].std(ddof=1) for pixel in np.ndindex(image.shape)]
    return np.reshape(sigmas, image.shape)


def tnl(image, guide, sigma, factors, patch, search):
    pairs = [(f, Patches(array, patch)) for f, array in zip(factors, (image, guide), strict=True)]
    result = np.empty(image.shape)
    for pixel in np.ndindex(image.shape):
        window = around(pixel, search)
        weights = np.exp(-sum(f * each.squares(pixel, window) for f, each in pairs) / sigma**2)
        result[pixel] = np.average(image[window], weights=weights)
    return result


def thresholded(image, scale, patch, search, percentile):
    patches, result = Patches(image, patch), np.empty(image.shape)
    for pixel in np.ndindex(image.shape):
        window = around(pixel, search)
        weights = np.exp(-patches.squares(pixel, window) / scale**2)
        weights *= (weights > np.percentile(weights, percentile)) | (weights == 1)
        result[pixel] = np.average(image[window], weights=weights)
    return result
