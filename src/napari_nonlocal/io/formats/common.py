"""What the readers and writers of several formats share."""

import collections
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_nonlocal.io.errors import check_json
from napari_nonlocal.io.series import UNNAMED, Series, Well, distinct_axes
from napari_nonlocal.pipeline.image.axes import default_axes

#: The name under which every format holds our record.
RECORD_KEY = "napari-nonlocal"

_RECORD_SCHEMA = {"axes": str, "times": [object], "dyes": [str], "stage": {}}
_PREVIEW = re.compile(r"(thumbnail|label|macro)( image)?|overview image", re.IGNORECASE)
#: Colours by name, as RRGGBB, in the order in which channels get them if their file gives none.
COLORS = {"green": "00FF00", "magenta": "FF00FF", "cyan": "00FFFF", "yellow": "FFFF00"}
COLORS |= {"red": "FF0000", "blue": "0000FF"}
WHITE = "FFFFFF"
#: Neighbouring entries of a lookup table typically differ by no more than this, of 255.
_LARGEST_TABLE_STEP = 4
_LETTERS = {"time": "T", "frame": "T", "channel": "C", "depth": "Z"}
_LETTERS |= dict.fromkeys(("position", "tile", "fov", "scene"), "R")
_LETTERS |= {letter.lower(): letter for letter in "TCSZYXRMAEHP" + UNNAMED}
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


def axis_letter(name: Any) -> str:
    """Our letter for a file's name for an axis, or "?"."""
    return _LETTERS.get(str(name).lower(), "?")


def named_axes(shape: Sequence[int], names: Iterable[Any] = (), colors: bool = True) -> str:
    """Axes from any names that a file has for them. The last without one are Y, X and colour."""
    letters = list(map(axis_letter, names)) or ["?"] * len(shape)
    has_colors = colors and letters[-1] == "?" and default_axes(shape).endswith("S")
    missing = [letter for letter in "YX" + "S" * has_colors if letter not in letters]
    letters = [missing.pop() if a == "?" and missing else a for a in reversed(letters)]
    return distinct_axes("".join(reversed(letters)))


def placed(series: Series, letters: str, scale: Any, shift: Any, units: Iterable[Any]) -> Series:
    """With a step, which may be negative, an origin and a unit for each of the axes `letters`."""
    along = list(zip(letters, scale, units, shift, strict=True))
    series = series.calibrated({a: (step, unit) for a, step, unit, _ in along if a in "TZYX"})
    if backwards := "".join(letter for letter, step, *_ in along if step < 0):
        series = replace(series, extras={**series.extras, "reversed_axes": backwards})
    return replace(series, origin={letter: float(at) for letter, *_, at in along if at})


def oriented(series: Series, tag: Any) -> Series:
    """With TIFF's or EXIF's orientation, 2 to 8, which says how to turn the picture for display."""
    extras = {"tiff_orientation": int(tag)} if tag in range(2, 9) else {}
    return replace(series, extras={**series.extras, **extras})


def is_lookup_table(colors: np.ndarray) -> bool:
    """Whether rows of 8-bit RGB only display intensities, as opposed to being a picture's palette.

    A lookup table changes little from most entries to the next, even one with a few large steps.
    A palette lists unrelated colours, and may be padded with black.
    """
    used = colors[: np.flatnonzero(colors.any(axis=1)).max(initial=1) + 1].astype(int)
    steps = np.abs(np.diff(used, axis=0))
    return len(steps) > 0 and np.median(steps, axis=0).max() <= _LARGEST_TABLE_STEP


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
    return replace(series, data=replace(series.data, shape=shape))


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
        names = ("grey", "alpha") if count == 2 else ("red", "green", "blue", "alpha")[:count]
        names = names if len(names) == count > 1 else ()
        colors = tuple(COLORS.get(name, WHITE) for name in names)
    return names, colors or (((*COLORS.values(),) * count)[:count] if count > 1 else (WHITE,))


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
    fields: Any = collections.defaultdict(itertools.count)
    return [Well(_row_name(r), str(c + 1), str(next(fields[r, c])), plate) for r, c in places]


def _row_name(row: int) -> str:
    """A to Z, then AA, as on 1536-well plates."""
    return (_row_name(row // 26 - 1) if row >= 26 else "") + chr(ord("A") + row % 26)
