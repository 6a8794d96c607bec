"""Gives spots back the flux that a filter took from them.

A spot is unlike all its surroundings, so filters shrink it: a narrow one at seven times the noise
all but vanishes. That is what least squares asks for, but people measure spots. Where `detection`
shows one beyond doubt, the residual r in its aperture A is fitted with its Gaussian g:

    minimise over a, c:  Σ A (r - a g - c)²,

and A (a g + c) is added to the result. The aperture then holds the flux that it holds in the noisy
image. This is done at each scale of a pyramid of 2 × 2 means, from the finest on. A wider
aperture leaves out the pixels that a narrower one has taken, so both hold the right flux.
"""

import functools

import numpy as np

from napari_nonlocal._boxes import Box, around, within
from napari_nonlocal.methods.block import Geometry
from napari_nonlocal.methods.intensity import detection, peaks
from napari_nonlocal.methods.intensity.peaks import Padded, window
from napari_nonlocal.methods.stages.bins import bins_of, ramp
from napari_nonlocal.methods.stages.noise_level import LocalNoise
from napari_nonlocal.methods.stages.pyramid import Scale
from napari_nonlocal.methods.stages.stage import PART_VOXELS, Input, Region, Stage
from napari_nonlocal.methods.stages.view import View

#: The aperture is whole down to this share of a spot's height, 2.5 widths out, and then fades.
_APERTURE = 0.04
#: On a ground so near black, in stabilised units, a spot's photons are all that can be measured.
_BLACK = (1.5, 0.5)


def reach(geometry: Geometry, of_filter: np.ndarray) -> np.ndarray:
    """How far along (Z, Y, X) a correction depends on the image, given how far the filter does."""
    scales = _scales(geometry)
    widest = 1 << np.array(scales[-1].halvings)
    room = widest * (detection.RADII[0], *[max(detection.CIRCLES) + 2] * 2)
    apertures = sum(2 * np.array(_radii(scale)) for scale in scales)
    return apertures + np.maximum(peaks.reach(geometry), of_filter + room)


def corrected(view: View, filtered: Stage, residuals: Stage) -> Stage:
    """The `residuals` without the flux of spots. The last layer of `filtered` is stabilised."""
    noise, scales = view.shared(LocalNoise.measure).for_spots, _scales(view.geometry)
    values = [view.stage([view.pixels.near()], lambda box: (view.layer("values", box),))]
    smooth = [view.stage([filtered.near()], lambda box: (filtered.layer(-1, box),))]
    for scale in scales[1:]:
        values.append(scale.reduced(values[-1]))
        smooth.append(scale.reduced(smooth[-1]))
    for scale, *images in zip(scales, values, smooth, strict=True):
        residuals = _refitted(
            view, residuals, detection.detected(view, *images, scale, noise), scale
        )
    return residuals


def _refitted(view: View, residuals: Stage, found: Stage, scale: Scale) -> Stage:
    """The `residuals` less their fit with the spots that were `found` at one scale.

    The second layer of both is the share of each pixel that is still free to change.
    """
    shape, radii, sizes = view.geometry.shape, _radii(scale), [1 << n for n in scale.halvings]
    both = [2 * radius for radius in radii]

    def nearby(box: Box) -> Box:
        """A spot's middle may lie in the next pixel of its scale."""
        return around(bins_of(around(box, radii, shape), sizes), (0, 1, 1), scale.shape)

    def compute(box: Box) -> tuple[np.ndarray, np.ndarray]:
        spots, seen = peaks.gathered(found, nearby(box)), around(box, both, shape)
        middles = spots["place"] * sizes + np.rint(spots["center"]).astype(int)
        is_near = peaks.inside(middles, around(box, radii, shape))
        if not is_near.any():
            return residuals[box], residuals.layer(1, box)
        spots, middles = spots[is_near], middles[is_near]
        layers = (Region.at(seen, residuals.layer(n, seen)) for n in (0, 1))
        left, free = (Padded(one, box, both, repeat=False) for one in layers)
        sums = np.zeros((3, left.data.size), np.float32)
        size = PART_VOXELS // len(window(*radii))
        for some in (slice(first, first + size) for first in range(0, len(spots), size)):
            view.checkpoint()
            index, *terms = _fits(view, spots[some], middles[some], radii, left, free)
            for total, term in zip(sums, terms, strict=True):
                np.add.at(total, index, term.astype(np.float32))
        # Where apertures overlap, the nearer spot counts more.
        index = np.flatnonzero(sums[1] > 0)
        fit, nearness, aperture = sums[:, index]
        cover, own = np.minimum(aperture, 1), within(box, left.box)
        left.data.ravel()[index] -= fit / nearness * cover
        free.data.ravel()[index] *= 1 - cover
        return left.data[None, *own], free.data[None, *own]

    inputs = [Input(found, nearby), residuals.near(both)]
    return Stage(view, shape, inputs, compute, cost=1 / 2)


def _fits(
    view: View,
    spots: np.ndarray,
    middles: np.ndarray,
    radii: tuple[int, ...],
    left: Padded,
    free: Padded,
) -> tuple[np.ndarray, ...]:
    """For each pixel of each aperture: its flat index, g times the fit, g, and A; all weighted."""
    offsets = spots["center"] - np.rint(spots["center"])
    z, y, x = (
        np.exp(
            -0.5
            * ((np.arange(-r, r + 1, dtype=np.float32) - offset[:, None]) / width[:, None]) ** 2
        )
        for r, offset, width in zip(radii, offsets.T, spots["width"].T, strict=True)
    )
    shapes = (z[:, :, None, None] * y[:, None, :, None] * x[:, None, None]).reshape(len(spots), -1)
    # Only the pixels that count are kept, since most of a window lies outside its spot.
    owner, pixel = np.nonzero(shapes > _APERTURE / 8)
    steps, starts = (
        left.index(middles[:1], window(*radii))[:, 0],
        left.index(middles, window(0, 0, 0))[0],
    )
    index = steps[pixel] + (starts - starts[0])[owner]
    gaussian = shapes[owner, pixel]
    aperture = np.minimum(gaussian / _APERTURE, 1) * free.data.take(index)
    area = np.bincount(owner, aperture) + np.finfo(np.float32).eps

    def mean(values: np.ndarray) -> np.ndarray:
        return (np.bincount(owner, aperture * values) / area)[owner]

    residual, tiny = left.data.take(index), np.finfo(np.float32).eps
    level, flux = mean(gaussian), mean(residual)
    centered = gaussian - level
    fit = flux + centered * mean(residual * centered) / (mean(centered**2) + tiny)
    if view.geometry.dark is not None:
        blackness = ramp(spots["ground"] + view.level - view.geometry.dark, *_BLACK)
        fit += blackness[owner] * (gaussian * flux / (level + tiny) - fit)
    # A filter that changed the spot's shape by more than the noise gives that back too.
    noise = (spots["variance"] * view.slopes(spots["top"]) ** 2)[owner]
    fit += (residual - fit) * ramp(noise / (mean((residual - fit) ** 2) + tiny), 0.5, 0)
    weight = spots["weight"][owner]
    return index, weight * gaussian * fit, weight * gaussian, weight * aperture


def _radii(scale: Scale) -> tuple[int, ...]:
    """Of an aperture at full scale: three times the largest width."""
    across = round(3 * max(detection.widths_at(scale)) * 2 ** scale.halvings[1])
    return detection.RADII[0] * (scale.shape[0] > 1), across, across


@functools.lru_cache(maxsize=16)
def _scales(geometry: Geometry) -> list[Scale]:
    """A wide spot in a volume holds so many voxels that filters keep it."""
    scales = [Scale(geometry.shape, geometry.steps, geometry.autocorrelation, taps=(0.5,))]
    while len(scales) < (2 if geometry.shape[0] > 1 else 3):
        scales.append(scales[-1].coarser(along_z=False))
    return scales
