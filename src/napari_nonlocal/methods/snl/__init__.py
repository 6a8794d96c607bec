"""Segmentation-guided non-local means (Guo and Qin)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from napari_nonlocal._references import CHAN
from napari_nonlocal._settings import setting, setting_like
from napari_nonlocal.errors import InputError
from napari_nonlocal.kernels.nlm.blockwise import block_sums
from napari_nonlocal.kernels.nlm.shifts import Comparison, Sums, weighted_sums
from napari_nonlocal.methods.base import (
    Block,
    BlockFilter,
    Box,
    Channel,
    Geometry,
    Size,
    total_reach,
)
from napari_nonlocal.methods.nlm import NLM, SCALES, prefilter
from napari_nonlocal.methods.nlm import center_weights as centers
from napari_nonlocal.methods.snl import edges, local_noise
from napari_nonlocal.methods.snl.adaptive_window import grown_sums
from napari_nonlocal.methods.snl.segmentation import ChanVese, whole_frame
from napari_nonlocal.methods.tnl import TNL
from napari_nonlocal.methods.tuning import remembered

_MEASURED_VOXELS = 1 << 22
_SETTLING_VOXELS = 1 << 18


@dataclass(frozen=True)
class SNL(NLM):
    """Non-local means that averages each pixel only with those of its own phase.

    The phases are the `labels` given to `denoise`, any number of them, or else those of `segment`.
    Edges between phases stay sharp however strong the smoothing, and a wrong label shows. It suits
    images made of a few uniform regions, best with `weight="cauchy"`. Where brightness varies
    smoothly, the edges of phases become steps that are not in the specimen.

    Parameters that are not listed here are those of `NLM`.

    Parameters
    ----------
    h, weight
        As for `NLM`, or a tuple with one for each of the labels 0, 1, and so on. Its last entry
        serves all other labels.
    n_phases, length_penalty, presmooth
        As for `segment`. They are not used when labels are given.
    min_neighbors, max_search_size
        A pixel's search window grows from `search_size` until it holds more than `min_neighbors`
        pixels of its phase, or the whole phase, or is `max_search_size` wide. That is 129 by
        default, and 17 in 3D. 0 neighbours keep the window fixed.
    h_scale
        The standard deviation that h multiplies: that of the "noise" model; that of each "phase",
        for piecewise constant images, with h = 1 by default; or that around each "pixel", for
        piecewise smooth images and uneven noise, with h² = 0.5 by default.
    iterations, tolerance
        How often to segment: each later round segments the last result, and filters the original
        image again. With a tolerance, `plan` drops the rounds after the first that changes the
        result by less than this many σ, as a root mean square.
    block_radius, block_step
        A radius above 0 or a step above 1 selects the block-wise form. It averages whole blocks,
        by default as large as the patch, with those on the same grid whose centres share a phase.
        The window stays fixed, and a block may cross a phase's edge.
    phase_means, phase_labels, phase_sigmas
        What `plan` measured.
    boundaries
        "all" is the paper's rule: no pixel is averaged across a boundary. With "edges", a boundary
        counts as far as the image shows an edge there: the blur of `prefilter_sigma` stops at it,
        so that pixels across it look unlike. With "none" the weights are those of `NLM`.

    References
    ----------
    - Guo and Qin, Inverse Problems and Imaging, 2013. https://doi.org/10.3934/ipi.2013.7.499
    - Chan and Vese, IEEE Transactions on Image Processing, 2001. https://doi.org/10.1109/83.902291

    Examples
    --------
    >>> import numpy as np, napari_nonlocal as nl
    >>> clean = np.zeros((64, 64))
    >>> clean[16:48, 16:48] = 100
    >>> noisy = np.random.default_rng(0).normal(clean, 20)
    >>> result = nl.denoise(noisy, nl.SNL(weight="cauchy"), noise=nl.Gaussian(20))
    >>> bool(np.std(result - clean) < 4)
    True
    """

    name: ClassVar[str] = "snl"
    title: ClassVar[str] = "Segmentation-guided non-local means (SNL)"
    references: ClassVar[tuple[str, ...]] = (*TNL.references, CHAN)
    takes_labels: ClassVar[bool] = True

    h: Any = setting_like(NLM, "h", per_phase=True)
    weight: Any = setting_like(NLM, "weight", per_phase=True)
    n_phases: int = setting_like(ChanVese, "n_phases")
    length_penalty: float | None = setting_like(ChanVese, "length_penalty")
    presmooth: bool = setting_like(ChanVese, "presmooth")
    phase_means: tuple[float, ...] | None = setting_like(ChanVese, "phase_means")
    min_neighbors: int = setting(
        32, "int", "Fewest neighbours",
        "The search window grows until it holds more than this many pixels of the same phase.",
        maximum=100_000, advanced=True,
    )  # fmt: skip
    max_search_size: int | None = setting(
        None, "int", "Widest search", "The width at which a search window stops growing.",
        minimum=1, maximum=1025, advanced=True,
    )  # fmt: skip
    h_scale: str = setting(
        "noise", "choice", "h follows",
        "What h multiplies: the noise model, the spread in each phase, or that around each pixel.",
        choices=("noise", "phase", "pixel"), advanced=True,
    )  # fmt: skip
    iterations: int = setting(
        1, "int", "Rounds", "How often to segment. Later rounds segment the last result.",
        minimum=1, maximum=10, advanced=True,
    )  # fmt: skip
    tolerance: float = setting(
        0.0, "float", "Settled at",
        "Stop the rounds when one changes the result by less than this fraction of the noise.",
        maximum=10, advanced=True,
    )  # fmt: skip
    block_radius: int = setting(
        0, "int", "Block radius", "Above 0, whole blocks are averaged instead of pixels.",
        maximum=15, advanced=True,
    )  # fmt: skip
    block_step: int = setting(
        1, "int", "Block step", "The distance between blocks. 2 or more is faster and coarser.",
        minimum=1, maximum=16, advanced=True,
    )  # fmt: skip
    phase_labels: tuple[int, ...] | None = setting(
        None, "int", "Measured labels", "The labels whose spread was measured.",
        minimum=-math.inf, per_phase=True, measured=True,
    )  # fmt: skip
    phase_sigmas: tuple[float, ...] | None = setting(
        None, "float", "Phase spread", "The standard deviation in each, over the noise's.",
        positive=True, per_phase=True, measured=True,
    )  # fmt: skip
    _: KW_ONLY
    boundaries: str = setting(
        "all", "choice", "Boundaries",
        "Where a boundary between phases stops the averaging.", choices=("all", "edges", "none"),
        labels={"all": "All count", "edges": "Count at edges", "none": "None counts"},
        advanced=True, since=3,
    )  # fmt: skip

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.block_step > self.block_radius + 1 > 1:
            raise InputError(
                f"block_step={self.block_step} leaves pixels outside all blocks of "
                f"block_radius={self.block_radius}; use at most {self.block_radius + 1}."
            )
        if self._is_blockwise and self.window_sigma:
            raise InputError("The block-wise form has no Gaussian window; use window_sigma=0.")
        if len(_each(self.phase_labels)) != len(_each(self.phase_sigmas)) or (
            (self.phase_labels is None) != (self.phase_sigmas is None)
        ):
            raise InputError(
                "phase_labels and phase_sigmas differ in length; set both to None to measure them."
            )

    @property
    def needs(self) -> str | None:
        """Labels, if `plan` filled in the sizes but nothing of the segmentation."""
        is_planned = self.max_search_size and self.shrinkage_size and self.search_size
        is_segmented = self.phase_means is not None or self.length_penalty is not None
        return "labels" if is_planned and not is_segmented else None

    def candidates(self, channel: Channel) -> list[dict[str, Sequence[Any]]]:
        """Those of `NLM`; then boundaries at edges; then single pixels in place of patches.

        Flat phases gain most from the last, where pixels at an edge find as many partners as any.
        "all" is left out: the risk cannot see that given labels were fitted to the noise.
        """
        plain, narrow = super().candidates(channel)
        if self._is_blockwise:
            del plain["window_sigma"], narrow["window_sigma"]
        phases: dict[str, Sequence[Any]] = {"boundaries": ("edges",)}
        if not channel.has_labels:
            phases["n_phases"] = (2, 3, 4, 6, 8)
        weights = ("exponential", "geman-mcclure", "cauchy")
        flat: dict[str, Sequence[Any]] = {"h": SCALES[5:10], "patch_size": (1,), "weight": weights}
        flat["prefilter_sigma"] = plain["prefilter_sigma"][-3:]
        first: Any = {"boundaries": ("none",), "n_phases": (4,)}
        first = phases if channel.has_labels else first
        return [plain | first, narrow, phases, plain | flat | phases]

    def resolve(self, channel: Channel) -> Self:
        """Measure the phases' means and spreads, and the number of rounds."""
        widest = self.max_search_size or (17 if channel.geometry.ndim == 3 else 129)
        method = replace(self._with_defaults(channel.geometry), max_search_size=widest)
        method.reach(channel.geometry, channel.has_labels)
        if not channel.has_labels:
            segmenter = method._segmenter
            found = remembered(channel, segmenter, lambda: segmenter.resolve(channel))
            method = replace(method, **asdict(found))
        if method.tolerance:
            method = replace(method, iterations=method._rounds_to_settle(channel), tolerance=0)

        def labelled(reach: tuple[int, ...], voxels: int) -> Iterator[Block]:
            reach = total_reach(reach, method._labels_reach(channel.geometry, channel.has_labels))
            return map(method._labelled, channel.samples(reach, voxels))

        if method.h_scale == "phase" and method.phase_sigmas is None:
            names, sigmas = local_noise.phase_sigmas(labelled((0, 0, 0), _MEASURED_VOXELS))
            method = replace(
                method,
                phase_labels=tuple(map(int, names)) or (0,),
                phase_sigmas=tuple(sigmas.tolist()) or (1.0,),
            )
        prepared = replace(
            channel, has_labels=True, samples=lambda *asked: map(method._with_h, labelled(*asked))
        )
        return method._with_center_measured(prepared)

    def _default_sizes(self, geometry: Geometry) -> tuple[Size, Size]:
        # Cauchy weights are for even phases, where a wide window and the paper's h cost no detail.
        patch, search = super()._default_sizes(geometry)
        return patch, 21 if self.weight == "cauchy" and geometry.ndim < 3 else search

    def _default_h(self, geometry: Geometry, weight: Any) -> Any:
        if self.h_scale != "noise":
            return 1.0 if self.h_scale == "phase" else math.sqrt(0.5)
        plain = super()._default_h
        each_h = tuple(1.0 if one == "cauchy" else plain(geometry, one) for one in _each(weight))
        return each_h if each_h[1:] else each_h[0]

    def reach(self, geometry: Geometry, has_labels: bool = False) -> tuple[int, ...]:
        """That of the filter, and around it that of the segmentation."""
        return total_reach(self._filter_reach(geometry), self._labels_reach(geometry, has_labels))

    def fill_depth(self, geometry: Geometry) -> tuple[int, ...]:
        """Patches reach into holes, and so does a segmentation."""
        has_labels = self.phase_means is None
        reach = total_reach(self._patch_reach(geometry), self._labels_reach(geometry, has_labels))
        return tuple(radius + 1 for radius in reach)

    def tile(self, geometry: Geometry) -> tuple[int, ...]:
        """That of the segmentation."""
        return self._segmenter.tile(geometry)

    def filter(self, block: Block) -> np.ndarray:
        """Segment the block unless it has labels, then filter within phases."""
        return super().filter(self._with_h(self._labelled(block)))

    def sums(self, block: Block, core: Box) -> Sums:
        """The sums with each phase's weight function."""
        weights = _each(self.weight)
        comparison = self.comparison(block)
        sums = self._sums(block, core, comparison)
        for weight in sorted(set(weights) - {weights[0]}):
            uses = _by_label(np.equal(weights, weight), block)[block.frame][core]
            other = self._sums(block, core, replace(comparison, weight=weight))
            for field in fields(Sums):
                if getattr(sums, field.name) is not None:
                    np.copyto(getattr(sums, field.name), getattr(other, field.name), where=uses)
        return sums

    def comparison(self, block: Block) -> Comparison:
        """That of `NLM`, within phases, with their own h."""
        assert isinstance(block, _Guided)
        patch = self.patch_size if not self.block_radius else 2 * self.block_radius + 1
        h, weight = _each(self.h)[0], _each(self.weight)[0]
        plain = replace(self, h=h, patch_size=patch, weight=weight)
        comparison = NLM.comparison(plain, replace(block, sigma=block.model_sigma))
        if block.support is not None:
            ((blurred, coefficient),) = comparison.images
            sigmas = self._per_axis(self.prefilter_sigma, block.geometry)
            sharpened = edges.sharpened(blurred, block, block.support, sigmas)
            comparison = replace(comparison, images=[(sharpened, coefficient)])
        if block.h_factor is not None:
            sharpness = block.h_factor**-2
            if comparison.sharpness is not None:
                sharpness *= comparison.sharpness
            symmetric = comparison.symmetric and self.h_scale != "pixel"
            comparison = replace(comparison, sharpness=sharpness, symmetric=symmetric)
        if self.boundaries != "all":
            return comparison
        return replace(comparison, phases=edges.as_phases(block.labels, block.valid))

    def _sums(self, block: Block, core: Box, comparison: Comparison) -> Sums:
        given = (block.values, block.frame, core, comparison)
        options: dict[str, Any] = {"checkpoint": block.checkpoint}
        options["largest"] = self.center_weight in centers.NEED_LARGEST
        if self._is_blockwise:
            steps = tuple(min(self.block_step, radius + 1) for radius in comparison.patch)
            return block_sums(*given, steps=steps, origin=block.origin, **options)
        sums, windows = weighted_sums(*given, **options), self._windows(block.geometry)
        if len(windows) == 1:
            return sums
        return grown_sums(sums, block, core, comparison, windows, self.min_neighbors)

    def _center_share(self, block: Block, core: Box, sums: Sums) -> np.ndarray:
        if self.center_weight != "stein":
            return super()._center_share(block, core, sums)
        square = _by_label(_each(self.h), block)[block.frame][core].astype(np.float64) ** -2
        weights = [centers.weight_at(weight, square) for weight in _each(self.weight)]
        which = _by_label(np.arange(len(weights)), block)[block.frame][core]
        return centers.share_of(
            np.take_along_axis(np.array(weights), which[None], 0)[0], sums.total
        )

    @property
    def _segmenter(self) -> ChanVese:
        return ChanVese(self.n_phases, self.length_penalty, self.presmooth, self.phase_means)

    @property
    def _is_blockwise(self) -> bool:
        return self.block_radius > 0 or self.block_step > 1

    def _block_radii(self, geometry: Geometry) -> tuple[int, ...]:
        patch = self.radii(geometry, "patch_size")
        return geometry.radii(2 * self.block_radius + 1) if self.block_radius else patch

    def _windows(self, geometry: Geometry) -> np.ndarray:
        """The (Z, Y, X) radii that a search window goes through as it grows."""
        assert self.max_search_size is not None
        first = np.array(self._search_radii(geometry))
        grows = np.array(geometry.shape) > 1
        if isinstance(self.search_size, tuple):
            grows &= first > 0  # A width of 1 asks that nothing be mixed along that axis.
        rings = min((self.max_search_size - 1) // 2, max(geometry.shape)) - first.max()
        is_fixed = self._is_blockwise or self.window_sigma or self.boundaries != "all"
        if is_fixed or not self.min_neighbors or rings < 0:
            rings = 0
        return first + grows * (np.arange(rings + 1)[:, None] / geometry.steps + 0.5).astype(int)

    def _patch_reach(self, geometry: Geometry) -> tuple[int, ...]:
        """How far the pixels lie that a compared patch is made of."""
        blur = prefilter.radii(self._per_axis(self.prefilter_sigma, geometry))
        if self.boundaries == "edges":
            blur = tuple(map(max, blur, edges.reach(geometry)))
        return total_reach(self._block_radii(geometry), blur)

    def _filter_reach(self, geometry: Geometry) -> tuple[int, ...]:
        patch = self._block_radii(geometry)
        around = total_reach(
            self._patch_reach(geometry), tuple(self._windows(geometry)[-1].tolist())
        )
        if self.h_scale == "pixel":
            around = tuple(map(max, around, local_noise.pixel_reach(geometry)))
        overlap = patch if self._is_blockwise else (0, 0, 0)
        return total_reach(around, overlap, self._shrinkage_radii(geometry))

    def _labels_reach(self, geometry: Geometry, has_labels: bool) -> tuple[int, ...]:
        if has_labels:
            return (0, 0, 0)
        again = replace(self._segmenter, presmooth=False).reach(geometry)
        later = total_reach(self._between_rounds()._filter_reach(geometry), again)
        return total_reach(self._segmenter.reach(geometry), *[later] * (self.iterations - 1))

    def _between_rounds(self) -> Self:
        """The filter whose result is segmented: with a fixed window, and nothing global."""
        return replace(
            self,
            min_neighbors=0,
            h_scale="noise" if self.h_scale == "phase" else self.h_scale,
            center_weight="max" if self.center_weight == "james-stein" else self.center_weight,
        )

    def _rounds(self, block: Block, frame: int) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """Yield each round's labels of a frame, with the denoised image that they came from."""
        denoised = None
        for later in reversed(range(self.iterations)):
            labels = self._segmenter.phases(block, frame, denoised)
            yield labels, denoised
            if later:
                labelled = replace(whole_frame(block, frame), labels=labels[None])
                denoised = self._between_rounds().filter(labelled)

    def _rounds_to_settle(self, channel: Channel) -> int:
        if channel.has_labels:
            return 1
        halo = self._between_rounds()._filter_reach(channel.geometry)
        squares, count = np.zeros(max(self.iterations - 2, 0)), 0
        for block in channel.samples(halo, _SETTLING_VOXELS):
            results = [r[block.core] for _, r in self._rounds(block, block.frame) if r is not None]
            valid = True if block.valid is None else block.valid[block.frame][block.core]
            if results:
                squares += np.sum(np.diff(results, axis=0) ** 2, axis=(1, 2, 3), where=valid)
                count += int(np.broadcast_to(valid, results[0].shape).sum())
        settled = np.flatnonzero(squares < count * self.tolerance**2)
        return int(settled[0]) + 2 if len(settled) else self.iterations

    def _labelled(self, block: Block) -> Block:
        if block.labels is not None:
            return block

        def labelled() -> Block:
            rounds = (list(self._rounds(block, frame)) for frame in range(len(block.values)))
            return replace(block, labels=np.stack([each[-1][0] for each in rounds]))

        return remembered(block, self._segmenter if self.iterations == 1 else self, labelled)

    def _with_h(self, block: Block) -> "_Guided":
        factor, sigma, each_h = None, block.sigma, _each(self.h)
        if self.h_scale == "pixel":
            factor = local_noise.pixel_sigmas(block)
            sigma = factor if sigma is None else factor * sigma
        elif self.h_scale == "phase":
            assert self.phase_labels is not None
            assert block.labels is not None
            names = np.array(self.phase_labels, ndmin=1).astype(block.labels.dtype)
            order = np.argsort(names)
            at = order.take(np.searchsorted(names, block.labels, sorter=order), mode="clip")
            sigmas = np.array(self.phase_sigmas, np.float32, ndmin=1)
            factor = np.where(names[at] == block.labels, sigmas[at], np.float32(1))
        if len(set(each_h)) > 1:
            relative = _by_label(np.divide(each_h, each_h[0], dtype=np.float32), block)
            factor = relative if factor is None else factor * relative
        given = {field.name: getattr(block, field.name) for field in fields(Block)}
        given |= {"sigma": sigma, "model_sigma": block.sigma, "h_factor": factor}
        if self.boundaries == "edges" and self.prefilter_sigma:
            given["support"] = remembered(block, "support", lambda: edges.support(block))
        return _Guided(**given)


@dataclass(frozen=True)
class Phases(BlockFilter):
    """Gives the labels that an `SNL` finds, for display."""

    method: SNL

    def reach(self, geometry: Geometry, has_labels: bool = False) -> tuple[int, ...]:
        """The segmentation's."""
        return self.method._labels_reach(geometry, has_labels)

    def fill_depth(self, geometry: Geometry) -> tuple[int, ...]:
        """The method's."""
        return self.method.fill_depth(geometry)

    def filter(self, block: Block) -> np.ndarray:
        """The labels of the core."""
        return list(self.method._rounds(block, block.frame))[-1][0][block.core]


@dataclass(frozen=True)
class _Guided(Block):
    """A block with labels, a factor on the first h, and the measured noise as its `sigma`."""

    model_sigma: np.ndarray | None = None
    h_factor: np.ndarray | None = None
    support: np.ndarray | None = None


def _each(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def _by_label(entries: Any, block: Block) -> np.ndarray:
    """For each pixel, the entry at its label, or the last."""
    assert block.labels is not None
    last = len(entries) - 1
    listed = (block.labels >= 0) & (block.labels < last)
    return np.asarray(entries)[np.where(listed, block.labels.astype(np.intp), last)]
