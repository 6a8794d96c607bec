"""What the readers and writers of several formats share."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_nonlocal.io.formats.validation import check_json
from napari_nonlocal.io.series import UNNAMED, Series, Well

#: The name under which every format holds our record.
RECORD_KEY = "napari-nonlocal"

_RECORD_SCHEMA = {"axes": str, "times": [object], "dyes": [str], "stage": {}}
_PREVIEW = re.compile(r"(thumbnail|label|macro)( image)?|overview image", re.IGNORECASE)
_SAMPLES = {
    2: {"grey": "FFFFFF", "alpha": "FFFFFF"},
    3: {"red": "FF0000", "green": "00FF00", "blue": "0000FF"},
    4: {"red": "FF0000", "green": "00FF00", "blue": "0000FF", "alpha": "FFFFFF"},
}
_COLORS = ("00FF00", "FF00FF", "00FFFF", "FFFF00", "FF0000", "0000FF")
_COUNTED = {"T": "frames", "Z": "slices", **dict.fromkeys(UNNAMED, "planes")}


def record_to_store(series: Series, axes: str = "") -> dict[str, Any]:
    """The record, plus metadata that some formats cannot store. `axes` are those in the file."""
    more = {"axes": axes, "times": series.times, "dyes": series.channel_dyes, "stage": series.stage}
    record = {key: value for key, value in (series.record or {}).items() if key not in more}
    return record | {key: value for key, value in more.items() if value}


def with_record(series: Series, record: Any) -> Series:
    """The inverse of `record_to_store`. It restores axes that the format cannot name."""
    if not isinstance(record, Mapping):
        return series
    check_json(record, _RECORD_SCHEMA, RECORD_KEY)
    axes = record.get("axes", "")
    return replace(
        series,
        record=record,
        axes=axes if len(axes) == len(series.axes) else series.axes,
        channel_dyes=series.channel_dyes or tuple(record.get("dyes", ())),
        stage=series.stage or record.get("stage", {}),
    ).with_times(record.get("times", ()))


def recorded_part(series: Series, present: np.ndarray) -> Series:
    """Without the frames or slices at the end that were declared, but never written.

    `present` has the series' leading axes, and says which planes are in the file.
    """
    shape = list(series.data.shape)
    for axis, letter in enumerate(series.axes[: present.ndim]):
        used = int(np.nonzero(present)[axis].max(initial=0)) + 1
        if letter in _COUNTED and used < shape[axis]:
            series = series.with_notes(
                f"Only the first {used} of {shape[axis]} {_COUNTED[letter]} are there, as when an "
                "acquisition is stopped early."
            )
            shape[axis], present = used, present.take(range(used), axis)
    if missing := np.count_nonzero(~present):
        text = f"{missing} of its {present.size} planes are missing, and are read as zeros."
        series = series.with_notes(text)
    chunks = tuple(map(min, series.data.chunks, shape))
    return replace(series, data=replace(series.data, shape=tuple(shape), chunks=chunks))


def filled_slots(axes: str, slots: str, spare: str) -> dict[str, str]:
    """Which of an image's axes fills each of a format's slots, in the order of those.

    RGB samples may fill that for channels. Axes without a slot take the free ones among `spare`.
    """
    taken = {letter: letter for letter in axes if letter in slots}
    for letter in sorted(set(axes) - set(slots + "YX"), key=lambda a: (a != "S", -axes.index(a))):
        free = (slot for slot in ("C" if letter == "S" else spare) if slot not in taken)
        if slot := next(free, None):
            taken[slot] = letter
    return {slot: taken[slot] for slot in slots if slot in taken}


def channel_display(series: Series, letter: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names, if any, and a colour for each of the channels (C) or samples (S)."""
    count = series.layout.length(letter)
    names, colors = series.channel_names, series.channel_colors
    if letter == "S":
        names, colors = tuple(_SAMPLES.get(count, {})), tuple(_SAMPLES.get(count, {}).values())
    return names, colors or ((_COLORS * count)[:count] if count > 1 else ("FFFFFF",))


def is_preview(name: str) -> bool:
    """Whether a name is one that slide scanners give to a thumbnail or a photograph of a label."""
    return _PREVIEW.fullmatch(name) is not None


def noting_left_out(found: list[Series], why: str, names: Sequence[str]) -> list[Series]:
    """The series, each with a note that names what else the file holds."""
    if not names:
        return found
    listed = ", ".join(names[:5]) + f" and {len(names) - 5} more" * (len(names) > 5)
    return [series.with_notes(f"Left out, {why}: {listed}.") for series in found]


def numbered_wells(
    places: Iterable[tuple[int, int]], rows: int = 0, columns: int = 0, name: str = ""
) -> list[Well]:
    """A well, with the next free field, for each row and column. They count from 0."""
    places = list(places)
    rows = max(rows, *(row + 1 for row, _ in places))
    columns = max(columns, *(column + 1 for _, column in places))
    plate = {
        "rows": [{"name": _row_name(row)} for row in range(rows)],
        "columns": [{"name": str(column + 1)} for column in range(columns)],
    } | ({"name": name} if name else {})
    fields: dict[tuple[int, int], int] = {}
    wells = []
    for row, column in places:
        fields[row, column] = fields.get((row, column), -1) + 1
        wells.append(Well(_row_name(row), str(column + 1), str(fields[row, column]), plate))
    return wells


def _row_name(row: int) -> str:
    """A to Z, then AA, as on 1536-well plates."""
    return (_row_name(row // 26 - 1) if row >= 26 else "") + chr(ord("A") + row % 26)
