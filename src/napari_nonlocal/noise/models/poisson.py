"""Shot noise and read noise, as cameras and photomultipliers have them."""

import math
from dataclasses import MISSING, dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, get_args

import numpy as np
from numpy.typing import ArrayLike

from napari_nonlocal._references import MAKITALO
from napari_nonlocal._settings import Setting, checked, setting
from napari_nonlocal.errors import InputError
from napari_nonlocal.noise.models import anscombe, maps
from napari_nonlocal.noise.models.base import NoiseModel
from napari_nonlocal.noise.models.cutoff import Cutoff
from napari_nonlocal.noise.models.domain import Domain

Inverse = Literal["exact", "asymptotic", "algebraic"]

if TYPE_CHECKING:
    from napari_nonlocal.noise.estimation.fit import Fit

_MOST_PHOTONS = 1e12
_SHIFT = Setting(
    "float", "Root shift", "The constant in the Anscombe transform, in photons.", maximum=1
)
_KNEE = Setting("float", "Knee", "Where the Anscombe transform turns linear, in photons.")
_INVERTED = Setting("bool", "Inverted", "Whether more light gives lower counts.")
#: Noise does not reach this many photons below the transform's zero, whatever the read noise.
_OUT_OF_REACH = 6.0
#: An adaptive model may put that zero this many photons too high, as in ΔF/F of a few counts.
_UNSURE_ZERO = 2.0
#: Shot and read noise hardly ever put a pixel this many σ below its neighbours.
_DROPOUT = 3.5
_AROUND = np.delete(np.indices((3, 3)).reshape(2, -1) - 1, 4, axis=1)


@dataclass(frozen=True, eq=False, repr=False)
class PoissonGaussian(NoiseModel):
    """Shot noise and read noise of a camera: counts = offset + gain × photons + read noise.

    Each value is one number, or a map from the calibration of an sCMOS camera.

    Parameters
    ----------
    gain
        Counts for each detected photon. With None, `denoise` and `convert` measure it in the image.
    offset
        The mean count in the dark.
    read_noise
        The standard deviation in the dark, in counts: the square root of a variance map.
    root_shift, inverse_correction
        The constant under the square root of the Anscombe transform, in photons; and a table of
        stabilised values with the photons that `restore` adds at each. An estimate measures both,
        since at a few photons real detectors do not quite follow the model.
    knee
        Under this many photons, shift included, the transform is linear. An estimate sets it where
        noise reaches below the offset, so that no values are clipped.
    inverted
        Whether more light gives lower counts, as after inverting the contrast.
    cutoff
        For a background that was set to zero: the value of those pixels, the threshold, and the
        noise's σ at it. The other values then describe the image with that gap closed.
    correlation, correlation_tail
        See `NoiseModel`.

    Notes
    -----
    One image cannot tell the offset from the read noise. An estimated model has no read noise,
    and its `offset` is the level at which the fitted variance would vanish.

    References
    ----------
    - Mäkitalo and Foi, IEEE Transactions on Image Processing, 2013.
      https://doi.org/10.1109/TIP.2012.2202675

    Examples
    --------
    >>> import napari_nonlocal as nl
    >>> camera = nl.PoissonGaussian(gain=2, offset=100, read_noise=3)
    >>> float(camera.variance(300))
    409.0
    >>> result = nl.denoise(nl.samples.cells(size=64), noise=camera)
    """

    name: ClassVar[str] = "poisson-gaussian"
    title: ClassVar[str] = "Poisson-Gaussian (camera)"
    references: ClassVar[tuple[str, ...]] = (MAKITALO,)
    takes_maps: ClassVar[bool] = True
    is_root: ClassVar[bool] = True

    gain: Any = setting(MISSING, "float", "Gain", "Counts for each detected photon.", positive=True)
    offset: maps.Value = setting(
        0.0, "float", "Offset", "The mean count in the dark.", minimum=-math.inf
    )
    read_noise: maps.Value = setting(
        0.0, "float", "Read noise", "The standard deviation in the dark, in counts."
    )
    root_shift: float = field(default=anscombe.POISSON_SHIFT, kw_only=True)
    inverse_correction: tuple[tuple[float, float], ...] = field(default=(), kw_only=True)
    knee: float = field(default=0.0, kw_only=True)
    inverted: bool = field(default=False, kw_only=True)
    cutoff: Cutoff | None = field(default=None, kw_only=True)
    if TYPE_CHECKING:
        _read_limit: float = 0.0
        _read_variance: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, kind in (("root_shift", _SHIFT), ("knee", _KNEE), ("inverted", _INVERTED)):
            object.__setattr__(self, name, checked(name, getattr(self, name), kind))
        object.__setattr__(self, "inverse_correction", _checked_pairs(self.inverse_correction))
        if self.cutoff is not None:
            object.__setattr__(self, "cutoff", Cutoff.checked(self.cutoff))
        # Fixed before maps are cut into blocks, so that all blocks share one transform.
        variances = (self.read_noise / (1 if self.lacks_gain else self.gain)) ** 2
        limit = 1.5 * maps.typical(variances)
        object.__setattr__(self, "_read_limit", limit)
        object.__setattr__(self, "_read_variance", float(np.mean(np.minimum(variances, limit))))

    @property
    def lacks_gain(self) -> bool:
        return self.gain is None

    @classmethod
    def from_fit(cls, fit: "Fit") -> Self:
        """Of noise that does not depend on the signal, this is a line that hardly rises."""
        line, patches = fit.line, fit.patches
        slope = line.slope or 1e-3 * np.sqrt(line.intercept)
        offset = float(patches.in_units(-line.intercept / slope))
        offset = offset if abs(offset) > patches.precision * patches.unit else 0.0
        return cls(abs(slope) * patches.unit, offset, inverted=bool(slope < 0))

    def variance(self, level: ArrayLike) -> np.ndarray:
        variance = self._slope**2 * np.maximum(self.photons(level), 0) + self.read_noise**2
        return variance + self.cutoff.flicker(self._real(level)) if self.cutoff else variance

    def photons(self, image: ArrayLike) -> np.ndarray:
        """Convert counts to detected photons. With maps, this removes the fixed pattern."""
        return (self._real(image) - self.offset) / self._slope

    def counts(self, photons: ArrayLike) -> np.ndarray:
        """Convert detected photons to counts: the inverse of `photons`."""
        return self._real(photons) * self._slope + self.offset

    def stabilize(self, image: ArrayLike) -> np.ndarray:
        """The generalised Anscombe transform, after which the noise is 1.

        Pixels that a read-noise map marks as noisy first borrow from their neighbours in the last
        two axes, so that one transform suits all and equal light gives equal values.
        """
        return anscombe.root(self._shifted(self._real(image)), self.knee)

    def restore(self, stabilized: ArrayLike, inverse: Inverse = "exact") -> np.ndarray:
        """Invert `stabilize` for a denoised image.

        The `"exact"` inverse is unbiased at any light level. The `"asymptotic"` one, (z/2)² − 1/8,
        is too high by up to a quarter of a photon in the dark. The `"algebraic"` one is for an
        image that was not filtered: it gives each pixel its count back.
        """
        if inverse not in get_args(Inverse):
            raise InputError(f"inverse={inverse!r} is not known; use one of {get_args(Inverse)}.")
        values = self._real(stabilized)
        if inverse == "exact":
            return self._restored(values, self.knee)
        if inverse == "asymptotic":
            return self.counts(values**2 / 4 + 1 / 4 - self._shift)
        bend = 2 * self.knee**0.5
        shifted = np.maximum(values, bend) ** 2 / 4 + np.minimum(values - bend, 0) * bend / 2
        counts = self.counts(shifted - self._shift)
        if self.cutoff:
            return np.where(np.isclose(counts, self.cutoff.floor), self.cutoff.blank, counts)
        return counts

    def domain(self, block: np.ndarray, averaging: bool) -> Domain:
        padding = None if self.cutoff else self._padding(block)
        shifted = self._shifted(block)
        if padding is not None:
            shifted[padding] = 0
        _raise_dropouts(shifted)
        return Domain(anscombe.root(shifted, self._filter_knee), padding=padding)

    def from_domain(self, filtered: np.ndarray, averaging: bool) -> np.ndarray:
        return self._restored(filtered, self._filter_knee)

    def linear_units(self) -> tuple[maps.Value, maps.Value]:
        # Read noise counts as photons, so that a value is its own variance.
        return self.offset - self._slope * self._read_variance, self._slope

    @property
    def _filter_knee(self) -> float:
        return max(anscombe.poisson_knee(self._read_variance, self._shift), self.knee)

    @property
    def _slope(self) -> maps.Value:
        if self.lacks_gain:
            raise InputError(
                "The gain is not known, as dark frames alone do not show it; calibrate with flat "
                "frames too, or use the model of an image that was converted or denoised with this."
            )
        return -self.gain if self.inverted else self.gain

    @property
    def stabilized_dark(self) -> float:
        return anscombe.root(np.array([self.root_shift]), self.knee).item()

    @property
    def _shift(self) -> float:
        return self.root_shift + self._read_variance

    def _shifted(self, counts: np.ndarray) -> np.ndarray:
        """Overwrite `counts` with what the transform takes the root of."""
        if self.cutoff:
            counts = self.cutoff.closed(counts)
        counts -= self.offset
        counts /= self._slope
        if np.ndim(self.read_noise):
            self._calm_noisy_pixels(counts)
        counts += self._shift
        return counts

    def _padding(self, counts: np.ndarray) -> np.ndarray | None:
        """Where the camera cannot have made `counts`. The transform would move them to the offset.

        These are equal pixels: 3×3 under the transform's zero, or five in a line far under it. A
        model without a knee has no variance far under it, so there any 3×3 pixels are left alone.
        """
        zero = self.offset - self._shift * self._slope
        edge = zero - _UNSURE_ZERO * self.adaptive * self._slope
        below = counts > edge if self.inverted else counts < edge
        if not below.any():
            return None
        down, across = (below & _in_run(counts, axis) for axis in (-2, -1))
        far = below & (np.abs(counts - zero) > _OUT_OF_REACH * self.gain)
        if not (down.any() or across.any() or far.any()):
            return None
        squares = down & _in_run(counts, -2, across)
        squares |= maps.over_squares(far, 1, np.logical_and) & (not self.knee)
        lines = far & (_in_run(counts, -2, down) | _in_run(counts, -1, across))
        padding = lines | (maps.over_squares(squares, 1, np.logical_or) & below)
        return padding if padding.any() else None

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

    def _restored(self, stabilized: np.ndarray, knee: float) -> np.ndarray:
        table = anscombe.poisson_table(
            self._read_variance, self._shift, knee, self.inverse_correction
        )
        # An estimate may put the offset too high for parts of the image, which keep their level.
        below = np.minimum(stabilized - table.knots[0], 0) * knee**0.5 if self.knee else 0
        photons = anscombe.square(stabilized, table)
        photons -= self._shift
        # Read noise leaves dark means on both sides of zero; cutting there would raise them.
        np.maximum(photons, -3 * self._read_variance**0.5, out=photons)
        photons += below
        photons *= self._slope
        photons += self.offset
        return self.cutoff.opened(photons) if self.cutoff else photons

    def _draw(self, clean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        light = np.maximum(np.nan_to_num(self.photons(clean), posinf=0), 0)
        # NumPy draws no larger counts; there they are as good as Gaussian, and scale like it.
        drawn = np.minimum(light, _MOST_PHOTONS)
        shot = (rng.poisson(drawn) - drawn) * np.sqrt(np.maximum(light / _MOST_PHOTONS, 1))
        noise = self._slope * shot + self.read_noise * rng.standard_normal(clean.shape)
        return clean + self._correlated(noise)

    def _in_words(self) -> str:
        gain = "from each image" if self.lacks_gain else maps.in_words(self.gain)
        offset = maps.in_words(self.offset)
        said = f"Poisson-Gaussian, {'inverted contrast, ' * self.inverted}gain {gain}"
        if self.cutoff:
            return f"{said}, values under {maps.in_words(self.cutoff.threshold)} were blanked"
        if np.any(self.read_noise):
            return f"{said}, offset {offset}, read noise {maps.in_words(self.read_noise)}"
        return f"{said}, dark level about {offset}"


def _in_run(values: np.ndarray, axis: int, counted: np.ndarray | None = None) -> np.ndarray:
    """Where a pixel equals both its neighbours along `axis`, and all three are `counted`."""
    along, found = np.moveaxis(values, axis, 0), np.zeros(values.shape, bool)
    same = along[1:] == along[:-1]
    if counted is not None:
        marked = np.moveaxis(counted, axis, 0)
        same &= marked[1:] & marked[:-1]
    if len(same):
        runs = np.moveaxis(found, axis, 0)
        runs[0], runs[1:-1], runs[-1] = same[0], same[1:] & same[:-1], same[-1]
    return found


def _raise_dropouts(shifted: np.ndarray) -> None:
    """Give lone pixels far below the transform's zero the mean of their neighbours.

    No light is negative, so they are a camera's noisy or dead pixels. A filter would keep them.
    """
    at = np.unravel_index(np.flatnonzero(shifted < 0), shifted.shape)
    rows, columns = (
        np.clip(index + steps[:, None], 0, length - 1)
        for index, steps, length in zip(at[-2:], _AROUND, shifted.shape[-2:], strict=True)
    )
    own, around = shifted[at], shifted[(*at[:-2], rows, columns)]
    mean = around.mean(axis=0)
    # The spread of the neighbours counts too, since the model may understate the noise here.
    is_lone = around.min(axis=0) - own > np.ptp(around, axis=0)
    shifted[at] = np.where(is_lone & (mean - own > _DROPOUT * np.sqrt(np.abs(mean))), mean, own)


def _checked_pairs(pairs: Any) -> tuple[tuple[float, float], ...]:
    try:
        table = np.array(pairs, dtype=np.float64).reshape(len(pairs), 2)
    except (TypeError, ValueError):
        table = np.full((1, 2), np.nan)
    if not (np.isfinite(table).all() and (np.diff(table[:, 0]) > 0).all()):
        raise InputError(
            f"inverse_correction={pairs!r} must be pairs of finite numbers whose first ones rise; "
            "leave it out unless it comes from an estimate."
        )
    return tuple((value, photons) for value, photons in table.tolist())
