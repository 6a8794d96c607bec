"""Piecewise constant images."""

import numpy as np


def two_phases(shape):
    """True in a ball and a bar, in any number of dimensions."""
    grid = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    ball = sum((axis - 0.25) ** 2 for axis in grid) < 0.3
    return ball | (np.abs(grid[-1] + 0.65) < 0.15)


def rings(count, size=96):
    """Labels 0 to count - 1, in nested squares whose order is shuffled."""
    inward = np.minimum(np.arange(size), np.arange(size)[::-1])
    ring = np.minimum.outer(inward, inward) * 2 * count // size
    return np.random.default_rng(0).permutation(count)[ring]
