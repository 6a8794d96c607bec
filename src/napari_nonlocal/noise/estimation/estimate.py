"""Blind estimation of a noise model.

The steps, and the modules that hold their formulas:

1. Sample windows are cut into 8×8 DCT patches, without drawing and padding (`patches`).
2. What would mislead is undone: a zeroed background, hot pixels, a mosaic or fringes (`artefacts`).
3. White, correlated and interpolated noise compete to explain the patches (`hypotheses`), under one
   model of texture (`likelihood`). If frames or planes share fine detail, their differences are
   measured instead (`repeats`).
4. Patches are binned by level, which gives the variance under each bin's texture (`curve`).
5. Lines through that curve compete (`lines`), and the best is lowered to its lower bound (`fit`).
6. The model's class makes a model of the fit, whose transform is adapted to the detector at a few
   photons (`low_counts`).

`benchmarks/ablation.py` measures what each step is worth.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from napari_nonlocal.errors import InputError
from napari_nonlocal.noise import MODELS, Gaussian, NoiseModel, PoissonGaussian, hot_pixels
from napari_nonlocal.noise.estimation import hypotheses, low_counts
from napari_nonlocal.noise.estimation.artefacts import patterns, resampling, spikes, zeroed
from napari_nonlocal.noise.estimation.findings import NoiseFindings
from napari_nonlocal.noise.estimation.fit import SLACK, Fit
from napari_nonlocal.noise.estimation.lines import PLAIN
from napari_nonlocal.noise.estimation.patches import SIDE, Patches
from napari_nonlocal.noise.estimation.repeats import Repeats
from napari_nonlocal.noise.models.base import NO_NOISE

#: So many pixels fix a gain to about 2%.
FITTED = 3 * 2**15
#: The fraction of lone dark pixels that tells of a camera's noisy pixels.
_RARE_OUTLIERS = 1e-4

#: Reads windows of about so many pixels, whose second axis is time.
Frames = Callable[[int], np.ndarray] | None


def examine(windows: np.ndarray, name: str, axes: str, frames: Frames = None) -> NoiseFindings:
    """Fit the named model to (N, Z, Y, X) windows, in which missing pixels are NaN.

    `axes` gives the image's own letters for the last three.
    """
    kind: Callable[..., NoiseModel] = MODELS.get(name, Gaussian)
    noiseless = kind(NO_NOISE)
    noiseless.check_image(windows)
    if name in ("auto", PoissonGaussian.name) and (found := _with_cutoff(windows, axes)):
        return found
    return _examined(windows, name, axes, frames) or NoiseFindings(noiseless, windows[:, 0])


def _examined(windows: np.ndarray, name: str, axes: str, frames: Frames) -> NoiseFindings | None:
    """None if there is no noise."""
    planes, windows = windows[:, 0], _enough(windows)
    if (raw := Patches.of(windows[:, 0])) is None:
        return _unrepeated(windows, name, axes)
    if raw.unit > np.finfo(float).max ** 0.49:
        raise InputError("The values are so large that their variance overflows; scale them down.")
    patches, is_dotted = spikes.without_spikes(raw)
    fit = _fitted(patches, frames is not None or windows.shape[1] > 1)
    if period := None if _is_raw(fit) else resampling.trace_period(windows[:, 0]):
        # Within its own blocks, JPEG leaves no fine noise.
        half = SIDE // 2 * (period == resampling.JPEG_PERIOD)
        fit = _fitted(Patches.of(windows[:, 0, half:, half:]) or patches, period=period)
    within, repeats = fit, Repeats.of(windows, raw)
    along_z = repeats.lags() if repeats and fit.plain >= PLAIN else ()
    is_doubtful = fit.plain < PLAIN or any(fit.noise.lags)
    # A rough scene can pass for plain white noise, so a few windows of frames are always read.
    if frames and (is_doubtful or ((few := Repeats.of(frames(FITTED // 6))) and few.is_lasting)):
        repeats = Repeats.of(frames(FITTED))
    is_lasting = bool(repeats and repeats.is_lasting)
    if repeats and (is_doubtful or is_lasting) and not (period or fit.noise.interpolated):
        between = _fitted(repeats.differences())
        is_less = 2 * between.typical**2 < fit.typical**2 and not repeats.lags()
        if is_lasting or (between.plain >= PLAIN and (fit.plain < PLAIN or is_less)):
            fit, along_z = between, ()
    if not fit.is_noise:
        return None

    kind = MODELS.get(name, PoissonGaussian if name == "auto" and fit.is_sloped else Gaussian)
    model = kind.from_fit(fit)
    fields = _correlation(dict(zip(axes, (along_z, *fit.noise.lags), strict=True)))
    if isinstance(model, PoissonGaussian) and not fit.counts_photons:
        fields |= low_counts.dark_end(model, fit)
    # A filter that followed the noise from place to place would take texture for more of it.
    is_rough = is_dotted or is_lasting or fit.typical * SLACK < within.typical or fit.lowered > 1
    is_enlarged = period not in (None, resampling.JPEG_PERIOD)
    if name == "auto" and not (is_rough or is_enlarged or fit.has_loud_texture):
        fields |= {"adaptive": True, "noisy_pixels": _has_noisy_pixels(planes, model, within)}
    model = replace(model, interpolated=fit.noise.interpolated, **fields)
    return NoiseFindings(model, planes, fit, raw, period, model if name == "auto" else None)


def _unrepeated(windows: np.ndarray, name: str, axes: str) -> NoiseFindings | None:
    """The findings for an image that was enlarged by repeating pixels, and so looks drawn."""
    step = round(resampling.trace_period(windows[:, 0]) or 1)
    if step == 1 or not (found := _examined(windows[:, :1, ::step, ::step], name, axes, None)):
        return None
    lags = tuple(1 - lag / step for lag in range(1, step))
    model = replace(found.model, adaptive=False, **_correlation(dict.fromkeys(axes[1:], lags)))
    return replace(found, model=model, period=step, automatic=found.automatic and model)


def _enough(windows: np.ndarray) -> np.ndarray:
    """The first windows, which are evenly spread; more where they are dark, padded or masked."""
    some = windows[:, 0, ::5, ::5]  # An odd stride meets every colour of a mosaic.
    lit = (some > np.fmin.reduce(some, axis=None)).mean(axis=(1, 2)) * windows[0, 0].size
    return windows[: np.searchsorted(lit.cumsum(), 0.99 * FITTED) + 1]


def _fitted(patches: Patches, is_stack: bool = False, period: float | None = None) -> Fit:
    patches = patches if period else patterns.without_patterns(patches)
    return Fit(*hypotheses.choose(patches, is_stack, period))


def _has_noisy_pixels(planes: np.ndarray, model: NoiseModel, fit: Fit) -> bool:
    """No optics draw a lone dark pixel, and Gaussian noise makes next to none."""
    is_plain = fit.plain >= PLAIN and np.all(fit.noise.spectrum == 1)
    if fit.counts_photons or fit.patches.has_pattern or not is_plain:
        return False
    some = planes[: (FITTED // 3 - 1) // planes[0].size + 1, None]
    count = hot_pixels.repair(-some, model, spikes.OUTLIER, -1)[1].sum()
    return bool(count >= _RARE_OUTLIERS * max(some.size, FITTED // 3) and not fit.is_uneven)


def _is_raw(fit: Fit) -> bool:
    """Whether no resampling can have left this: counts, or plain white noise."""
    is_clear = max(fit.plain, fit.noise.clear.mean() * 2 / 3) >= PLAIN and not any(fit.noise.lags)
    is_noisy = fit.typical > fit.patches.step * fit.patches.unit and not fit.patches.has_pattern
    return (is_clear and is_noisy) or fit.counts_photons or fit.noise.interpolated


def _with_cutoff(windows: np.ndarray, axes: str) -> NoiseFindings | None:
    """The findings for a background that was set to zero, if it was."""
    cutoff = zeroed.find_cutoff(windows[:, 0])
    found = cutoff and _examined(cutoff.closed(windows), PoissonGaussian.name, axes, None)
    if not (cutoff and found and isinstance(model := found.model, PoissonGaussian)):
        return None
    # The step from no photon to one is a gap too.
    if model.inverted or cutoff.floor - cutoff.blank < zeroed.WIDE_GAP * model.gain:
        return None
    model = replace(model, cutoff=cutoff)
    return replace(found, model=model, planes=windows[:, 0], automatic=model)


def _correlation(by_letter: dict[str, tuple]) -> dict:
    """The fields of a model whose noise has these lags along each axis."""
    lags = [by_letter.get(letter) or (0.0,) for letter in ("ZYX" if by_letter.get("Z") else "YX")]
    return {"correlation": [one[0] for one in lags], "correlation_tail": [one[1:] for one in lags]}
