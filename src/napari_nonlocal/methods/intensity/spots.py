"""Gives spots back the flux that a filter took from them.

A spot is unlike all its surroundings, so filters shrink it: a narrow one at seven times the noise
all but vanishes. That is what least squares asks for, but people measure spots. Where `detection`
shows one beyond doubt, the residual r in its aperture A is fitted with its Gaussian g:

    minimise over a, c:  Σ A (r - a g - c)²,

and A (a g + c) is added to the result. The aperture then holds the flux that it holds in the noisy
image. This is done at each scale of a pyramid of 2 × 2 means. Where apertures overlap,
the narrower spot counts, and of two at one scale the nearer.
"""

import functools
from typing import Any

import numpy as np

from napari_nonlocal._boxes import Box, around, within
from napari_nonlocal.methods.block import Geometry
from napari_nonlocal.methods.intensity import detection, peaks
from napari_nonlocal.methods.intensity.peaks import Padded, window
from napari_nonlocal.methods.stages.bins import bins_of, ramp
from napari_nonlocal.methods.stages.noise_level import NoiseLevel, local_noise
from napari_nonlocal.methods.stages.pyramid import Scale
from napari_nonlocal.methods.stages.stage import PART_VOXELS, Dependency, Region, Stage
from napari_nonlocal.methods.stages.view import View

#: The aperture is whole down to this share of a spot's height, 2.5 widths out, and then fades.
_APERTURE = 0.04
#: So near to black, in stabilised units, a spot's photons are all that can be measured.
_BLACK = (1.5, 0.5)


def reach(geometry: Geometry, of_filter: np.ndarray) -> np.ndarray:
    """How far along (Z, Y, X) a correction depends on the image, given how far the filter does."""
    scales = _scales(geometry)
    widest = 1 << np.array(scales[-1].halvings)
    room = widest * (detection.RADII[0], *[max(detection.CIRCLES) + 2] * 2)
    apertures = 2 * np.array(_radii(scales[-1]))
    return apertures + np.maximum(peaks.reach(geometry), of_filter + room)


def corrected(view: View, filtered: Stage, residuals: Stage) -> Stage:
    """The `residuals` without the flux of spots. The last layer of `filtered` is stabilised."""
    noise, scales = NoiseLevel(view.shared(local_noise), layer=1), _scales(view.geometry)
    values = [view.stage([view.pixels.near()], lambda box: (view.layer("values", box),))]
    smooth = [view.stage([filtered.near()], lambda box: (filtered.layer(-1, box),))]
    for scale in scales[1:]:
        values.append(scale.reduced(values[-1]))
        smooth.append(scale.reduced(smooth[-1]))
    found = [peaks.found(one, scale, noise) for one, scale in zip(values, scales, strict=True)]
    detected = list(map(functools.partial(detection.detected, view), found, values, smooth, scales))
    shape, both = view.geometry.shape, [2 * radius for radius in _radii(scales[-1])]

    def compute(box: Box) -> tuple[np.ndarray]:
        seen = around(box, both, shape)
        residual, kept = residuals[seen], view.layer("kept", seen)
        layers = residual, np.ones(residual.shape, bool) if kept is None else ~kept
        left, valid = (Padded(Region.at(seen, one), box, both, repeat=False) for one in layers)
        correction, sums = (
            np.zeros(left.data.size, np.float32),
            np.zeros((3, left.data.size), np.float32),
        )
        for scale, stage in zip(scales[::-1], detected[::-1], strict=True):
            spots, radii = peaks.gathered(stage, _nearby(scale, shape, box)), _radii(scale)
            middles = (spots["place"] << scale.halvings) + np.rint(spots["center"]).astype(int)
            near = np.flatnonzero(peaks.inside(middles, around(box, radii, shape)))
            size = PART_VOXELS // len(window(*radii))
            for some in (near[first : first + size] for first in range(0, len(near), size)):
                view.checkpoint()
                index, *terms = _fits(view, spots[some], middles[some], radii, left, valid)
                for total, term in zip(sums, terms, strict=True):
                    np.add.at(total, index, term.astype(np.float32))
            if len(near):
                fit, nearness, aperture = sums[:, (index := np.flatnonzero(sums[1] > 0))]
                correction[index] += np.minimum(aperture, 1) * (fit / nearness - correction[index])
                sums[:, index] = 0
        return ((left.data - correction.reshape(left.data.shape))[None, *within(box, left.box)],)

    def wide(scale: Scale, box: Box) -> Box:
        return peaks.neighbourhood(_nearby(scale, shape, box), scale)

    # Peaks are found beside the filter. Both need the noise level, and one would wait idly for it.
    early = [
        Dependency(one, functools.partial(wide, scale))
        for one, scale in zip(found, scales, strict=True)
    ]
    late = [
        Dependency(one, functools.partial(_nearby, scale, shape))
        for one, scale in zip(detected, scales, strict=True)
    ]
    level = Dependency(noise.bins, lambda box: noise.input(scales[-1]).needs(wide(scales[-1], box)))
    inputs: Any = [level, [residuals.near(both), *early], late, view.pixels.near(both)]
    return Stage(view, shape, inputs, compute, cost=1 / 4)


def _nearby(scale: Scale, shape: tuple[int, ...], box: Box) -> Box:
    """The peaks whose aperture can touch a box. A spot's middle may lie beside its peak."""
    bins = bins_of(around(box, _radii(scale), shape), [1 << n for n in scale.halvings])
    return around(bins, (0, 1, 1), scale.shape)


def _fits(
    view: View,
    spots: np.ndarray,
    middles: np.ndarray,
    radii: tuple[int, ...],
    left: Padded,
    valid: Padded,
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
    owner, pixel = np.divmod(np.flatnonzero(shapes > _APERTURE / 8), shapes.shape[1])
    steps, starts = (
        left.index(middles[:1], window(*radii))[:, 0],
        left.index(middles, window(0, 0, 0))[0],
    )
    index = steps[pixel] + (starts - starts[0])[owner]
    gaussian = shapes[owner, pixel]
    aperture = np.minimum(gaussian / _APERTURE, 1) * valid.data.take(index)
    firsts = np.searchsorted(owner, np.arange(len(spots)))
    area = np.add.reduceat(aperture, firsts) + np.finfo(np.float32).eps

    def mean(values: np.ndarray) -> np.ndarray:
        return (np.add.reduceat(aperture * values, firsts) / area)[owner]

    residual, tiny = left.data.take(index), np.finfo(np.float32).eps
    level, flux = mean(gaussian), mean(residual)
    centered = gaussian - level
    fit = flux + centered * mean(residual * centered) / (mean(centered**2) + tiny)
    if view.geometry.dark is not None:
        blackness = ramp(spots["background"] + view.level - view.geometry.dark, *_BLACK)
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
