"""Non-local means, with every centre weight, patch kernel and weight function of the papers."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from napari_nonlocal._references import BUADES, NGUYEN, WU
from napari_nonlocal._settings import setting
from napari_nonlocal.kernels.nlm.james_stein import local_james_stein
from napari_nonlocal.kernels.nlm.shifts import WINDOW_RADIUS, Comparison, Sums, weighted_sums
from napari_nonlocal.kernels.nlm.weights import WEIGHTS
from napari_nonlocal.methods.base import Block, Box, Channel, Geometry, Method, Size, total_reach
from napari_nonlocal.methods.nlm import center_weights as centers
from napari_nonlocal.methods.nlm import prefilter
from napari_nonlocal.methods.nlm.defaults import default_h
from napari_nonlocal.methods.nlm.patch_kernels import PATCH_KERNELS, patch_terms

_MEASURED_VOXELS = 1 << 22
_WIDEST = 255
#: Half octaves, for tuning. Finer steps gain under 0.02 dB.
SCALES = (0.5, 0.7, 1, 1.4, 2, 2.8, 4, 5.6, 8, 11, 16)


@dataclass(frozen=True)
class NLM(Method):
    """Non-local means: replace each pixel by a weighted mean of pixels with similar patches.

    Time grows with the area (or volume) of the search window, and hardly with the patch. Patches
    are mirrored at the image's border, and only pixels inside the image are averaged.

    Parameters
    ----------
    h
        Smoothing, as a multiple of the noise's standard deviation: a pixel whose patch lies at a
        root-mean-square distance d gets the weight D(d / (h σ)). Good values lie between 0.5 and
        1.3 for exponential weights. None chooses it.
    patch_size, search_size
        Odd widths along the finest axis, or a tuple with one for each of the image's spatial
        axes. None chooses them.
    patch_kernel
        How the pixels of a patch count towards the distance.
    weight
        The function D.
    center_weight
        How much of its own value a pixel keeps.
    shrinkage_size
        The width of the block of the local James-Stein centre weights. None takes the patch's.
    center_cap
        The largest fraction of its own value that a pixel keeps with "local-james-stein".
    heuristic_threshold
        "heuristic" leaves a pixel as it is when no other weight is above this.
    center_share
        The fraction of its own value that every pixel keeps with "james-stein". None measures it.
    window_sigma
        Above 0, each weight is multiplied by exp(−r² / 2 `window_sigma`²) for a pixel at the
        distance r, out to 2.5 of them. With a large h the filter is then a Gaussian blur.
    prefilter_sigma
        Above 0, patches are compared on a Gaussian blur of this standard deviation, and h
        multiplies the noise that is left in it. The raw pixels are still what is averaged.
    axial_ratio
        A factor on those two along Z, for a resolution that is coarser there.

    References
    ----------
    - Buades, Coll and Morel, IEEE CVPR, 2005. https://doi.org/10.1109/CVPR.2005.38
    - Wu, Tracey, Natarajan and Noonan, IEEE Signal Processing Letters, 2013. arXiv:1211.1656.
    - Nguyen and Chun, IEEE Transactions on Image Processing, 2017.
      https://doi.org/10.1109/TIP.2017.2658941

    Examples
    --------
    >>> import numpy as np, napari_nonlocal as nl
    >>> noisy = np.random.default_rng(0).normal(100, 20, (64, 64))
    >>> bool(nl.denoise(noisy, nl.NLM(h=1), noise=nl.Gaussian(20)).std() < 4)
    True
    """

    name: ClassVar[str] = "nlm"
    title: ClassVar[str] = "Non-local means (NLM)"
    references: ClassVar[tuple[str, ...]] = (BUADES, WU, NGUYEN)

    h: float | None = setting(
        None, "float", "Smoothing (h)", "In multiples of the noise σ. Higher is smoother.",
        minimum=0.001, maximum=1e6,
    )  # fmt: skip
    patch_size: Size | None = setting(
        None, "size", "Patch width", "The width of the patches that are compared, in pixels.",
        maximum=63,
    )  # fmt: skip
    search_size: Size | None = setting(
        None,
        "size",
        "Search width",
        "The width of the search window. Wider is slower.",
        maximum=_WIDEST,
    )
    patch_kernel: str = setting(
        "box", "choice", "Patch shape", "How pixels are weighted within a patch.",
        choices=PATCH_KERNELS, advanced=True,
    )  # fmt: skip
    weight: str = setting(
        "exponential", "choice", "Weight function", "The function from patch distance to weight.",
        choices=WEIGHTS, advanced=True, labels={"geman-mcclure": "Geman-McClure"},
    )  # fmt: skip
    center_weight: str = setting(
        "bounded-james-stein", "choice", "Centre weight",
        "How much of its own value a pixel keeps.", choices=centers.CENTER_WEIGHTS, advanced=True,
        labels=centers.LABELS,
    )  # fmt: skip
    shrinkage_size: Size | None = setting(
        None, "size", "Shrinkage width",
        "The block over which the local James-Stein centre weights are found.",
        maximum=63, advanced=True,
    )  # fmt: skip
    center_cap: float = setting(
        1.0, "float", "Centre cap",
        "The largest fraction of its own value that a pixel keeps with local-james-stein.",
        maximum=1, advanced=True,
    )  # fmt: skip
    heuristic_threshold: float = setting(
        0.001, "float", "Rare-patch weight",
        "The heuristic centre weight leaves a pixel alone when no other weight is above this.",
        maximum=1, advanced=True,
    )  # fmt: skip
    center_share: float | None = setting(
        None, "float", "Centre share", "How much of its own value james-stein leaves a pixel.",
        maximum=1, measured=True,
    )  # fmt: skip
    _: KW_ONLY
    window_sigma: float = setting(
        0.0, "float", "Window σ",
        "The standard deviation of a Gaussian search window, in pixels. 0 is the flat square.",
        maximum=50, advanced=True, since=3,
    )  # fmt: skip
    prefilter_sigma: float = setting(
        0.0, "float", "Compare on blur",
        "The standard deviation of the blur on which patches are compared, in pixels.",
        maximum=50, advanced=True, since=3,
    )  # fmt: skip
    axial_ratio: float = setting(
        1.0, "float", "Stretch along Z",
        "A factor on the Gaussian window and on that blur along Z, beyond the voxel size.",
        minimum=0.01, maximum=100, advanced=True, since=3,
    )  # fmt: skip

    def candidates(self, channel: Channel) -> list[dict[str, Sequence[Any]]]:
        """A Gaussian window, patches compared on a blur, h, the patch, and the stretch along Z.

        The second stage is nearly a light blur. Bright, sharp spots have no similar patches and
        gain only from that, and no single step leads there from a wide window.
        """
        is_volume = channel.geometry.ndim == 3
        stage: dict[str, Sequence[Any]] = {
            "window_sigma": SCALES[:7] if is_volume else SCALES,
            "prefilter_sigma": (0, *SCALES[:4]) if is_volume else (0, 0.5, 0.8, 1.2, 1.8, 2.7, 4),
            "axial_ratio": (0.2, 0.35, 0.6, 1, 1.6, 2.5) if is_volume else (1,),
            "h": SCALES[:9],
            "patch_size": (1, 3, 5) if is_volume else (3, 7),
            # The James-Stein weights keep noise wherever the residual is high by chance.
            "center_weight": ("one",),
        }
        return [stage, stage | {"window_sigma": (0.4, 0.5, 0.7), "h": (4, 8, 16)}]

    def resolve(self, channel: Channel) -> Self:
        """Choose the sizes and h, then measure the global James-Stein weight if it is wanted."""
        return self._with_defaults(channel.geometry)._with_center_measured(channel)

    def _with_defaults(self, geometry: Geometry) -> Self:
        patch, search = self._default_sizes(geometry)
        if self.window_sigma:
            widest = self.window_sigma * max(self.axial_ratio if geometry.shape[0] > 1 else 1, 1)
            search = min(2 * math.ceil(WINDOW_RADIUS * widest) + 1, _WIDEST)
        patch, search = self.patch_size or patch, self.search_size or search
        shrinkage = self.shrinkage_size or (3 if patch == 1 else patch)
        sized = replace(self, patch_size=patch, search_size=search, shrinkage_size=shrinkage)
        return replace(sized, h=self.h or sized._default_h(geometry, self.weight))

    def _default_sizes(self, geometry: Geometry) -> tuple[Size, Size]:
        """The widths of the patch and of the search window."""
        return (3, 7) if geometry.ndim == 3 else (7, 7 if geometry.time_radius else 11)

    def _default_h(self, geometry: Geometry, weight: Any) -> Any:
        if self.prefilter_sigma:
            return 2.0
        patch, search = self.radii(geometry, "patch_size"), self.radii(geometry, "search_size")
        return default_h(geometry, patch, search, weight, self.center_weight)

    def reach(self, geometry: Geometry, has_labels: bool = False) -> tuple[int, ...]:
        """A patch around a candidate of a pixel in the shrinkage block."""
        parts = (NLM.fill_depth(self, geometry), self._search_radii(geometry))
        return total_reach(*parts, self._shrinkage_radii(geometry))

    def fill_depth(self, geometry: Geometry) -> tuple[int, ...]:
        """Missing pixels are never averaged; they only complete their neighbours' patches."""
        blur = prefilter.radii(self._per_axis(self.prefilter_sigma, geometry))
        return total_reach(self.radii(geometry, "patch_size"), blur)

    def _per_axis(self, sigma: float, geometry: Geometry) -> tuple[float, ...]:
        return prefilter.per_axis(sigma, geometry, self.axial_ratio)

    def _search_radii(self, geometry: Geometry) -> tuple[int, ...]:
        radii = self.radii(geometry, "search_size")
        if not self.window_sigma:
            return radii
        sigmas = self._per_axis(self.window_sigma, geometry)
        return tuple(min(r, int(WINDOW_RADIUS * s)) for r, s in zip(radii, sigmas, strict=True))

    def radii(self, geometry: Geometry, name: str) -> tuple[int, ...]:
        """The (Z, Y, X) radii of one of the size settings."""
        return geometry.radii(getattr(self, name), name)

    def filter(self, block: Block) -> np.ndarray:
        """Pull each pixel towards the weighted mean, as far as the centre weight lets it."""
        wide, inner = block.grown_core(self._shrinkage_radii(block.geometry))
        sums = self.sums(block, wide)
        change = 1 - self._center_share(block, wide, sums)
        change *= sums.pull
        result = change[inner]
        result += block.values[block.frame][block.core]
        return result

    def comparison(self, block: Block) -> Comparison:
        """How pairs of pixels are weighed."""
        assert self.h is not None
        compared = block.values if block.compared is None else block.compared
        uneven = block.sigma if block.compared is None else None
        coefficient = self.h**-2
        geometry = block.geometry
        if self.prefilter_sigma:
            sigmas = self._per_axis(self.prefilter_sigma, geometry)
            compared = prefilter.blurred(compared, sigmas)
            coefficient /= prefilter.variance_left(sigmas, geometry)

        def bias(shifts: np.ndarray) -> np.ndarray:
            # Near neighbours share noise, which makes them look more alike than they are.
            return 2 * coefficient * np.maximum(geometry.correlation_at(shifts), 0)

        return Comparison(
            images=[(compared, coefficient)],
            terms=patch_terms(self.patch_kernel, self.radii(geometry, "patch_size")),
            search=self._search_radii(geometry),
            weight=self.weight,
            sharpness=None if uneven is None else uneven**-2,
            symmetric=uneven is None,
            phases=None if block.valid is None else np.where(block.valid, 0, np.float32("nan")),
            precision=block.precision,
            bias=None if self.prefilter_sigma else bias,
            window=self._per_axis(self.window_sigma, geometry) if self.window_sigma else None,
        )

    def sums(self, block: Block, core: Box) -> Sums:
        """The weighted sums over `core`, without the centre."""
        return weighted_sums(
            block.values,
            block.frame,
            core,
            self.comparison(block),
            largest=self.center_weight in centers.NEED_LARGEST,
            checkpoint=block.checkpoint,
        )

    def _shrinkage_radii(self, geometry: Geometry) -> tuple[int, ...]:
        radii = self.radii(geometry, "shrinkage_size")
        return radii if self.center_weight in centers.NEED_BLOCK else (0, 0, 0)

    def _center_share(self, block: Block, core: Box, sums: Sums) -> np.ndarray:
        assert self.h is not None
        kind = self.center_weight
        if kind == "james-stein":
            return np.full(sums.pull.shape, self.center_share, np.float32)
        if sums.largest is not None:
            rare = sums.largest <= (self.heuristic_threshold if kind == "heuristic" else -1)
            return np.where(rare, 1, centers.share_of(sums.largest, sums.total))
        if kind == "stein":
            return centers.share_of(centers.weight_at(self.weight, self.h**-2), sums.total)
        if kind in ("one", "zero"):
            return centers.share_of(float(kind == "one"), sums.total)

        residual, valid = _residual(block, core, sums)
        radii = self._shrinkage_radii(block.geometry)
        cap = self.center_cap if kind == "local-james-stein" else 1
        return local_james_stein(residual, sums.total, valid, radii, centers.NEED_BLOCK[kind], cap)

    def _with_center_measured(self, channel: Channel) -> Self:
        if self.center_weight != "james-stein" or self.center_share is not None:
            return self
        count, squares, reach = 0, 0.0, self.reach(channel.geometry, channel.has_labels)
        for block in channel.samples(reach, _MEASURED_VOXELS):
            residual, valid = _residual(block, block.core, self.sums(block, block.core))
            residual = residual if valid is None else residual[valid]
            count += residual.size
            squares += float(np.square(residual, dtype=np.float64).sum())
        share = centers.james_stein(count, squares) if math.isfinite(squares) else 1.0
        return replace(self, center_share=share)


def _residual(block: Block, core: Box, sums: Sums) -> tuple[np.ndarray, np.ndarray | None]:
    """z - v in units of the noise, and where it counts."""
    residual = sums.pull if block.sigma is None else sums.pull / block.sigma[block.frame][core]
    return residual, None if block.valid is None else block.valid[block.frame][core]
