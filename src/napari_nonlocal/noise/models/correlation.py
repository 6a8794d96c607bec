"""Noise that is correlated between neighbours, as a product of one function for each axis.

With the autocorrelation r along an axis, noise of variance one has the power spectrum

    S(w) = 1 + 2 Σ r(k) cos(k w),

which must be nowhere negative. Noise whose spectrum is no such product is stored as the product of
its two marginal spectra.
"""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from napari_nonlocal.errors import InputError, InputTypeError

STRONGEST = 0.95
MOST_LAGS = 16
_NEGLIGIBLE = 2e-3

Lags = tuple[float, ...]


def checked_correlation(correlation: Any) -> Lags:
    """Return one value for each of the last axes of (Z, Y, X); nothing if the noise is white."""
    given = correlation
    if correlation is None:
        return ()
    if isinstance(correlation, Mapping):
        by_letter = {str(letter).upper(): value for letter, value in correlation.items()}
        if not set(by_letter) <= set("ZYX"):
            raise InputError(f"correlation={given!r} names an axis other than Z, Y and X.")
        correlation = [by_letter.get(letter, 0) for letter in ("ZYX" if "Z" in by_letter else "YX")]
    elif isinstance(correlation, Real):
        correlation = (correlation, correlation)
    values = _checked_lags("correlation", correlation, 3)
    return values if any(values) else ()


def checked_tail(tail: Any, correlation: Lags) -> tuple[Lags, ...]:
    """Return the correlation at lags 2, 3, ... for each axis of `correlation`."""
    if not correlation or tail is None or (isinstance(tail, Sequence) and not tail):
        return ()
    if not isinstance(tail, Sequence) or len(tail) != len(correlation):
        raise InputError(
            f"correlation_tail={tail!r} does not fit correlation={correlation}; "
            "give one tuple of further lags for each axis, or leave it out."
        )
    return tuple(_checked_lags("correlation_tail", lags, MOST_LAGS) for lags in tail)


def _checked_lags(name: str, values: Any, most: int) -> Lags:
    if not isinstance(values, tuple | list | np.ndarray) or not all(
        isinstance(value, Real) and not isinstance(value, bool) for value in values
    ):
        raise InputTypeError(f"{name}={values!r} must be a tuple of numbers, such as (0.6, 0.6).")
    if len(values) > most or not all(abs(value) <= STRONGEST for value in values):
        raise InputError(
            f"{name}={values!r} is out of range; "
            f"use at most {most} numbers from {-STRONGEST} to {STRONGEST}."
        )
    return tuple(float(value) for value in values)


def autocorrelation(first: float, tail: Lags | None = None) -> Lags:
    """One axis's autocorrelation from lag 0. Without a tail it falls as after a Gaussian blur."""
    if tail is None:
        falling = (first ** (lag * lag) for lag in range(2, MOST_LAGS))
        tail = tuple(value for value in falling if abs(value) > _NEGLIGIBLE)
    lags = np.trim_zeros(np.array([1.0, first, *tail]), "b")
    # Rounded or cut-off lags can imply a negative power; a little white noise mends that.
    lags[1:] /= 1 + max(1e-3 - spectrum(lags, np.linspace(0, np.pi, 513)).min(), 0)
    return tuple(lags.tolist())


def spectrum(lags: Lags | np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """The power at `frequencies`, in radians a pixel, of noise whose variance is one."""
    return 2 * np.cos(np.outer(frequencies, np.arange(len(lags)))) @ np.asarray(lags) - 1


def correlate(noise: np.ndarray, per_axis: Sequence[Lags]) -> np.ndarray:
    """Give white `noise` the autocorrelations of its last axes, and keep its variance."""
    from scipy.ndimage import convolve1d

    for axis, lags in zip(range(noise.ndim - 1, -1, -1), per_axis[::-1], strict=False):
        if len(lags) > 1 and noise.shape[axis] > 1:
            power = spectrum(lags, np.linspace(0, np.pi, 129))
            taps = np.fft.fftshift(np.fft.irfft(np.sqrt(np.maximum(power, 0))))
            reach = 2 * len(lags)
            taps = taps[128 - reach : 129 + reach]
            noise = convolve1d(noise, taps / np.linalg.norm(taps), axis, mode="reflect")
    return noise
