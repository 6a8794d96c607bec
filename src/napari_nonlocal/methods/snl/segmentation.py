"""Chan-Vese phases of an image that comes in blocks: their means are global, the rest is local."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from napari_nonlocal._settings import setting
from napari_nonlocal.errors import InputError
from napari_nonlocal.guides import chan_vese
from napari_nonlocal.methods.base import Block, BlockFilter, Channel, Geometry, total_reach
from napari_nonlocal.methods.nlm import NLM

#: How many voxels the means are measured on, and how many are searched if those hold one phase.
_MEASURED_VOXELS, _SEARCHED_VOXELS = 1 << 20, 1 << 24
_CLUSTERED, _FINE_CLUSTERS = 1 << 17, 16
_MOST_ROUNDS = 4
# For white noise in a plane: the length penalty, and the closest that real phases lie, in σ.
_PENALTY = 5.0
_CLOSEST = 0.45
_VOLUME_SHARE = 0.7  # A voxel has more faces than a pixel has sides.
_DENOISED_SHARE = 0.5  # Of the smoothing, for an image with little noise left.


@dataclass(frozen=True)
class ChanVese(BlockFilter):
    """Gives the phases of a block."""

    n_phases: int = setting(
        2, "int", "Phases", "How many brightness levels the image is split into.",
        minimum=2, maximum=8,
    )  # fmt: skip
    length_penalty: float | None = setting(
        None, "float", "Length penalty",
        "The cost of one pixel of boundary. Higher gives smoother outlines and fewer specks.",
        maximum=1000, advanced=True,
    )  # fmt: skip
    presmooth: bool = setting(
        False, "bool", "Smooth first", "Segment the image after gentle non-local means.",
        advanced=True,
    )  # fmt: skip
    phase_means: tuple[float, ...] | None = setting(
        None, "float", "Phase means", "The level of each phase, in units of the noise.",
        minimum=-math.inf, per_phase=True, measured=True,
    )  # fmt: skip

    def resolve(self, channel: Channel) -> Self:
        """Choose the length penalty, and measure the means on samples of the image."""
        method, geometry = self, channel.geometry
        if self.length_penalty is None:
            share = _VOLUME_SHARE if geometry.ndim == 3 else 1
            method = replace(self, length_penalty=_PENALTY * share * coarseness(geometry))
        if self.phase_means is None:
            means = method._measured_means(channel, _MEASURED_VOXELS)
            if len(means) == 1 and math.prod(geometry.shape) > _MEASURED_VOXELS:
                means = method._measured_means(channel, _SEARCHED_VOXELS)
            method = replace(method, phase_means=means)
        return method

    def reach(self, geometry: Geometry, has_labels: bool = False) -> tuple[int, ...]:
        """How far along (Z, Y, X) the result of `phases` depends on others."""
        if self.phase_means is not None and not 1 <= np.size(self.phase_means) <= self.n_phases:
            raise InputError(
                f"phase_means={self.phase_means} has more than n_phases={self.n_phases} entries; "
                "set it to None to have them measured."
            )
        before = _presmoother(geometry).reach(geometry) if self.presmooth else (0, 0, 0)
        return total_reach(before, chan_vese.reach(_steps(geometry)))

    def fill_depth(self, geometry: Geometry) -> tuple[int, ...]:
        """The solver works through holes as through any pixels."""
        return self.reach(geometry)

    def tile(self, geometry: Geometry) -> tuple[int, ...]:
        """A core whose block leaves room for the shares of eight phases."""
        return (64, 80, 96) if geometry.shape[0] > 1 else (1, 512, 1024)

    def filter(self, block: Block) -> np.ndarray:
        """The labels of the core."""
        return self.phases(block, block.frame)[block.core]

    def phases(self, block: Block, frame: int, denoised: np.ndarray | None = None) -> np.ndarray:
        """A frame's (Z, Y, X) labels, 0 for the darkest. A `denoised` copy of it is cut first."""
        assert self.phase_means is not None
        assert self.length_penalty is not None
        means = np.sort(self.phase_means, axis=None)
        # The convex form of the energy smooths by the penalty over the contrast. Within limits:
        # the steps are few, and one smoothing serves all the phases.
        contrast = np.median(np.diff(means)) / coarseness(block.geometry) if len(means) > 1 else 1
        labels = self._start(block, frame, 1.1 / np.clip(contrast, 0.7, 1.4), denoised).labels(
            means
        )
        return len(means) - 1 - labels if block.geometry.inverted else labels

    def _start(
        self, block: Block, frame: int, strength: float, denoised: np.ndarray | None = None
    ) -> "_Start":
        assert self.length_penalty is not None
        image, level, sigma = block.most_uniform()
        trust = np.ones_like(image[frame]) if sigma is None else sigma[frame] ** -2
        field = chan_vese.Field(image[frame], trust, _steps(block.geometry), block.checkpoint)
        if denoised is None and self.presmooth:
            denoised = _presmoother(block.geometry).filter(whole_frame(block, frame))
        strength *= self.length_penalty / _PENALTY
        if denoised is None:
            smooth = chan_vese.smoothed(field, strength)
        else:
            cleaner = replace(field, values=denoised.astype(np.float32, order="C"))
            smooth = chan_vese.smoothed(cleaner, strength * _DENOISED_SHARE)
        return _Start(field, smooth, np.float64(level), self.length_penalty)

    def _measured_means(self, channel: Channel, voxels: int) -> tuple[float, ...]:
        """Cluster the smoothed samples, then alternate phases and means until they settle."""
        # Means need no exact phases, so a thin halo does.
        halo = tuple(min(radius, 4) for radius in self.reach(channel.geometry))
        blocks = list(channel.samples(halo, voxels))
        if not blocks:
            return (0.0,)
        starts = [self._start(block, block.frame, 1.2) for block in blocks]

        def gathered(volumes: Iterator[np.ndarray]) -> np.ndarray:
            return np.concatenate(list(map(_valid_core, blocks, volumes)))

        smooth = gathered(start.smooth + start.level for start in starts)
        values = gathered(start.field.values + start.level for start in starts)
        closest = _CLOSEST * coarseness(channel.geometry) * bool(self.length_penalty)
        some = smooth[:: 1 + len(smooth) // _CLUSTERED]
        means = np.unique(chan_vese.cluster_means(some, self.n_phases))
        if np.diff(means).min(initial=math.inf) < closest:
            # Splitting a wide background's noise gained more than a few faint objects did.
            fine = np.unique(chan_vese.cluster_means(smooth, _FINE_CLUSTERS))
            nearest = np.searchsorted((fine[1:] + fine[:-1]) / 2, smooth)
            means = _merged(nearest, smooth, closest, self.n_phases)
        # Hot pixels must not drag a mean along.
        margin = 5 + np.ptp(means)
        values = values.clip(means[0] - margin, means[-1] + margin)
        for _ in range(_MOST_ROUNDS):
            labels = gathered(start.labels(means) for start in starts)
            before, means = means, _merged(labels, values, closest, self.n_phases)
            if len(means) == 1 or (
                len(means) == len(before)
                and np.abs(means - before).max() < 0.1 * np.diff(means).min()
            ):
                break
        return tuple(means.tolist())


def whole_frame(block: Block, frame: int) -> Block:
    """A block whose result is a denoised copy of all of one frame's `most_uniform` form."""
    image, level, sigma = block.most_uniform()
    one = slice(frame, frame + 1)
    optional: dict[str, Any] = {
        name: None if getattr(block, name) is None else getattr(block, name)[one]
        for name in ("valid", "labels", "compared", "precision")
    }
    return replace(
        block,
        values=image[one],
        level=level,
        sigma=None if sigma is None else sigma[one],
        frame=0,
        core=tuple(slice(0, length) for length in image.shape[1:]),
        **optional,
    )


@dataclass(frozen=True)
class _Start:
    """A field that lacks a `level`, after the solver's first stage."""

    field: chan_vese.Field
    smooth: np.ndarray
    level: np.float64
    penalty: float

    def labels(self, means: np.ndarray) -> np.ndarray:
        return chan_vese.phases(self.field, self.smooth, means - self.level, self.penalty)


def _valid_core(block: Block, volume: np.ndarray) -> np.ndarray:
    core = volume[block.core]
    return core.ravel() if block.valid is None else core[block.valid[block.frame][block.core]]


def _merged(labels: np.ndarray, values: np.ndarray, closest: float, most: int) -> np.ndarray:
    """At `most` so many ascending means of the labels, of which no two only split the noise."""
    sizes, sums = np.bincount(labels), np.bincount(labels, values)
    sizes, sums = sizes[sizes > 0], sums[sizes > 0]
    order = np.argsort(sums / sizes)
    sizes, sums = sizes[order], sums[order]
    while (gaps := np.diff(sums / sizes)).min(initial=math.inf) < closest or len(sizes) > most:
        starts = np.delete(np.arange(len(sizes)), gaps.argmin() + 1)
        sizes, sums = np.add.reduceat(sizes, starts), np.add.reduceat(sums, starts)
    return sums / sizes


def coarseness(geometry: Geometry) -> float:
    """How much larger than white noise's the blobs of the noise are, as phases see them."""
    summed = math.prod(2 * sum(lags) - 1 for lags in geometry.autocorrelation)
    return max(summed, 1) ** 0.4


def _steps(geometry: Geometry) -> tuple[float, ...]:
    pairs = zip(geometry.shape, geometry.steps, strict=True)
    return tuple(step if length > 1 else math.inf for length, step in pairs)


def _presmoother(geometry: Geometry) -> NLM:
    patch, search = (3, 5) if geometry.ndim == 3 else (5, 11)
    return NLM(0.8, patch, search, center_weight="max", shrinkage_size=1)
