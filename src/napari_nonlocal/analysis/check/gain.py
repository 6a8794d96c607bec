"""The error of a result, estimated with no reference, by Stein's unbiased risk estimate (SURE).

SURE needs to know how the result follows the noise, but the filter that made it is unknown. So the
image is denoised again with `Auto`, and once more with a little known noise added (Ramani, Blu and
Unser, 2008). In each band of frequencies the result is then fitted as a mixture of the image and
that pilot. This is exact for `Auto`, for linear filters and for blends of them.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_nonlocal.analysis.check.probe import PROBE, draw_probe, rise_with_light
from napari_nonlocal.analysis.check.spectra import BANDS, Spectra
from napari_nonlocal.analysis.check.windows import Window
from napari_nonlocal.methods.auto import Auto
from napari_nonlocal.noise import Gaussian
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.planning import Plan
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.recipe import Recipe

#: Not one that a simulation would use, or the probe could equal the image's own noise.
_SEED = 0x5EED_C4EC
#: A band in which the pilot keeps less than this share of the power holds only noise.
_EMPTY = 0.01
#: Power in an empty band counts as lost signal from this many standard errors on.
_SURE = 2.0
#: A stronger filter than the pilot leaves no more noise than it, within this share of its error.
_LEFT_OVER = 0.02
#: In a band, `Auto`'s error is usually this share of the noise that its result follows. It is as
#: often within the second factor of that as not, and far more where detail was lost.
_ERROR_OVER_DIVERGENCE, _USUAL_FACTOR = 0.75, 2.0
#: The errors that a band may have, as shares of its noise.
_ERRORS = np.geomspace(1e-5, 1e2, 800)
#: Correlated noise makes its power in a band too unsure for SURE alone. The pilot's error then lies
#: between these multiples of the noise that it lets through.
_ERROR_OVER_VARIANCE = (0.9, 1.6)


@dataclass(frozen=True)
class Risks:
    """One channel's summed squared errors: of the image, the result and the pilot.

    `smoothed` is what the result loses to the pilot where it is the stronger filter of the two.
    `removed` is the power of its residual, as a share of the pilot's.
    """

    noise: float
    error: float
    pilot: float = 0.0
    smoothed: float = 0.0
    removed: float = 1.0


def gain_db(risks: Sequence[Risks]) -> float:
    """How much smaller the result's error is than the image's, over all channels."""
    noise, error = sum(one.noise for one in risks), sum(one.error for one in risks)
    if not noise:
        return -math.inf if error else 0.0
    return 10 * math.log10(noise / error)


def closest_options(window: Window) -> dict[str, Any]:
    """Whether an unknown filter used the frames or joined the channels, going by its result."""
    options: dict[str, Any] = {}
    trials: list[dict[str, Any]] = [{"time_radius": "auto"}] * (window.layout.length("T") > 1)
    trials += [{"joint_channels": True}] * (len(window.models) > 1)

    def distance(options: Mapping[str, Any]) -> float:
        return np.nansum((_pilot_recipe(window, options).apply(window.image) - window.result) ** 2)

    least = distance(options) if trials else 0.0
    for trial in trials:
        if (found := distance(options | trial)) < least:
            options, least = options | trial, found
    return options


def _pilot_recipe(window: Window, options: Mapping[str, Any]) -> Recipe:
    return Recipe((Auto(),), window.models, window.layout.axes, **options)


def estimated_risks(
    windows: Iterable[Window], options: Mapping[str, Any], progress: Progress | None
) -> list[Risks]:
    """For each channel. `options` are those of the pilot's recipe."""
    sums: dict[int, np.ndarray] = {}
    white, rng = {}, np.random.default_rng(_SEED)
    for window in windows:
        plan = Plan.of(_pilot_recipe(window, options), Source.of(window.image, window.layout.axes))
        pilot = plan.tile_map.result(progress=progress).astype(np.float64)
        variance, probe = window.variance(pilot), draw_probe(window, pilot, rng)
        # The probe replaces some of the noise: on top of it, more would pass the thresholds.
        lessened = pilot + math.sqrt(1 - PROBE**2) * (window.image - pilot)
        moved = plan.recipe.apply(lessened + PROBE * probe, progress=progress)
        arrays = (variance, window.image, window.result, pilot, probe, (moved - pilot) / PROBE)
        for channel, blocks in enumerate(zip(*map(window.channels, arrays), strict=True)):
            spectra = Spectra(blocks[0].shape, window.autocorrelation(channel))
            model = window.models[channel]
            if isinstance(model, Gaussian) and model.adaptive and spectra.is_white:
                blocks = _with_shot_noise(*blocks)
            sums[channel] = sums.get(channel, 0) + _band_sums(spectra, *blocks)
            white[channel] = spectra.is_white
    return [_risks(sums[channel], white[channel]) for channel in sums]


def _with_shot_noise(*blocks: np.ndarray) -> tuple[np.ndarray, ...]:
    """Small spots can hide their shot noise from an estimate, and most of the error is in them."""
    variance, image, result, pilot, probe, response = blocks
    rise = rise_with_light(pilot, image - pilot, probe, response)
    return variance * rise, image, result, pilot, probe * np.sqrt(rise), response * np.sqrt(rise)


def _band_sums(spectra: Spectra, variance: np.ndarray, *blocks: np.ndarray) -> np.ndarray:
    """For each band, the sums that `_risks` unpacks."""
    image, result, pilot, probe, response = map(spectra.of, blocks)
    levels, stated = spectra.noise_levels(image, pilot, variance), spectra.patch_means(variance)
    noise = levels[:, None] * spectra.noise_power
    # The probe followed the model; it should count as much as the noise that is really there.
    weights = np.sqrt(levels / np.where(stated > 0, stated, 1))[:, None]
    probe, response = weights * probe, weights * response
    # The mean of a patch has no natural zero, so it is left out of the fit.
    varying = image * (spectra.band > 0)
    removed, pilot_removed = image - result, image - pilot
    pairs = [
        (noise, np.ones(1)), (noise, noise), (varying, varying), (result, result), (pilot, pilot),
        (removed, removed), (pilot_removed, pilot_removed), (varying, pilot_removed),
        (removed, varying), (removed, pilot_removed),
        (probe, probe), (probe, response), (response, response),
    ]  # fmt: skip
    return np.array([np.bincount(spectra.band, (a * b).sum(axis=0), BANDS) for a, b in pairs])


def _risks(sums: np.ndarray, is_white: bool) -> Risks:
    if not sums[0].any():
        return Risks(0.0, float(sums[5].sum()))
    bands = sums[:, (sums[0] > 0) & (sums[10] > 0)]
    noise, squares, yy, xx, zz, rr, qq, yq, ry, rq, probe, followed, passed = bands
    empty = zz < _EMPTY * yy
    # The result's residual r, as a times the image y plus b times the pilot's residual q.
    gram = np.array([[yy, yq], [yq, qq]]).transpose(2, 0, 1)
    target = np.array([ry - yq, rq - qq]).T[..., None]
    # Solved for the difference from the pilot, which settles what the data leave open.
    fit = (np.linalg.pinv(gram, 1e-9, hermitian=True) @ target)[..., 0]
    a, b = fit[:, 0], fit[:, 1] + 1
    pilot_share = 1 - followed / probe  # Of the noise, in the pilot's residual.
    # In an empty band, all that is kept is error, and so is any signal: no SURE is needed.
    lost = np.maximum(yy - noise - _SURE * np.sqrt(4 * squares), 0)
    risks = np.where(empty, xx + lost, rr + noise - 2 * noise * (a + b * pilot_share))
    pilot_risks = np.where(empty, zz + lost, qq + noise - 2 * noise * pilot_share)
    divergence = noise * (1 - pilot_share)
    pilot = _likely_errors(qq - noise + 2 * divergence, 2 * squares, divergence, noise).sum()
    if not is_white:
        least, most = np.multiply(_ERROR_OVER_VARIANCE, np.sum(noise * passed / probe))
        pilot = np.clip(pilot, least, max(most, lost.sum(where=empty) + least))
    error = max(pilot + np.sum(risks - pilot_risks), pilot / 2, 1e-6 * noise.sum())
    # The truth differs from the pilot too, but by detail that it adds. Smoothing takes detail away.
    stronger = (rr > qq) & ~empty & (yy > 0)
    takes_away = np.sum(zz - xx, where=stronger) > np.sum(rr + qq - 2 * rq, where=stronger)
    # A plainer method loses detail and leaves noise as well; that is no fault of its settings.
    is_stronger = rr.sum() > qq.sum() and np.sum(xx - zz, where=empty) < _LEFT_OVER * pilot
    smoothed = np.sum(risks - pilot_risks, where=stronger) * takes_away * is_stronger
    removed = float(rr.sum() / qq.sum()) if qq.sum() > _EMPTY * noise.sum() else 1.0
    return Risks(float(noise.sum()), float(error), float(pilot), float(smoothed), removed)


def _likely_errors(
    sure: np.ndarray, variance: np.ndarray, divergence: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """The pilot's expected error in each band, given its SURE and the `variance` of that.

    Where the gain is large, SURE is a small difference of large sums, and can go astray. So it is
    weighed against what is usual: a Cauchy prior on the logarithm, which gives way to evidence.
    """
    errors = _ERRORS[:, None] * noise
    usual = np.maximum(_ERROR_OVER_DIVERGENCE * divergence, errors[0])
    surprise = np.log1p((np.log(errors / usual) / math.log(_USUAL_FACTOR)) ** 2)
    surprise += (errors - sure) ** 2 / (2 * variance)
    return np.average(errors, axis=0, weights=np.exp(surprise.min(axis=0) - surprise))
