"""How much of its own noisy value a pixel keeps (Wu et al.; Nguyen and Chun).

Each function gives p in `z + p * (v - z)`, where z is the weighted mean without the centre.
"""

import numpy as np

from napari_nonlocal.kernels.box import box_sum

CENTER_WEIGHTS = (
    "one",
    "zero",
    "stein",
    "max",
    "heuristic",
    "james-stein",
    "local-james-stein",
    "bounded-james-stein",
    "direct-james-stein",
)
NEED_LARGEST = ("max", "heuristic")
NEED_BLOCK = ("local-james-stein", "bounded-james-stein", "direct-james-stein")


def weight_at(name: str, square: float | np.ndarray) -> np.ndarray:
    """The weight function D at t, given t²."""
    if name == "exponential":
        return np.exp(-square)
    base = np.maximum(1 - square, 0) if name in ("quadratic", "tukey") else 1 / (1 + square)
    return np.power(base, 2 if name in ("tukey", "geman-mcclure") else 1)


def share_of(center: float | np.ndarray, total: np.ndarray) -> np.ndarray:
    """p for a centre weight beside the `total` of the other weights."""
    return center / np.maximum(center + total, 1e-300)


def james_stein(count: float | np.ndarray, squares: float | np.ndarray) -> np.ndarray:
    """The positive-part James-Stein p for `count` residuals, given their sum of squares."""
    freedom = np.clip(count - 2, 1e-30, np.inf)
    return 1 - freedom / np.maximum(squares, freedom)


def local_james_stein(
    residual: np.ndarray, valid: np.ndarray | None, radii: tuple[int, ...]
) -> np.ndarray:
    """The James-Stein p over the valid pixels of a block around each pixel."""
    if valid is not None:
        return james_stein(box_sum(valid, radii), box_sum(np.square(residual * valid), radii))
    z, y, x = (
        box_sum(np.ones((1, 1, length)), (0, 0, radius)).ravel()
        for length, radius in zip(residual.shape, radii, strict=True)
    )
    return james_stein(np.outer(z, y)[..., None] * x, box_sum(np.square(residual), radii))
