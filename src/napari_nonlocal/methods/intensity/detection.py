"""Tests whether a peak is a spot, and fits its Gaussian.

The test is a generalised likelihood ratio. With v the stabilised pixels, b their local background
and g one of a bank of Gaussians, a spot's score against plain background is

    z = max over g of  Σ g (v - b) / sd(Σ g · noise).

It must pass the score that noise reaches at one fixed rate of false alarms. It must also beat two
rivals: the narrowest Gaussian, which is one bright pixel or a spot of the next finer scale; and a
filament or an edge, which crosses every circle around the peak in the filtered image.

Sergé, Bertaux, Rigneault and Marguet, Nature Methods, 2008. https://doi.org/10.1038/nmeth.1233
"""

import functools
import math

import numpy as np
from scipy.special import ndtri

from napari_nonlocal._boxes import Box, around
from napari_nonlocal.methods.intensity import peaks
from napari_nonlocal.methods.intensity.peaks import Padded, circle, middle, window
from napari_nonlocal.methods.stages.bins import filtered_variance, ramp
from napari_nonlocal.methods.stages.pyramid import Scale
from napari_nonlocal.methods.stages.stage import PART_VOXELS, Dependency, Region, Stage
from napari_nonlocal.methods.stages.view import View

#: The (Z, Y, X) radii of the window that is fitted, in the pixels of its scale.
RADII = (5, 4, 4)
# The widths that are tried, a third apart so that a spot between two loses under 1% of its score.
# The first across a plane is a rival: it fits one pixel, or a spot of the next finer scale.
_FINEST_WIDTHS, _WIDTHS = (0.25, 0.55, 0.72, 0.95), (0.5, 0.62, 0.8, 1.02, 1.3)
_DEPTHS = (0.5, 0.8, 1.3, 2.1, 3.2)
_RIVAL = (1.04, 1.0)  # The narrowest one's score over the spot's, from a sure loss to a sure win.
#: False alarms for each pixel of a scale and filter, far from other spots and among them.
_ALONE, _AMONG_SPOTS = 4e-9, 1e-6
_NEIGHBOURS = (1.2, 2.7)  # From so many spots around, to so many.
#: A spot, even one with neighbours, has one of these circles clear.
CIRCLES = (2, 3, 5, 7, 10)
_RIDGE = 2.25  # A ridge under a peak adds about twice its share of the height to the score.
_RIPPLE = 0.12  # In σ. The noise that is left in the result makes every circle this uneven.
_LOST = (0.005, 0.01)  # The share of a peak that the filter has changed.
_UNDERSTATED = (1.3, 1.0)  # The noise around a peak, over the level that was found there.

#: In pixels at full scale, but for `place`. `weight` goes from 0 to 1; `top` is stabilised.
_SPOT = np.dtype(
    [
        ("place", int, 3),
        ("center", "f4", 3),
        ("width", "f4", 3),
        ("weight", "f4"),
        ("top", "f4"),
        ("background", "f4"),
        ("variance", "f4"),
    ]
)


def detected(view: View, found: Stage, values: Stage, filtered: Stage, scale: Scale) -> Stage:
    """A stage whose layer has the spots in each part, of the peaks that were `found` at a scale."""
    is_deep = scale.shape[0] > 1
    radii = (RADII[0] * is_deep, *RADII[1:])
    room, sizes = (radii[0], max(CIRCLES), max(CIRCLES)), 1 << np.array(scale.halvings)
    # A volume has eight times as many filters that noise can excite.
    alone = -ndtri(_ALONE * sizes.prod() / (8 if is_deep else 1))

    def compute(box: Box) -> tuple[np.ndarray]:
        # Most noisy pixels have been replaced, so as many as four more are assumed.
        own, around_each, weights = peaks.among_others(
            found, box, scale, 4 * view.geometry.noisy_pixels
        )
        if not len(own):
            return (np.empty(0, _SPOT),)
        seen = around(box, room, scale.shape)
        smooth = Padded(Region.at(seen, filtered[seen]), box, room)
        residual = Padded(Region.at(seen, values[seen] - filtered[seen]), box, room, repeat=False)
        relief = (alone + ndtri(_AMONG_SPOTS)) * ramp(around_each, *_NEIGHBOURS)
        batches = np.array_split(
            np.arange(len(own)), len(own) * len(window(*radii)) // PART_VOXELS + 1
        )
        return (
            np.concatenate(
                [tested(own[n], relief[n], weights[n], smooth, residual) for n in batches]
            ),
        )

    def tested(
        own: np.ndarray, relief: np.ndarray, weights: np.ndarray, smooth: Padded, residual: Padded
    ) -> np.ndarray:
        view.checkpoint()
        # Most peaks lie on filaments and edges, and their own pixel is enough to tell.
        places, planes = own["place"], window(int(is_deep), 0, 0)[:, None]
        background = middle(smooth.at(places, circle(RADII[1])))
        circles = [
            smooth.at(places, (planes + circle(r)).reshape(-1, 3)).max(axis=0) for r in CIRCLES
        ]
        ripple = _RIPPLE * np.sqrt(own["variance"] / scale.variance)
        ridge = _RIDGE * (np.min(circles, axis=0) - background - ripple).clip(0)
        lost, tops = (one.at(places, window(0, 1, 1)) for one in (residual, smooth))
        tops += lost
        top = tops[len(tops) // 2]
        # What the filter has kept needs no refit, as is usual with bright spots.
        excess = np.abs(sum(tops) - len(tops) * background).clip(np.finfo(np.float32).eps)
        weights = weights * ramp(np.abs(sum(lost)) / excess, *_LOST)
        # A fit hardly ever adds more than 70% to a peak's score.
        kept = 1.7 * own["score"] * (top - background - ridge) > (alone - relief) * np.abs(
            top - background
        )
        kept &= weights > 0
        own, relief, weights, background, ridge = (
            one[kept] for one in (own, relief, weights, background, ridge)
        )

        places, shape = own["place"], (*(2 * r + 1 for r in radii), len(own))
        left = residual.at(places, window(*radii)).reshape(shape)
        rings = circle(RADII[1])[:, None] + window(radii[0], 0, 0)
        backgrounds = middle(
            smooth.at(places, rings.reshape(-1, 3)).reshape(len(rings), shape[0], len(own))
        )
        above = left + smooth.at(places, window(*radii)).reshape(shape) - backgrounds[:, None, None]
        score, rival, height, offsets, widths = _best_match(np.moveaxis(above, -1, 0), scale)
        # The least variance that the pixels around bear out, as where the gain is steep. Only
        # those below the result count, so that spots do not raise it; less two standard errors.
        near = left[max(radii[0] - 2, 0) : radii[0] + 3]
        count = np.count_nonzero(near, axis=(0, 1, 2)) + 1
        dips = np.square(np.minimum(near, 0)).sum(axis=(0, 1, 2), dtype=np.float64)
        seen = 2 * dips / (count + 4.5 * np.sqrt(count))
        z = score / np.sqrt(np.maximum(own["variance"], seen))
        if view.model.is_root:
            # The root flattens a peak; this brings its score back to that of the likelihood
            # ratio. Under 9 photons a detector's single-photon pulses decide the tail instead.
            z *= 1 + np.log1p(height / np.maximum(background + view.level, 6)) / 6
        # Where the noise was understated, the spots around may be noise too.
        bar = alone - relief * ramp(seen / own["variance"], *_UNDERSTATED)
        spots = np.empty(len(own), _SPOT)
        spots["weight"] = (
            weights * ramp(z * (1 - ridge / height) - bar, 0, 0.3) * ramp(rival / score, *_RIVAL)
        )
        spots["place"], spots["top"], spots["variance"] = (
            places,
            background + height,
            own["variance"] / scale.variance,
        )
        spots["background"] = background
        spots["center"], spots["width"] = offsets * sizes + (sizes - 1) / 2, widths * sizes
        return spots[spots["weight"] > 0]

    others = Dependency(found, lambda box: peaks.neighbourhood(box, scale))
    inputs = [others, filtered.near(room), values.near(room)]
    return Stage(view, scale.shape, inputs, compute, cost=1 / 2)


def widths_at(scale: Scale) -> tuple[float, ...]:
    """The widths across a plane that are tried, in the pixels of the scale."""
    return _WIDTHS if any(scale.halvings) else _FINEST_WIDTHS


def _best_match(above: np.ndarray, scale: Scale) -> tuple[np.ndarray, ...]:
    """For (n, Z, Y, X) windows: the best filter's score, the rival's, and the spot that it fits.

    That is its height, and its (n, 3) offsets and widths.
    """
    count, planes, side, _ = above.shape
    widths, offsets = widths_at(scale), (-0.6, -0.3, 0.0, 0.3, 0.6)
    depths, shifts = (_DEPTHS, (-0.4, 0.0, 0.4)) if planes > 1 else ((1.0,), (0.0,))
    deep, *across = scale.autocorrelation
    along_z, z_norms = _bank(depths, shifts, planes // 2, deep)
    (along_y, y_norms), (along_x, x_norms) = (
        _bank(widths, offsets, side // 2, own) for own in across
    )
    # Each window has small products of its own, so its scores do not depend on the others.
    sums = along_z.reshape(-1, planes) @ np.ascontiguousarray(above).reshape(
        count, planes, side * side
    )
    scores = sums @ np.einsum("wjy,wix->yxwji", along_y, along_x).reshape(side * side, -1)
    scores = scores.reshape(
        count, len(depths), len(shifts), len(widths), len(offsets), len(offsets)
    )
    rival = scores[:, :, :, 0].max(axis=(1, 2, 3, 4))
    scores[:, :, :, 0] = np.finfo(np.float32).eps
    best = scores.reshape(count, math.prod(scores.shape[1:])).argmax(axis=1)
    depth, z, width, y, x = np.unravel_index(best, scores.shape[1:])
    score = scores[np.arange(count), depth, z, width, y, x]
    return (
        score,
        rival,
        score / (z_norms[depth, z] * y_norms[width, y] * x_norms[width, x]),
        np.column_stack([np.take(shifts, z), np.take(offsets, y), np.take(offsets, x)]),
        np.column_stack([np.take(depths, depth), *[np.take(widths, width)] * 2]),
    )


@functools.lru_cache(maxsize=32)
def _bank(
    widths: tuple[float, ...],
    offsets: tuple[float, ...],
    radius: int,
    correlation: tuple[float, ...],
) -> tuple[np.ndarray, np.ndarray]:
    """(width, offset, pixel) filters that keep unit noise at 1, and their scores at height 1."""
    distances = np.arange(-radius, radius + 1) - np.array(offsets)[:, None]
    shapes = np.exp(-0.5 * (distances / np.reshape(widths, (-1, 1, 1))) ** 2)
    filters = shapes / np.sqrt(filtered_variance(shapes, correlation))[..., None]
    return filters.astype(np.float32), (filters * shapes).sum(axis=-1)
