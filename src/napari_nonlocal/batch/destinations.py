"""Derives the output path of each input from the output argument."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from napari_nonlocal.batch.inputs import Input, output_stems
from napari_nonlocal.errors import InputError
from napari_nonlocal.io.names import Url, format_named, looks_like_image, output_format, split_name

#: An output with one of these extensions is meant as a file, so it is not taken for a folder.
_UNWRITABLE = (".jpg", ".jpeg", ".bmp", ".gif", ".webp", ".npy", ".h5", ".nii", ".gz", ".json")


@dataclass(frozen=True)
class Destination:
    """The output name for one input. If the user chose it, the first result gets no suffix."""

    stem: Path
    ending: str
    file_format: str
    chosen: bool = False

    def path(self, tag: str, first: bool) -> Path:
        tag = "" if first and self.chosen else tag
        return self.stem.with_name(self.stem.name + tag + self.ending)


def destinations(
    inputs: Sequence[Input], output: str | os.PathLike[str], file_format: str | None
) -> tuple[list[Destination], Path | None]:
    """A destination for each input, and the folder that they share, unless `output` is a file."""
    path = Path(output)
    if _names_a_file(output):
        return [_chosen(path, len(inputs), file_format)], None
    if path.exists() and not path.is_dir():
        raise InputError(f"The output {path} is a file; name a folder, or a .tif or .zarr file.")
    is_store = (isinstance(item.path, Url) or item.path.is_dir() for item in inputs)
    formats = [file_format or ("ome-zarr" if store else "ome-tiff") for store in is_store]
    return [
        Destination(path / stem, format_named(name).ending, name)
        for stem, name in zip(output_stems(inputs), formats, strict=True)
    ], path


def _names_a_file(output: str | os.PathLike[str]) -> bool:
    path = Path(output)
    if path.suffix.lower() == ".zarr":
        return True
    if path.is_dir() or os.fspath(output).endswith(("/", os.sep)):
        return False
    return looks_like_image(path) or path.suffix.lower() in _UNWRITABLE


def _chosen(path: Path, count: int, file_format: str | None) -> Destination:
    file_format = output_format(path, file_format)
    if count > 1:
        raise InputError(
            f"The output {path} is one file, but there are {count} inputs; name a folder instead."
        )
    stem, ending = split_name(path.name)
    return Destination(path.with_name(stem), ending, file_format, chosen=True)
