"""Non-local means with thresholded weights, in two stages (Khan and El-Sakka)."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from napari_nonlocal._references import BUADES, KHAN
from napari_nonlocal._settings import setting, setting_like
from napari_nonlocal.kernels.nlm.shifts import Comparison
from napari_nonlocal.kernels.nlm.thresholded import thresholded_means
from napari_nonlocal.kernels.resample import box_sum
from napari_nonlocal.methods.base import Block, Box, Channel, Geometry, Method, Size
from napari_nonlocal.methods.nlm import NLM

_MEASURED_VOXELS = 1 << 21
_HIGHEST_SIGMA = 100  # On a scale of 255. The paper's rules were fitted no further.


@dataclass(frozen=True)
class ThresholdedNLM(Method):
    """Non-local means that drops each pixel's lowest weights, and runs twice.

    Settings left at None follow the paper's rules. Those take the noise σ on a scale where the
    image spans 255; the span is that of the image's local means, so noise does not widen it.

    Parameters
    ----------
    percentile
        Of a pixel's weights, only those above this percentile count; at 0, all do. The rule is
        ceil(100 exp(−σ / 100)).
    stages
        How often to filter. Each later stage filters the result of the one before.
    patch_size, search_size
        As for `NLM`. The rules are 7, or 9 above σ = 80, and the odd number nearest to
        0.117 σ + 9.758. In 3D, cubes with about as many voxels are taken.
    h, final_h
        Smoothing in the first stage and in later ones, as for `NLM`. The rules are 10 and 1, over
        the square root of the number of pixels in a patch.

    References
    ----------
    - Khan and El-Sakka, VISAPP, 2016. https://doi.org/10.5220/0005787100670076

    Examples
    --------
    >>> import numpy as np, napari_nonlocal as nl
    >>> noisy = np.random.default_rng(0).normal(100, 20, (64, 64))
    >>> result = nl.denoise(noisy, nl.ThresholdedNLM(percentile=50), noise=nl.Gaussian(20))
    >>> bool(result.std() < 5)
    True
    """

    name: ClassVar[str] = "thresholded"
    title: ClassVar[str] = "Thresholded non-local means"
    references: ClassVar[tuple[str, ...]] = (BUADES, KHAN)

    percentile: float | None = setting(
        None, "float", "Percentile",
        "The percentage of each pixel's lowest weights to drop.", maximum=100,
    )  # fmt: skip
    stages: int = setting(
        2, "int", "Stages", "The number of filtering passes.", minimum=1, maximum=8
    )
    patch_size: Size | None = setting_like(NLM, "patch_size")
    search_size: Size | None = setting_like(NLM, "search_size")
    h: float | None = setting_like(NLM, "h")
    final_h: float | None = setting_like(
        NLM, "h", label="Later h", help="Smoothing after the first stage.", advanced=True
    )

    def resolve(self, channel: Channel) -> Self:
        """Apply the paper's rules to every setting that is None."""
        percentile, patch, search = self.percentile, self.patch_size, self.search_size
        if percentile is None or patch is None or search is None:
            sigma = _sigma_of_255(channel)
            if percentile is None:
                percentile = math.ceil(100 * math.exp(-sigma / 100))
            power = 2 / 3 if channel.geometry.ndim == 3 else 1
            patch = patch or _nearest_odd((7 if sigma <= 80 else 9) ** power)
            search = search or _nearest_odd((0.117 * sigma + 9.758) ** power)
        root = math.prod(2 * r + 1 for r in channel.geometry.radii(patch, "patch_size")) ** 0.5
        return replace(
            self,
            percentile=percentile,
            patch_size=patch,
            search_size=search,
            h=self.h or 10 / root,
            final_h=self.final_h or 1 / root,
        )

    def reach(self, geometry: Geometry, has_labels: bool = False) -> tuple[int, ...]:
        """A patch around a candidate, once for each stage."""
        return tuple(self.stages * radius for radius in self._stage(self.h).reach(geometry))

    def tile(self, geometry: Geometry) -> tuple[int, ...]:
        """Smaller than usual, since each pixel takes longer."""
        return (32, 128, 128) if geometry.shape[0] > 1 else (1, 512, 512)

    def filter(self, block: Block) -> np.ndarray:
        """Run the stages, each over as much of the halo as the later ones look at."""
        comparison = self._stage(self.h).comparison(block)
        for later in range(self.stages - 1, 0, -1):
            reach = self._stage(self.h).reach(block.geometry)
            box, _ = block.grown_core(tuple(later * radius for radius in reach))
            if block.compared is not None:
                block = replace(
                    block, compared=self._in_box(block.compared, box, comparison, block)
                )
            block = replace(block, values=self._in_box(block.values, box, comparison, block))
            # What was left of the noise is too little for its correlation to matter.
            comparison = replace(self._stage(self.final_h).comparison(block), bias=None)
        return self._means(block.values, block.frame, block.core, comparison, block)

    def _stage(self, h: float | None) -> NLM:
        """The plain filter that compares patches as a stage does."""
        return NLM(h, self.patch_size, self.search_size, center_weight="one", shrinkage_size=1)

    def _means(
        self, values: np.ndarray, frame: int, box: Box, comparison: Comparison, block: Block
    ) -> np.ndarray:
        assert self.percentile is not None
        return thresholded_means(values, frame, box, comparison, self.percentile, block.checkpoint)

    def _in_box(
        self, values: np.ndarray, box: Box, comparison: Comparison, block: Block
    ) -> np.ndarray:
        result = values.copy()
        for frame, volume in enumerate(result):
            volume[box] = self._means(values, frame, box, comparison, block)
        return result


def _nearest_odd(number: float) -> int:
    return 2 * int(number / 2) + 1


def _sigma_of_255(channel: Channel) -> float:
    """The noise, on a scale where the image's local means span 255."""
    radii = channel.geometry.radii(3 if channel.geometry.ndim == 3 else 5)
    low, high = math.inf, -math.inf
    for block in channel.samples(radii, _MEASURED_VOXELS):
        values, level, _ = block.most_uniform()
        volume = values[block.frame]
        means = (box_sum(volume, radii) / box_sum(np.ones_like(volume), radii))[block.core]
        if block.valid is not None:
            means = means[block.valid[block.frame][block.core]]
        low, high = min(low, float(means.min()) + level), max(high, float(means.max()) + level)
    return 255 / max(high - low, 255 / _HIGHEST_SIGMA)
