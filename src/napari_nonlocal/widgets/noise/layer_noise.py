"""A layer's noise: what is measured or stored, and the user's changes. Nothing here needs Qt."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from napari_nonlocal._settings import settings_of
from napari_nonlocal.errors import InputError, Notice
from napari_nonlocal.noise import PoissonGaussian
from napari_nonlocal.noise.estimation.findings import NoiseFindings
from napari_nonlocal.noise.models import maps
from napari_nonlocal.noise.models.anscombe import POISSON_SHIFT
from napari_nonlocal.pipeline.conversions import stored_in
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.planning import Noise, noise_of
from napari_nonlocal.pipeline.profiles import Models, findings_under, fitted, misfits, name_of

Survey = tuple[NoiseFindings, ...]


@dataclass(frozen=True)
class LayerNoise:
    """A snapshot of a layer, its record `noted` and the widget, to work on off the GUI thread.

    `typed` holds each channel's values by the model's field names, and `maps` the arrays of the
    chosen layers; that for `read_noise` holds variances. Both change the first there is of: a
    converted layer's models, the `profile`, models `given` to the layer earlier, a result's, and
    the estimate of that `kind`. Copies share `_estimates`, so each kind is measured once.
    """

    source: Source
    noted: Mapping[str, Any]
    kind: str
    typed: Sequence[Mapping[str, Any]]
    maps: Mapping[str, Any]
    profile: Models
    given: Models
    _estimates: dict[str, Survey] = field(default_factory=dict)

    @property
    def state(self) -> str:
        """What the layer's values are."""
        return self.noted.get("conversion", {}).get("state", "counts")

    @cached_property
    def own(self) -> Models:
        """The models that are stored with the layer, if it is converted or denoised."""
        return stored_in(self.noted)[1]

    def findings(self) -> Survey:
        if self.kind not in self._estimates:
            self._estimates[self.kind] = noise_of(self.source, self.kind)[1]
        return self._estimates[self.kind]

    def models(self) -> Models:
        """A model for each channel."""
        each = self.source.layout.per_channel
        if self.state != "counts":
            return each(self.own, "The stored model")
        known = self.profile or self.given or self.own
        bases = each(known, "The noise model") if known else [f.model for f in self.findings()]
        pairs = zip(bases, self.typed, strict=True)
        return fitted(tuple(_edited(*pair, self.maps, not known) for pair in pairs), self.source)

    def survey(self, channel: int) -> tuple[Survey, Sequence[Notice]]:
        """What is measured in each channel, with the model in use; and the warnings about one."""
        models = self.models()
        if self.own:  # What is left of its noise says nothing about the model.
            return tuple(NoiseFindings(model, np.zeros((1, 0, 0))) for model in models), []
        if name_of(models):
            survey = findings_under(models, self.source)
            unfit = misfits(models, self.source, "of the profile")
            return survey, unfit or survey[channel].warnings
        pairs = zip(self.findings(), models, strict=True)
        survey = tuple(replace(found, model=model) for found, model in pairs)
        return survey, survey[channel].warnings

    def requested(self) -> Noise:
        """The models if the user has set any value, and otherwise only their kind."""
        is_set = self.profile or self.given or self.maps or any(self.typed)
        return self.models() if is_set and self.state == "counts" else self.kind


def _edited(base: Any, typed: Mapping[str, Any], layers: Mapping[str, Any], is_blind: bool) -> Any:
    """The model with these changes, as far as its kind has such fields."""
    names = {name for name, _, _ in settings_of(base)}
    given = {name: value for name, value in typed.items() if name in names}
    if base.takes_maps:
        given |= {name: _read_map(name, layers[name]) for name in names & set(layers)}
    model: Any = replace(base, adaptive=False, profile="", **given) if given else base
    if given and isinstance(base, PoissonGaussian):
        # What was measured for the dark end holds only for the estimated values.
        plain: dict[str, Any] = {"root_shift": POISSON_SHIFT, "inverse_correction": (), "knee": 0}
        is_open = is_blind or base.adaptive
        model = replace(model, **plain, **_implied(base, model, set(given)) if is_open else {})
    if "correlation" in typed:
        model = replace(model, correlation=typed["correlation"], correlation_tail=())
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
