"""The steps along a layer's axes, including those that napari drops."""

import re
from collections.abc import Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from napari.layers import Image

from napari_nonlocal.errors import InputError, UserError
from napari_nonlocal.io.units import LENGTHS, UNITS, as_step, unit_named
from napari_nonlocal.pipeline.image.axes import SPATIAL
from napari_nonlocal.widgets.layers.metadata import data_to_world, finest, record

#: The step and its unit, by the axis's letter. The unit is one of `UNITS`, or "" if unknown.
Steps = dict[str, tuple[float, str]]

_headers: WeakKeyDictionary[Image, dict[str, Any]] = WeakKeyDictionary()


def header(layer: Image) -> dict[str, Any]:
    """What a layer's TIFF file states and napari's reader drops, as entries for a record."""
    path = layer.source.path
    if not path or not path.lower().endswith((".tif", ".tiff")) or "axes" in record(layer):
        return {}
    if layer not in _headers:
        from napari_nonlocal.io import open_series

        try:
            series = open_series(path)[0].squeezed()
        except (OSError, UserError):
            _headers[layer] = {}
        else:
            _headers[layer] = {
                "axes": series.axes,
                "shape": list(series.data.shape),
                "steps": {a: (series.spacing[a], unit) for a, unit in series.units.items()},
                "channels": list(series.channel_names),
                **{k: v for k, v in (series.record or {}).items() if k in ("conversion", "recipe")},
            }
    return _headers[layer] if _headers[layer].get("shape") == list(finest(layer).shape) else {}


def steps_of(layer: Image, letters: str) -> Steps:
    """The steps in space and time that are known, from the layer, its record or its file."""
    known = record(layer).get("steps") or header(layer).get("steps", {})
    steps = {}
    for axis, letter in enumerate(letters[: layer.ndim]):
        unit = layer.units[axis]
        column = data_to_world(layer, [unit] * layer.ndim)[:-1, axis]
        step, name = float(f"{np.linalg.norm(column):.9g}"), unit_named(unit, letter) or ""
        if not name and letter in known and np.isclose(step, (1, known[letter][0])).any():
            step, name = known[letter]
        if letter in SPATIAL + "T":
            steps[letter] = step, name
    is_scaled = any(steps[a][0] != 1 for a in steps if a in SPATIAL and not steps[a][1])
    return {
        letter: (step, name)
        for letter, (step, name) in steps.items()
        if name or step != 1 or (is_scaled and letter in SPATIAL)
    }


def voxel_size(steps: Steps, letters: str) -> dict[str, float] | None:
    """The step along each spatial axis, in µm if that is known; the finest where there is none."""
    known = {
        letter: step * (LENGTHS[unit].size if unit else 1)
        for letter, (step, unit) in steps.items()
        if letter in SPATIAL
    }
    if not known:
        return None
    return {a: float(f"{known.get(a, min(known.values())):.9g}") for a in letters if a in SPATIAL}


def voxel_size_text(steps: Steps, letters: str) -> str:
    """Such as "0.5 × 0.1 × 0.1 µm", with "?" for a step that is not known."""
    spatial = [letter for letter in letters if letter in SPATIAL]
    sizes = voxel_size(steps, letters)
    if sizes is None:
        return ""
    unit = next((steps[a][1] for a in reversed(spatial) if a in steps), "")
    factor = LENGTHS[unit].size if unit else 1
    numbers = (f"{sizes[a] / factor:.4g}" if a in steps else "?" for a in spatial)
    return f"{' × '.join(numbers)} {UNITS[unit].symbol if unit else ''}".strip()


def parse_voxel_size(text: str, letters: str) -> Steps:
    """The inverse of `voxel_size_text`. One number may stand for Y and X; the unit for µm."""
    spatial = [letter for letter in letters if letter in SPATIAL]
    words = re.findall(r"[\d.]+(?:e-?\d+)?|[^\s\d.×x*,;]+", re.sub(r"(?<=\d),(?=\d)", ".", text))
    unit = unit_named(words[-1], "X") if words else None
    numbers = [as_step(word) for word in (words[:-1] if unit else words)]
    if len(numbers) == len(spatial) - 1 and spatial[-2:] == ["Y", "X"]:
        numbers.append(numbers[-1])
    if len(numbers) != len(spatial) or not all(numbers):
        example = " × ".join("0.5" if letter == "Z" else "0.1" for letter in spatial)
        raise InputError(f"Type a size above 0 for {', '.join(spatial)}, such as {example} µm.")
    return {a: (n or 1, unit or "micrometer") for a, n in zip(spatial, numbers, strict=True)}


def calibrate(layer: Any, letters: Sequence[str], steps: Mapping[str, tuple[float, str]]) -> None:
    """Give a layer these steps, so that napari draws and measures it with them."""
    scale, units = np.array(layer.scale, float), list(layer.units)
    for axis, letter in enumerate(letters[: layer.ndim]):
        if letter in steps:
            scale[axis], units[axis] = np.copysign(steps[letter][0], scale[axis]), steps[letter][1]
    layer.translate = layer.translate * scale / layer.scale
    layer.scale, layer.units = scale, units
