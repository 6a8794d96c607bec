"""The default method, which needs no training and no settings."""

import functools
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from napari_nonlocal._references import HERBRETEAU
from napari_nonlocal._settings import setting
from napari_nonlocal.methods.auto import cascade, smoothing
from napari_nonlocal.methods.auto.levels import levels_for
from napari_nonlocal.methods.base import Method
from napari_nonlocal.methods.block import Block, Geometry
from napari_nonlocal.methods.nlm import NLM
from napari_nonlocal.methods.stages.noise_level import NoiseLevel, local_noise
from napari_nonlocal.methods.stages.pyramid import SMALLEST_SIDE
from napari_nonlocal.methods.stages.view import Estimate, View


@dataclass(frozen=True)
class Auto(Method):
    """The default method: multiscale non-local denoising that needs no tuning.

    A first estimate from a sliding DCT shows which patches are similar. Each group of similar
    patches is then rebuilt from the noisy pixels, with the weights that would best rebuild that
    estimate (NL-Ridge). All choices are local, so they adapt to dim and bright parts.

    Parameters
    ----------
    strength
        1 removes the noise that the model predicts. Below 1, the fraction `1 - strength` of what
        was removed is put back, so 0 changes nothing. Above 1 the noise is assumed to be
        `sqrt(strength)` times as large.
    effort
        "best", or "fast" for previews and huge data.

    References
    ----------
    - Herbreteau and Kervrann, IEEE ICIP, 2022. https://doi.org/10.1109/ICIP46576.2022.9897992

    Examples
    --------
    >>> import numpy as np, napari_nonlocal as nl
    >>> noisy = nl.samples.cells(size=128)
    >>> clean = nl.samples.cells(size=128, clean=True)
    >>> result = nl.denoise(noisy, nl.Auto(strength=0.8))
    >>> bool(np.std(result - clean) < 0.7 * np.std(noisy - clean))
    True
    """

    name: ClassVar[str] = "auto"
    title: ClassVar[str] = "Auto"
    references: ClassVar[tuple[str, ...]] = (HERBRETEAU,)
    averages: ClassVar[bool] = False
    keeps_intensity: ClassVar[bool] = True
    is_streamed: ClassVar[bool] = True
    takes_movies: ClassVar[bool] = True
    follows_noise: ClassVar[bool] = True

    strength: float = setting(
        1.0, "float", "Strength",
        "1 removes the noise that was measured. Lower is gentler, higher is smoother.", maximum=10,
    )  # fmt: skip
    effort: str = setting(
        "best", "choice", "Effort", "Fast is for previews and huge data.",
        choices=("fast", "best"), advanced=True,
    )  # fmt: skip

    @property
    def kept_share(self) -> float:
        """Putting noise back leaves it even; filtering more weakly would leave it in patches."""
        return max(1 - self.strength, 0.0)

    @property
    def variance_factor(self) -> float:
        """A strength above 1."""
        return max(self.strength, 1)

    def reach(self, geometry: Geometry, has_labels: bool = False) -> tuple[int, ...]:
        """That of the coarsest scale, and of the blur for faint parts."""
        if _is_thin(geometry):
            return self._for_thin_images().reach(geometry)
        return _reach(geometry, self.effort)

    def fill_depth(self, geometry: Geometry) -> tuple[int, ...]:
        """As deep as the largest block that can hold a valid pixel."""
        sizes = [blocks.size for blocks in levels_for(geometry, self.effort)[0].pilot]
        largest = np.max(sizes, axis=0) if sizes else self.reach(geometry)
        return tuple(np.minimum(self.reach(geometry), largest).tolist())

    def filter(self, block: Block) -> np.ndarray:
        """The result of `as_stages` for a block, whose values are taken for the image's own."""
        view = View.of(block, self.variance_factor)
        return self.as_stages(view).result.run(view.core)[view.core][0]

    def as_stages(self, view: View) -> Estimate:
        """Denoise at each scale, merge the scales, and mix in a blur where the image is faint."""
        geometry = view.geometry
        if _is_thin(geometry):
            return self._for_thin_images().as_stages(view)
        noise, levels = view.shared(local_noise), levels_for(geometry, self.effort)
        filtered = cascade.cascade(levels, view.pixels, NoiseLevel(noise), view.frames.start)
        return Estimate(smoothing.mixed(view, filtered, noise), filtered)

    def _for_thin_images(self) -> NLM:
        return NLM(math.sqrt(self.variance_factor), 5, 15, shrinkage_size=5)


@functools.lru_cache(maxsize=16)
def _reach(geometry: Geometry, effort: str) -> tuple[int, ...]:
    filtered = cascade.reach(levels_for(geometry, effort))
    widest = np.maximum(filtered, smoothing.reach(geometry))
    return tuple((widest * (np.array(geometry.shape) > 1)).tolist())


def _is_thin(geometry: Geometry) -> bool:
    """Whether not even the smallest block fits."""
    return min(geometry.shape[1:]) < SMALLEST_SIDE
