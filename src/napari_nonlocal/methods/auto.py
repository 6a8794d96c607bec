"""The best result to be had without training, with no setting to touch."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from napari_nonlocal._settings import setting
from napari_nonlocal.methods.base import Block, Geometry, Method
from napari_nonlocal.methods.nlm import NLM


@dataclass(frozen=True)
class Auto(Method):
    """Denoise with settings that follow the image."""

    name: ClassVar[str] = "auto"
    averages: ClassVar[bool] = False

    strength: float = setting(
        1.0, "float", "Strength",
        "1 removes the noise that was found. Less is gentler, more is smoother.", maximum=4,
    )  # fmt: skip
    effort: str = setting(
        "best", "choice", "Effort", "Fast is for previews and huge data.",
        choices=("fast", "best"), advanced=True,
    )  # fmt: skip

    def _nlm(self, geometry: Geometry) -> NLM:
        patch, search = (3, 7) if geometry.ndim == 3 else (7, 15)
        return NLM(max(0.9 * self.strength, 0.01), patch, search, shrinkage_size=patch)

    def reach(self, geometry: Geometry, has_labels: bool = False) -> tuple[int, ...]:
        return self._nlm(geometry).reach(geometry)

    def filter(self, block: Block) -> np.ndarray:
        return self._nlm(block.geometry).filter(block)
