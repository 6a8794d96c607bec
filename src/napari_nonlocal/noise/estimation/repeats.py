"""What adjacent planes or frames tell. What they share is never noise, however rough it is.

Noise may itself reach from one plane into the next, after a running mean or a resampling of Z. It
then fades with the distance, while a scene or a camera's fixed pattern lasts.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_nonlocal.noise.estimation.patches import Patches, band, transform

#: The number of adjacent planes that are read.
PLANES = 4
#: A weaker correlation between planes is too easily mimicked by structure, and matters little.
_WEAKEST = 0.2


class Repeats(NamedTuple):
    """The `patches` of some first planes, and their (plane, patch, coefficient) `detail` in all.

    `shared` is the correlation of the fine detail one, two, ... planes apart.
    """

    patches: Patches
    detail: np.ndarray
    shared: np.ndarray

    @classmethod
    def of(cls, windows: np.ndarray, patches: Patches | None = None) -> "Repeats | None":
        """From (N, plane, Y, X) windows. None if too few patches differ from plane to plane."""
        if windows.shape[1] < 2 or not (patches := patches or Patches.of(windows[:, 0])):
            return None
        others = (patches.pixels_of(one) for one in windows.swapaxes(0, 1)[1:])
        detail = np.array([patches.detail, *(transform(one, patches.shape) for one in others)])
        fine = detail[..., band(patches.shape, 1 / 2)].astype(np.float64)
        products = np.einsum("pbk,bk->pb", fine, fine[0])
        energies = np.einsum("pbk,pbk->pb", fine, fine) + products[0]
        # Missing pixels fail this too, and so does a plane that is only a copy.
        usable = (products[1:] < energies[1:] / 2).all(axis=0)
        if usable.mean() < 1 / 2 or fine[0, usable].size < 2 / _WEAKEST**3:
            return None
        shared = np.mean(2 * products[1:, usable] / energies[1:, usable], axis=1)
        return cls(patches.where(usable), detail[:, usable], shared)

    @property
    def is_lasting(self) -> bool:
        """Whether the planes share fine detail, and the last differs little more than the next."""
        near, far = 1 - self.shared[[0, -1]]
        return bool(far < 1 - _WEAKEST and far < (1 + _WEAKEST) * near)

    def differences(self) -> Patches:
        """The patches with the detail of two adjacent planes' difference: their noise alone."""
        steps, each = np.diff(self.detail, axis=0), np.arange(len(self.patches))
        return replace(self.patches, detail=steps[each % len(steps), each] / np.float32(2**0.5))

    def lags(self) -> tuple[float, ...]:
        """The noise's correlation one and two planes apart. What lasts is taken off."""
        *near, far = self.shared
        lags = np.clip((np.array(near) - far) / (1 - far), -0.9, 0.9).round(4).tolist()
        return tuple(lags) if len(lags) > 1 and far < 1 / 2 and lags[0] > _WEAKEST else ()
