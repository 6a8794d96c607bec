"""The default method, which needs no training and no settings."""

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from napari_nonlocal._references import HERBRETEAU
from napari_nonlocal._settings import setting
from napari_nonlocal.kernels.resample import box_sum
from napari_nonlocal.methods.auto import cascade, faint, light, spots
from napari_nonlocal.methods.auto.grids import Region
from napari_nonlocal.methods.auto.levels import levels_for
from napari_nonlocal.methods.auto.noise_level import LocalNoise
from napari_nonlocal.methods.auto.rims import with_shared_rims
from napari_nonlocal.methods.auto.scales import SMALLEST_SIDE
from napari_nonlocal.methods.base import Block, Box, Geometry, Method, Units, grow
from napari_nonlocal.methods.nlm import NLM

_NEGATIVES_AROUND = (0, 4, 4)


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
        """Large, since the halo is wide; threads share a tile instead."""
        if geometry.shape[0] > 1:
            return (104, 184, 184)
        return (1, *[int(1200 / math.sqrt(2 * geometry.time_radius + 1))] * 2)

    def threads_per_tile(self, geometry: Geometry) -> int:
        """As many as the image has bands for."""
        return 8 if math.prod(geometry.shape) > 200**2 and not _is_thin(geometry) else 1

    def margin(self, geometry: Geometry) -> tuple[int, ...]:
        """What the corrections of spots and of light need around a pixel."""
        if _is_thin(geometry):
            return (0, 0, 0)
        return tuple((spots.margin(geometry) + light.reach(geometry)).tolist())

    def filter(self, block: Block) -> np.ndarray:
        """The result, if the block's values are the image's own."""
        box = block.grown_core(self.margin(block.geometry))[0]
        return self.filter_in_units(block, Units(block.values[block.frame][box], np.array))

    def filter_in_units(self, block: Block, units: Units) -> np.ndarray:
        """Denoise at each scale, merge the scales, and give spots and regions their light back."""
        geometry = block.geometry
        if _is_thin(geometry):
            return units.restore(self._for_thin_images().filter(block))
        wide = block.grown_core(self.margin(geometry))[0]
        box, core = (_in_image(one, block) for one in (wide, block.core))
        # The light is summed over this, once its spots have theirs back.
        lit = grow(core, tuple(light.reach(geometry).tolist()), geometry.shape)[0]
        noise = LocalNoise.measure(block, max(self.strength, 1))

        def smooth(part: Box) -> np.ndarray:
            levels = levels_for(geometry, self.effort)
            steps: tuple[Callable[[], Any], ...] = (
                lambda: cascade.cascade(levels, part, block, noise.level),
                lambda: faint.Blur.of(block, part, noise),
            )
            filtered, blur = block.map(operator.call, steps)
            blur.mix_into(filtered)
            return filtered[None]

        filtered = Region.at(box, with_shared_rims(block, self, box, self.margin(geometry), smooth))
        result = Region.at(box, units.restore(filtered.data[0]))
        counted = Region.at(box, _are_counts(units.noisy, geometry))
        residual = Region.at(box, np.empty_like(filtered.data))
        np.subtract(units.noisy, result.data, out=residual.data[0], casting="unsafe")
        # Holes and padding come back as they were, and take no part in what follows.
        changed = Region.at(box, ~_padding(residual.data[0] == 0))
        if block.valid is not None:
            changed.data[...] &= block.valid[block.frame][wide]
            residual.data[0, ~changed.data] = 0
        result = Region.at(lit, result[lit].copy())

        candidates = spots.candidates(block, lit, noise.for_spots)
        change = Region.at(box, spots.lost_light(candidates, filtered, residual, block)[0])
        _keep_positive(change[lit], result[lit], counted[lit])
        change[lit][...] *= changed[lit]
        if geometry.unbiased:
            left = Region.at(lit, residual[lit] - change[lit])
            del residual
            change[core][...] += light.missing_light(
                left, filtered[lit][0], result[lit], changed[lit], core, block
            )
        total = change[core].astype(np.float64)
        _keep_positive(total, result[core], counted[core])
        total += result[core]
        return total

    def _for_thin_images(self) -> NLM:
        return NLM(math.sqrt(max(self.strength, 1)), 5, 15, shrinkage_size=5)


@functools.lru_cache(maxsize=16)
def _reach(geometry: Geometry, effort: str) -> tuple[int, ...]:
    filters = np.maximum(cascade.reach(levels_for(geometry, effort)), faint.reach(geometry))
    corrected = np.maximum(spots.margin(geometry) + filters, spots.reach(geometry))
    return tuple((light.reach(geometry) + corrected).tolist())


def _in_image(box: Box, block: Block) -> Box:
    return tuple(slice(s.start + i, s.stop + i) for s, i in zip(box, block.origin, strict=True))


def _padding(is_unchanged: np.ndarray) -> np.ndarray:
    """The unchanged pixels that have such a neighbour. A lone one is so by chance."""
    beside = np.zeros_like(is_unchanged)
    for marks, others in ((beside, is_unchanged), (beside.mT, is_unchanged.mT)):
        marks[:, 1:] |= others[:, :-1]
        marks[:, :-1] |= others[:, 1:]
    return beside & is_unchanged


def _are_counts(noisy: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Where photons are counted from zero: no pixel around is negative, as some are otherwise."""
    if geometry.dark is None or not (is_negative := noisy < 0).any():
        return np.broadcast_to(geometry.dark is not None, noisy.shape)
    return box_sum(is_negative, _NEGATIVES_AROUND) == 0


def _keep_positive(change: np.ndarray, result: np.ndarray, are_counts: np.ndarray) -> None:
    """Limit a `change` in place, so that counts stay at zero or above."""
    for one, before, counted in zip(change, result, are_counts, strict=True):
        if (is_negative := one + before < 0).any():
            np.copyto(one, -before, where=is_negative & (before >= 0) & counted)


def _is_thin(geometry: Geometry) -> bool:
    """Whether not even the smallest block fits."""
    return min(geometry.shape[1:]) < SMALLEST_SIDE
