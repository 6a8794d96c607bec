"""Divides the series of a file among outputs, and recognises an output that is already done."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from napari_nonlocal.batch.destinations import Destination
from napari_nonlocal.batch.options import BatchOptions
from napari_nonlocal.batch.streaming import OutputFile
from napari_nonlocal.errors import InputError
from napari_nonlocal.io.errors import USER_ERRORS
from napari_nonlocal.io.limits import MAX_OUTPUTS, check_count
from napari_nonlocal.io.opening import open_series
from napari_nonlocal.io.series import POSITIONS, Series
from napari_nonlocal.io.writer import long_axes, writer_class
from napari_nonlocal.pipeline.recipe import Recipe


@dataclass(frozen=True)
class Part:
    """The data for one output. `label` distinguishes it from the other parts of its file."""

    series: Series
    label: str
    path: Path


def parts_of(
    read: Series, options: BatchOptions, number: int, count: int, destination: Destination
) -> Iterator[Part]:
    """The outputs for the `number`th of a file's `count` series: usually one."""
    series = options.interpreted(read)
    # In the user's or a recipe's axes, the same letters only mean independent planes.
    places = "".join(a for a in long_axes(series.layout) if a in POSITIONS and a in read.axes)
    one = series.at(dict.fromkeys(places, 0))
    surplus = writer_class(destination.file_format).surplus_axes(one.layout)
    check_count(math.prod(map(series.layout.length, places + surplus)), MAX_OUTPUTS, "images")
    if places:
        series = series.with_notes(f"Each position along axis {places} gets its own output.")
    if surplus:
        series = series.with_notes(f"The format cannot store axis {surplus}, so it is split.")
    labels, tags = [str(number)] * (count > 1), [f"series{number}"] * (count > 1)
    if well := series.well:
        labels, tags = [well.path], [*tags, f"{well.row}{well.column}"]
    for at, position in enumerate(series.layout.positions(places + surplus)):
        words = [f"{letter.lower()}{index + 1}" for letter, index in position.items()]
        path = destination.path(
            "".join(f"_{word}" for word in tags + words), number == 1 and not at
        )
        yield Part(series.at(position), " ".join(labels + words), path)


def finished_recipe(output: OutputFile) -> Recipe | None:
    """The recipe stored in the output, if an identical run has already written it."""
    try:
        series = open_series(output.path)[0]
    except USER_ERRORS:
        return None
    record = series.record
    if not record or "recipe" not in record:
        return None
    is_compressed = series.extras.get("compressed", output.compress)
    for differs, cause in (
        (
            record.get("source") != output.origin["source"],
            "from another input, or before the input changed",
        ),
        (record.get("part") != output.origin["part"], "from another series"),
        (record.get("request") != output.origin["request"], "with other settings"),
        (series.file_format != output.file_format, f"in another format, {series.file_format}"),
        (is_compressed != output.compress, f"{'with' if is_compressed else 'without'} compression"),
    ):
        if differs:
            raise InputError(f"{output.path} exists, but was made {cause}.", "exists")
    return Recipe.from_dict(record["recipe"])
