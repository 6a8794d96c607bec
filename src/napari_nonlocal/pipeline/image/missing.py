"""What a missing pixel is.

It is NaN or infinite, is masked in a NumPy or Dask masked array, or holds a no-data value: the
largest float32 or float64 of either sign, as GIS and remote-sensing files have it, or an end of
the range of an integer of 32 bits or more, as the gaps of X-ray detectors do. Zero is never one,
and nor is 255 or 65535, which a saturated camera gives.
"""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike


def can_be_missing(dtype: DTypeLike) -> bool:
    """Whether the type has values that stand for no data."""
    return np.dtype(dtype).kind == "f" or np.dtype(dtype).itemsize >= 4


def is_missing(values: np.ndarray) -> np.ndarray:
    """True where a value stands for no data."""
    if not can_be_missing(values.dtype):
        return np.zeros(values.shape, bool)
    if values.dtype.kind != "f":
        limits = np.iinfo(values.dtype)
        return (values == limits.max) | (values == (limits.min or limits.max))
    sizes = np.abs(values)
    # Files round these values to a few digits, and a float32 one may have been widened since.
    single, double = (np.float64(np.finfo(kind).max) for kind in (np.float32, np.float64))
    return ~(sizes < 0.99 * double) | ((sizes > 0.99 * single) & (sizes < 1.01 * single))


def unmasked(image: Any) -> Any:
    """A NumPy or Dask masked array as floats that are NaN under its mask; any other as it is."""
    if not np.ma.isMaskedArray(getattr(image, "_meta", image)) or image.dtype.kind not in "iuf":
        return image
    floats = image.astype(np.result_type(image.dtype, np.float32))
    if np.ma.isMaskedArray(image):
        return floats.filled(np.nan)
    import dask.array

    return dask.array.ma.filled(floats, np.nan)
