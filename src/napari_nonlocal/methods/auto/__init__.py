"""The default method, which needs no training and no settings."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from napari_nonlocal._references import HERBRETEAU
from napari_nonlocal._settings import setting
from napari_nonlocal.methods.auto import cascade, faint, light, spots
from napari_nonlocal.methods.auto.grids import shape_of
from napari_nonlocal.methods.auto.image import Image
from napari_nonlocal.methods.auto.levels import levels_for
from napari_nonlocal.methods.auto.noise_level import LocalNoise
from napari_nonlocal.methods.auto.scales import SMALLEST_SIDE
from napari_nonlocal.methods.auto.streams import Stream, even_spans
from napari_nonlocal.methods.base import Block, Box, Geometry, Method
from napari_nonlocal.methods.feed import Feed, FeedFilter
from napari_nonlocal.methods.nlm import NLM

#: The most pixels in a section along Z and X that is worked through at once. Memory grows with it.
_PLANE_SECTION, _VOLUME_SECTION = 4096, 80_000
#: Two strips both compute a margin at their common face, which is this much wider along X than Z.
_WIDER_MARGIN = 4
_PLANES_AROUND = 40  # That the stages work on besides a strip's own.


@dataclass(frozen=True)
class Auto(FeedFilter, Method):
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

    def reach(self, geometry: Geometry, has_labels: bool = False) -> tuple[int, ...]:
        """That of the coarsest scale, and of the corrections that follow it."""
        if _is_thin(geometry):
            return self._for_thin_images().reach(geometry)
        return _reach(geometry, self.effort)

    def fill_depth(self, geometry: Geometry) -> tuple[int, ...]:
        """As deep as the largest block that can hold a valid pixel."""
        sizes = [blocks.size for blocks in levels_for(geometry, self.effort)[0].pilot]
        largest = np.max(sizes, axis=0) if sizes else self.reach(geometry)
        return tuple(np.minimum(self.reach(geometry), largest).tolist())

    def tile(self, geometry: Geometry) -> tuple[int, ...]:
        """For blocks, as of joint channels. Large, since the halo is wide; threads share one."""
        if geometry.shape[0] > 1:
            return (104, 256, 256)
        return (1, *[int(1200 / math.sqrt(2 * geometry.time_radius + 1))] * 2)

    def threads_per_tile(self, geometry: Geometry) -> int:
        """As many as the image has bands for."""
        return 8 if math.prod(geometry.shape) > 200**2 and not _is_thin(geometry) else 1

    def filter(self, block: Block) -> np.ndarray:
        """The result, if the block's values are the image's own."""
        if _is_thin(block.geometry):
            return self._for_thin_images().filter(block)
        return super().filter(block)

    def takes_feed(self, geometry: Geometry) -> bool:
        """Any image with room for the smallest block."""
        return not _is_thin(geometry)

    def filter_feed(self, feed: Feed, box: Box) -> None:
        """Denoise at each scale, merge the scales, and give spots and regions their light back."""
        strips = _strips(box, feed.geometry)
        feed = replace(feed, checkpoint=functools.partial(_in_part, feed.checkpoint, len(strips)))
        for strip in strips:
            self._chain(Image.of(feed)).run(strip)

    def _chain(self, image: Image) -> Stream:
        noise = LocalNoise.measure(image, max(self.strength, 1))
        levels = levels_for(image.geometry, self.effort)
        filtered = cascade.cascade(levels, image.pixels, noise.level, image.feed.frame)
        residuals = faint.residuals(image, filtered, noise)
        return light.written(image, spots.corrected(image, filtered, residuals, noise.for_spots))

    def _for_thin_images(self) -> NLM:
        return NLM(math.sqrt(max(self.strength, 1)), 5, 15, shrinkage_size=5)


@functools.lru_cache(maxsize=16)
def _reach(geometry: Geometry, effort: str) -> tuple[int, ...]:
    filtered = cascade.reach(levels_for(geometry, effort))
    corrected = spots.reach(geometry, filtered, np.maximum(filtered, faint.reach(geometry)))
    return tuple(((light.reach(geometry) + corrected) * (np.array(geometry.shape) > 1)).tolist())


def _strips(box: Box, geometry: Geometry) -> list[Box]:
    """`box`, cut along Z and X as far as memory demands."""
    (depth, _, width), layers, columns = shape_of(box), 1, 1
    most = _VOLUME_SECTION if geometry.shape[0] > 1 else _PLANE_SECTION
    margin = min(_PLANES_AROUND, geometry.shape[0] - depth)
    while (depth / layers + margin) * width / columns * (2 * geometry.time_radius + 1) > most:
        if _WIDER_MARGIN * depth / layers > width / columns and layers < depth:
            layers += 1
        elif columns < width:
            columns += 1
        else:
            break
    return list(
        itertools.product(even_spans(box[0], layers), [box[1]], even_spans(box[2], columns))
    )


def _in_part(checkpoint: Callable[..., None], parts: int, share: float = 0.0) -> None:
    checkpoint(share / parts)


def _is_thin(geometry: Geometry) -> bool:
    """Whether not even the smallest block fits."""
    return min(geometry.shape[1:]) < SMALLEST_SIDE
