"""Layers that are the channels of one image."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Image, Layer

from napari_nonlocal.pipeline.image.axes import Box, is_lazy
from napari_nonlocal.pipeline.recipe import Recipe
from napari_nonlocal.pipeline.tiling.chunks import stored_chunk_shape
from napari_nonlocal.widgets.layers.metadata import finest, record


class ChannelStack:
    """Arrays of one shape along a new first axis. Only what is indexed is read or copied."""

    def __init__(self, arrays: Sequence[Any]) -> None:
        self.arrays = list(arrays)
        self.shape = (len(arrays), *arrays[0].shape)
        self.ndim = len(self.shape)
        self.dtype = np.result_type(*(array.dtype for array in arrays))
        self.chunks = (1, *stored_chunk_shape(arrays[0]))

    def __getitem__(self, index: Any) -> np.ndarray:
        channels, *rest = index if isinstance(index, tuple) else (index,)
        if isinstance(channels, slice):
            return np.array([array[*rest] for array in self.arrays[channels]], self.dtype)
        return np.asarray(self.arrays[channels][*rest], self.dtype)


def stacked(arrays: Sequence[Any]) -> Any:
    """One array as it is, or several as channels."""
    return ChannelStack(arrays) if len(arrays) > 1 else arrays[0]


def stacked_box(box: Box, count: int) -> Box:
    """A box of one layer as a box of `count` layers that are `stacked`."""
    return (slice(0, count), *box) if count > 1 else box


def unstacked(array: Any, count: int) -> list[Any]:
    """The inverse of `stacked`."""
    return [array[channel] for channel in range(count)] if count > 1 else [array]


def recipe_of_channel(recipe: Recipe, channel: int) -> Recipe:
    """The recipe for one of several stacked layers. Joint channels keep the whole recipe."""
    if recipe.joint_channels:
        return recipe
    one = slice(channel, channel + 1)
    return replace(
        recipe, axes=recipe.axes[1:], methods=recipe.methods[one], noise=recipe.noise[one]
    )


def is_in_memory(array: Any) -> bool:
    """Whether all of an array, stacked or not, is in memory."""
    return not any(map(is_lazy, array.arrays if isinstance(array, ChannelStack) else [array]))


def can_stack(one: Image, other: Layer) -> bool:
    """Whether two layers could be channels of one image."""
    if not isinstance(other, Image) or one.rgb or other.rgb:
        return False
    return finest(one).shape == finest(other).shape and "helper" not in record(other)


def siblings(layer: Image, layers: Iterable[Layer]) -> list[Image]:
    """The layers that were opened or split off together with `layer`, itself included."""
    group = _group(layer)
    return [
        other
        for other in layers
        if other is layer or (group and _group(other) == group and can_stack(layer, other))
    ]


def channel_name(layer: Image) -> str:
    """What the file calls the channel that a layer shows, or else the layer's name."""
    noted = record(layer)
    names = noted.get("channels", ())
    return names[0] if len(names) == 1 else noted.get("source", layer.name)


def _group(layer: Layer) -> Any:
    if "source" in record(layer):
        return None
    if split := re.fullmatch(r"(.*) layer \d+", layer.name):  # As napari's Split Stack names them.
        return split[1]
    if layer.source.sample:  # napari numbers the layers of a sample that is opened again.
        return layer.source.sample, re.findall(r"\[\d+\]$", layer.name)
    return record(layer).get("group")
