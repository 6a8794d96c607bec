"""Overlapping patches of a movie, each with all its frames, and the noise in their DCT.

Arrays of patches are (patch, frame, pixel); patterns in space are (patch, pattern, pixel).
"""

import functools
from dataclasses import dataclass

import numpy as np

from napari_nonlocal.kernels.auto.sliding_dct import cosines, noise_spectrum

_SIDE, _STEP = 20, 12


@dataclass(frozen=True)
class PatchGrid:
    """Patches over frames of a (Y, X) `shape`, whose noise has this correlation and variance."""

    shape: tuple[int, ...]
    autocorrelation: tuple[tuple[float, ...], ...]
    variance: float

    @property
    def side(self) -> int:
        return min(_SIDE, *self.shape)

    def starts(self, axis: int) -> np.ndarray:
        """The first row or column of each patch."""
        last = self.shape[axis] - self.side
        return np.arange(0, last + _STEP, _STEP).clip(max=last)

    @functools.cached_property
    def dct(self) -> np.ndarray:
        """The DCT of a patch; a row is a frequency."""
        return np.kron(cosines(self.side), cosines(self.side)).astype(np.float32)

    @functools.cached_property
    def spectrum(self) -> np.ndarray:
        """The noise's variance in each frequency."""
        along = (noise_spectrum(self.side, correlation) for correlation in self.autocorrelation)
        return (self.variance * np.kron(*along)).astype(np.float32)

    def band(self, side: int) -> np.ndarray:
        """The indices of the lowest `side` by `side` frequencies."""
        return np.arange(self.side**2).reshape(self.side, -1)[:side, :side].ravel()

    def noise_along(self, patterns: np.ndarray) -> np.ndarray:
        """The noise's variance along patterns of length one, as (patch, 1, pattern)."""
        return (np.square(times(patterns, self.dct.T)) @ self.spectrum)[:, None]

    def cut(self, frames: np.ndarray, row: int, columns: np.ndarray) -> np.ndarray:
        """The patches of one row of (T, Y, X) `frames`."""
        strip = frames[:, row : row + self.side]
        patches = np.array([strip[..., column : column + self.side] for column in columns])
        return patches.reshape(len(columns), len(frames), -1)

    def joined(self, patches: np.ndarray, row: int, columns: np.ndarray) -> np.ndarray:
        """The share of these patches, which are overwritten, in the rows that they span."""
        along_y, along_x = self._tapers
        strip = np.zeros((patches.shape[1], self.side, self.shape[1]), np.float32)
        for column, patch in zip(columns, patches, strict=True):
            patch *= np.outer(along_y[row], along_x[column]).ravel()
            strip[..., column : column + self.side] += patch.reshape(-1, self.side, self.side)
        return strip

    @functools.cached_property
    def _tapers(self) -> list[dict[int, np.ndarray]]:
        """For each axis and start, a Hann window; together they sum to one."""
        hann = np.sin(np.pi * (np.arange(self.side, dtype=np.float32) + 0.5) / self.side) ** 2
        tapers = []
        for axis, length in enumerate(self.shape):
            total = np.zeros(length, np.float32)
            for start in self.starts(axis):
                total[start : start + self.side] += hann
            tapers.append({at: hann / total[at : at + self.side] for at in self.starts(axis)})
        return tapers


def times(stack: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`stack @ matrix` as one product, which is faster."""
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:-1], matrix.shape[1])


def orthonormal(patterns: np.ndarray) -> np.ndarray:
    """Each pattern without its share of the earlier ones, at a length of one."""
    return np.ascontiguousarray(np.linalg.qr(patterns.mT).Q.mT)
