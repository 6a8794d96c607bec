"""The speckle of ultrasound images."""

from dataclasses import MISSING, dataclass
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from napari_nonlocal._references import GUO
from napari_nonlocal._settings import setting
from napari_nonlocal.errors import InputError
from napari_nonlocal.noise.models import anscombe, maps
from napari_nonlocal.noise.models.base import NoiseModel
from napari_nonlocal.noise.models.domain import Domain

if TYPE_CHECKING:
    from napari_nonlocal.noise.estimation.fit import Fit


@dataclass(frozen=True, eq=False, repr=False)
class Speckle(NoiseModel):
    """Speckle noise, as in ultrasound: a signal u is seen as u + √u · n, where n is Gaussian.

    Parameters
    ----------
    sigma
        The standard deviation of n, which is that of the noise where the signal is 1.
    correlation, correlation_tail
        See `NoiseModel`.

    References
    ----------
    - Guo and Qin, Inverse Problems and Imaging, 2013. https://doi.org/10.3934/ipi.2013.7.499

    Examples
    --------
    >>> import numpy as np, napari_nonlocal as nl
    >>> model = nl.Speckle(sigma=0.5)
    >>> noisy = model.simulate(np.full((64, 64), 100.0), np.random.default_rng(0))
    >>> round(float(noisy.std())), bool(nl.denoise(noisy, noise=model).std() < 1)
    (5, True)
    """

    name: ClassVar[str] = "speckle"
    title: ClassVar[str] = "Speckle (ultrasound)"
    references: ClassVar[tuple[str, ...]] = (GUO,)
    is_root: ClassVar[bool] = True

    sigma: float = setting(MISSING, "float", "σ", "The noise where the signal is 1.", positive=True)

    @classmethod
    def from_fit(cls, fit: "Fit") -> Self:
        if fit.patches.in_units(fit.curve.levels.max()) <= 0:
            raise InputError(
                "The image is nowhere above zero, but speckle grows from zero with the signal; "
                "pass the raw intensities, or use Gaussian noise."
            )
        return super().from_fit(fit)

    def variance(self, level: ArrayLike) -> np.ndarray:
        return self.sigma**2 * np.maximum(self._real(level), 0)

    def stabilize(self, image: ArrayLike) -> np.ndarray:
        values = self._real(image)
        values /= self.sigma**2
        values += anscombe.SPECKLE_SHIFT
        return anscombe.root(values)

    def restore(self, stabilized: ArrayLike) -> np.ndarray:
        shifted = anscombe.square(self._real(stabilized), anscombe.speckle_table())
        return self.sigma**2 * np.maximum(shifted - anscombe.SPECKLE_SHIFT, 0)

    def domain(self, block: np.ndarray, averaging: bool) -> Domain:
        if not averaging:
            return Domain(self.stabilize(block))
        # Guo and Qin divide squared differences by 2 · v(y), so their h is h · σ / √2 in ours.
        # In units of σ², a value's variance is its mean. Below 1, the noise exceeds the signal.
        block /= self.sigma**2
        return Domain(
            block,
            sigma=np.sqrt(np.maximum(maps.local_mean(block, 2), 1)),
            compared=block,
            precision=1 / np.maximum(block, 1),
        )

    def from_domain(self, filtered: np.ndarray, averaging: bool) -> np.ndarray:
        return filtered * self.sigma**2 if averaging else self.restore(filtered)

    def linear_units(self) -> tuple[float, float]:
        return 0.0, self.sigma**2
