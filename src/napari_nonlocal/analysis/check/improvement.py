"""The error of a result, estimated with no reference, by Stein's unbiased risk estimate (SURE).

For an image y with noise of summed variance n, and a filter f that passes the share d of a small
change in y on to its result, the summed squared error is |y − f(y)|² − n + 2 n d.

The filter that made the result is unknown, and so is its d. So the image is denoised again with
`Auto`, and once more with a little known noise added (Ramani, Blu and Unser, 2008). In each band of
frequencies the result is then fitted as a mixture of the image and that pilot. This is exact for
`Auto`, for linear filters and for blends of them.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from napari_nonlocal.analysis.check.probe import PROBE, draw_probe
from napari_nonlocal.analysis.check.residual import MOST_OUTLIERS, OUTLIER
from napari_nonlocal.analysis.check.spectra import BANDS, Spectra
from napari_nonlocal.analysis.check.windows import LEAST_VARIANCE, Window
from napari_nonlocal.errors import Notice
from napari_nonlocal.methods.auto import Auto
from napari_nonlocal.noise import Gaussian
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.planning import Plan
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.recipe import Recipe

#: A band in which the pilot keeps less than this share of the power holds only noise.
_EMPTY = 0.01
#: `Auto`'s error in a band is as often within this factor of n d as not, which is what a Wiener
#: filter's would be. It is far larger where detail was lost.
_USUAL_FACTOR = 2.0
#: A result fails if it is this far behind the image or a blur; or, by smoothing more, twice as far
#: behind the pilot.
_BEHIND_DB = 0.5
#: The least power to remove, as a share of what the pilot does. A strength of 0.7 gives 0.49.
_LEAST_REMOVED = 0.45
#: A step is a jump of this many σ between two pixels. So many in a row are an edge.
_STEP, _SHORTEST_EDGE = 0.25, 6
#: The share of the pixels that may lie on edges which the pilot lacks.
_MOST_FALSE_EDGES = 0.003


@dataclass(frozen=True)
class Risks:
    """Summed squared errors: of the image, and of the result, the pilot and the best blur.

    The result's lies between `least` and `most`. It `is_noisy` if it removed too little, in all or
    in a quarter of the patches. `edges` is the share of its pixels on edges that the pilot lacks,
    and `smoothed` the error that it adds to the pilot's in the bands where it is the stronger
    filter. `misfit` is the model's variance over the measured one.
    """

    noise: float
    error: float
    least: float
    most: float
    pilot: float = 0.0
    blur: float = 0.0
    is_noisy: bool = False
    edges: float = 0.0
    misfit: float = 1.0
    smoothed: float = 0.0

    def with_erased(self, share: float) -> "Risks":
        """With single pixels that were erased, whose power is this share of the supposed noise."""
        unseen = np.clip(share * self.noise - self.error, 0, 0.9 * self.noise)
        errors = {name: getattr(self, name) + unseen for name in ("error", "most", "pilot", "blur")}
        return replace(self, noise=self.noise - unseen, **errors)

    def within(self, low: float, high: float) -> "Risks":
        """With room for noise whose variance is from `low` to `high` times the model's.

        At worst, noise that went unseen is all still there, and what passed for noise was detail.
        At best, what passed for lost detail was noise.
        """
        if high < 2 * low or not self.noise:
            return self
        ratios = [
            (self.most / self.noise + abs(factor * self.misfit - 1)) / (factor * self.misfit)
            for factor in (low, high)
        ]
        best = max(self.error - (high * self.misfit - 1) * self.noise, self.pilot / 2)
        least = min(self.least, best / (high * self.misfit))
        return replace(self, least=least, most=max(self.most, max(ratios) * self.noise))

    def problems(self) -> Iterator[Notice]:
        """What the comparisons with the image, the pilot and a blur show."""
        factor = 10 ** (_BEHIND_DB / 10)
        behind = self.error / factor
        if self.is_noisy:
            yield Notice("noise-left", "Much of the noise is left.")
        # Faint edges that are real are lost in the pilot too, but they leave the smaller error.
        elif self.edges > _MOST_FALSE_EDGES and behind > self.pilot:
            yield Notice(
                "false-structure", "The result has sharp edges that the raw image does not support."
            )
        if min(behind, (self.pilot + self.smoothed) / factor**2) > self.pilot:
            yield Notice("lost-structure", "Detail was smoothed away that gentler denoising keeps.")
        if min(behind, self.least) > self.noise:
            yield Notice("worse", "The result is further from the truth than the image was.")
        elif behind > max(self.blur, self.pilot) and not self.is_noisy:
            yield Notice("behind-blur", "A plain Gaussian blur would be closer to the truth.")


def decibels(risks: Iterable[Risks], name: str) -> float:
    """How much smaller the error of that name is than the image's, over all channels."""
    noise, error = np.sum([(one.noise, getattr(one, name)) for one in risks], axis=0)
    if not noise:
        return -math.inf if error else 0.0
    return 10 * math.log10(noise / error)


def closest_options(window: Window) -> dict[str, Any]:
    """Whether an unknown filter used the frames or joined the channels, going by its result."""
    options: dict[str, Any] = {}
    trials: list[dict[str, Any]] = [{"time_radius": "auto"}] * (window.layout.length("T") > 1)
    trials += [{"joint_channels": True}] * (len(window.models) > 1)

    def distance(options: Mapping[str, Any]) -> float:
        return np.nansum((pilot_recipe(window, options).apply(window.image) - window.result) ** 2)

    least = distance(options) if trials else 0.0
    for trial in trials:
        if (found := distance(options | trial)) < least:
            options, least = options | trial, found
    return options


def pilot_recipe(window: Window, options: Mapping[str, Any]) -> Recipe:
    """The default denoising, with the window's noise models."""
    return Recipe((Auto(),), window.models, window.layout.axes, **options)


def _pilot(window: Window, options: Mapping[str, Any], progress: Progress) -> list[np.ndarray]:
    """`Auto`'s result, a probe, and the result's response to that."""
    plan = Plan.of(pilot_recipe(window, options), Source.of(window.image, window.layout.axes))
    pilot = plan.tile_map.result(progress=progress).astype(np.float64)
    # Not a seed that a simulation would use, or the probe could equal the image's own noise.
    probe = draw_probe(window, pilot, np.random.default_rng(0x5EED_C4EC))
    # The probe replaces some of the noise: on top of it, more would pass the thresholds.
    lessened = pilot + math.sqrt(1 - PROBE**2) * (window.image - pilot)
    moved = plan.recipe.apply(lessened + PROBE * probe, progress=progress)
    return [pilot, probe, (moved - pilot) / PROBE]


def estimated_risks(
    windows: Iterable[Window], options: Mapping[str, Any], progress: Progress
) -> list[Risks]:
    """For each channel. `options` are those of the pilot's recipe."""
    sums: dict[int, Counter[str]] = defaultdict(Counter)
    for window in windows:
        found = _pilot(window, options, progress)
        arrays = window.variance(found[0]), window.image, window.result, *found
        for channel, (spectra, *blocks) in enumerate(window.channels(*arrays)):
            model, blocks = window.models[channel], _without_defects(*blocks)
            if isinstance(model, Gaussian) and model.adaptive and spectra.is_white:
                blocks = _with_shot_noise(*blocks)
            sums[channel].update(_sums(spectra, *blocks))
    return list(map(_risks, sums.values()))


def _without_defects(*blocks: np.ndarray) -> list[np.ndarray]:
    """A hot pixel that the result lacks is no lost detail, as long as there are only a few."""
    variance, image, result, pilot, *rest = blocks
    far = (image - result) ** 2 > 4 * OUTLIER**2 * variance
    near = (image - result) ** 2 > OUTLIER**2 * variance
    lone = far & (ndimage.uniform_filter(9 * near, (1, 1, 3, 3), output=float) < 1.5)
    lone &= lone.mean() <= MOST_OUTLIERS
    return [variance, np.where(lone, result, image), result, np.where(lone, result, pilot), *rest]


def _with_shot_noise(*blocks: np.ndarray) -> list[np.ndarray]:
    """Small spots can hide their shot noise from an estimate, and most of the error is in them.

    The background tells it: the third moment of shot noise is its variance times a photon's height.
    """
    variance, image, result, pilot, probe, response = blocks
    valid = np.isfinite(pilot)
    if valid.any():
        level, top = np.quantile(pilot[valid], (0.5, 0.75))
        noise = (image - pilot)[pilot <= top]
        cubes = (noise - noise.mean()) ** 3 / (noise.var() ** 2 or 1)
        slope = max(cubes.mean() - 2 * cubes.std() / math.sqrt(cubes.size), 0)
        rise = 1 + slope * np.fmax(pilot - level, 0)
        variance, probe, response = variance * rise, probe * rise**0.5, response * rise**0.5
    return [variance, image, result, pilot, probe, response]


def _sums(spectra: Spectra, variance: np.ndarray, *blocks: np.ndarray) -> dict[str, Any]:
    """What `_risks` needs of a window. Most entries hold a sum for each band."""

    def summed(*pairs: tuple[Any, Any]) -> np.ndarray:
        return np.array([np.bincount(spectra.band, (a * b).sum(axis=0), BANDS) for a, b in pairs])

    image, result, pilot, probe, response = map(spectra.of, blocks)
    levels, stated = spectra.noise_levels(image, pilot, variance), spectra.patch_means(variance)
    noise = levels[:, None] * spectra.noise_power
    # The probe followed the model; it should count as much as the noise that is really there.
    ratios = levels / np.where(stated > 0, stated, 1)
    # The mean of a patch has no natural zero, so it is left out of the fit.
    y, q, weighted = image * (spectra.band > 0), image - pilot, ratios[:, None] * probe

    def fit(x: np.ndarray) -> np.ndarray:
        return summed((x, x), (image - x, image - x), (image - x, y), (image - x, q))

    removed, usual = np.sum((image - result) ** 2, axis=1), np.sum(q**2, axis=1)
    tested = (usual > noise.sum(axis=1) / 2) & (levels > LEAST_VARIANCE * levels.mean())
    sigma = np.sqrt(variance * spectra.by_pixel(ratios))
    return {
        "noise": summed((noise, 1), (noise, noise), (noise, spectra.uncertainty), (y, y)),
        "probe": summed((weighted, probe), (weighted, response)),
        "result": fit(result),
        "pilot": fit(pilot),
        "blur": fit(spectra.of(_closest_blur(blocks[0], blocks[2]))),
        "noisy": np.array([np.sum(tested & (removed < _LEAST_REMOVED * usual)), tested.sum()]),
        "is_movie": spectra.shape[0] > 1,
        "stated": stated.sum() * noise.shape[1],
        "edges": np.array([false_edges(blocks[1], blocks[2], sigma).sum(), np.sum(variance > 0)]),
    }


def _closest_blur(image: np.ndarray, pilot: np.ndarray) -> np.ndarray:
    """The Gaussian blur that comes nearest to the pilot: first within planes, then along Z."""
    best = np.where(np.isfinite(image), image, np.nanmean(image) if np.isfinite(image).any() else 0)
    for axes in ((2, 3), (1,))[: 1 + (image.shape[1] > 1)]:
        start, least = best, np.nansum((best - pilot) ** 2)
        for width in np.geomspace(0.35, 11, 16):
            blur = ndimage.gaussian_filter(start, width, axes=axes)
            if (distance := np.nansum((blur - pilot) ** 2)) >= least:
                break
            best, least = blur, distance
    return np.where(np.isfinite(image), best, np.nan)


def false_edges(result: np.ndarray, pilot: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Where the result jumps from one pixel to the next, and the pilot not half as far.

    The raw image cannot be asked directly. An edge that was fitted to its noise, as that of a
    segmentation is, looks even stronger there than a real one.
    """
    steps = np.zeros(result.shape, bool)
    for axis in (2, 3):
        own, usual = (np.diff(one, axis=axis, append=np.nan) for one in (result, pilot))
        beside = ndimage.convolve1d(np.abs(own), [1, 0, 1], axis)
        steps |= (np.abs(own) - beside > _STEP * sigma) & (usual * np.sign(own) < np.abs(own) / 2)
    edges, _ = ndimage.label(steps, np.pad(np.ones((1, 1, 3, 3)), [(1, 1)] * 2 + [(0, 0)] * 2))
    return steps & (np.bincount(edges.ravel()) >= _SHORTEST_EDGE)[edges]


def _risks(sums: Mapping[str, Any]) -> Risks:
    used = (sums["noise"][0] > 0) & (sums["probe"][0] > 0)
    if not used.any():
        changed = float(sums["result"][1].sum())
        return Risks(0.0, changed, changed, changed)
    noise, squares, uncertainty, yy = sums["noise"][:, used]
    zz, qq, yq, _ = sums["pilot"][:, used]
    empty = zz < _EMPTY * yy
    # A probe can set off more than noise does, as on thresholded pixels. But a filter that keeps
    # little of the image cannot follow its noise closely.
    kept = 1 - yq / np.where(yy > 0, yy, np.inf)
    passed = np.minimum(sums["probe"][1, used] / sums["probe"][0, used], 2 * kept).clip(0)

    def excess(xx: Any, rr: Any, ry: Any, rq: Any) -> np.ndarray:
        """A result's error over the pilot's, by fitting its residual r as a y + (1 + b) q.

        Here y is the image and q the pilot's residual. In an empty band, all that is kept is error.
        """
        gram = np.array([[yy, yq], [yq, qq]]).transpose(2, 0, 1)
        target = np.array([ry - yq, rq - qq]).T[..., None]
        a, b = (np.linalg.pinv(gram, 1e-9, hermitian=True) @ target)[..., 0].T
        return np.where(empty, xx - zz, rr - qq - 2 * noise * (a + b * (1 - passed)))

    sure = qq - noise + 2 * noise * passed
    # The error is n d if a band holds faint signal, as it does in most images. In a movie most
    # bands hold none, and their error is nearer to what was kept.
    usual = noise * passed
    if sums["is_movie"]:
        usual = np.sqrt(usual * np.minimum(usual, zz))
    pilots = _likely_errors(sure, 2 * squares + uncertainty**2, usual, noise)
    own, blur = (excess(*sums[name][:, used]) for name in ("result", "blur"))
    # The fit is not exact for other filters; a fifth of the difference may be wrong.
    totals = pilots + own.sum() + np.array([-1, 0, 1]) * abs(own.sum()) / 5
    least, error, most = np.maximum(totals, pilots / 2)
    xx, rr, ry, rq = sums["result"][:, used]
    apart, share = rr + qq - 2 * rq, rr.sum() / noise.sum()
    # The fit takes true detail that the pilot lacks for noise. But no filter of the image removes
    # the same share s of the noise at every frequency, and leaves a residual that is as unrelated
    # to its result; only truth + (1 − √s) noise does.
    spread = np.sqrt(squares) / noise
    is_even = np.abs(rr - share * noise) < share * (4 * spread * noise + 2 * uncertainty)
    related = (ry - rr - (share**0.5 - share) * noise) / (spread * np.sqrt(rr * xx) + uncertainty)
    is_unrelated = related.sum(where=(yy > 0) & ~empty) < 3 * math.sqrt(np.sum(~empty))
    if is_even.all() and is_unrelated and apart.sum() > pilots[0] / 2:
        left = max((1 - math.sqrt(share)) ** 2, share - 1) * noise.sum()
        least, error = np.minimum((least, error), left + pilots[:2] / 2)
    # Smoothing takes detail away, and leaves no more noise than the pilot does.
    stronger = (rr > qq) & ~empty & (yy > 0)
    is_smoother = (
        rr.sum() > qq.sum()
        and np.sum(zz - xx - apart, where=stronger) > 0
        and np.sum(xx - zz, where=empty) < 2 * _EMPTY * pilots[1]
    )
    noisy, tested = sums["noisy"]
    return Risks(
        *(noise.sum(), error, least, most, pilots[1], max(pilots[1] + blur.sum(), pilots[1] / 2)),
        is_noisy=_EMPTY * noise.sum() + rr.sum() < _LEAST_REMOVED * qq.sum()
        or noisy > max(tested / 4, 1),
        edges=np.divide(*sums["edges"]),
        misfit=sums["stated"] / noise.sum(),
        smoothed=np.sum(own, where=stronger) * is_smoother,
    )


def _likely_errors(
    sure: np.ndarray, variance: np.ndarray, usual: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """The least, the expected and the largest error of the pilot, from its SURE in each band.

    Where little error is left, SURE is a small difference of large sums, and its `variance` can
    lead it astray. So it is weighed against what is `usual`, by a Cauchy prior on the logarithm,
    which gives way to evidence. The bounds add up the bands' 10% and 90% quantiles.
    """
    errors = np.geomspace(1e-5, 1e2, 800)[:, None] * noise
    usual = np.maximum(usual, errors[0])
    surprise = np.log1p((np.log(errors / usual) / math.log(_USUAL_FACTOR)) ** 2)
    surprise += (errors - sure) ** 2 / (2 * variance)
    weights = np.exp(surprise.min(axis=0) - surprise)
    low, high = np.quantile(errors, (0.1, 0.9), axis=0, weights=weights, method="inverted_cdf")
    mean = np.average(errors, axis=0, weights=weights)
    return np.sum([np.minimum(low, mean), mean, np.maximum(high, mean)], axis=1)
