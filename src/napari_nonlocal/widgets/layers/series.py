"""Layers as an image to write, with their axes, calibration, channels and recipe."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image

from napari_nonlocal.errors import InputError
from napari_nonlocal.io import Series
from napari_nonlocal.pipeline.image.axes import Layout
from napari_nonlocal.pipeline.recipe import Recipe
from napari_nonlocal.widgets.layers.axes import axes_of, description, path_of
from napari_nonlocal.widgets.layers.channels import channel_name, stacked
from napari_nonlocal.widgets.layers.metadata import finest, record


def series_of(layers: Sequence[Image]) -> Series:
    """One layer, or several as the channels of one image."""
    first, axes = layers[0], axes_of(layers[0])
    if len({finest(layer).shape for layer in layers}) > 1:
        raise InputError("Only layers of one shape can be saved as channels; select just those.")
    if len(layers) > 1 and set(axes.letters) & set("CS"):
        raise InputError(f"“{first.name}” has channels or colours of its own; save it alone.")
    names, colors = tuple(map(channel_name, layers)), tuple(map(_color, layers))
    if set(axes.letters) & set("CS"):
        names, colors = tuple(record(first).get("channels", ())), ()
    # A layer that napari draws in pixels has its corner in pixels too.
    corner = first.data_to_world(np.zeros(first.ndim))
    origin = {
        letter: float(at * axes.steps[letter][0] / abs(scale))
        for letter, at, scale in zip(axes.letters, corner, first.scale, strict=False)
        if at and letter in axes.steps
    }
    for letter, shift in record(first).get("shift", {}).items():  # The reader took this off.
        if letter in axes.letters:
            origin[letter] = origin.get(letter, 0) + shift
    noted, frames = record(first), Layout(finest(first).shape, axes.letters).length("T")
    dyes = tuple(dye for layer in layers for dye in record(layer).get("dyes", ()))
    return Series(
        stacked([finest(layer) for layer in layers]),
        "C" * (len(layers) > 1) + axes.letters,
        spacing={letter: step for letter, (step, _) in axes.steps.items()},
        units={letter: unit for letter, (_, unit) in axes.steps.items() if unit},
        origin=origin,
        channel_names=names,
        channel_colors=colors,
        channel_dyes=dyes if len(dyes) == len(names) else (),
        times=tuple(noted["times"]) if len(noted.get("times", ())) == frames else (),
        stage=noted.get("stage", {}),
        files=tuple(Path(path) for layer in layers if (path := path_of(layer))),
        record=(_recipe_entry([record(layer).get("recipe") for layer in layers]) or {})
        | _conversion_entry([description(layer).get("conversion") for layer in layers]),
    )


def _recipe_entry(stored: list[Any]) -> dict[str, Any] | None:
    """One recipe for all channels, or else each one's own."""
    if not any(stored):
        return None
    if not all(stored):
        return {"channel_recipes": stored}
    recipes = [Recipe.from_dict(one) for one in stored]
    first = recipes[0]
    if len(recipes) == 1 or ("C" in first.axes and all(one == first for one in recipes)):
        return {"recipe": stored[0]}
    if "C" in first.axes or any(
        replace(one, methods=first.methods, noise=first.noise) != first for one in recipes
    ):
        return {"channel_recipes": stored}
    methods, noise = zip(*((one.method, one.noise[0]) for one in recipes), strict=True)
    return {"recipe": replace(first, axes="C" + first.axes, methods=methods, noise=noise).to_dict()}


def _conversion_entry(stored: list[Any]) -> dict[str, Any]:
    """The models of all channels, if they are converted to one state."""
    if not all(stored) or len({one["state"] for one in stored}) > 1:
        return {}
    return {"conversion": {**stored[0], "noise": [m for one in stored for m in one["noise"]]}}


def _color(layer: Any) -> str:
    """The colour as RRGGBB, if the colormap runs from black to it, and otherwise white."""
    low, middle, high = layer.colormap.map(np.array([0, 0.5, 1]))[:, :3]
    is_plain = isinstance(layer, Image) and np.allclose(
        [low, middle], [[0] * 3, high / 2], atol=0.02
    )
    return "".join(f"{round(255 * part):02X}" for part in high) if is_plain else "FFFFFF"
