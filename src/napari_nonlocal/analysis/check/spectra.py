"""The DCT of a window's patches, and how much of each coefficient is noise."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg

_PATCH = (8, 4, 16, 16)
BANDS = 8
#: Frequencies with less than this share of the noise's mean power do not tell its level.
_AUDIBLE = 0.25
#: A denoised patch whose finest detail has more than this share of the image's holds texture.
_TEXTURED = 0.03
#: So many patches without texture tell the noise's level to 5%, as well as a blind estimate does.
_FEWEST_PLAIN = 8


@dataclass(frozen=True)
class Spectra:
    """The patches of one channel of a window. Arrays of coefficients are (patch, frequency)."""

    shape: tuple[int, ...]
    autocorrelation: tuple[tuple[float, ...], ...]

    @functools.cached_property
    def patch(self) -> tuple[int, ...]:
        return tuple(map(min, _PATCH, self.shape))

    @property
    def grid(self) -> np.ndarray:
        """How many patches there are along each axis."""
        return np.floor_divide(self.shape, self.patch)

    def patch_means(self, block: np.ndarray) -> np.ndarray:
        return self.patches(block).mean(axis=(1, 2, 3, 4))

    def patches(self, block: np.ndarray) -> np.ndarray:
        """A (T, Z, Y, X) block as (patch, T, Z, Y, X), without what is left over at its ends."""
        whole = block[tuple(map(slice, self.grid * self.patch))]
        split = whole.reshape(np.column_stack([self.grid, self.patch]).ravel())
        return split.transpose(0, 2, 4, 6, 1, 3, 5, 7).reshape(-1, *self.patch)

    def of(self, block: np.ndarray) -> np.ndarray:
        """The coefficients of a block. Holes count as their patch's mean."""
        patches, axes = self.patches(block), (1, 2, 3, 4)
        valid = np.isfinite(patches)
        if not valid.all():
            sums = patches.sum(axes, where=valid, keepdims=True)
            patches = np.where(valid, patches, sums / valid.sum(axes, keepdims=True).clip(1))
        return fft.dctn(patches, axes=axes, norm="ortho").reshape(len(patches), -1)

    @functools.cached_property
    def frequency(self) -> np.ndarray:
        """Of each coefficient, where 1 is the highest along one axis."""
        along = np.indices(self.patch).reshape(4, -1) / np.array(self.patch)[:, None]
        return np.sqrt(np.square(along).sum(axis=0))

    @functools.cached_property
    def band(self) -> np.ndarray:
        """The band of each coefficient, from 0 for the mean; each is two thirds of an octave."""
        return np.minimum(1.5 * np.log2(16 * self.frequency + 1), BANDS - 1).astype(int)

    @functools.cached_property
    def noise_power(self) -> np.ndarray:
        """Of each coefficient, for noise of variance one."""
        along = []
        for side, lags in zip(self.patch, self.autocorrelation, strict=True):
            covariance = linalg.toeplitz(np.pad(lags, (0, side))[:side])
            along.append(np.diag(fft.dctn(covariance, norm="ortho")).clip(0.01))
        return functools.reduce(np.multiply.outer, along).ravel()

    @property
    def is_white(self) -> bool:
        """Whether the noise is nearly as strong at all frequencies."""
        return bool(self.noise_power.max() < 2 * self.noise_power.min())

    @property
    def uncertainty(self) -> float:
        """The standard error of `noise_power` in a band, as a share of it."""
        return 0.02 if self.is_white else 0.2

    @functools.cached_property
    def fine(self) -> np.ndarray:
        """Which coefficients measure the noise: the finer half of those that hold much of it."""
        audible = self.noise_power > _AUDIBLE
        return audible & (self.frequency >= np.median(self.frequency[audible]))

    def fine_power(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Each patch's mean product of fine coefficients, as the variance of a pixel."""
        return np.mean((first * second / self.noise_power)[:, self.fine], axis=1)

    def noise_levels(self, image: np.ndarray, result: np.ndarray, stated: np.ndarray) -> np.ndarray:
        """The noise's variance in each patch, from coefficients and a block of `stated` variances.

        It is measured where the finest detail is all noise, since a model is seldom right to a
        percent, and a gain can be uneven. Elsewhere the model is scaled to fit those patches.
        """
        stated = self.patch_means(stated)
        whole, kept = self.fine_power(image, image), self.fine_power(result, result)
        plain = (kept <= _TEXTURED * whole) & (stated > 0)
        # Of faint texture, a filter keeps less than half.
        measured = whole - 2 * kept
        enough = plain.sum() > min(_FEWEST_PLAIN, len(plain) / 10)
        scale = _usual_ratio(measured[plain], stated[plain]) if enough else 1.0
        removed = self.fine_power(image, image - result)
        levels = np.where(plain, measured, np.clip(scale * stated, removed, whole))
        # Of correlated noise, the finest detail holds too little to overrule the model.
        least = 0 if self.is_white else np.minimum(stated, 3 * whole)
        return np.maximum(levels, least) * (stated > 0)

    def by_pixel(self, values: np.ndarray) -> np.ndarray:
        """A block in which each pixel has the value of its patch, or of the nearest."""
        values = values.reshape(self.grid)
        for axis, (length, side) in enumerate(zip(self.shape, self.patch, strict=True)):
            values = values.take(np.arange(length) // side, axis, mode="clip")
        return values

    def sum_factor(self, widths: tuple[int, ...]) -> float:
        """How much more a sum over a box varies than it would in white noise; at least 1.

        It is the product over the axes of 1 + 2 Σ ρ(lag) (1 − lag / width).
        """
        factors = (
            2 * sum(value * max(1 - lag / width, 0) for lag, value in enumerate(lags)) - 1
            for lags, width in zip(self.autocorrelation, widths, strict=True)
        )
        return max(math.prod(factors), 1.0)


def _usual_ratio(measured: np.ndarray, stated: np.ndarray) -> float:
    """The median ratio, weighted by `stated`: black patches say little about bright ones."""
    order = np.argsort(measured / stated)
    shares = np.cumsum(stated[order])
    middle = order[np.searchsorted(shares, shares[-1] / 2)]
    return float(measured[middle] / stated[middle])
