"""Reads ImageJ's TIFF metadata: voxel size, origin, channels and intensity calibration."""

import functools
import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from napari_nonlocal.io.arrays import FileArray, file_array
from napari_nonlocal.io.errors import damaged
from napari_nonlocal.io.formats.common import RECORD_KEY, with_record
from napari_nonlocal.io.series import Series
from napari_nonlocal.io.units import as_number
from napari_nonlocal.pipeline.image.axes import Box

#: Our record is a line of the image's Info with this prefix.
RECORD_PREFIX = f"{RECORD_KEY} = "

_NO_FUNCTION, _DENSITY = 20, 21
#: ImageJ's functions from stored to true values, by their number; `c` are the coefficients.
_FUNCTIONS: dict[int, Callable[[np.ndarray, list[float]], np.ndarray]] = {
    **dict.fromkeys(range(4), np.polynomial.polynomial.polyval),
    4: lambda x, c: c[0] * np.exp(c[1] * x),
    5: lambda x, c: c[0] * x ** c[1],
    6: lambda x, c: c[0] * np.log(c[1] * x),
    7: lambda x, c: c[3] + (c[0] - c[3]) / (1 + (x / c[2]) ** c[1]),
    9: lambda x, c: c[0] + c[1] * np.log(x - c[2]),
    11: lambda x, c: c[0] * np.exp(-c[1] * x) + c[2],
    12: lambda x, c: c[0] + (c[1] - c[0]) * np.exp(-((x - c[2]) ** 2) / (2 * c[3] ** 2)),
    13: lambda x, c: c[0] * (1 - np.exp(-c[1] * x)) + c[2],
    _DENSITY: lambda x, c: np.log10(255 / np.maximum(x, 0.5)),
}
#: How many coefficients each function needs. A polynomial takes any number.
_COEFFICIENT_COUNTS = {4: 2, 5: 2, 6: 2, 7: 4, 9: 3, 11: 3, 12: 4, 13: 3, _DENSITY: 0}


def described(series: Series, imagej: Mapping[str, Any], pixel_size: Mapping[str, float]) -> Series:
    """The series with the geometry and channels from ImageJ's description."""
    lines = str(imagej.get("Info", "")).splitlines()
    text = next((line for line in lines if line.startswith(RECORD_PREFIX)), "null")
    record = json.loads(text.removeprefix(RECORD_PREFIX))
    series = with_record(replace(series, file_format="imagej"), record)
    unit = imagej.get("unit")
    steps: dict[str, Any] = {letter: (step, unit) for letter, step in pixel_size.items()}
    if unit in ("cm", "inch") and all(step == 1 for step, _ in steps.values()):
        unit, steps = None, {}  # what ImageJ makes of a file that had no calibration
    if "Y" in steps:
        steps["Y"] = steps["Y"][0], imagej.get("yunit", unit)
    # ImageJ leaves out a spacing of one.
    steps["Z"] = imagej.get("spacing", 1 if "Z" in series.axes else 0), imagej.get("zunit", unit)
    steps["T"] = imagej.get("finterval"), imagej.get("tunit", "s")
    series = series.calibrated(steps)
    tables = imagej.get("LUTs", [])
    tables = tables if isinstance(tables, list) else [tables]
    # ImageJ's origin is the pixel at which the coordinate is 0.
    zeros = {letter: as_number(imagej.get(f"{letter.lower()}origin")) for letter in "ZYX"}
    return replace(
        series,
        origin={a: -at * series.spacing.get(a, 1.0) for a, at in zeros.items() if at},
        channel_names=_channel_names(imagej, series.layout.length("C"), bool(record)),
        channel_colors=tuple(bytes(table[:, -1]).hex() for table in tables),
    )


def _channel_names(imagej: Mapping[str, Any], count: int, is_ours: bool) -> tuple[str, ...]:
    """ImageJ labels planes. The labels name channels if they repeat with the channels."""
    labels = imagej.get("Labels", [])
    labels = labels if isinstance(labels, list) else [labels]
    names = [str(label).partition("\n")[0] for label in labels]
    repeats = names == names[:count] * (len(names) // count)
    return tuple(names[:count]) if repeats and (count > 1 or is_ours) else ()


def with_true_values(series: Series, imagej: Mapping[str, Any], is_inverted: bool) -> Series:
    """The values that ImageJ shows. It calibrates only grey images of 8 and 16 bits."""
    data, number = series.data, imagej.get("cf", _NO_FUNCTION)
    if number == _NO_FUNCTION or data.dtype not in ("u1", "u2", "i2") or "S" in series.axes:
        return series
    if number not in _FUNCTIONS or (number == _DENSITY and (data.dtype != "u1" or is_inverted)):
        return series.with_notes(
            f"ImageJ's intensity calibration of type {number} is not supported, so the stored "
            "values are used."
        )
    coefficients = [c for n in range(5) if (c := as_number(imagej.get(f"c{n}"))) is not None]
    if len(coefficients) < _COEFFICIENT_COUNTS.get(number, 1):
        raise damaged("ImageJ's intensity calibration lacks a coefficient")
    with np.errstate(all="ignore"):
        table = _FUNCTIONS[number](np.arange(256.0**data.dtype.itemsize), coefficients)
        if imagej.get("zeroclip"):
            table = np.maximum(table, 0)
        # This is how ImageJ stores signed 16-bit values.
        is_signed = number == 0 and coefficients == [-32768, 1] and data.dtype.itemsize == 2
        table = table.astype(np.int16 if is_signed else np.float32)
    read = functools.partial(_read_calibrated, data, table)
    series = replace(series, data=file_array(data.shape, table.dtype, data.chunks, read))
    if is_signed:
        return series
    unit = str(imagej.get("vunit", "Gray Value"))
    return replace(series, extras={**series.extras, "imagej_value_unit": unit}).with_notes(
        f"ImageJ's intensity calibration is applied, so values are in {unit}."
    )


def _read_calibrated(stored: FileArray, table: np.ndarray, box: Box) -> np.ndarray:
    return table[stored[box].astype(np.int32) - np.iinfo(stored.dtype).min]
