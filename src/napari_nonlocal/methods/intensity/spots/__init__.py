"""Gives spots back the light that denoising took from them.

A spot is unlike all its surroundings, and its energy is spread thinly over many coefficients, so
both stages shrink it: a narrow one at seven times the noise all but vanishes. That is what least
squares asks for, but people measure spots. Where the data show one beyond doubt, the residual in
its aperture is fitted with its Gaussian and a constant, and the fit is added back. The aperture
then holds the flux that it holds in the noisy image.
"""

import math
from typing import NamedTuple

import numpy as np

from napari_nonlocal._boxes import Box, around
from napari_nonlocal.methods.block import Geometry
from napari_nonlocal.methods.intensity.spots import fits, peaks
from napari_nonlocal.methods.intensity.spots.fits import Spots
from napari_nonlocal.methods.intensity.spots.peaks import Peaks
from napari_nonlocal.methods.stages.bins import bins_of, ramp
from napari_nonlocal.methods.stages.noise_level import BIN_SIZES, NoiseLevel
from napari_nonlocal.methods.stages.stage import Input, Region, Stage
from napari_nonlocal.methods.stages.view import View

#: The aperture is whole down to this share of a spot's height, 2.5 widths out, and then fades.
_APERTURE = 0.04
_APERTURE_RADII = {1: 3, 2: 8, 4: 16}  # For each binning: three times its largest width.
_FADED = 0.005  # Fainter pixels are left out.
#: On a ground so near black, in stabilised units, a spot's photons are all that can be measured.
_BLACK = (1.5, 0.5)
_BATCH_VOXELS = 1 << 19


class _Paint(NamedTuple):
    """For each pixel of each aperture: its (n, 3) place, the fit, its claim and its cover."""

    places: np.ndarray
    fits: np.ndarray
    claims: np.ndarray
    covers: np.ndarray


def reach(geometry: Geometry, of_filtered: np.ndarray, of_residuals: np.ndarray) -> np.ndarray:
    """How far along (Z, Y, X) a correction depends on the image, given how far its inputs do."""
    spread = np.array(_spread(geometry))
    each = peaks.reach(geometry), of_filtered + _room(geometry), of_residuals + spread
    return spread + np.max(each, axis=0)


def corrected(view: View, filtered: Stage, residuals: Stage, noise: NoiseLevel) -> Stage:
    """The `residuals` without the light of spots. `filtered` is the cascade's result."""
    geometry, paints = view.geometry, _paints(view, filtered, residuals, noise)

    def compute(box: Box) -> tuple[np.ndarray]:
        residual = residuals[box]
        parts = paints.parts(around(box, _spread(geometry), geometry.shape))
        correction = None
        for of_one_size in zip(*(layers for _, layers in parts), strict=True):
            if several := [paint for batches in of_one_size for paint in batches]:
                correction = np.zeros_like(residual) if correction is None else correction
                _lay(_Paint(*map(np.concatenate, zip(*several, strict=True))), correction, box)
        if correction is not None:
            kept = view.layer("kept", box)
            residual = residual - (correction if kept is None else correction * ~kept)
        return (residual,)

    inputs = [paints.near(_spread(geometry)), residuals.near()]
    return Stage(view, geometry.shape, [*inputs, view.pixels.near()], compute)


def _paints(view: View, filtered: Stage, residuals: Stage, noise: NoiseLevel) -> Stage:
    """For each binning, a list with the `_Paint` of the spots whose peaks lie in a part."""
    geometry, found = view.geometry, peaks.found(view, noise)
    room, spread, is_deep = _room(geometry), _spread(geometry), geometry.shape[0] > 1

    def windows(box: Box) -> Box:
        radius = (fits.RADIUS + 1) * max(peaks.binnings(geometry))
        return peaks.whole_bins(box, (fits.DEPTH_RADIUS, radius, radius), geometry)

    def compute(box: Box) -> tuple[list[_Paint], ...]:
        parts = found.parts(peaks.neighbourhood(box, geometry))
        values = Region.at(windows(box), np.ascontiguousarray(view.layer("values", windows(box))))
        near = around(box, spread, geometry.shape)
        residual = Region.at(near, np.ascontiguousarray(residuals[near]))
        black = -np.inf if geometry.dark is None else geometry.dark - view.level
        ground = _padded(filtered, box, room)

        def of_one_size(layer: int) -> list[_Paint]:
            binning = peaks.binnings(geometry)[layer]
            near = Peaks.joined([layers[layer] for _, layers in parts])
            own, company, trust = peaks.among_others(near, box, geometry)
            radii = (fits.DEPTH_RADIUS * is_deep, *[_APERTURE_RADII[binning]] * 2)
            size = _BATCH_VOXELS // math.prod(2 * max(r, fits.RADIUS) + 1 for r in radii if r)
            paints = []
            for first in range(0, len(trust), size):
                view.checkpoint()
                some = slice(first, first + size)
                spots = Spots.fit(
                    own[some], company[some], trust[some], binning, values, ground, view
                )
                if spots is not None:
                    paints.append(_fitted_residuals(spots, residual, radii, black))
            return paints

        return tuple(view.map(of_one_size, range(len(peaks.binnings(geometry)))))

    inputs: list[Input | list[Input]] = [
        Input(view.pixels, windows),
        # Both of the next two need the noise level, and one would wait idly for it.
        Input(noise.bins, lambda box: bins_of(peaks.neighbourhood(box, geometry), BIN_SIZES)),
        [residuals.near(spread), Input(found, lambda box: peaks.neighbourhood(box, geometry))],
        filtered.near(room),
    ]
    return Stage(view, geometry.shape, inputs, compute, cost=1 / 2)


def _padded(stage: Stage, box: Box, radii: tuple[int, ...]) -> Region:
    """All within `radii` of a box. Beyond the image, its border is repeated."""
    seen = around(box, radii, stage.shape)
    widths = [
        (radius - (own.start - wide.start), radius - (wide.stop - own.stop))
        for own, wide, radius in zip(box, seen, radii, strict=True)
    ]
    start = tuple(span.start - radius for span, radius in zip(box, radii, strict=True))
    return Region(np.pad(stage.layer(-1, seen), [(0, 0), *widths], mode="edge"), start)


def _fitted_residuals(
    spots: Spots, residual: Region, radii: tuple[int, ...], black: float
) -> _Paint:
    middles = np.floor(spots.centers + 0.5).astype(int)
    index, inside = fits.windows(residual, middles, radii)
    shape = inside.astype(np.float32)
    for axis, radius in enumerate(radii):
        distances = (middles - spots.centers)[:, axis, None] + np.arange(-radius, radius + 1)
        profile = np.exp(-0.5 * (distances / spots.widths[:, axis, None]) ** 2)
        shape *= np.expand_dims(np.float32(profile), tuple({1, 2, 3} - {axis + 1}))
    # Only the pixels that count are kept, since most of a window lies outside its spot.
    counts = shape > _FADED
    owner = np.repeat(np.arange(len(shape)), counts.sum(axis=(1, 2, 3)))
    index, shape = index[counts], shape[counts]
    aperture = np.minimum(shape / _APERTURE, 1)
    area = np.bincount(owner, aperture)[owner]

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(owner, aperture * values)[owner] / area

    left, centered = residual.data.ravel()[index], shape - mean(shape)
    fit = mean(left) + centered * mean(left * centered) / (mean(centered**2) + 1e-12)
    fit += ramp(spots.grounds - black, *_BLACK)[owner] * (shape * mean(left) / mean(shape) - fit)
    trust = spots.trust[owner]
    places = np.column_stack(np.unravel_index(index, residual.data.shape[1:])) + residual.start
    values = np.array([fit, trust * shape, trust * aperture], np.float32)
    return _Paint(places.astype(np.int32), *values)


def _lay(paint: _Paint, correction: np.ndarray, box: Box) -> None:
    """Lay fits over the `correction` of wider spots. Where they overlap, the nearer one counts."""
    own = peaks.inside(paint.places, box)
    places, fitted, claims, covers = (one[own] for one in paint)
    index = np.ravel_multi_index((places - [s.start for s in box]).T, correction.shape[1:])
    pixels, place = np.unique(index, return_inverse=True)
    fit = np.bincount(place, claims * fitted) / np.bincount(place, claims)
    cover, flat = np.minimum(np.bincount(place, covers), 1), correction.ravel()
    flat[pixels] += cover * (fit - flat[pixels])


def _room(geometry: Geometry) -> tuple[int, ...]:
    return tuple(fits.reach(geometry, max(peaks.binnings(geometry))).tolist())


def _spread(geometry: Geometry) -> tuple[int, ...]:
    """How far from a peak's pixel its correction can go."""
    widest = max(peaks.binnings(geometry))
    return (fits.DEPTH_RADIUS * (geometry.shape[0] > 1), *[_APERTURE_RADII[widest] + widest] * 2)
