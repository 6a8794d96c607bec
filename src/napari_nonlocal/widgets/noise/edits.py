"""The user's changes to an estimated noise model. Nothing here needs Qt."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_nonlocal._settings import settings_of
from napari_nonlocal.errors import InputError
from napari_nonlocal.noise import NoiseModel, PoissonGaussian
from napari_nonlocal.noise.models import maps
from napari_nonlocal.noise.models.anscombe import POISSON_SHIFT


@dataclass(frozen=True)
class Edits:
    """Values and maps by the model's field names; a map for `read_noise` holds variances."""

    values: Mapping[str, Any] = field(default_factory=dict)
    maps: Mapping[str, Any] = field(default_factory=dict)

    def applied_to(self, estimate: NoiseModel) -> NoiseModel:
        """The estimate with these changes, as far as its kind has such fields."""
        names = {name for name, _, _ in settings_of(estimate)}
        given = {name: value for name, value in self.values.items() if name in names}
        if estimate.takes_maps:
            given |= {name: _read_map(name, self.maps[name]) for name in names & set(self.maps)}
        model: Any = replace(estimate, adaptive=False, **given) if given else estimate
        if given and isinstance(estimate, PoissonGaussian):
            # What was measured for the dark end holds only for the estimated values.
            plain: dict[str, Any] = {
                "root_shift": POISSON_SHIFT,
                "inverse_correction": (),
                "knee": 0,
            }
            model = replace(model, **plain, **_implied(estimate, model, set(given)))
        if "correlation" in self.values:
            model = replace(model, correlation=self.values["correlation"], correlation_tail=())
        return model


def _read_map(name: str, data: Any) -> np.ndarray:
    if math.prod(data.shape) > maps.LARGEST_MAP:
        raise InputError(f"A layer of shape {data.shape} is too large for a map; choose one plane.")
    values = np.asarray(data)
    if name != "read_noise":
        return values
    if values.min() < 0:
        raise InputError("The variance map holds negative values; choose another layer.")
    return np.sqrt(values, dtype=np.float64)


def _implied(estimate: PoissonGaussian, edited: Any, given: set[str]) -> dict[str, float]:
    """The image fixes where the variance vanishes, so offset and read noise imply each other."""
    sign = -1 if estimate.inverted else 1
    gain = sign * maps.typical(edited.gain)
    zero = float(np.mean(estimate.offset - sign * estimate.read_noise**2 / estimate.gain))
    if estimate.is_noiseless or ("offset" in given) == ("read_noise" in given):
        return {}
    if "offset" in given:
        return {"read_noise": math.sqrt(max(gain * (maps.typical(edited.offset) - zero), 0))}
    return {"offset": zero + float(np.mean(edited.read_noise**2)) / gain}
