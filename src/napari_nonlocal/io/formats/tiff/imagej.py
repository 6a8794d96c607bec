"""Reads ImageJ's TIFF metadata: voxel size, origin, channels and intensity calibration."""

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from napari_nonlocal.io.errors import damaged
from napari_nonlocal.io.formats.common import RECORD_KEY, with_record
from napari_nonlocal.io.series import Series
from napari_nonlocal.io.units import as_number

#: Our record is a line of the image's Info with this prefix.
RECORD_PREFIX = f"{RECORD_KEY} = "

_NO_FUNCTION, _DENSITY = 20, 21
#: ImageJ's functions from stored to true values, by their number (ij.measure.CurveFitter).
_FUNCTIONS: dict[int, Callable[..., np.ndarray]] = {
    **dict.fromkeys(range(4), lambda x, a, *more: np.polynomial.polynomial.polyval(x, [a, *more])),
    4: lambda x, a, b, *_: a * np.exp(b * x),
    5: lambda x, a, b, *_: a * x**b,
    6: lambda x, a, b, *_: a * np.log(b * x),
    7: lambda x, a, b, c, d, *_: d + (a - d) / (1 + (x / c) ** b),
    9: lambda x, a, b, c, *_: a + b * np.log(x - c),
    11: lambda x, a, b, c, *_: a * np.exp(-b * x) + c,
    12: lambda x, a, b, c, d, *_: a + (b - a) * np.exp(-((x - c) ** 2) / (2 * d**2)),
    13: lambda x, a, b, c, *_: a * (1 - np.exp(-b * x)) + c,
    _DENSITY: lambda x, *_: np.log10(255 / np.maximum(x, 0.5)),
}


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
        text = f"ImageJ's intensity calibration of type {number} is not supported"
        return series.with_notes(f"{text}, so the stored values are used.")
    coefficients = [c for n in range(5) if (c := as_number(imagej.get(f"c{n}"))) is not None]
    if 1 + len(coefficients) < _FUNCTIONS[number].__code__.co_argcount:
        raise damaged("ImageJ's intensity calibration lacks a coefficient")
    with np.errstate(all="ignore"):
        table = _FUNCTIONS[number](np.arange(256.0**data.dtype.itemsize), *coefficients)
        if imagej.get("zeroclip"):
            table = np.maximum(table, 0)
        # This is how ImageJ stores signed 16-bit values.
        is_signed = number == 0 and coefficients == [-32768, 1] and data.dtype.itemsize == 2
        table = table.astype(np.int16 if is_signed else np.float32)
    # The table starts at the lowest value, and a negative one indexes from the end.
    series = replace(series, data=data.looked_up(np.roll(table, np.iinfo(data.dtype).min)))
    if is_signed:
        return series
    unit = str(imagej.get("vunit", "Gray Value"))
    return replace(series, extras={**series.extras, "imagej_value_unit": unit}).with_notes(
        f"ImageJ's intensity calibration is applied, so values are in {unit}."
    )
