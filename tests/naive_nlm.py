"""Non-local means straight from its definition, in float64, one pixel at a time."""

import itertools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

WEIGHTS = {
    "exponential": lambda t: np.exp(-(t**2)),
    "quadratic": lambda t: np.where(t <= 1, 1 - t**2, 0),
    "cauchy": lambda t: 1 / (1 + t**2),
    "geman-mcclure": lambda t: 1 / (1 + t**2) ** 2,
    "tukey": lambda t: np.where(t <= 1, (1 - t**2) ** 2, 0),
}


def patch_kernel(name, radii):
    kernel = np.zeros([2 * r + 1 for r in radii])
    for place in np.ndindex(kernel.shape):
        offset = np.abs(np.subtract(place, radii))
        relative = sum((t / r) ** 2 for t, r in zip(offset, radii, strict=True) if r)
        if name == "nested-squares":
            for n in range(1, max(radii) + 1):
                box = np.ceil(np.multiply(radii, n) / max(radii))
                kernel[place] += np.all(offset <= box) / np.prod(2 * box + 1)
        else:
            by_name = {"box": 1, "gaussian": np.exp(-2 * relative), "disk": relative < 1.000001}
            kernel[place] = by_name[name]
    return kernel / kernel.sum()


def around(pixel, radii):
    return tuple(slice(max(i - r, 0), i + r + 1) for i, r in zip(pixel, radii, strict=True))


def weighted_means(image, scale, patch, search, kernel="box", weight="exponential", **options):
    """W, z and the largest weight of each pixel. `scale` is h·σ: a number, or one a pixel."""
    averaged = options.get("averaged", image)
    padding = [(r, r) for r in patch]
    kernel = patch_kernel(kernel, patch)
    patches, divisors = (
        sliding_window_view(np.pad(array, padding, mode="reflect"), kernel.shape)
        for array in (image.astype(float), options.get("divisor", np.ones(image.shape)))
    )
    scale = np.broadcast_to(scale, image.shape)
    number = np.arange(image.size).reshape(image.shape)
    total, mean, largest = np.zeros((3, *image.shape))
    for pixel in itertools.product(*map(range, image.shape)):
        window = around(pixel, search)
        squares = kernel * (patches[window] - patches[pixel]) ** 2 / divisors[window]
        distance = np.sqrt(squares.sum(axis=tuple(range(-image.ndim, 0))))
        weights = WEIGHTS[weight](distance / scale[pixel]) * (number[window] != number[pixel])
        total[pixel], largest[pixel] = weights.sum(), weights.max()
        mean[pixel] = averaged[pixel]
        if total[pixel]:
            mean[pixel] = (weights * averaged[window]).sum() / total[pixel]
    return total, mean, largest


def shrinkage(residual, radii):
    share = np.zeros(residual.shape)
    for pixel in np.ndindex(residual.shape):
        block = residual[around(pixel, radii)]
        share[pixel] = max(1 - (block.size - 2) / max((block**2).sum(), 1e-300), 0)
    return share


def nlm(image, sigma, h, patch, search, center="one", block=None, cap=1, rare=0.001, **options):
    total, mean, largest = weighted_means(image, h * sigma, patch, search, **options)
    values = options.get("averaged", image)
    residual, bound = (values - mean) / sigma, 1 / (1 + total)
    if center == "james-stein":
        share = max(1 - (image.size - 2) / (residual**2).sum(), 0)
    elif center == "local-james-stein":
        share = np.minimum(shrinkage(residual, block), cap)
    elif center == "direct-james-stein":
        share = np.minimum(shrinkage(residual, block), bound)
    elif center == "bounded-james-stein":
        share = bound * shrinkage(bound * residual, block)
    else:
        stein = WEIGHTS[options.get("weight", "exponential")](1 / h)
        own = {"one": 1, "zero": 0, "stein": stein}.get(center, largest)
        share = own / np.maximum(own + total, 1e-300)
        if center == "heuristic":
            share = np.where(largest <= rare, 1, share)
    return mean + share * (values - mean)


def gaussian_weights(compared, scale, patch, sigmas, search):
    """The matrix of weights under a Gaussian window, cut off at 2.5 `sigmas` and at `search`."""
    places = np.argwhere(np.ones(compared.shape))
    padded = np.pad(compared.astype(float), [(r, r) for r in patch], mode="reflect")
    patches = sliding_window_view(padded, [2 * r + 1 for r in patch]).reshape(len(places), -1)
    weights = np.zeros((len(places), len(places)))
    for row, place in enumerate(places):
        radii = np.sum(((places - place) / np.maximum(sigmas, 1e-9)) ** 2, axis=1)
        inside = (radii <= 2.5**2) & np.all(np.abs(places - place) <= search, axis=1)
        distances = np.mean((patches - patches[row]) ** 2, axis=1)
        weights[row] = inside * np.exp(-distances / scale**2 - radii / 2)
    return weights


def averaged(weights, image):
    return (weights @ image.ravel() / weights.sum(axis=1)).reshape(image.shape)
