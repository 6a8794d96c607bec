"""Blind estimation of a noise model."""

import numpy as np

from napari_nonlocal.noise import MODELS, Gaussian, PoissonGaussian
from napari_nonlocal.noise.base import NO_NOISE
from napari_nonlocal.noise.findings import NoiseFindings


def examine(windows: np.ndarray, name: str) -> NoiseFindings:
    """Fit the named model to (N, Z, Y, X) windows."""
    count, _, height, width = windows.shape
    a, b = min(8, height), min(8, width)
    cut = windows[:, 0, : height // a * a, : width // b * b]
    blocks = cut.reshape(count, -1, a, width // b, b).transpose(0, 1, 3, 2, 4).reshape(-1, a, b)
    blocks = blocks[np.isfinite(blocks).all(axis=(1, 2))]
    blocks = blocks[np.ptp(blocks, axis=(1, 2)) > 0]
    fine = np.diff(blocks, 2, axis=2)
    if not fine.size or not np.median((fine**2).mean(axis=(1, 2))) > 0:
        return NoiseFindings(MODELS.get(name, Gaussian)(NO_NOISE))
    means, variances = blocks.mean(axis=(1, 2)), (fine**2).mean(axis=(1, 2)) / 6
    groups = np.array_split(np.argsort(means), max(1, min(16, len(means) // 8)))
    x, y = (np.array([np.median(v[g]) for g in groups]) for v in (means, variances))
    sigma = float(np.sqrt(np.median(variances)))
    model = MODELS.get(name, Gaussian)(sigma)
    if name in ("auto", "poisson-gaussian") and len(x) > 2 and y.min() > 0 and np.ptp(x) > 0:
        gain, floor = np.polyfit(x, y, 1, w=1 / y)
        if gain > 0 and (name != "auto" or gain * np.ptp(x) > 0.3 * y.min()):
            model = PoissonGaussian(gain, min(-floor / gain, x[0]))
    return NoiseFindings(model, x, y, sampled=blocks.size)
