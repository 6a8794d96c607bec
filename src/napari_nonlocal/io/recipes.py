"""Recipes in files: JSON, or the images that were made with them."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

from napari_nonlocal.errors import InputError
from napari_nonlocal.io.limits import MAX_RECIPE_BYTES, in_bytes
from napari_nonlocal.io.names import looks_like_image
from napari_nonlocal.io.opening import open_series
from napari_nonlocal.io.staging import staged
from napari_nonlocal.pipeline import recipe_format
from napari_nonlocal.pipeline.recipe import Recipe


def read_recipe(path: str | PathLike[str]) -> Recipe:
    """The recipe in a JSON file, or in an image that this package wrote."""
    path = Path(path)
    if looks_like_image(path):
        record = open_series(path)[0].record
        if not record or "recipe" not in record:
            raise InputError(
                f"{path.name} holds no recipe; pass a denoised file, or a JSON recipe."
            )
        return Recipe.from_dict(record["recipe"])
    return Recipe.from_dict(read_json(path))


def read_json(path: Path) -> Any:
    """The content of a recipe or a camera profile, however an editor has saved it."""
    if path.stat().st_size > MAX_RECIPE_BYTES:
        raise InputError(
            f"{path.name} is too large to be a recipe: the limit is {in_bytes(MAX_RECIPE_BYTES)}."
        )
    return recipe_format.parse(_decoded(path.read_bytes()))


def write_recipe(recipe: Recipe, path: str | PathLike[str], *, overwrite: bool = True) -> None:
    """Save a recipe as JSON, atomically."""
    with staged(Path(path), overwrite) as new:
        new.write_text(recipe.to_json() + "\n", encoding="utf-8")


def _decoded(content: bytes) -> str:
    # A valid recipe is ASCII, so a legacy code page makes no difference.
    text = content.decode(json.detect_encoding(content), errors="replace")
    return text.rstrip("\x1a\0")  # what `copy` and some editors on Windows leave at the end
