"""What every noise model has in common."""

import copy
import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from napari_nonlocal._settings import checked, settings_of
from napari_nonlocal.errors import InputError, InputTypeError
from napari_nonlocal.noise.models import correlation as correlations
from napari_nonlocal.noise.models import maps, profile_format
from napari_nonlocal.noise.models.domain import Domain

if TYPE_CHECKING:
    from napari_nonlocal.noise.estimation.fit import Fit

MODELS: dict[str, type["NoiseModel"]] = {}

#: The first value of a model that stands for no noise at all.
NO_NOISE = 1e-100


@dataclass(frozen=True, eq=False)
class NoiseModel(ABC):
    """The base class of noise models: how the noise depends on the signal, in the image's units.

    A new model is one frozen dataclass with a `name`, its values as settings, and the methods
    `variance`, `stabilize` and `restore`. Its name then works as `noise=`, for which `from_fit`
    estimates its first value.

    Attributes
    ----------
    correlation
        The noise's correlation between direct neighbours along (Y, X) or (Z, Y, X). One number
        holds for Y and X; a mapping such as ``{"X": 0.4}`` names the axes.
    correlation_tail
        For each of those axes, the correlation two, three, ... pixels apart. Without it, the
        correlation falls as it does after a Gaussian blur.
    adaptive
        Whether the model gives only the typical noise, so that the level is measured again in each
        part of each plane. Estimated models have it set.
    noisy_pixels
        Whether a few pixels are far noisier than the rest, as on an sCMOS camera. Lone outliers,
        dark or bright, are then replaced before filtering.
    interpolated
        Whether planes were shifted by parts of a pixel, as in registration. That weakens the
        finest noise of each by another amount, so the model describes the noise before it.
    profile, corner
        What `load_noise` notes: the file's name, and where the images start on the sensor. Images
        are checked against a model that has a `profile`. Neither is stored or compared.

    Examples
    --------
    >>> import numpy as np, napari_nonlocal as nl
    >>> model = nl.PoissonGaussian(gain=2, offset=100)
    >>> counts = model.simulate(np.full((128, 128), 300.0), np.random.default_rng(0))
    >>> round(float(counts.std())), round(float(model.stabilize(counts).std()), 1)
    (20, 1.0)
    """

    name: ClassVar[str]
    #: What the widgets call it, if not by its name.
    title: ClassVar[str] = ""
    #: What a methods section should cite for it.
    references: ClassVar[tuple[str, ...]] = ()
    #: The name that `references` had in the first release.
    citations: ClassVar[tuple[str, ...]] = ()
    takes_maps: ClassVar[bool] = False
    #: Whether the mean of the noisy values is the noise-free value.
    unbiased: ClassVar[bool] = True
    #: Whether stabilised values are twice the square root of those in `linear_units`.
    is_root: ClassVar[bool] = False

    correlation: tuple[float, ...] = field(default=(), kw_only=True)
    correlation_tail: tuple[tuple[float, ...], ...] = field(default=(), kw_only=True)
    adaptive: bool = field(default=False, kw_only=True)
    noisy_pixels: bool = field(default=False, kw_only=True)
    interpolated: bool = field(default=False, kw_only=True)
    profile: str = field(default="", kw_only=True, compare=False)
    corner: Sequence[int] | None = field(default=None, kw_only=True, compare=False)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls.citations = cls.references
        if "name" in vars(cls):
            MODELS[cls.name] = cls

    def __post_init__(self) -> None:
        check = maps.checked_value if self.takes_maps else checked
        for name, _, description in settings_of(self):
            if not (name == "gain" and self.lacks_gain):
                object.__setattr__(self, name, check(name, getattr(self, name), description))
        shapes = {name: values.shape for name, values in self._maps().items()}
        try:
            np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise InputError(
                f"The maps differ in shape: {shapes}; crop them to the same pixels."
            ) from None
        for name in ("adaptive", "noisy_pixels", "interpolated"):
            if not isinstance(value := getattr(self, name), bool):
                raise InputTypeError(f"{name}={value!r} must be True or False.")
        correlation = correlations.checked_correlation(self.correlation)
        tail = correlations.checked_tail(self.correlation_tail, correlation)
        object.__setattr__(self, "correlation", correlation)
        object.__setattr__(self, "correlation_tail", tail)

    @abstractmethod
    def variance(self, level: ArrayLike) -> np.ndarray:
        """The variance of the noise where the noise-free image has the value `level`."""

    def variance_at_mean(self, mean: np.ndarray) -> np.ndarray:
        """The variance where the noisy image has this `mean`; it differs if the noise is biased."""
        return self.variance(mean)

    @classmethod
    def from_fit(cls, fit: "Fit") -> Self:
        """The model that suits what the estimate measured of the variance against the mean.

        This finds the likeliest value of the first field, and leaves the others at their default.
        """
        make: Callable[..., Self] = cls
        return make(fit.scale_for(lambda value, means: make(value).variance_at_mean(means)))

    @abstractmethod
    def stabilize(self, image: ArrayLike) -> np.ndarray:
        """Transform `image` so that its noise has a standard deviation of 1 everywhere."""

    @abstractmethod
    def restore(self, stabilized: ArrayLike) -> np.ndarray:
        """Bring a stabilised image that has been denoised back to its units, without bias."""

    def simulate(
        self, clean: ArrayLike, rng: np.random.Generator | int | None = None
    ) -> np.ndarray:
        """Return `clean` with noise of this model, drawn from `rng` or from a seed."""
        return self._draw(self._real(clean), np.random.default_rng(rng))

    def domain(self, block: np.ndarray, averaging: bool) -> Domain:
        """Prepare a finite float64 (T, Z, Y, X) block, which may be overwritten, for a method.

        A method that is not `averaging` gets a true variance stabilisation.
        """
        return Domain(self.stabilize(block))

    def from_domain(self, filtered: np.ndarray, averaging: bool) -> np.ndarray:
        """Restore, and maybe overwrite, float64 values that were filtered in a `domain`."""
        return self.restore(filtered)

    def linear_units(self) -> tuple[maps.Value, maps.Value]:
        """The origin and the unit in which values are photons, or else multiples of the noise."""
        return 0.0, getattr(self, next(settings_of(self))[0])

    def _draw(self, clean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        spread = np.sqrt(np.nan_to_num(self.variance(clean), posinf=0))
        return clean + spread * self._normal(clean.shape, rng)

    def _in_words(self) -> str:
        name, _, description = next(settings_of(self))
        return f"{type(self).__name__}, {description.label} {maps.in_words(getattr(self, name))}"

    def check_image(self, sample: np.ndarray) -> None:  # noqa: B027
        """Raise if this noise cannot have made `sample`."""

    @property
    def stabilized_dark(self) -> float | None:
        """The value in `domain` at which the noise vanishes, if it is that of counted photons."""
        return None

    @property
    def is_noiseless(self) -> bool:
        """Whether this is what the estimate of an image without noise looks like."""
        scale = getattr(self, next(settings_of(self))[0])
        return isinstance(scale, float) and scale <= NO_NOISE

    @property
    def lacks_gain(self) -> bool:
        """Whether the model comes from dark frames alone, and its gain is still to be measured."""
        return False

    @property
    def has_maps(self) -> bool:
        """Whether any value is given for each pixel."""
        return bool(self._maps())

    def describe(self) -> str:
        """The model in one short line."""
        if self.is_noiseless:
            return "No noise"
        along = zip("XYZ", self.correlation[::-1], strict=False)
        parts = [f"{letter} {value:.2f}" for letter, value in along if value][::-1]
        return (
            self._in_words()
            + (f", correlated ({', '.join(parts)})" if parts else "")
            + ", with noisy pixels" * self.noisy_pixels
            + ", before interpolation" * self.interpolated
        )

    def autocorrelation(self) -> tuple[tuple[float, ...], ...]:
        """The noise's autocorrelation from lag 0, along Z, Y and X."""
        tails = self.correlation_tail or (None,) * len(self.correlation)
        known = tuple(map(correlations.autocorrelation, self.correlation, tails))
        return ((1.0,),) * (3 - len(known)) + known

    def map_arrays(self, function: Callable[[Any], Any]) -> Self:
        """The model with `function` applied to each map, which is not checked again."""
        present = self._maps()
        changed = copy.copy(self) if present else self
        for name, values in present.items():
            object.__setattr__(changed, name, function(values))
        return changed

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model as a camera profile, for `load_noise` and `--noise FILE`.

        An earlier profile of that name is replaced, but no other file. Maps of over a million
        pixels are stored in single precision.
        """
        save_models([self], Path(path))

    def crop(self, corner: Sequence[int], shape: Sequence[int]) -> Self:
        """The model for a part of the sensor, whose first pixel is at `corner` = (row, column).

        The maps are cut to the last two lengths of `shape`.
        """
        cut = self.map_arrays(lambda values: maps.crop(values, corner, shape))
        return dataclasses.replace(cut, corner=None)

    def to_dict(self) -> dict[str, Any]:
        """The model as a JSON-serialisable dictionary, as recipes store it."""
        return {"model": self.name} | {
            name: maps.encode(value) if isinstance(value, np.ndarray) else _listed(value)
            for name, value in self._stated().items()
        }

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, type(self)):
            return NotImplemented
        ours, theirs = self._stated(), other._stated()
        return ours.keys() == theirs.keys() and all(
            value == theirs[name]
            if isinstance(value, tuple)
            else np.array_equal(value, theirs[name])
            for name, value in ours.items()
        )

    def __hash__(self) -> int:
        return hash((self.name, *(getattr(v, "shape", v) for v in self._stated().values())))

    def __repr__(self) -> str:
        parts = (
            f"{name}=<map {value.shape}>" if isinstance(value, np.ndarray) else f"{name}={value!r}"
            for name, value in self._stated().items()
        )
        return f"{type(self).__name__}({', '.join(parts)})"

    def _stated(self) -> dict[str, Any]:
        """The model's own fields, then those keyword fields that differ from their default."""
        fields = sorted(dataclasses.fields(self), key=lambda one: bool(one.kw_only))
        values = ((one, getattr(self, one.name)) for one in fields if one.compare)
        return {one.name: value for one, value in values if not one.kw_only or value != one.default}

    def _maps(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name, _, _ in settings_of(self)}
        return {
            name: value for name, value in values.items() if not isinstance(value, float | None)
        }

    def _real(self, image: ArrayLike) -> np.ndarray:
        """A float64 copy of `image`, once it is known to fit the maps."""
        values = np.asarray(image)
        if values.dtype.kind not in "iuf":
            raise InputTypeError(f"image has dtype {values.dtype}; pass an array of real numbers.")
        present = self._maps()
        for name, one in present.items():
            maps.check_fit(name, one, values.shape)
        shape = np.broadcast_shapes(values.shape, *(one.shape for one in present.values()))
        return np.broadcast_to(values, shape).astype(np.float64, order="C")

    def _normal(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Gaussian noise of variance one, with this model's correlation."""
        return self._correlated(rng.standard_normal(shape))

    def _correlated(self, noise: np.ndarray) -> np.ndarray:
        return correlations.correlate(noise, self.autocorrelation()) if self.correlation else noise


def _listed(value: Any) -> Any:
    return [_listed(item) for item in value] if isinstance(value, tuple) else value


def save_models(models: Sequence[NoiseModel], path: Path, overwrite: bool = False) -> None:
    """Write a profile with one model for all channels, or one for each."""
    compact = (model.map_arrays(maps.compact) for model in models)
    profile_format.write([model.to_dict() for model in compact], path, overwrite)


def model_from_dict(saved: Mapping[str, Any]) -> NoiseModel:
    """Read what `NoiseModel.to_dict` wrote."""
    name = saved.get("model") if isinstance(saved, Mapping) else None
    if not isinstance(name, str) or name not in MODELS:
        raise InputError(
            f"The noise model {name!r} is not known; "
            f'its "model" must be one of {", ".join(map(repr, MODELS))}.'
        )
    fields = {one.name: one for one in dataclasses.fields(MODELS[name]) if one.compare}
    values = {key: value for key, value in saved.items() if key != "model"}
    for key in values.keys() - fields.keys():
        raise InputError(
            f"The {name} noise model has no field {key!r}; its fields are {', '.join(fields)}."
        )
    for key, one in fields.items():
        if one.default is dataclasses.MISSING and key not in values:
            raise InputError(f"The {name} noise model lacks its {key!r}; add it.")
        if isinstance(values.get(key), dict) and "setting" in one.metadata:
            values[key] = maps.decode(key, values[key])
    return MODELS[name](**values)
