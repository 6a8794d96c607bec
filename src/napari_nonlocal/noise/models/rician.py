"""The noise of magnitude images, as in MRI."""

import functools
from dataclasses import MISSING, dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from napari_nonlocal._references import GUO
from napari_nonlocal._settings import setting
from napari_nonlocal.errors import InputError
from napari_nonlocal.noise.models import maps
from napari_nonlocal.noise.models.base import NoiseModel
from napari_nonlocal.noise.models.domain import Domain
from napari_nonlocal.noise.models.lookup import Lookup

# Signals in units of σ. Above the last, the noise is as good as Gaussian.
_SIGNALS = np.linspace(0, 16, 161)
_MAGNITUDES = np.linspace(0, 24, 481)


@dataclass(frozen=True, eq=False, repr=False)
class Rician(NoiseModel):
    """Rician noise, as in MRI: the magnitude of a complex signal with Gaussian noise.

    Denoising with it also removes the bias that makes dark regions too bright.

    Parameters
    ----------
    sigma
        The standard deviation of the real and the imaginary part, in the image's units.
    correlation, correlation_tail
        See `NoiseModel`.

    References
    ----------
    - Guo and Qin, Inverse Problems and Imaging, 2013. https://doi.org/10.3934/ipi.2013.7.499

    Examples
    --------
    >>> import numpy as np, napari_nonlocal as nl
    >>> model = nl.Rician(sigma=10)
    >>> noisy = model.simulate(np.full((64, 64), 20.0), np.random.default_rng(0))
    >>> round(float(noisy.mean())), round(float(nl.denoise(noisy, noise=model).mean()))
    (23, 20)
    """

    name: ClassVar[str] = "rician"
    title: ClassVar[str] = "Rician (MRI)"
    unbiased: ClassVar[bool] = False
    references: ClassVar[tuple[str, ...]] = (GUO,)

    sigma: float = setting(
        MISSING, "float", "σ", "The noise of the real and imaginary parts.", positive=True
    )

    def variance(self, level: ArrayLike) -> np.ndarray:
        signal = np.abs(self._real(level)) / self.sigma
        return self.sigma**2 * np.interp(signal, _SIGNALS, _moments()[1], right=1.0)

    def variance_at_mean(self, mean: np.ndarray) -> np.ndarray:
        return self.sigma**2 * np.interp(mean / self.sigma, *_moments(), right=1.0)

    def stabilize(self, image: ArrayLike) -> np.ndarray:
        values = self._real(image)
        self.check_image(values)
        return _stabilized(values / self.sigma)

    def restore(self, stabilized: ArrayLike) -> np.ndarray:
        return self.sigma * _signal(self._real(stabilized), _excess(stabilized=True))

    def correct_bias(self, image: ArrayLike) -> np.ndarray:
        """The signal whose mean magnitude is `image`, for data that was averaged or smoothed."""
        values = self._real(image)
        self.check_image(values)
        return self.sigma * _signal(values / self.sigma, _excess(stabilized=False))

    def check_image(self, sample: np.ndarray) -> None:
        negative = sample[(sample < 0) & np.isfinite(sample)]
        if negative.size:
            raise InputError(
                f"The image holds negative values (down to {negative.min():g}), but Rician noise "
                "is that of magnitudes; pass the raw magnitude image, or use Gaussian noise."
            )

    def domain(self, block: np.ndarray, averaging: bool) -> Domain:
        self.check_image(block)
        block /= self.sigma
        if not averaging:
            return Domain(_stabilized(block))
        # Half the squared magnitude has the mean u²/2 + 1 and the variance u² + 1.
        power = block**2 / 2
        return Domain(
            power,
            sigma=np.sqrt(np.maximum(2 * maps.local_mean(power, 2) - 1, 1)),
            compared=block,
        )

    def from_domain(self, filtered: np.ndarray, averaging: bool) -> np.ndarray:
        if not averaging:
            return self.restore(filtered)
        return self.sigma * np.sqrt(np.maximum(2 * filtered - 2, 0))

    def _draw(self, clean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        self.check_image(clean)
        real, imaginary = (self.sigma * self._normal(clean.shape, rng) for _ in range(2))
        return np.hypot(clean + real, imaginary)


@functools.cache
def _chances() -> np.ndarray:
    """The distribution over `_MAGNITUDES` for each of `_SIGNALS`."""
    signal = _SIGNALS[:, None]
    density = _MAGNITUDES * np.exp(-(_MAGNITUDES**2 + signal**2) / 2) * np.i0(_MAGNITUDES * signal)
    return density / density.sum(axis=1, keepdims=True)


@functools.cache
def _moments() -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of the magnitude, from no signal up, where σ is one."""
    means = _chances() @ _MAGNITUDES
    return means, _chances() @ _MAGNITUDES**2 - means**2


@functools.cache
def _stretch() -> Lookup:
    """What stabilising adds to a magnitude: it widens the narrow noise in the dark."""
    # Fitted so that the standard deviation is within 4% of one at every signal.
    extra_slope = 3.4 * np.exp(-((_MAGNITUDES / 0.755) ** 2))
    added = np.cumsum(extra_slope) * _MAGNITUDES[1]
    return Lookup(_MAGNITUDES, added - added[-1])


def _stabilized(magnitude: np.ndarray) -> np.ndarray:
    return magnitude + _stretch()(magnitude)


@functools.cache
def _excess(stabilized: bool) -> Lookup:
    """By how much the square of a mean exceeds that of its signal: a smooth function."""
    means = _chances() @ (_stabilized(_MAGNITUDES) if stabilized else _MAGNITUDES)
    return Lookup(means, means**2 - _SIGNALS**2)


def _signal(mean: np.ndarray, excess: Lookup) -> np.ndarray:
    mean = np.maximum(mean, excess.knots[0])
    return np.sqrt(np.maximum(mean**2 - excess(mean), 0))
