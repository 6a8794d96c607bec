"""Files in and out."""

from napari_nonlocal.io.opening import open_series
from napari_nonlocal.io.recipes import read_recipe, write_recipe
from napari_nonlocal.io.saving import save_series
from napari_nonlocal.io.series import Series

__all__ = ["Series", "open_series", "read_recipe", "save_series", "write_recipe"]
