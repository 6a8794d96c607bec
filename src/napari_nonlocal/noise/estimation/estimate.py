"""Blind estimation of a noise model."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from napari_nonlocal.noise import MODELS, Gaussian, NoiseModel, PoissonGaussian, hot_pixels
from napari_nonlocal.noise.estimation.artefacts import resampling
from napari_nonlocal.noise.estimation.artefacts.patterns import white_balanced
from napari_nonlocal.noise.estimation.artefacts.registration import unshifted
from napari_nonlocal.noise.estimation.artefacts.spikes import without_spikes
from napari_nonlocal.noise.estimation.artefacts.zeroed import WIDE_GAP, find_cutoff
from napari_nonlocal.noise.estimation.findings import NoiseFindings
from napari_nonlocal.noise.estimation.fit import SOUND, Fit
from napari_nonlocal.noise.estimation.measurement import UNEVEN, Measurement
from napari_nonlocal.noise.estimation.patches import SIDE, Patches
from napari_nonlocal.noise.estimation.planes import depth_correlation, differences
from napari_nonlocal.noise.estimation.spectrum import SMOOTHED_ODDS
from napari_nonlocal.noise.models.base import NO_NOISE
from napari_nonlocal.noise.models.correlation import Lags

#: So many pixels fix a gain to about 2%. They are counted at this stride, which is odd for mosaics.
_FITTED, _STRIDE = 2**17, 5
#: Coarse structure leaves more than this share of the patches clear, and resampling does not.
_MOSTLY = 0.6
#: Noise is as strong at every stride. One that shows less than this share has missed the rest.
_ALL_OF_IT = 0.6
#: With fewer photons a pixel, most pixels have none.
_FEW_PHOTONS = 0.3
#: Shifts explain fine texture a little too, so they pay this much for each log factor of noise.
_CLAIM = 1.3
#: Beside loud texture, correlation is this many times as likely to be texture too.
_TEXTURE_ODDS = 5
#: The shares of the variance and of the patches under which no white noise was found instead.
_LITTLE, _SOMEWHERE = 0.4, 0.1
#: The quantile of the levels that stands for the bright parts, and a share of their variance that
#: two fits of the same noise seldom differ by.
_BRIGHT, _CLEARLY_LESS = 0.95, 0.8
#: Gaussian noise puts fewer than 1 pixel in 100,000 this many σ under nearly all its neighbours.
_OUTLIER = 4
#: The pixels that are searched for such outliers, and the number and share that tell of a camera's.
_SEARCHED, _FEWEST_OUTLIERS, _RARE_OUTLIERS = 2**15 - 1, 4, 1e-4


def examine(
    windows: np.ndarray,
    name: str,
    axes: str = "ZYX",
    frames: Callable[[], np.ndarray] | None = None,
) -> NoiseFindings:
    """Fit the named model to (N, Z, Y, X) windows, in which missing pixels are NaN.

    `axes` gives the image's own letters for the last three. `frames` reads windows whose second
    axis is time, and is called only if texture may pass for noise.
    """
    kind: Callable[..., NoiseModel] = MODELS.get(name, Gaussian)
    noiseless = kind(NO_NOISE)
    noiseless.check_image(windows)
    if name in ("auto", PoissonGaussian.name) and (found := _with_cutoff(windows, axes)):
        return found
    return _examined(windows, name, axes, frames) or NoiseFindings(noiseless, windows[:, 0])


def _examined(
    windows: np.ndarray, name: str, axes: str, frames: Callable[[], np.ndarray] | None = None
) -> NoiseFindings | None:
    """None if there is no noise."""
    planes, windows = windows[:, 0], _enough(windows)
    patches = Patches.of(windows[:, 0])
    if patches and (repaired := without_spikes(windows[:, 0], patches)) is not None:
        windows = np.concatenate([repaired[:, None], windows[:, 1:]], axis=1)
        patches = Patches.of(repaired)
    fit, stride = _fitted(patches), 1
    period = None if fit and _is_raw(fit) else resampling.trace_period(windows[:, 0])
    if period:
        windows, fit, stride = _under_resampling(windows, fit, period)
    if fit is None:
        return None
    # Differences of planes lose the pattern, but the filter will meet it.
    if (has_pattern := fit.measured.has_pattern) and not period:
        fit = _without_mosaic(fit)
    along_z = depth_correlation(windows, fit.measured)
    is_stack = frames is not None or windows.shape[1] > 1
    is_doubtful = fit.plain < SOUND or any(fit.measured.spectrum.lags)
    recorded = _before_registration(fit) if is_stack and not period else None
    if recorded:
        fit = recorded
    elif is_doubtful and not (period or along_z):
        fit = _between_planes(windows if frames is None else _enough(frames()), fit)
    if not (period or recorded) and any(fit.measured.spectrum.lags):
        fit = _beside_texture(fit)
    if not fit.is_noise:
        return None
    fit.err_low()
    # A filter that followed the noise from place to place would take loud texture for more of it.
    is_plain = period in (None, resampling.JPEG_PERIOD) and not fit.has_loud_texture
    if (is_adaptive := name == "auto" and is_plain) and not period:
        fit.cover_loud_parts()

    lags = (resampling.spread_lags(one, stride) for one in fit.measured.spectrum.lags)
    model = _with_lags(_named(fit, name), dict(zip(axes, (along_z, *lags), strict=True)))
    if recorded:
        model = replace(model, interpolated=True)
    if is_adaptive:
        is_plain_sensor = not (period or recorded or has_pattern)
        is_camera = is_plain_sensor and _has_noisy_pixels(planes, model, fit)
        model = replace(model, adaptive=True, noisy_pixels=is_camera)
    return NoiseFindings(model, planes, fit, period, model if name == "auto" else None)


def _enough(windows: np.ndarray) -> np.ndarray:
    """The first windows, which are evenly spread; more where they are dark, padded or masked."""
    if windows[:, 0].size <= _FITTED:
        return windows
    some = windows[:, 0, ::_STRIDE, ::_STRIDE]
    lit = (some > np.fmin.reduce(some, axis=None)).mean(axis=(1, 2)) * windows[0, 0].size
    return windows[: np.searchsorted(lit.cumsum(), 0.99 * _FITTED) + 1]


def _named(fit: Fit, name: str) -> NoiseModel:
    models = {
        "auto": fit.poisson_gaussian if fit.is_sloped else fit.gaussian,
        "poisson-gaussian": fit.poisson_gaussian,
        "rician": fit.rician,
        "speckle": fit.speckle,
    }
    return models.get(name, fit.gaussian)()


def _under_resampling(
    windows: np.ndarray, fit: Fit | None, period: float
) -> tuple[np.ndarray, Fit | None, int]:
    """The windows in which the noise shows, its fit, and at what stride they were taken."""
    if period == resampling.JPEG_PERIOD:  # Within its own squares, JPEG leaves no fine noise.
        windows = windows[..., SIDE // 2 :, SIDE // 2 :]
        fit = _fitted(patches := Patches.of(windows[:, 0]))
        if fit and not (fit.measured.is_textured or any(fit.measured.spectrum.lags)):
            fit = _fitted(patches, SMOOTHED_ODDS)
        # At a stride, narrow spots would pass for noise that JPEG has in truth removed.
        return windows, fit, 1
    fit, stride = _at_best_stride(windows, fit, period)
    return resampling.thinned(windows, stride) if stride > 1 else windows, fit, stride


def _has_noisy_pixels(planes: np.ndarray, model: NoiseModel, fit: Fit) -> bool:
    """No optics draw a lone dark pixel, and Gaussian noise makes next to none."""
    measured = fit.measured
    some = planes[: _SEARCHED // planes[0].size + 1, None]
    if (
        fit.plain < SOUND
        or fit.counts_photons
        or any(measured.spectrum.lags)
        or measured.has_pattern
    ):
        return False
    count = hot_pixels.repair(-some, model, _OUTLIER, -1)[1].sum()
    return bool(
        count >= max(_FEWEST_OUTLIERS, _RARE_OUTLIERS * some.size) and fit.unevenness < UNEVEN
    )


def _is_raw(fit: Fit) -> bool:
    """Whether no resampling can have left this: two values, counts, or plain white noise."""
    measured, patches = fit.measured, fit.patches
    is_clear = fit.plain >= SOUND or measured.clear.mean() > _MOSTLY
    is_white = is_clear and not (any(measured.spectrum.lags) or measured.has_pattern)
    is_counts = fit.counts_photons and not any(measured.spectrum.lags)
    return patches.is_binary or is_counts or (is_white and fit.constant.intercept > patches.step**2)


def _fitted(patches: Patches | None, odds: float = 1) -> Fit | None:
    return None if patches is None else Fit(Measurement.of(patches, odds))


def _with_cutoff(windows: np.ndarray, axes: str) -> NoiseFindings | None:
    """The findings for a background that was set to zero, if it was."""
    cutoff = find_cutoff(windows[:, 0])
    found = cutoff and _examined(cutoff.closed(windows), PoissonGaussian.name, axes)
    if not (cutoff and found and isinstance(model := found.model, PoissonGaussian)):
        return None
    # The step from no photon to one is a gap too.
    if model.inverted or cutoff.floor - cutoff.blank < WIDE_GAP * model.gain:
        return None
    model = replace(model, cutoff=cutoff)
    return replace(found, model=model, planes=windows[:, 0], automatic=model)


def _at_best_stride(
    windows: np.ndarray, finest: Fit | None, period: float
) -> tuple[Fit | None, int]:
    """The fit at the smallest stride that shows all the noise."""
    views = [(finest, 1)] if finest else []
    for stride in resampling.strides(period, windows[:, 0]):
        fit = _fitted(Patches.of(resampling.thinned(windows[:, :1], stride)[:, 0]))
        if fit is None or (views and _has_spots_for_pulses(fit)):
            continue
        if fit.plain >= SOUND / 2:
            views.append((fit, stride))
    most = max(fit.typical for fit, _ in views) if views else 0
    return next((view for view in views if view[0].typical >= _ALL_OF_IT * most), (None, 1))


def _without_mosaic(fit: Fit) -> Fit:
    """The fit after a white balance, if that leaves the bright parts clearly less noise."""
    if (patches := white_balanced(fit.patches)) is None:
        return fit
    balanced = Fit(replace(Measurement.of(patches), has_pattern=True))
    bright = np.quantile(fit.measured.levels, _BRIGHT)
    return balanced if balanced.line.at(bright) < _CLEARLY_LESS * fit.line.at(bright) else fit


def _has_spots_for_pulses(fit: Fit) -> bool:
    """At a stride, narrow spots are single pixels, and pass for rare photons over read noise."""
    line = fit.line
    variance = line.at(np.median(fit.measured.levels))
    return bool(not line.dark_end and variance < _FEW_PHOTONS * line.slope**2)


def _beside_texture(correlated: Fit) -> Fit:
    """Beside loud texture, correlation may be texture too. This is the fit that doubts it, if so.

    Real correlation leaves little white noise under it, and follows its line everywhere.
    """
    if not (correlated.has_loud_texture or correlated.measured.has_pattern):
        return correlated
    doubting = Fit(Measurement.of(correlated.patches, _TEXTURE_ODDS))
    is_real = doubting.typical < _LITTLE * correlated.typical and correlated.unevenness < UNEVEN
    return correlated if is_real or doubting.plain < _SOMEWHERE else doubting


def _before_registration(fit: Fit) -> Fit | None:
    """The fit to the noise that frames had before they were shifted, if that is the likelier."""
    # A few photons on black give each window a spectrum of its own, by chance.
    is_sparse = fit.line.dark_end and not any(fit.measured.spectrum.lags)
    if fit.patches.shape != (SIDE, SIDE) or fit.counts_photons or is_sparse:
        return None
    if (undone := unshifted(fit.patches)) is None:
        return None
    patches, log_response = undone
    measured = Measurement.of(patches)
    theirs, ours = measured.spectrum.verdict, fit.measured.spectrum.verdict
    claim = _CLAIM * max(theirs.log_variance - ours.log_variance, 0)
    return Fit(measured) if theirs.score - log_response / 2 - claim > ours.score else None


def _between_planes(windows: np.ndarray, within: Fit) -> Fit:
    """The fit to differences of adjacent planes, if those are plainer or show far less noise.

    What the planes share is the scene. A fixed pattern of the camera is weaker than its noise.
    """
    between = _fitted(differences(windows))
    if between is None:
        return within
    is_scene = between.plain >= SOUND and between.typical < within.typical / 2
    return between if is_scene or within.plain < min(between.plain, SOUND) else within


def _with_lags(model: NoiseModel, by_letter: dict[str, Lags]) -> NoiseModel:
    lags = [by_letter.get(letter, ()) for letter in ("ZYX" if by_letter.get("Z") else "YX")]
    correlation = tuple(one[0] if one else 0.0 for one in lags)
    return replace(model, correlation=correlation, correlation_tail=tuple(one[1:] for one in lags))
