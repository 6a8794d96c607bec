"""What the methods that build on `NLM` have in common."""

import dataclasses
from typing import Any

import numpy as np

from napari_nonlocal._settings import settings_of
from napari_nonlocal.methods.base import Block

Box = tuple[slice, ...]


def setting_of(owner: type, name: str, **changes: Any) -> Any:
    """Declare a field like the setting `name` of `owner`, with `changes` to its description."""
    default, description = next(found[1:] for found in settings_of(owner) if found[0] == name)
    metadata = {"setting": dataclasses.replace(description, **changes)}
    return dataclasses.field(default=default, metadata=metadata)


def evened(block: Block) -> tuple[np.ndarray, float, np.ndarray | None]:
    """The form of a block whose noise is the most even.

    Returns the (T, Z, Y, X) array, the level that it lacks, and its noise, or None if that is 1.
    """
    if block.compared is None:
        return block.values, block.level, block.sigma
    return block.compared, block.compared_level, None if block.precision is None else block.sigma


def added(*reaches: tuple[int, ...]) -> tuple[int, ...]:
    """The reach of steps that follow one another."""
    return tuple(map(sum, zip(*reaches, strict=True)))
