"""Keeps the total intensity of every region.

The residual r is summed under overlapping windows bₖ (see `splines`), and each sum is handed back
to the pixels of its window in proportion to a share s:

    result(x) += s(x) Σₖ bₖ(x) · Σ bₖ r / Σ bₖ s.

The windows add up to 1, so the total is then exact. Where photons are counted, s is the estimated
number of photons, which is the variance: black beside a bright object stays black. Black has a
bias of its own, so it is summed apart. Otherwise s is 1. In a movie the windows span frames too.
"""

import math

import numpy as np

from napari_nonlocal._boxes import Box, whole
from napari_nonlocal.methods.block import Geometry
from napari_nonlocal.methods.stages.splines import Splines
from napari_nonlocal.methods.stages.stage import Dependency, Stage
from napari_nonlocal.methods.stages.view import View

# The (Z, Y, X) distance between windows. Each holds so many pixels that its sum has little noise.
_PLANE_SPACING, _VOLUME_SPACING = (1, 48, 48), (4, 24, 24)
_BLACK = 0.02  # Photons at which a pixel counts half as black.


def reach(geometry: Geometry) -> np.ndarray:
    """How far along (Z, Y, X) a pixel's correction depends on the residual."""
    return 2 * np.array(_spacing(geometry)) - 1


def corrected(view: View, residuals: Stage, unit: float) -> Stage:
    """The `residuals`, which are counted in `unit`s of the image's, without their local sums."""
    splines = Splines.over(view.extent or whole(view.geometry.shape), _spacing(view.geometry))
    weights = view.stage(
        [residuals.near(), view.pixels.near()],
        lambda box: _weights(view, residuals[box], unit, box),
    )

    def factors(knots: Box) -> tuple[np.ndarray]:
        box = splines.covered(knots)
        total, missing = (splines.sums(weights.layer(n, box), knots) for n in (0, 1))
        if view.pooling is not None:
            total, missing = (
                np.einsum("wt,kt...->kw...", view.pooling, one) for one in (total, missing)
            )
        ratios = np.divide(missing, total, out=np.zeros_like(missing), where=total > 0)
        return (
            ratios if view.pooling is None else np.einsum("wt,kw...->kt...", view.pooling, ratios),
        )

    cost = math.prod(splines.spacing) * (view.frames.stop - view.frames.start) / 4
    sums = Stage(view, splines.counts, [Dependency(weights, splines.covered)], factors, cost=cost)

    def compute(box: Box) -> tuple[np.ndarray]:
        given = splines.interpolated(sums[splines.touching(box)], box)
        given *= weights[box]
        return (residuals[box] - given.sum(axis=0),)

    return view.stage(
        [Dependency(sums, splines.touching), weights.near(), residuals.near()], compute
    )


def has_photons(view: View) -> bool:
    """Whether the image counts photons, so that its noise vanishes in the dark."""
    return view.model.is_root and view.geometry.dark is not None


def _weights(view: View, residual: np.ndarray, unit: float, box: Box) -> tuple[np.ndarray, ...]:
    """For black and lit pixels, or all alike: the shares s, and the parts of the residual."""
    shares, parts = np.ones_like(residual)[None], residual[None]
    if has_photons(view):
        origin, gain = view.linear_units(box)
        photons = view.linear(box)
        photons -= residual * np.float32(unit / gain)
        # In proportion to the counts, so that none goes below zero.
        counts = np.abs(photons + np.float32(origin / gain)) + np.finfo(np.float32).eps ** 2
        photons = np.maximum(photons + view.level**2 / 4, 0, out=photons)
        blackness = _BLACK / (_BLACK + photons)
        shares, black = np.stack([blackness * counts, photons]), blackness * residual
        parts = np.stack([black, residual - black])
    if (kept := view.layer("kept", box)) is not None:
        shares[:, kept] = 0
    return shares, parts


def _spacing(geometry: Geometry) -> tuple[int, ...]:
    return _VOLUME_SPACING if geometry.shape[0] > 1 else _PLANE_SPACING
