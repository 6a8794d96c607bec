"""What was found out about one channel's noise."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_nonlocal.noise.base import NoiseModel


@dataclass(frozen=True, eq=False)
class NoiseFindings:
    """A model of one channel's noise, and how far to trust it.

    Attributes
    ----------
    levels, variances
        The measured variance at each mean level, in the image's units.
    clipped_low, clipped_high
        The share of the sampled pixels that lie at the darkest and at the brightest value.
    hot_pixels
        How many of the `sampled` pixels are hot.
    """

    model: NoiseModel
    levels: np.ndarray = field(default_factory=lambda: np.zeros(0))
    variances: np.ndarray = field(default_factory=lambda: np.zeros(0))
    clipped_low: float = 0.0
    clipped_high: float = 0.0
    hot_pixels: int = 0
    sampled: int = 0

    @property
    def clipped(self) -> float:
        return self.clipped_low + self.clipped_high

    @property
    def summary(self) -> str:
        return self.model.describe()

    @property
    def warnings(self) -> tuple[str, ...]:
        return ()

    def to_dict(self) -> dict[str, Any]:
        return {"model": self.model.to_dict(), "summary": self.summary}
