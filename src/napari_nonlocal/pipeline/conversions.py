"""Converts whole images between counts, photons and stabilised values, in tiles or lazily.

A converted layer or file has the entry `conversion` in its record; see `profile_format`.
"""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from napari_nonlocal.errors import InputError, NoiseWarning, Notice
from napari_nonlocal.noise import NoiseModel, PoissonGaussian, Rician, model_from_dict
from napari_nonlocal.noise.models import maps, profile_format
from napari_nonlocal.noise.models.poisson import Inverse
from napari_nonlocal.pipeline.image.aligned import model_in
from napari_nonlocal.pipeline.image.sampling import sample_windows
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.noise_estimate import survey_noise
from napari_nonlocal.pipeline.planning import Noise, noise_of
from napari_nonlocal.pipeline.profiles import Models, cropped, has_noise, misfits, name_of
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.reader import MODEL_REACH
from napari_nonlocal.pipeline.recipe import Recipe, all_of
from napari_nonlocal.pipeline.tiling.tile_map import Tile, TileFunction, TileMap

State = Literal["counts", "photons", "stabilized"]
STATES: tuple[str, ...] = get_args(State)
INVERSES: tuple[str, ...] = ("auto", *get_args(Inverse))

#: Takes a float64 (1, Z, Y, X) block, the model with its maps cut to match, and the tile.
Step = Callable[[np.ndarray, NoiseModel, Tile], np.ndarray]


def convert(
    image: Any,
    to: State,
    *,
    noise: Noise,
    state: State | None = None,
    axes: str | None = None,
    inverse: Inverse | Literal["auto"] = "auto",
) -> Any:
    """Convert all channels of an image between counts, photons and stabilised values.

    Stabilised values have a noise of 1 everywhere, as most other denoisers expect.

    Parameters
    ----------
    image, axes
        As for `denoise`.
    to
        "counts", "photons" or "stabilized".
    noise
        A model, or one for each channel, as from `load_noise` or `estimate_noise`. The way back
        needs the same ones, so keep them.
    state
        What `image` holds. By default it is stabilised if `to` is "counts", and otherwise counts.
    inverse
        How stabilised values are restored; see `PoissonGaussian.restore`. "auto" is "algebraic"
        for a channel that still has all its noise, and "exact" for one that was filtered.

    Returns
    -------
    numpy.ndarray or dask.array.Array
        32-bit floats. The result is lazy for a Dask or Zarr image.

    Examples
    --------
    >>> import numpy as np, napari_nonlocal as nl
    >>> camera = nl.PoissonGaussian(gain=2, offset=100, read_noise=3)
    >>> counts = camera.simulate(np.full((128, 128), 300.0), 0)
    >>> stabilized = nl.convert(counts, "stabilized", noise=camera)
    >>> round(float(stabilized.std()), 1)
    1.0
    >>> np.allclose(nl.convert(stabilized, "counts", noise=camera), counts)
    True
    """
    plan = Conversion(to, state, inverse).plan(Source.of(image, axes), noise, {})
    for notice in plan.notices():
        warnings.warn(NoiseWarning(notice.text, notice.kind), stacklevel=2)
    return plan.tile_map.result()


@dataclass(frozen=True, eq=False)
class ConversionPlan:
    """A converted image on request, its state and models, and in words where those came from."""

    tile_map: TileMap
    state: str
    noise: Models
    origin: str
    remarks: Sequence[Notice]

    def notices(self, names: Sequence[str] = ()) -> list[Notice]:
        return list(self.remarks)

    @property
    def record(self) -> dict[str, Any]:
        """The entries for the result's record. A model that all channels share is held once."""
        models = self.noise if len(set(self.noise)) > 1 else self.noise[:1]
        entry = {"format_version": profile_format.VERSION, "state": self.state}
        return {"conversion": entry | {"noise": [model.to_dict() for model in models]}}

    def describe(self) -> str:
        """The models, and where they came from."""
        return f"{' | '.join(dict.fromkeys(m.describe() for m in self.noise))} ({self.origin})"


@dataclass(frozen=True)
class Conversion:
    """A request to convert; the fields are the arguments of `convert`."""

    to: str
    state: str | None = None
    inverse: str = "auto"

    def __post_init__(self) -> None:
        for name, known in (("to", STATES), ("state", (*STATES, None)), ("inverse", INVERSES)):
            if (value := getattr(self, name)) not in known:
                raise InputError(f"{name}={value!r} is not known; use one of {known}.")

    def plan(
        self, source: Source, noise: Noise, record: Mapping[str, Any], dtype: Any = "float32"
    ) -> ConversionPlan:
        """Choose the state and the models. What the image's `record` states counts first."""
        stated, own = stored_in(record)
        state = stated or self.state or ("stabilized" if self.to == "counts" else "counts")
        if state == self.to:
            raise InputError(f"The image's values are {state} already.")
        if self.to != "counts" and np.dtype(dtype).kind != "f":
            raise InputError(f"Values that are {self.to} have fractions, so need floats.", "dtype")
        # A recipe describes the noise of counts, and not how they were converted.
        own = own if stated or state == "counts" else ()
        models, origin, remarks = _chosen(source, noise, state, own)
        if state == "stabilized" and np.dtype(source.image.dtype).kind != "f":
            raise InputError(
                "Stabilised values are floats, and this image has whole numbers: it is raw, or was "
                "rescaled when it was saved. Keep 32-bit floats in other tools."
            )
        if self.state not in (None, state):
            remarks.append(Notice("", f"The image says that its values are {state}."))
        source = source.for_models(len(models))
        models = tuple(cropped(model, source.layout) for model in models)
        each = source.layout.per_channel(models, "The noise model")
        for model in each:
            _check_suits(model, "photons" in (state, self.to))
        if self.to == "photons" and any(_lacks_offset(m, origin == "estimated") for m in each):
            text = "The offset is not known, so read noise is counted as photons."
            remarks.append(Notice("no-offset", text))
        functions = []
        for model, at in zip(each, source.layout.channels, strict=True):
            inverse = self._inverse(model, source, at) if state == "stabilized" else ""
            step = functools.partial(_converted, state=state, to=self.to, inverse=inverse)
            functions.append(_Converting(step, model))
        tile_map = TileMap(source, tuple(functions), np.dtype(dtype))
        return ConversionPlan(tile_map, self.to, models, origin, remarks)

    def _inverse(self, model: NoiseModel, source: Source, at: Mapping[str, int]) -> str:
        """The exact inverse adds what averaging takes, so unfiltered pixels must not get it."""
        if not isinstance(model, PoissonGaussian):
            if self.inverse not in ("auto", "exact"):
                raise InputError(f"Only Poisson-Gaussian noise has an {self.inverse} inverse.")
            return "exact"
        if self.inverse != "auto":
            return self.inverse
        typical = model.map_arrays(maps.typical)
        sample = typical.restore(sample_windows(source.image, source.layout, at)[:, 0], "algebraic")
        return "algebraic" if has_noise(survey_noise(sample, axes="QYX")[0], typical) else "exact"


def _chosen(
    source: Source, noise: Noise, state: str, own: Models
) -> tuple[Models, str, list[Notice]]:
    """The models to convert with, in words where they come from, and what to tell the user.

    Counts do not depend on any model, so for them a complete one that is given overrules their
    `own`. The model of any other state is never estimated: the image no longer shows it.
    """
    given = () if isinstance(noise, str) else all_of(noise, NoiseModel, "noise")
    origin = f"from {name_of(given)}" if name_of(given) else "as given" if given else "estimated"
    if state == "counts" and not own:
        models = noise_of(source, noise)[0]
        source = source.for_models(len(models))
        return models, origin, misfits(models, source, origin) if name_of(given) else []
    overrules = state == "counts" and given and not given[0].lacks_gain
    if own and given != own and not overrules:  # An equal one may come with a corner.
        unused = [Notice("", "The image's own model is used.")] * bool(given)
        return own, "stored with the image", unused
    if not given:
        raise InputError(
            f"The image does not say which model made its values {state}, and that cannot be "
            "guessed. Give the camera's profile, or the converted file that it came from.",
            "no-model",
        )
    return given, origin, []


def stored_in(record: Mapping[str, Any]) -> tuple[str | None, Models]:
    """The state and the models that a record gives.

    A recipe gives no state, but its models count before those of a conversion to counts. A layer
    that shows one `channel` of an image has the whole recipe.
    """
    state, models = None, Models()
    if entry := record.get("conversion"):
        models = tuple(map(model_from_dict, profile_format.models_in(entry)))
        if (state := entry.get("state")) not in STATES:
            raise InputError(f"The stored state {state!r} is not one of {STATES}.")
    if record.get("recipe") and state in (None, "counts"):
        models = Recipe.from_dict(record["recipe"]).noise
        if models[1:] and "channel" in record:
            models = (models[record["channel"]],)
    return state, models


def apply(
    source: Source, noise: Noise, step: Step, progress: Progress | None = None, dtype: Any = "f4"
) -> Any:
    """Apply any step to each channel with its model. A lazy image stays lazy."""
    models, _ = noise_of(source, noise)
    source = source.for_models(len(models))
    functions = tuple(_Converting(step, model) for model in models)
    return TileMap(source, functions, np.dtype(dtype)).result(progress=progress)


@dataclass(frozen=True)
class _Converting(TileFunction):
    step: Step
    model: NoiseModel

    def halo(self, holes: bool) -> tuple[int, ...]:
        return (0, 0, MODEL_REACH, MODEL_REACH)

    def __call__(self, tile: Tile) -> np.ndarray:
        box, inner = tile.with_halo(self.halo(False))
        model = model_in(self.model, tile.source.layout, tile.at, box)
        return self.step(tile.read(box).astype(np.float64, order="C"), model, tile)[inner][0]


def _converted(
    values: np.ndarray, model: Any, tile: Tile, state: str, to: str, inverse: str
) -> np.ndarray:
    if state == "stabilized":
        values = model.restore(values) if inverse == "exact" else model.restore(values, inverse)
    elif state == "photons":
        values = model.counts(values)
    if to == "counts":
        return values
    return model.photons(values) if to == "photons" else model.stabilize(values)


def correct_rician_bias(values: np.ndarray, model: NoiseModel, tile: Tile) -> np.ndarray:
    _check_suits(model)
    if not isinstance(model, Rician):
        raise InputError("Only Rician noise has this bias; choose the Rician model.")
    return model.correct_bias(values)


def add_noise(values: np.ndarray, model: NoiseModel, tile: Tile, seed: int = 0) -> np.ndarray:
    _check_suits(model)
    place = (*tile.at.values(), *(span.start for span in tile.core))
    return model.simulate(values, np.random.default_rng([seed, *place]))


def _check_suits(model: NoiseModel, has_photons: bool = False) -> None:
    if model.is_noiseless:
        raise InputError("No noise was found in this image; enter the model's values.")
    if has_photons and not isinstance(model, PoissonGaussian):
        raise InputError("Counting photons needs a gain; choose the Poisson-Gaussian model.")
    model.linear_units()  # Raises now, and not in a lazy result, if the gain is not known.


def _lacks_offset(model: Any, is_estimated: bool) -> bool:
    return (is_estimated or model.adaptive) and not np.any(model.read_noise)
