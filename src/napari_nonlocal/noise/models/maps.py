"""Values that a noise model may hold for each pixel: how they are checked and saved."""

import base64
import binascii
import math
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_nonlocal._settings import Setting, checked
from napari_nonlocal.errors import InputError, InputTypeError

Value = float | np.ndarray

LARGEST_MAP = 2**27


def checked_value(name: str, value: Any, description: Setting) -> Value:
    """Return a plain number, or a read-only float64 copy of a map."""
    if np.ndim(value) == 0:
        return checked(name, value[()] if isinstance(value, np.ndarray) else value, description)
    if not 0 < np.size(value) <= LARGEST_MAP:
        raise InputError(
            f"{name} is a map of shape {np.shape(value)}; use from 1 to {LARGEST_MAP} values, "
            "such as one for each pixel of a plane."
        )
    values = np.asarray(value)
    if values.dtype.kind not in "iuf":
        raise InputTypeError(
            f"{name} has dtype {values.dtype}; use a number or an array of numbers."
        )
    values = np.array(values, dtype=np.float64, order="C")
    for extreme in (values.min(), values.max()):
        try:
            checked(name, float(extreme), description)
        except ValueError as error:
            raise InputError(f"In the map, {error}") from None
    values.flags.writeable = False
    return values


def check_fit(name: str, values: np.ndarray, shape: tuple[int, ...]) -> None:
    """Raise unless the map broadcasts to `shape`. One number stands for any image."""
    lengths = zip(values.shape[::-1], shape[::-1], strict=False)
    if shape and (values.ndim > len(shape) or any(own not in (1, n) for own, n in lengths)):
        raise InputError(
            f"The {name} map has shape {values.shape}, which does not fit the image's shape "
            f"{shape}; crop it to the same pixels, or give one number."
        )


def crop(values: np.ndarray, corner: Sequence[int], shape: Sequence[int]) -> np.ndarray:
    """The part of a map from `corner` on, with the last two lengths of `shape`."""
    if np.shape(corner) != (2,) or np.asarray(corner).dtype.kind not in "iu" or min(corner) < 0:
        raise InputError(f"corner={corner!r} must be a row and a column, counted from 0.")
    values = np.atleast_2d(values)
    sides = list(zip(corner, shape[-2:], values.shape[-2:], strict=True))
    if any(1 < whole < start + length for start, length, whole in sides):
        raise InputError(
            f"A crop of shape {tuple(shape[-2:])} at row {corner[0]}, column {corner[1]} reaches "
            f"past the camera's maps of shape {values.shape[-2:]}; check its corner."
        )
    return values[..., *(slice(at, at + n) if whole > 1 else slice(1) for at, n, whole in sides)]


def compact(values: np.ndarray) -> np.ndarray:
    """A large map in single precision, which halves its file."""
    return values.astype(np.float32) if values.size > 2**20 else values


def typical(value: Value) -> float:
    """The median of a map, or the number itself."""
    return float(np.median(value)) if isinstance(value, np.ndarray) else value


def in_words(value: Value) -> str:
    """A number to three digits, or the range of a map."""
    if isinstance(value, np.ndarray):
        return f"{in_words(float(value.min()))} to {in_words(float(value.max()))} (map)"
    return f"{value:.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"


def encode(values: np.ndarray) -> dict[str, Any]:
    """A map as JSON: its shape, and its bytes deflated and in base 64."""
    with np.errstate(over="ignore"):
        dtype = "<f4" if np.array_equal(values.astype(np.float32), values) else "<f8"
    packed = zlib.compress(values.astype(dtype).tobytes(), 1)
    return {"shape": list(values.shape), "dtype": dtype, "data": base64.b64encode(packed).decode()}


def decode(name: str, saved: dict[str, Any]) -> np.ndarray:
    """The inverse of `encode`. It never unpacks more than the stated shape holds."""
    damaged = ValueError(f"The saved {name} map is damaged; save the noise model again.")
    shape, dtype = saved.get("shape"), saved.get("dtype")
    if set(saved) != {"shape", "dtype", "data"} or dtype not in ("<f4", "<f8"):
        raise damaged
    if not isinstance(shape, list) or not all(type(n) is int and n > 0 for n in shape):
        raise damaged
    if math.prod(shape) > LARGEST_MAP:
        raise InputError(
            f"The saved {name} map claims the shape {tuple(shape)}; "
            f"a map holds at most {LARGEST_MAP} values."
        )
    size = math.prod(shape) * np.dtype(dtype).itemsize
    try:
        raw = zlib.decompressobj().decompress(base64.b64decode(saved["data"]), size + 1)
        return np.frombuffer(raw, dtype).reshape(shape)
    except (binascii.Error, zlib.error, TypeError, ValueError):
        raise damaged from None


def over_squares(values: np.ndarray, radius: int, combine: np.ufunc) -> np.ndarray:
    """Combine the values in a square around each one, in the last two axes, mirrored at borders."""
    for axis in range(max(values.ndim - 2, 0), values.ndim):
        widths = [(radius, radius) if other == axis else (0, 0) for other in range(values.ndim)]
        padded = np.moveaxis(np.pad(values, widths, mode="symmetric"), axis, 0)
        length = values.shape[axis]
        total = padded[:length].copy(order="K")
        for start in range(1, 2 * radius + 1):
            combine(total, padded[start : start + length], out=total)
        values = np.moveaxis(total, 0, axis)
    return values


def local_mean(values: np.ndarray, radius: int) -> np.ndarray:
    """The mean over a square in the last two axes."""
    return over_squares(values, radius, np.add) / (2 * radius + 1) ** min(values.ndim, 2)
