"""Mixes in a Gaussian blur where the image is so faint that thresholds keep too little.

A bead of ten photons, or texture far below the noise, never passes a threshold, though a blur of
the right width shows it. The blur works on linear values y, so it has none of the bias that
variance stabilisation has in such light, and its errors differ from those of the cascade.

The candidates Bⱼ y lie half an octave apart, on a pyramid. Under each of some wide windows,
Stein's unbiased risk estimate gives the squared error of each, up to a common constant:

    Rⱼ = Σ (y - Bⱼ y)² + 2 Σ cov(y, Bⱼ y).

They are averaged with the weights exp(-Rⱼ / (T σ²)), which comes close to the best of them. The
wider that mean blur, or the fewer the photons, the larger its share in the result.

Stein, Annals of Statistics, 1981. https://doi.org/10.1214/aos/1176345632
Leung and Barron, IEEE Transactions on Information Theory, 2006.
https://doi.org/10.1109/TIT.2006.878172
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from napari_nonlocal._boxes import Box, around, grow, whole, within
from napari_nonlocal.kernels.resample import blur_along, blur_planes
from napari_nonlocal.methods.block import Geometry
from napari_nonlocal.methods.stages import noise_level
from napari_nonlocal.methods.stages.bins import binned, covariance, pixels_of, ramp
from napari_nonlocal.methods.stages.noise_level import BIN_SIZES
from napari_nonlocal.methods.stages.pyramid import Scale
from napari_nonlocal.methods.stages.splines import Splines
from napari_nonlocal.methods.stages.stage import Dependency, Region, Stage
from napari_nonlocal.methods.stages.view import View

#: Half of Keys' cubic. It is short, and flat enough in the band that the blurs keep.
_CUBIC = (-3 / 256, -9 / 256, 29 / 256, 111 / 256)
#: Blurs with the variances 1/2, 1, 2 and 4. The coarsest scale has all, and the others two.
_BLURS = [
    np.array(taps) / sum(taps)
    for taps in (
        (1, 2, 1),
        (1, 4, 6, 4, 1),
        (1, 4, 8, 10, 8, 4, 1),
        (1, 4, 9, 16, 23, 26, 23, 16, 9, 4, 1),
    )
]
#: The (Z, Y, X) distance between windows. Smaller ones cannot tell the widest blurs apart.
_PLANE_SPACING, _VOLUME_SPACING = (1, 96, 96), (8, 32, 32)
_TEMPERATURE = 1.5  # T: a blur whose error is larger by so many variances weighs 1/e as much.
_OUTLIER = 8.0  # A bin counts with at most this multiple of its noise level, as at a hot pixel.
_PATTERN = (1.5, 1.2)  # From this multiple of the level on, fine detail is more than noise.
#: The weight of a pixel in its own blur, less that in the widest: from no share to the largest.
_PLANE_WEIGHTS, _VOLUME_WEIGHTS = (0.05, 0.001), (0.007, 0.0002)
#: The blur's share against the mean noise level, which falls with the photons. On black, every
#: cluster of photons is an object, and too few of them pass a threshold.
_DARK_SHARES = {0.09: 0.8, 0.2: 0.2, 0.7: 0.0}
_LARGEST_SHARE = 0.9
_STRUCTURE = (1.5, 0.7)  # A difference of so many σ is structure that only the cascade has seen.


def reach(geometry: Geometry) -> np.ndarray:
    """How far along (Z, Y, X) the blur depends on the image."""
    size = 1 << np.array(_scales(geometry)[-1].halvings)
    # Enlarging spans 4 pixels of the coarsest scale, halving 3, and its widest blur 5.
    blurs = 4 * size + np.maximum(9 * size, (0, noise_level.REACH, noise_level.REACH)) - 7
    return blurs + 2 * np.array(_spacing(geometry))


def mixed(view: View, filtered: Stage, noise: Stage) -> Stage:
    """The result in the image's units, once the blur is mixed into `filtered`."""
    geometry, scales = view.geometry, _scales(view.geometry)
    if not geometry.unbiased:
        return view.restored(filtered)
    splines = Splines.over(whole(geometry.shape), _spacing(geometry))
    linear = view.stage([view.pixels.near()], lambda box: (view.linear(box),))
    bands = _bands(linear, scales, scales[0])
    choice = _choice(view, splines, list(zip(scales, bands, strict=True)), linear, noise)
    blur = _blur(splines, scales, bands, choice)

    def compute(box: Box) -> tuple[np.ndarray]:
        result = view.restore(filtered[box], box)
        if not (shares := choice[splines.touching(box)]).any():
            return (result,)
        change = scales[0].enlarged(blur, box) - view.linear(box, result)
        change *= ramp(np.abs(change) / view.slopes(filtered[box]), *_STRUCTURE)
        change *= splines.interpolated(shares, box)
        if (kept := view.layer("kept", box)) is not None:
            change[kept] = 0
        return (result + view.linear_units(box)[1] * change.astype(np.float64),)

    inputs = [
        [filtered.near(), Dependency(blur, scales[0].sources)],
        Dependency(choice, splines.touching),
    ]
    return view.stage([*inputs, view.pixels.near()], compute)


def _bands(finer: Stage, scales: Sequence[Scale], finest: Scale) -> list[Stage]:
    """For each scale, a stage with three layers.

    They are its first blur; the differences between each candidate and the next wider one, which
    may be the next scale's first; and by how much each lowers the squared residual.
    """
    values = scales[0].reduced(finer)
    coarser = _bands(values, scales[1:], finest) if scales[1:] else []
    blurs, radii = _blurs(scales[0], (finest, *scales)), (2 if coarser else 5,) * 3

    def compute(box: Box) -> tuple[np.ndarray, ...]:
        seen, inner = grow(box, radii, values.shape)
        noisy = values[seen]
        own = [_blurred(noisy, taps)[:, *inner] for taps in blurs]
        candidates = np.concatenate(own + [scales[1].enlarged(one, box) for one in coarser[:1]])
        squares = np.square(candidates - noisy[:, *inner])
        return own[0], -np.diff(candidates, axis=0), np.diff(squares, axis=0)

    inputs = [*(Dependency(one, scales[1].sources) for one in coarser[:1]), values.near(radii)]
    return [Stage(finer.threads, values.shape, inputs, compute, cost=2), *coarser]


def _choice(
    view: View,
    splines: Splines,
    levels: list[tuple[Scale, Stage]],
    linear: Stage,
    noise: Stage,
) -> Stage:
    """Under each window: the blur's share in the result, and the weight that each band gets."""
    geometry, on_bins = view.geometry, splines.binned(BIN_SIZES)
    variances = _variances(view, linear, noise)
    windows = [splines.binned([1 << n for n in scale.halvings]) for scale, _ in levels]

    def compute(knots: Box) -> tuple[np.ndarray, np.ndarray]:
        local = variances[bins := on_bins.covered(knots)]
        sums = on_bins.sums(local, knots).astype(np.float64) + (tiny := np.finfo(np.float32).tiny)
        count, level, seen, variance, squares = sums
        own = on_bins.sums(_covariances(geometry, bins) * local[3], knots)
        gained = [
            2.0 ** sum(scale.halvings) * one.sums(stage.layer(2, one.covered(knots)), knots)
            for one, (scale, stage) in zip(windows, levels, strict=True)
        ]
        steps = np.concatenate(gained) + 2 * math.prod(BIN_SIZES) * np.diff(own, axis=0)
        # In uneven noise the noisiest bins make the estimate of the risk less sure.
        steps *= variance / squares
        # From the widest blur on, since the steps of the narrow ones can swallow its digits.
        risks = -np.cumsum(np.concatenate([steps, 0 * steps[:1]])[::-1], axis=0)[::-1]
        weights = np.exp((risks.min(axis=0) - risks) / _TEMPERATURE)
        weights /= weights.sum(axis=0)
        ends = np.log(_VOLUME_WEIGHTS if geometry.shape[0] > 1 else _PLANE_WEIGHTS)
        beyond = np.sum(weights * (own - own[-1]), axis=0) / variance
        shares = _LARGEST_SHARE * ramp(np.log(beyond.clip(tiny)), *ends)
        if geometry.dark is not None:
            dark = np.interp(
                np.log(level / count), np.log([*_DARK_SHARES]), [*_DARK_SHARES.values()]
            )
            shares = np.maximum(shares, dark)
        shares *= ramp(seen / level, *_PATTERN)
        return shares[None].astype(np.float32), np.cumsum(weights[:-1], axis=0, dtype=np.float32)

    inputs = [
        Dependency(stage, one.covered) for one, (_, stage) in zip(windows, levels, strict=True)
    ]
    cost = math.prod(splines.spacing) / 16
    return Stage(
        view, splines.counts, [Dependency(variances, on_bins.covered), *inputs], compute, cost=cost
    )


def _variances(view: View, linear: Stage, noise: Stage) -> Stage:
    """In each bin: 1; the noise's `level` and what is `seen`; y's variance, and its square."""
    geometry = view.geometry
    _, *across = (covariance(own, 3) for own in geometry.autocorrelation)
    taps = _BLURS[0]
    # E (y - By)² for unit noise.
    unit = 1 + np.prod([(taps @ one[1], taps @ one @ taps) for one in across], axis=0) @ (-2, 1)

    def needs(bins: Box) -> Box:
        return around(pixels_of(bins, BIN_SIZES, geometry.shape), (0, 1, 1), geometry.shape)

    def compute(bins: Box) -> tuple[np.ndarray]:
        level, for_spots, seen, slopes = (noise.layer(n, bins) for n in range(4))
        variance = level * slopes
        if not geometry.interpolated:
            box, values = pixels_of(bins, BIN_SIZES, geometry.shape), linear[needs(bins)]
            detail = (values - blur_planes(values, taps))[:, *within(box, needs(bins))]
            energy = binned(Region.at(box, detail * detail), BIN_SIZES).data
            variance = np.minimum(energy / np.float32(unit), _OUTLIER * for_spots * slopes)
        return (np.concatenate([np.ones_like(level), level, seen, variance, variance**2]),)

    inputs = [noise.near(), Dependency(linear, needs)]
    return Stage(view, noise.shape, inputs, compute, cost=math.prod(BIN_SIZES))


def _blur(splines: Splines, scales: Sequence[Scale], bands: list[Stage], choice: Stage) -> Stage:
    """The mean of the candidates at the first of the `scales`: the widest, plus weighted bands."""
    windows = splines.binned([1 << n for n in scales[0].halvings])
    wider = _blur(splines, scales[1:], bands[1:], choice) if scales[1:] else None

    def compute(box: Box) -> tuple[np.ndarray]:
        own = bands[0].layer(1, box)
        # The coarsest scale has three bands, and all others but the finest have two.
        stop = None if wider is None else 1 - 2 * len(scales)
        gains = choice.layer(1, windows.touching(box))[:stop][-len(own) :]
        base = bands[0][box] - own.sum(axis=0) if wider is None else scales[1].enlarged(wider, box)
        return (base + np.sum(windows.interpolated(gains, box) * own, axis=0),)

    inputs = [Dependency(choice, windows.touching), bands[0].near()]
    inputs += [] if wider is None else [Dependency(wider, scales[1].sources)]
    return Stage(choice.threads, scales[0].shape, inputs, compute)


def _blurs(scale: Scale, scales: Sequence[Scale]) -> list[np.ndarray]:
    """The candidates of one of all `scales`. If the finest is halved, it is one itself."""
    is_candidate = scale is scales[0] and any(scale.halvings)
    return [np.ones(1)] * is_candidate + _BLURS[: None if scale is scales[-1] else 2]


def _blurred(values: np.ndarray, taps: np.ndarray) -> np.ndarray:
    return blur_planes(blur_along(values, -3, taps) if values.shape[-3] > 1 else values, taps)


def _covariances(geometry: Geometry, bins: Box) -> np.ndarray:
    """cov(y, Bⱼ y) in unit noise, for each candidate and each of some bins."""
    z, y, x = (along[:, span] for along, span in zip(_along_axes(geometry), bins, strict=True))
    return z[:, :, None, None] * y[:, None, :, None] * x[:, None, None]


@functools.lru_cache(maxsize=16)
def _along_axes(geometry: Geometry) -> list[np.ndarray]:
    """The (candidate, bin) factors of `_covariances` along Z, Y and X.

    A covariance is the same at the scale at which its blur is computed. The border mirrors that
    scale's outer pixels into their own blur, which adds a quarter of the noise's power at
    frequency 0.
    """
    found: list[list[np.ndarray]] = [[], [], []]
    for scale, axis in itertools.product(_scales(geometry), range(3)):
        own, length, size = scale.autocorrelation[axis], geometry.shape[axis], BIN_SIZES[axis]
        starts = np.arange(0, length, size)
        distances = np.array([starts, starts[::-1]])
        outer = np.clip(((1 << scale.halvings[axis]) - distances) / size, 0, 1).sum(axis=0)
        for taps in _blurs(scale, _scales(geometry)):
            inner = taps @ covariance(own, len(taps))[len(taps) // 2] if length > 1 else 1
            total = np.minimum(inner + outer * (2 * sum(own) - 1) / 4, 1)
            found[axis].append(total * scale.variance ** (axis == 0))
    return [np.array(along, np.float32) for along in found]


@functools.lru_cache(maxsize=16)
def _scales(geometry: Geometry) -> tuple[Scale, ...]:
    """From half the size on: the cascade beats any narrower blur, except on sparse photons."""
    full = Scale(geometry.shape, geometry.steps, geometry.autocorrelation, _CUBIC)
    scales = [full.coarser()]
    while len(scales) < (3 if geometry.shape[0] > 1 else 4):
        scales.append(scales[-1].coarser(along_z=len(scales) < 2))  # The halo along Z is dear.
    return (full, *scales) if geometry.dark is not None and geometry.shape[0] == 1 else (*scales,)


def _spacing(geometry: Geometry) -> tuple[int, ...]:
    return _VOLUME_SPACING if geometry.shape[0] > 1 else _PLANE_SPACING
