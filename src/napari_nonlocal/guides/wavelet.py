"""The shift-invariant (stationary) wavelet transform, on the filter banks of PyWavelets.

It gives what `pywt.swtn` and `pywt.iswtn` give. Those two need sides that are multiples of a power
of two, hold all subbands at once, and take several times as long as the filtering that they guide.
"""

import functools
from dataclasses import dataclass

import numpy as np

from napari_nonlocal.guides.bank import Stencil, Transform, Visitor


@dataclass(frozen=True)
class Wavelet(Transform):
    """An orthogonal wavelet with `levels` along (Z, Y, X).

    An axis with fewer levels joins at the coarser ones, as suits an axis with longer steps.
    """

    levels: tuple[int, ...] = (0, 3, 3)
    family: str = "db2"

    @property
    def reach(self) -> tuple[int, ...]:
        span = len(_filters(self.family)[0]) - 1
        return tuple(span * (2**levels - 1) for levels in self.levels)

    def padded(self, image: np.ndarray) -> np.ndarray:
        # The filters are not symmetric, so mirroring each subband would spoil the reconstruction.
        return np.pad(image, [(reach, reach) for reach in self.reach], mode="reflect")

    def rebuild(self, image: np.ndarray, visit: Visitor) -> np.ndarray:
        inner = tuple(slice(r, r + n) for r, n in zip(self.reach, image.shape, strict=True))
        steps = [
            (level, axis)
            for level in range(max(self.levels), 0, -1)
            for axis in range(3)
            if level <= self.levels[axis]
        ]
        return np.ascontiguousarray(self._through(self.padded(image), steps, False, visit)[inner])

    def _through(
        self, band: np.ndarray, steps: list[tuple[int, int]], is_detail: bool, visit: Visitor
    ) -> np.ndarray:
        if not steps:
            if is_detail:
                visit(band)
            return band
        (level, axis), later = steps[0], steps[1:]
        dilation = 2 ** (self.levels[axis] - level)
        result = np.zeros_like(band)
        for is_high, taps in enumerate(_filters(self.family)):
            positions = dilation * (np.arange(len(taps)) - len(taps) // 2)
            detail = is_detail or bool(is_high)
            # Only the approximation goes on to the next level.
            remaining = [step for step in later if step[0] == level or not detail]
            part = self._through(
                Stencil.along(axis, taps, -positions)(band), remaining, detail, visit
            )
            Stencil.along(axis, taps, positions).add(part, result)
        return result


@functools.cache
def _filters(family: str) -> tuple[np.ndarray, ...]:
    """The low-pass and the high-pass filter, scaled so that synthesis is their transpose."""
    import pywt

    bank = pywt.Wavelet(family)
    return tuple(np.array(taps) / np.sqrt(2) for taps in (bank.dec_lo, bank.dec_hi))
