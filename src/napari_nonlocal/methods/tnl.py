"""Transform-guided non-local means (Guo and Qin)."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import expit

from napari_nonlocal._references import GUO
from napari_nonlocal._settings import setting
from napari_nonlocal.errors import InputError
from napari_nonlocal.guides.contourlet import Contourlet
from napari_nonlocal.guides.filter_bank import Transform
from napari_nonlocal.guides.wavelet import Wavelet
from napari_nonlocal.kernels.nlm.shifts import Comparison
from napari_nonlocal.methods.base import Block, BlockFilter, Channel, Geometry, total_reach
from napari_nonlocal.methods.nlm import NLM
from napari_nonlocal.methods.tuning import remembered

_MEASURED_VOXELS = 1 << 19
#: The quantiles at which a user's guide is mapped; many lie in the tails, where objects are.
_QUANTILES = expit(np.linspace(-9, 9, 25))


@dataclass(frozen=True)
class TNL(NLM):
    """Non-local means that compares patches in the image and in a cleaner guide.

    The guide is the image after a transform, thresholding and the inverse transform. A weight is
    D(√(image_weight · d²(image) + guide_weight · d²(guide)) / (h σ)). Only the image's own pixels
    are averaged, so the guide's artefacts do not enter the result.

    Parameters that are not listed here are those of `NLM`.

    Parameters
    ----------
    transform
        "contourlet" has up to eight directions, and in 3D four, plane by plane. "wavelet"
        is a shift-invariant separable wavelet, which works in 3D too.
    image_weight, guide_weight
        The factors on the two squared distances.
    threshold
        Coefficients below this multiple of their subband's noise are removed.
    guide_values, guide_levels
        What `plan` measured of a `guide` that was given to `denoise`. That takes the place of the
        transform's, and is mapped onto its histogram, so the weights suit it whatever its units.

    References
    ----------
    - Guo and Qin, Inverse Problems and Imaging, 2013. https://doi.org/10.3934/ipi.2013.7.499

    Examples
    --------
    >>> import numpy as np, napari_nonlocal as nl
    >>> noisy = nl.samples.cells(size=128)
    >>> clean = nl.samples.cells(size=128, clean=True)
    >>> result = nl.denoise(noisy, nl.TNL(transform="wavelet"))
    >>> bool(np.std(result - clean) < 0.7 * np.std(noisy - clean))
    True
    """

    name: ClassVar[str] = "tnl"
    title: ClassVar[str] = "Transform-guided non-local means (TNL)"
    references: ClassVar[tuple[str, ...]] = (*NLM.references, GUO)
    takes_guide: ClassVar[bool] = True

    transform: str = setting(
        "contourlet", "choice", "Transform", "The transform for the guide image.",
        choices=("contourlet", "wavelet"),
    )  # fmt: skip
    image_weight: float = setting(
        0.3, "float", "Image weight", "How much differences in the noisy image count.",
        maximum=1000, advanced=True,
    )  # fmt: skip
    guide_weight: float = setting(
        8.0, "float", "Guide weight", "How much differences in the guide count.",
        maximum=1000, advanced=True,
    )  # fmt: skip
    threshold: float = setting(
        2.5, "float", "Threshold",
        "The threshold on the guide's coefficients, in multiples of their noise.",
        maximum=100, advanced=True,
    )  # fmt: skip
    _: KW_ONLY
    guide_values: tuple[float, ...] | None = setting(
        None, "float", "Guide values", "Quantiles of the user's guide.",
        minimum=-math.inf, per_phase=True, measured=True, since=3,
    )  # fmt: skip
    guide_levels: tuple[float, ...] | None = setting(
        None, "float", "Guide levels", "What those are mapped to, in units of the noise.",
        minimum=-math.inf, per_phase=True, measured=True, since=3,
    )  # fmt: skip

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.image_weight or self.guide_weight):
            raise InputError(
                "image_weight=0 and guide_weight=0 leave nothing to compare; raise one above 0."
            )
        if np.shape(self.guide_values or ()) != np.shape(self.guide_levels or ()):
            raise InputError(
                "guide_values and guide_levels differ in length; set both to None to measure them."
            )

    @property
    def needs(self) -> str | None:
        """A guide, if `plan` measured one."""
        return None if self.guide_values is None else "guide"

    def resolve(self, channel: Channel) -> Self:
        """Also find how a user's guide maps to the units of the noise."""
        if not channel.has_guide or self.guide_values is not None:
            return super().resolve(channel)
        key = (self.transform, self.threshold)
        values, levels = remembered(channel, key, lambda: self._matched(channel))
        return replace(self, guide_values=values, guide_levels=levels).resolve(channel)

    def _matched(self, channel: Channel) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """Histogram matching: values of the user's guide, and the own guide's at the same ranks."""
        given, own = [np.empty(0)], [np.empty(0)]
        for block in channel.samples((0, 0, 0), _MEASURED_VOXELS):
            assert block.guide is not None
            theirs = block.guide[block.frame][block.core]
            known = np.isfinite(theirs)
            known &= True if block.valid is None else block.valid[block.frame][block.core]
            whole = replace(block.geometry, shape=block.values.shape[1:])
            ours = self.guide(replace(block, geometry=whole, origin=(0, 0, 0)), block.frame)
            given.append(theirs[known])
            own.append(ours[block.core][known] + np.float64(block.most_uniform()[1]))
        theirs, ours = np.concatenate(given), np.concatenate(own)
        if not theirs.size:
            raise InputError("The guide has no finite value where the image has one.")
        is_negative = np.dot(theirs - theirs.mean(), ours - ours.mean()) < 0
        theirs.sort()
        values = np.unique(theirs[(_QUANTILES * theirs.size).astype(int)])
        ends = (np.searchsorted(theirs, values, side) for side in ("left", "right"))
        ranks = sum(ends) / (2 * theirs.size)
        levels = np.quantile(ours - np.median(ours), 1 - ranks if is_negative else ranks)
        return tuple(values.tolist()), tuple(levels.tolist())

    def candidates(self, channel: Channel) -> list[dict[str, Sequence[Any]]]:
        """Those of `NLM`, and how much the guide counts beside the blur."""
        plain, narrow = super().candidates(channel)
        return [
            plain | {"image_weight": (1,), "guide_weight": (0.1, 0.3, 1, 3, 10, 30, 100)},
            narrow,
        ]

    def _default_sizes(self, geometry: Geometry) -> tuple[int, int]:
        """A clean guide allows a wider search."""
        return (3, 7) if geometry.ndim == 3 else (5, 15)

    def _default_h(self, geometry: Geometry, weight: str) -> float:
        """The two weights set the smoothing."""
        return 1.0

    def reach(self, geometry: Geometry, has_labels: bool = False) -> tuple[int, ...]:
        """That of `NLM`, and the transform's around it."""
        return total_reach(super().reach(geometry), self._transform(geometry).reach)

    def fill_depth(self, geometry: Geometry) -> tuple[int, ...]:
        """A patch reaches into a hole, and the transform further."""
        return total_reach(super().fill_depth(geometry), self._transform(geometry).reach)

    def tile(self, geometry: Geometry) -> tuple[int, ...]:
        """In a volume, long along the axes where the transform's halo is wide."""
        if geometry.ndim < 3:
            return super().tile(geometry)
        return (32, 192, 256) if self.transform == "contourlet" else (48, 128, 128)

    def guide(self, block: Block, frame: int) -> np.ndarray:
        """The (Z, Y, X) thresholded image of one frame of a block."""
        image, _, sigma = block.most_uniform()
        transform = self._transform(block.geometry)
        if isinstance(transform, Wavelet):
            extent = zip(block.origin, image.shape[1:], block.geometry.shape, strict=True)
            borders = tuple((start == 0, start + n == length) for start, n, length in extent)
            transform = replace(transform, borders=borders)
        guide = np.empty_like(image[frame])
        # Where planes are independent, one at a time stays in the processor's cache.
        depth = len(guide) if transform.reach[0] else 1
        for z in range(0, len(guide), depth):
            guide[z : z + depth] = transform.thresholded(
                image[frame, z : z + depth],
                self.threshold,
                block.geometry.autocorrelation,
                None if sigma is None else sigma[frame, z : z + depth],
                block.checkpoint,
            )
        return guide

    def comparison(self, block: Block) -> Comparison:
        """That of `NLM`, with the guide as a second image."""
        assert self.h is not None
        plain = super().comparison(block)
        ((image, coefficient),), bias = plain.images, plain.bias
        images = [(image, coefficient * self.image_weight)] if self.image_weight else []
        if self.guide_weight:
            key = (self.transform, self.threshold, self.guide_levels)
            guides = remembered(block, key, lambda: self._guides(block))
            images.append((guides, self.h**-2 * self.guide_weight))
        scaled = None if bias is None else lambda shifts: self.image_weight * bias(shifts)
        return replace(plain, images=images, bias=scaled)

    def _guides(self, block: Block) -> np.ndarray:
        if block.guide is None:
            return np.stack([self.guide(block, frame) for frame in range(len(block.values))])
        values, levels = (
            np.array(each, ndmin=1) for each in (self.guide_values, self.guide_levels)
        )
        # Where the guide has no value, it gets the median's level, and the image alone decides.
        return np.nan_to_num(np.interp(block.guide, values, levels)).astype(np.float32)

    def _transform(self, geometry: Geometry) -> Transform:
        # In a volume, wide halos cost more, so the coarsest scale is left out.
        is_volume = geometry.ndim == 3
        if self.transform == "contourlet" and geometry.ndim > 1:
            return Contourlet((4, 2, 1)) if is_volume else Contourlet()
        # A line has no directions. A coarse axis joins at the level where the others match it.
        levels = 2 if is_volume else 3
        return Wavelet(
            tuple(
                max(levels - round(math.log2(step)), 0) if length > 1 else 0
                for length, step in zip(geometry.shape, geometry.steps, strict=True)
            )
        )


@dataclass(frozen=True)
class Guide(BlockFilter):
    """Gives the guide of a `TNL`, for display."""

    method: TNL
    # The guide is no weighted mean, so the noise model must stabilise and restore it.
    averages: ClassVar[bool] = False

    def reach(self, geometry: Geometry, has_labels: bool = False) -> tuple[int, ...]:
        """The transform's."""
        return self.method._transform(geometry).reach

    def fill_depth(self, geometry: Geometry) -> tuple[int, ...]:
        """The transform's reach."""
        return self.reach(geometry)

    def filter(self, block: Block) -> np.ndarray:
        """The core of the guide."""
        return self.method.guide(block, block.frame)[block.core]
