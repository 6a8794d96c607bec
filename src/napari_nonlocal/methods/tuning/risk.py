"""Stein's unbiased risk estimate (SURE): a filter's error, with no clean image.

For values v with noise σ and a filter f, the mean squared error is, but for a constant,

    risk = mean((f − v)² + 2 σ² ∂f/∂v).

One run on v + ε σ b, where the probe b is noise with the model's correlation, gives the derivative
as b (f(v + ε σ b) − f(v)) / (ε σ) (Monte Carlo SURE: Ramani, Blu and Unser, IEEE Transactions on
Image Processing, 2008. https://doi.org/10.1109/TIP.2008.2001404). Anything that the filter derives
from the pixels, such as a guide or phases, is derived anew in that run, so its overfitting counts.

Photon noise is scored in photons, Y = v² / 4, with the change F(Y) − F(Y − 1) for one photon in
place of the derivative (PURE: Luisier, Blu and Unser, IEEE Transactions on Image Processing, 2011.
https://doi.org/10.1109/TIP.2010.2073477). On stabilised values the dark background would outvote
the specimen, and below a few photons their noise is not Gaussian.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from napari_nonlocal.methods.base import Block, Method
from napari_nonlocal.noise.models.correlation import correlate

#: ε. Smaller probes move too few pixels to another phase to measure what that costs.
_PROBE = 0.2
#: A step must lower the risk by this fraction of the derivative's term: about 0.02 dB.
_WORTHWHILE = 0.003
#: A step that leaves more noise must pay even if the variance is higher by this fraction. On real
#: images, a variance that is 10% too low otherwise costs 0.5 dB, and one 10% too high only 0.05.
_DOUBT = 0.2


class Risk(NamedTuple):
    """The estimate, and its part 2 σ² ∂f/∂v, which grows with the noise that the filter leaves."""

    total: float
    noise: float

    def beats(self, other: "Risk", caution: float = 1) -> bool:
        """Whether this is clearly the lower risk; `caution` is a factor on the margin."""
        margin = _WORTHWHILE * abs(other.noise) + _DOUBT * max(self.noise - other.noise, 0)
        return self.total + caution * margin < other.total


def risk_estimator(block: Block, scored: np.ndarray, workers: int) -> Callable[[Method], Risk]:
    """A function that sums a resolved method's risk over the `scored` pixels of the block."""
    geometry, frame = block.geometry, block.frame
    signs = np.random.default_rng(0).integers(2, size=block.values.shape, dtype=np.int8)
    probe = correlate(2 * signs.astype(np.float32) - 1, geometry.autocorrelation)
    probe *= _varies(block.values)
    sigma = np.ones_like(probe) if block.sigma is None else block.sigma
    changed: dict[str, Any] = {"values": block.values + _PROBE * sigma * probe}
    if block.compared is not None:
        spread = block.most_uniform()[2]
        changed["compared"] = block.compared + _PROBE * probe * (1 if spread is None else spread)
    # Only the calling thread may report progress.
    other = replace(block, checkpoint=lambda share=0.0: None, **changed)

    values, scale, probe = block.values[frame], scored / sigma[frame], probe[frame] / _PROBE
    root = values + np.float32(block.level)
    if geometry.dark is not None:
        # Y (v(Y) − v(Y − 1)), written so that it does not cancel at high counts.
        photons = np.maximum(root**2 - geometry.dark**2, 0) / 4
        fewer = np.sqrt(geometry.dark**2 + 4 * np.maximum(photons - 1, 0))
        probe *= 4 * photons / np.maximum(root + fewer, 1)

    def risk(method: Method) -> Risk:
        with ThreadPoolExecutor(1) as pool:
            beside = pool.submit(method.filter, other) if workers > 1 else None
            result = method.filter(block)
            probed = beside.result() if beside else method.filter(other)
        error, response = (result - values) * scale, (probed - result) * scale
        if geometry.dark is not None:
            response *= (root + error) / 2
            error *= root / 2 + error / 4
            # The square's bias is no error: the intensity is restored after the filter.
            error -= scored * error.mean(where=scored)
        noise = 2 * float(np.sum(response * probe, dtype=np.float64))
        return Risk(float(np.sum(error**2, dtype=np.float64)) + noise, noise)

    return risk


def _varies(values: np.ndarray) -> np.ndarray:
    """False where a pixel equals its four neighbours: saturated or zeroed parts have no noise."""
    shifts = ((step, axis) for step in (-1, 1) for axis in (2, 3))
    return np.any([values != np.roll(values, *shift) for shift in shifts], axis=0)
