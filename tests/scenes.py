"""Small images with a known truth."""

import numpy as np


def shapes(shape, contrast=60.0, level=100.0):
    """A ball and waves on a ramp, in any number of dimensions."""
    grid = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    ball = sum((axis - 0.2) ** 2 for axis in grid) < 0.4
    return level + contrast * (ball + 0.2 * grid[-1] + 0.2 * np.sin(7 * sum(grid)))


def noisy(clean, sigma=10.0, seed=0):
    return clean + np.random.default_rng(seed).normal(0, sigma, np.shape(clean))


def rmse(a, b):
    return float(np.sqrt(np.mean((np.asarray(a, float) - b) ** 2)))
