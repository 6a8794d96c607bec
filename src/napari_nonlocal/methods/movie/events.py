"""Gives sudden events back their height and their onset.

Least squares lowers an event and spreads it to the frames around, but people measure events. So
where a pattern's trace jumps beyond doubt, the result's trace is made equal to that of the data.
This is the refitting of `intensity`, with a patch's own principal patterns p as the functions:

    result(t) += certainty(t) · ⟨r(t), p⟩ p,    for the residual r.
"""

from dataclasses import dataclass

import numpy as np

from napari_nonlocal.methods.movie.patches import PatchGrid, orthonormal
from napari_nonlocal.methods.stages.bins import ramp

PATTERNS = 4  # The strongest of a patch that are searched.
_JUMP = (4.0, 5.0)  # Standard errors over which a step goes from doubtful to certain.
_ENERGY = (5.0, 10.0)  # Likewise for what the pilot holds of a pattern, so that noise makes none.
_PLATEAU = (0.3, 0.5)  # Shares of a pattern's peak over which its plateau rises.
_USUAL_JUMP = 0.8  # The median jump of noise is 0.67, give or take 0.1.


@dataclass(frozen=True)
class Events:
    """The patches of one row that hold events, with each pattern's `certainty` in each frame."""

    row: int
    columns: np.ndarray
    patterns: np.ndarray
    certainty: np.ndarray

    @classmethod
    def find(
        cls,
        patches: PatchGrid,
        row: int,
        noisy: np.ndarray,
        images: np.ndarray,
        energies: np.ndarray,
    ) -> "Events":
        """From a row's noisy patches, and the images and energies of their main components."""
        patterns = orthonormal(images)
        traces = noisy @ patterns.mT / np.sqrt(patches.noise_along(patterns))
        jumps = np.abs(np.diff(traces, axis=1, prepend=traces[:, :1])) / 2**0.5
        # Where things move or flicker all the time, an event must stand out from that.
        jumps /= np.maximum(np.median(jumps[:, 1:], axis=1, keepdims=True) / _USUAL_JUMP, 1)
        certainty = ramp(jumps, *_JUMP) * ramp(energies[:, None], *_ENERGY)
        certainty[:, :-1] = np.maximum(certainty[:, :-1], certainty[:, 1:])  # Both sides of a jump.
        some = certainty.any(axis=(1, 2))
        return cls(row, patches.starts(1)[some], patterns[some], certainty[some])

    def fit(self, patches: PatchGrid, residual: np.ndarray, frames: slice) -> np.ndarray:
        """What the row's strip lacks in some `frames`, given their (T, Y, X) residual."""
        # Shrinking blurs a pattern. Fitting its plateau keeps the mean that a user would measure.
        heights = np.abs(self.patterns) / np.abs(self.patterns).max(axis=2, keepdims=True)
        plateaus = orthonormal(np.sign(self.patterns) * ramp(heights, *_PLATEAU))
        left = patches.cut(residual, self.row, self.columns)
        first = (left @ self.patterns.mT) * self.certainty[:, frames]
        second = (left @ plateaus.mT - first @ (self.patterns @ plateaus.mT)) * self.certainty[
            :, frames
        ]
        fitted = np.concatenate([first, second], 2) @ np.concatenate([self.patterns, plateaus], 1)
        return patches.joined(fitted, self.row, self.columns)
