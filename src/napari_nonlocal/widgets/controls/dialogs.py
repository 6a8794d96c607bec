"""Asks where to save."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from napari.layers import Image
from qtpy.QtWidgets import QFileDialog, QWidget

from napari_nonlocal.io.names import is_url, split_name
from napari_nonlocal.widgets.layers.axes import path_of
from napari_nonlocal.widgets.layers.metadata import record


class SaveTarget(NamedTuple):
    """A path, the chosen kind of file, and whether the user has agreed to replace it."""

    path: Path
    kind: str
    overwrite: bool


def suggested_path(source: Image, suffix: str) -> Path:
    """A name with no extension, beside the file that a layer came from."""
    path = path_of(source)
    if path and not is_url(path):
        return Path(path).with_name(f"{split_name(Path(path).name)[0]}_{suffix}")
    name = "".join(
        "_" if c in '\\/:*?"<>|' else c for c in record(source).get("source", source.name)
    )
    return Path(f"{name}_{suffix}")


def ask_where_to_save(
    parent: QWidget, title: str, suggested: Path, endings: Mapping[str, str]
) -> SaveTarget | None:
    """`endings` holds the extension for each kind of file; the first is the default."""
    kinds = {f"{kind} (*{ending})": kind for kind, ending in endings.items()}
    name, chosen = QFileDialog.getSaveFileName(
        parent, title, f"{suggested}{next(iter(endings.values()))}", ";;".join(kinds)
    )
    if not name:
        return None
    kind, path = kinds.get(chosen, next(iter(endings))), Path(name)
    stem, typed = split_name(path.name)
    if kind == next(iter(endings)) and typed.lower() in endings.values():
        # A typed extension overrides the default file type.
        kind = next(one for one, ending in endings.items() if ending == typed.lower())
    elif typed.lower() != endings[kind]:
        is_known = typed.lower() in (*endings.values(), ".tiff", ".zarr")
        path = path.with_name((stem if is_known else path.name) + endings[kind])
    # The dialog has asked about replacing only the name that it returned.
    return SaveTarget(path, kind, overwrite=path == Path(name) and path.is_file())
