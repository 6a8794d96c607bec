"""Names the outputs of a batch, and recognises one that is already done."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from napari_nonlocal.batch.inputs import Input, output_stems
from napari_nonlocal.errors import InputError
from napari_nonlocal.io import names
from napari_nonlocal.io.errors import USER_ERRORS
from napari_nonlocal.io.limits import MAX_FILES, check_count
from napari_nonlocal.io.opening import open_series
from napari_nonlocal.io.series import POSITIONS, Series
from napari_nonlocal.io.writer import Writer, long_axes, writer_class

#: An output with one of these extensions is meant as a file, so it is not taken for a folder.
_UNWRITABLE = (".jpg", ".jpeg", ".bmp", ".gif", ".webp", ".npy", ".nii", ".gz", ".json")


@dataclass(frozen=True)
class OutputFile:
    """A file to write.

    `origin` is the provenance to store in it: hashes of the "source" and of the "request", and
    which "part" of the source it holds. A later run compares them with its own.
    """

    path: Path
    file_format: str
    compress: bool = False
    overwrite: bool = False
    origin: Mapping[str, Any] = field(default_factory=dict)
    #: Whether the user gave the file's name. If so, the first part takes it unchanged.
    is_chosen: bool = False

    @property
    def writer(self) -> type[Writer]:
        return writer_class(self.file_format, self.compress)

    def parts(self, read: Series, series: Series, number: int, count: int) -> Iterator["Part"]:
        """The outputs for the `number`th of a file's `count` series: usually one.

        `series` is `read` with the user's axes, in which the letters of positions mean only
        independent planes.
        """
        places = "".join(a for a in long_axes(series.layout) if a in POSITIONS and a in read.axes)
        surplus = self.writer.surplus_axes(series.at(dict.fromkeys(places, 0)).layout)
        check_count(math.prod(map(series.layout.length, places + surplus)), MAX_FILES, "images")
        if places:
            series = series.with_notes(f"Each position along axis {places} gets its own output.")
        if surplus:
            series = series.with_notes(f"The format cannot store axis {surplus}, so it is split.")
        labels, tags = [str(number)] * (count > 1), [f"series{number}"] * (count > 1)
        if well := series.well:
            labels, tags = [well.path], [*tags, f"{well.row}{well.column}"]
        stem, ending = names.split_name(self.path.name)
        for at, position in enumerate(series.layout.positions(places + surplus)):
            words = [f"{letter.lower()}{index + 1}" for letter, index in position.items()]
            added = [] if self.is_chosen and number == 1 and not at else tags + words
            path = self.path.with_name("_".join([stem, *added]) + ending)
            origin = {**self.origin, "part": " ".join(labels + words)}
            yield series.at(position), replace(self, path=path, origin=origin)

    def finished_record(self) -> Mapping[str, Any] | None:
        """What is stored with the output, if an identical run has already written it."""
        try:
            series = open_series(self.path)[0]
        except USER_ERRORS:
            return None
        if not (record := series.record or {}).keys() & {"recipe", "conversion"}:
            return None
        differs = {key: record.get(key) != value for key, value in self.origin.items()}
        is_compressed = series.extras.get("compressed", self.compress)
        causes = {
            "from another input, or before the input changed": differs["source"],
            "from another series": differs["part"],
            "with other settings": differs["request"],
            f"in another format, {series.file_format}": series.file_format != self.file_format,
            f"with{'' if is_compressed else 'out'} compression": is_compressed != self.compress,
        }
        for cause in filter(causes.get, causes):
            raise InputError(f"{self.path} exists, but was made {cause}.", "exists")
        return record


#: An image, and the output that it goes to.
Part = tuple[Series, OutputFile]


def output_files(
    inputs: Sequence[Input], output: str | os.PathLike[str], file_format: str | None, mark: str
) -> Iterator[OutputFile]:
    """The output for each input. `output` names a folder, or a file for the only input."""
    path = Path(output)
    is_folder = path.is_dir() or os.fspath(output).endswith(("/", os.sep))
    is_file = names.looks_like_image(path) or path.suffix.lower() in _UNWRITABLE
    if path.suffix.lower() == ".zarr" or (is_file and not is_folder):
        if len(inputs) > 1:
            text = f"The output {path} is one file, but there are {len(inputs)} inputs"
            raise InputError(f"{text}; name a folder instead.")
        yield OutputFile(
            names.long_path(path), names.output_format(path, file_format), is_chosen=True
        )
        return
    if path.exists() and not path.is_dir():
        raise InputError(f"The output {path} is a file; name a folder, or a .tif or .zarr file.")
    for item, stem in zip(inputs, output_stems(inputs, mark), strict=True):
        is_store = isinstance(item.path, names.Url) or item.path.is_dir()
        name = file_format or ("ome-zarr" if is_store else "ome-tiff")
        yield OutputFile(names.long_path(path / f"{stem}{names.format_named(name).ending}"), name)
