"""Shot noise and read noise, as cameras and photomultipliers have them."""

import math
from dataclasses import MISSING, dataclass
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from napari_nonlocal._settings import setting
from napari_nonlocal.noise import anscombe, maps
from napari_nonlocal.noise.base import NoiseModel
from napari_nonlocal.noise.domain import Domain

_MOST_PHOTONS = 1e12


@dataclass(frozen=True, eq=False, repr=False)
class PoissonGaussian(NoiseModel):
    """Counts = offset + gain × photons + read noise.

    Each value is one number, or a map from the calibration of an sCMOS camera.

    Parameters
    ----------
    gain
        Counts for each detected photon.
    offset
        The mean count in the dark.
    read_noise
        The standard deviation in the dark, in counts: the root of a variance map.
    correlation, correlation_tail
        See `NoiseModel`.

    Notes
    -----
    One image cannot tell the offset from the read noise. An estimated model has no read noise,
    and its `offset` is the level at which the fitted variance would vanish.
    """

    name: ClassVar[str] = "poisson-gaussian"
    citations: ClassVar[tuple[str, ...]] = (
        "Mäkitalo and Foi, Optimal inversion of the generalized Anscombe transformation for "
        "Poisson-Gaussian noise",
    )
    takes_maps: ClassVar[bool] = True

    gain: maps.Value = setting(
        MISSING, "float", "Gain", "Counts for each detected photon.", positive=True
    )
    offset: maps.Value = setting(
        0.0, "float", "Offset", "The mean count in the dark.", minimum=-math.inf
    )
    read_noise: maps.Value = setting(
        0.0, "float", "Read noise", "The standard deviation in the dark, in counts."
    )
    if TYPE_CHECKING:
        _read_limit: float = 0.0
        _read_variance: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        # Fixed before maps are cut into blocks, so that all blocks share one transform.
        variances = (self.read_noise / self.gain) ** 2
        limit = 1.5 * maps.typical(variances)
        object.__setattr__(self, "_read_limit", limit)
        object.__setattr__(self, "_read_variance", float(np.mean(np.minimum(variances, limit))))

    def variance(self, level: ArrayLike) -> np.ndarray:
        return self.gain * np.maximum(self._real(level) - self.offset, 0) + self.read_noise**2

    def photons(self, image: ArrayLike) -> np.ndarray:
        """Convert counts to detected photons. With maps, this removes the fixed pattern."""
        return (self._real(image) - self.offset) / self.gain

    def stabilize(self, image: ArrayLike) -> np.ndarray:
        """The generalised Anscombe transform, after which the noise is 1.

        Pixels that a read-noise map marks as noisy first borrow from their neighbours in the last
        two axes, so that one transform suits all and equal light gives equal values.
        """
        return self._stabilized(self._real(image))

    def restore(
        self, stabilized: ArrayLike, inverse: Literal["exact", "asymptotic"] = "exact"
    ) -> np.ndarray:
        """Invert `stabilize` for a denoised image.

        The `"exact"` inverse is unbiased at any light level. The `"asymptotic"` one, (z/2)² − 1/8,
        is too high by up to a quarter of a photon in the dark.
        """
        if inverse not in ("exact", "asymptotic"):
            raise ValueError(f"inverse={inverse!r} is not known; use 'exact' or 'asymptotic'.")
        values = self._real(stabilized)
        if inverse == "exact":
            return self._restored(values)
        return (values**2 / 4 - 1 / 8 - self._read_variance) * self.gain + self.offset

    def domain(self, block: np.ndarray, averaging: bool) -> Domain:
        def restore(filtered: np.ndarray, box: tuple[slice, ...]) -> np.ndarray:
            there = self.map_arrays(lambda values: np.broadcast_to(values, block.shape)[box])
            return there._restored(filtered)

        return Domain(self._stabilized(block), restore)

    def _stabilized(self, counts: np.ndarray) -> np.ndarray:
        counts -= self.offset
        counts /= self.gain
        if np.ndim(self.read_noise):
            self._calm_noisy_pixels(counts)
        counts += anscombe.POISSON_SHIFT + self._read_variance
        return anscombe.root(counts)

    def _calm_noisy_pixels(self, photons: np.ndarray) -> None:
        """Draw each pixel toward its neighbours until its read noise is within the limit."""
        variances = np.broadcast_to((self.read_noise / self.gain) ** 2, photons.shape)
        present = np.isfinite(photons)
        trust = present / (variances + self._read_limit + 1)
        with np.errstate(invalid="ignore"):
            around = maps.local_mean(np.where(present, photons, 0) * trust, 1)
            around /= maps.local_mean(trust, 1)
            shot = np.maximum(around, 0) + anscombe.POISSON_SHIFT
            kept = np.sqrt(np.minimum((shot + self._read_limit) / (shot + variances), 1))
            np.copyto(photons, around + kept * (photons - around), where=present)

    def _restored(self, stabilized: np.ndarray) -> np.ndarray:
        photons = anscombe.square(stabilized, anscombe.poisson_table(self._read_variance))
        photons -= anscombe.POISSON_SHIFT + self._read_variance
        # Read noise leaves dark means on both sides of zero; cutting there would raise them.
        photons = np.maximum(photons, -3 * self._read_variance**0.5)
        photons *= self.gain
        photons += self.offset
        return photons

    def _draw(self, clean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        light = np.maximum(np.nan_to_num(self.photons(clean), posinf=0), 0)
        # NumPy draws no larger counts; there they are as good as Gaussian, and scale like it.
        drawn = np.minimum(light, _MOST_PHOTONS)
        shot = (rng.poisson(drawn) - drawn) * np.sqrt(np.maximum(light / _MOST_PHOTONS, 1))
        noise = self.gain * shot + self.read_noise * rng.standard_normal(clean.shape)
        return clean + self._correlated(noise)

    def _in_words(self) -> str:
        gain, offset = maps.in_words(self.gain), maps.in_words(self.offset)
        if not np.any(self.read_noise):
            return f"Poisson-Gaussian, gain {gain}, variance zero at {offset}"
        read_noise = maps.in_words(self.read_noise)
        return f"Poisson-Gaussian, gain {gain}, offset {offset}, read noise {read_noise}"
