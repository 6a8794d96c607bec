"""Noise that does not depend on the signal."""

from dataclasses import MISSING, dataclass
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from napari_nonlocal._settings import setting
from napari_nonlocal.noise.models import maps
from napari_nonlocal.noise.models.base import NoiseModel
from napari_nonlocal.noise.models.domain import Domain

if TYPE_CHECKING:
    from napari_nonlocal.noise.estimation.fit import Fit


@dataclass(frozen=True, eq=False, repr=False)
class Gaussian(NoiseModel):
    """Additive Gaussian noise.

    Parameters
    ----------
    sigma
        Its standard deviation in the image's units: one number, or a map for uneven noise.
    correlation, correlation_tail
        See `NoiseModel`.

    Examples
    --------
    >>> import numpy as np, napari_nonlocal as nl
    >>> noisy = np.random.default_rng(0).normal(100, 20, (64, 64))
    >>> bool(nl.denoise(noisy, noise=nl.Gaussian(sigma=20)).std() < 5)
    True
    """

    name: ClassVar[str] = "gaussian"
    takes_maps: ClassVar[bool] = True

    sigma: maps.Value = setting(
        MISSING, "float", "σ", "The noise's standard deviation, in counts.", positive=True
    )
    if TYPE_CHECKING:
        _unit: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        # Fixed before a map is cut into blocks, so that all blocks share one unit.
        object.__setattr__(self, "_unit", maps.typical(self.sigma))

    @classmethod
    def from_fit(cls, fit: "Fit") -> Self:
        """Of noise that depends on the signal, this is the root mean square over the image."""
        variances = fit.line.at(fit.curve.levels)
        variance = np.average(variances, weights=fit.curve.counts)
        if not fit.is_sloped:  # So slight a slope may well be texture.
            variance = (variance + variances[fit.sound].min()) / 2
        return cls(np.sqrt(variance) * fit.patches.unit)

    def variance(self, level: ArrayLike) -> np.ndarray:
        return np.ones_like(self._real(level)) * self.sigma**2

    def stabilize(self, image: ArrayLike) -> np.ndarray:
        return self._real(image) / self.sigma

    def restore(self, stabilized: ArrayLike) -> np.ndarray:
        return self._real(stabilized) * self.sigma

    def domain(self, block: np.ndarray, averaging: bool) -> Domain:
        unit = self._unit
        block /= unit
        uneven = np.broadcast_to(self.sigma / unit, block.shape) if np.ndim(self.sigma) else None
        return Domain(block, sigma=uneven)

    def from_domain(self, filtered: np.ndarray, averaging: bool) -> np.ndarray:
        return np.multiply(filtered, self._unit, out=filtered)

    def linear_units(self) -> tuple[float, float]:
        return 0.0, self._unit
