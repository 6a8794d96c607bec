"""What was found out about one channel's noise."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from napari_nonlocal.errors import Notice
from napari_nonlocal.noise import NoiseModel, PoissonGaussian, hot_pixels
from napari_nonlocal.noise.estimation.artefacts import patterns, spikes
from napari_nonlocal.noise.estimation.artefacts.resampling import JPEG_PERIOD
from napari_nonlocal.noise.estimation.fit import Fit
from napari_nonlocal.noise.estimation.likelihood import PARAMETER_COST
from napari_nonlocal.noise.estimation.lines import PILE
from napari_nonlocal.noise.estimation.patches import Patches
from napari_nonlocal.noise.models import maps

#: A model that was asked for is poor if it misses the variance by this much more than the best.
_POOR_FIT = 0.1
#: Hot pixels of this many σ stay as glaring specks; fainter ones are only counted in the details.
_GLARING = 15
#: From this ratio of the bounds on the variance, σ is unsure by 40%.
_FAR_APART = 1.5
#: No detector gives noise so negative a correlation along both axes.
_ALTERNATING = -0.3
#: Fewer pixels leave σ unsure by a quarter.
_FEW_PIXELS = 16 * 16


@dataclass(frozen=True, eq=False)
class NoiseFindings:
    """A model of one channel's noise, and how far to trust it.

    All but the model is worked out when it is asked for, from the sampled (N, Y, X) `planes` and
    from the `fit`, which an image without noise lacks. `raw` are its patches before any repair,
    `period` is that of any trace of resampling, and `automatic` is the model if nobody named or
    changed it.
    """

    model: NoiseModel
    planes: np.ndarray
    fit: Fit | None = None
    raw: Patches | None = None
    period: float | None = None
    automatic: NoiseModel | None = None

    @property
    def summary(self) -> str:
        return self.model.describe()

    @property
    def details(self) -> str:
        """What the summary leaves out, in a line or two."""
        said = f"Sampled {self.sampled:,} pixels; {self.clipped:.1%} are clipped."
        if self.fit is None:
            return said
        middle = np.median(self._values)
        said += f" At the median level, {maps.in_words(middle)}, σ is "
        said += f"{maps.in_words(np.sqrt(variance_at(self.model, middle)).item())}."
        return " ".join([said, *self._remarks(self.fit)])

    def _remarks(self, fit: Fit) -> Iterator[str]:
        if count := self.hot_pixels:
            yield f"{count} of them stand{'s' * (count == 1)} out as hot."
        if any(self.model.correlation):
            yield "Neighbouring pixels share noise."
        if isinstance(self.model, PoissonGaussian):
            if not fit.line.slope:
                yield "The noise hardly grows with brightness, so the gain is uncertain."
            elif not fit.counts_photons:
                yield "One image cannot tell the offset from the read noise."

    @property
    def levels(self) -> np.ndarray:
        """The means, in the image's units, at which the variance was measured."""
        return np.zeros(0) if self.fit is None else self.fit.patches.in_units(self.fit.curve.levels)

    @property
    def variances(self) -> np.ndarray:
        """The variance that was measured at each of `levels`."""
        fit = self.fit
        return np.zeros(0) if fit is None else fit.curve.variances * fit.patches.unit**2

    @property
    def fitted(self) -> np.ndarray:
        """Which of `levels` the model rests on; the others are clipped or full of texture."""
        return np.zeros(0, bool) if self.fit is None else self.fit.sound

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the most noise that the image may hold, as factors on the variance."""
        if self.fit is None:
            return 1.0, 1.0
        # Two standard errors, and a twentieth for what all bins share.
        error = float(np.exp(2 * np.sum(self.fit.curve.errors**-2) ** -0.5 + 1 / 20))
        return 1 / error / min(self.fit.doubt, _FAR_APART**2), error * self.fit.doubt

    def gain_given(self, offset: float, read_variance: float) -> float | None:
        """The camera's gain, if dark frames gave the rest. None if the image shows no shot noise.

        It is the likeliest line of variance against mean through the point (offset, read_variance).
        """
        if self.fit is None or (brightest := self.levels.max() - offset) <= 0:
            return None
        light = np.maximum(self.levels - offset, 0)
        gains = self.variances.max() / brightest * np.geomspace(1e-3, 10, 1000)
        lines = (gains[:, None] * light + read_variance) / self.fit.patches.unit**2
        scores = self.fit.curve.fit(lines, scaled=False)[1]
        return float(gains[scores.argmax()]) if scores.max() > scores[0] + PARAMETER_COST else None

    @property
    def sampled(self) -> int:
        """How many pixels were looked at."""
        return self._values.size

    @property
    def clipped_low(self) -> float:
        """The fraction of the pixels piled at the darkest value, unless they count photons."""
        return 0.0 if self.fit is None or self.fit.line.dark_end > 0 else _pile(-self._values)

    @property
    def clipped_high(self) -> float:
        """The fraction that pile up at the brightest value, unless they count photons downward."""
        return 0.0 if self.fit is None or self.fit.line.dark_end < 0 else _pile(self._values)

    @property
    def clipped(self) -> float:
        return self.clipped_low + self.clipped_high

    @cached_property
    def hot_pixels(self) -> int:
        """How many of the sampled pixels are hot."""
        if self.fit is None:
            return 0
        return int(hot_pixels.repair(self.planes[:, None], self._without_maps)[1].sum())

    @property
    def misfit(self) -> float:
        """The fraction by which the model typically misses the measured variance."""
        fit, variances = self.fit, variance_at(self.model, self.levels)
        return fit.misfit(variances / fit.patches.unit**2) if fit else 0.0

    @property
    def is_uneven(self) -> bool:
        """Whether equally bright parts differ in their noise, which the model has no map of."""
        fit = self.fit if self._without_maps is self.model else None
        return bool(fit and fit.is_uneven and not fit.has_loud_texture)

    @cached_property
    def warnings(self) -> tuple[Notice, ...]:
        """What needs the user's attention, the most serious first."""
        if self.fit is None:
            text = "No noise was found, so nothing is changed: the image is clean, or was smoothed."
            return (Notice("no-noise", text),)
        return (*self._about_model(self.fit), *self._about_pixels(self.fit))

    def _about_model(self, fit: Fit) -> Iterator[Notice]:
        if self.period:
            how = "saved as JPEG" if self.period == JPEG_PERIOD else "enlarged or resampled"
            text = f"The image seems to have been {how}, so some of its noise will remain."
            yield Notice("processed", text)
        if fit.doubt > _FAR_APART:
            text = "Fine texture or a pattern cannot be told from noise, so σ is uncertain and low."
            yield Notice("textured", text)
        elif all(lags and lags[0] < _ALTERNATING for lags in fit.noise.lags):
            text = "The noise alternates from pixel to pixel, so it may be a pattern or sharpened."
            yield Notice("textured", text)
        is_chosen = self.model != self.automatic and self._without_maps is self.model
        if is_chosen and self.misfit > fit.misfit(fit.line.at(fit.curve.levels)) + _POOR_FIT:
            text = f"Poor fit: the model misses the measured variance by {self.misfit:.0%}."
            yield Notice("poor-fit", text)
        if self.sampled < _FEW_PIXELS:
            yield Notice("few-pixels", f"{self.sampled} pixels are too few to measure noise well.")

    def _about_pixels(self, fit: Fit) -> Iterator[Notice]:
        if not self.period and (striped := patterns.striped_axes(fit.patches)):
            text = f"The {' and '.join(striped)} have stripes, which stand out after denoising."
            yield Notice("stripes", text)
        if self._has_glaring_pixels(fit):
            yield Notice("hot-pixels", "There are hot pixels, which denoising does not remove.")
        if fit.curve.piles[1].max() > PILE and (share := self.clipped_high) >= PILE:
            text = f"{share:.1%} of the pixels are saturated (clipped at {self._values.max():g})."
            yield Notice("saturated", text)

    def _has_glaring_pixels(self, fit: Fit) -> bool:
        """Whether a single pixel outweighs its patch, and far more than noise can."""
        # The highlights of a texture would pass for them.
        is_rough = fit.plain < PILE or fit.patches.has_pattern or self.model.noisy_pixels
        if (raw := self.raw) is None or self.period or is_rough:
            return False
        some = np.unique(np.nonzero(raw.present)[0][raw.peaks > spikes.ONE_PIXEL])[:4]
        found = hot_pixels.repair(self.planes[some, None], self._without_maps, _GLARING)[1]
        return bool(found[..., 2:-2, 2:-2].any())  # At a border, the flank of a spot would pass.

    def to_dict(self) -> dict[str, Any]:
        """The findings as JSON can hold them."""
        return {
            "model": self.model.to_dict(),
            "summary": self.summary,
            "warnings": [notice.text for notice in self.warnings],
            "sampled_pixels": self.sampled,
            "clipped_low": self.clipped_low,
            "clipped_high": self.clipped_high,
            "hot_pixels": self.hot_pixels,
            "misfit": self.misfit,
            "fitted": self.fitted.tolist(),
            "levels": self.levels.tolist(),
            "variances": self.variances.tolist(),
        }

    @cached_property
    def _values(self) -> np.ndarray:
        return self.planes[np.isfinite(self.planes)]

    @cached_property
    def _without_maps(self) -> NoiseModel:
        return self.model.map_arrays(maps.typical)


def variance_at(model: NoiseModel, means: np.ndarray) -> np.ndarray:
    """The variance of a typical pixel where the noisy image has these means."""
    return model.map_arrays(maps.typical).variance_at_mean(means)


def _pile(values: np.ndarray) -> float:
    """The fraction at the largest value, if far more lie there than at the next."""
    counts = np.append(0, np.unique(values, return_counts=True)[1])
    return float(counts[-1] / counts.sum()) if counts[-1] > 2 * max(counts[-2], 1) else 0.0
