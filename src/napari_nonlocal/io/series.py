"""One image of a file, with its metadata."""

import string
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_nonlocal.errors import InputError
from napari_nonlocal.io.units import LENGTHS, UNITS, as_number, as_step, is_unitless, unit_named
from napari_nonlocal.pipeline.image.axes import SPATIAL, Layout, checked_axes

#: Stack axes whose meaning the file does not give.
UNNAMED = "QUVW"
#: Axes that count separate images: tiles, mosaic tiles, and a grid's columns and rows.
POSITIONS = "RMJK"


class Well(NamedTuple):
    """The place of an image on a plate. `plate` describes the plate in OME-Zarr's terms."""

    row: str
    column: str
    field: str
    plate: Mapping[str, Any]
    acquisition: int | None = None

    @property
    def path(self) -> str:
        return f"{self.row}/{self.column}/{self.field}"


@dataclass(frozen=True, eq=False)
class Series:
    """A lazily read image and its metadata.

    Attributes
    ----------
    spacing, units, origin
        The step, its unit and the first voxel's position, for those axes that the file calibrates.
        The origin is the stage position, or a tile's place in its mosaic.
    stage
        The stage position in micrometres, along the axes for which `origin` has no unit.
    times
        The time of each frame in seconds.
    channel_colors
        As RRGGBB.
    notes
        What the user should be told about how the file was read.
    files
        The files that hold the pixels.
    record
        This package's own metadata, such as the recipe, if it wrote the file.
    levels
        The coarser levels of a pyramid.
    file_format
        The key in `OUTPUT_FORMATS` of the file's format, if it is one of those.
    extras
        Metadata that only the same format can store, such as an orientation.
    """

    data: Any
    axes: str
    spacing: Mapping[str, float] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    origin: Mapping[str, float] = field(default_factory=dict)
    channel_names: tuple[str, ...] = ()
    channel_colors: tuple[str, ...] = ()
    name: str = ""
    notes: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()
    record: Mapping[str, Any] | None = None
    levels: tuple[Any, ...] = ()
    stage: Mapping[str, float] = field(default_factory=dict)
    times: tuple[float, ...] = ()
    channel_dyes: tuple[str, ...] = ()
    well: Well | None = None
    file_format: str = ""
    extras: Mapping[str, Any] = field(default_factory=dict)

    @property
    def layout(self) -> Layout:
        return Layout(tuple(self.data.shape), self.axes)

    @property
    def unnamed_axes(self) -> str:
        return "".join(a for a in self.axes if a in UNNAMED and self.layout.length(a) > 1)

    @property
    def voxel_size(self) -> dict[str, float] | None:
        """The step along each spatial axis in one unit; the finest where the file gives none."""
        spatial = [letter for letter in self.axes if letter in SPATIAL]
        known = {
            letter: self.spacing[letter] * LENGTHS[self.units.get(letter, "micrometer")].size
            for letter in spatial
            if letter in self.spacing
        }
        if not known:
            return None
        missing = min(known.values()) if set(known) & set(self.units) else 1.0
        return {letter: known.get(letter, missing) for letter in spatial}

    def describe(self) -> str:
        """The axes, the shape and the voxel size, on one line."""
        text = f"{self.axes} {' × '.join(map(str, self.data.shape))}"
        steps = [
            f"{a} {self.spacing[a]:.4g} {UNITS[self.units[a]].symbol if a in self.units else ''}"
            for a in self.axes
            if a in self.spacing
        ]
        return f"{text}; {', '.join(map(str.strip, steps))}" if steps else text

    def calibrated(self, steps: Mapping[str, tuple[Any, Any]]) -> "Series":
        """With the step and the unit of some axes, however the file spells them."""
        spacing, units, origin = dict(self.spacing), dict(self.units), dict(self.origin)
        given = {a: (step, unit) for a, (value, unit) in steps.items() if (step := as_step(value))}
        # Steps of 1 without a unit say nothing, unless another without a unit differs.
        bare = (
            step for a, (step, unit) in given.items() if a in SPATIAL and not unit_named(unit, a)
        )
        is_cube = all(step == 1 for step in bare)
        notes = []
        for letter, (step, spelling) in given.items():
            unit = unit_named(spelling, letter)
            if not (unit or is_unitless(spelling)):
                notes.append(f"The unit {spelling!r} is not known, so its steps have no unit.")
            if not unit and step == 1 and (is_cube or letter not in SPATIAL):
                continue
            before = units.pop(letter, None)
            if letter in origin and before and unit:
                origin[letter] *= UNITS[before].size / UNITS[unit].size
            elif letter in origin:
                origin[letter] *= step / spacing.get(letter, 1.0)
            spacing[letter] = step
            if unit:
                units[letter] = unit
        return replace(self, spacing=spacing, units=units, origin=origin).with_notes(*notes)

    def at_stage(self, micrometers: Mapping[str, Any]) -> "Series":
        """With the stage position along some axes. Calibrate the series first."""
        origin, stage = dict(self.origin), dict(self.stage)
        for letter, value in micrometers.items():
            if (position := as_number(value)) is None:
                continue
            if letter in self.axes and letter in self.units:
                origin[letter] = position / UNITS[self.units[letter]].size
            else:
                stage[letter] = position
        return replace(self, origin=origin, stage=stage)

    def with_times(self, seconds: Iterable[Any]) -> "Series":
        """With the time of each frame, and their median step if the file gave no other."""
        count = self.layout.length("T")
        times = np.array([as_number(time) for time in seconds][:count], float)
        if count < 2 or len(times) < count or not (np.diff(times) > 0).all():
            return self
        series = replace(self, times=tuple(times.tolist()))
        step = float(f"{np.median(np.diff(times)):.9g}")
        return series if "T" in self.units else series.calibrated({"T": (step, "second")})

    def with_spacing(self, micrometers: Mapping[str, float] | None) -> "Series":
        """With the user's voxel size. Axes that the image lacks are ignored."""
        steps = {letter: (step, "micrometer") for letter, step in (micrometers or {}).items()}
        return self.calibrated(steps)

    def with_axes(self, axes: str | None) -> "Series":
        """With the user's axes: all of them, or only a letter for each unnamed stack axis."""
        if axes is None:
            return self
        if isinstance(axes, str) and axes.isalpha() and not set(axes.upper()) & set("YX"):
            axes = self._with_stacks_named(axes.upper())
        axes = checked_axes(axes)
        if len(axes) != len(self.axes):
            if len(axes) == len(self.squeezed().axes):
                return self.squeezed().with_axes(axes)
            raise InputError(
                f"{axes} names {len(axes)} axes, but the image has {len(self.axes)} (shape "
                f"{tuple(self.data.shape)}, read as {self.axes}).",
                "axes",
            )
        renamed = replace(self, axes=axes)
        if renamed.layout.length("C") != self.layout.length("C"):
            renamed = replace(renamed, channel_names=(), channel_colors=(), channel_dyes=())
        return renamed if axes.find("T") == self.axes.find("T") else replace(renamed, times=())

    def _with_stacks_named(self, letters: str) -> str:
        unnamed = self.unnamed_axes
        if unnamed and len(letters) != len(unnamed):
            raise InputError(f"{letters} does not fit axes {unnamed} of {self.describe()}.", "axes")
        return self.axes.translate(str.maketrans(unnamed, letters[: len(unnamed)]))

    def with_notes(self, *notes: str) -> "Series":
        return replace(self, notes=tuple(dict.fromkeys((*self.notes, *notes))))

    def at(self, position: Mapping[str, int]) -> "Series":
        """The image at one position along some of its axes, which are dropped."""
        places = {self.axes.index(letter): index for letter, index in position.items()}
        channel = slice(position["C"], position["C"] + 1) if "C" in position else slice(None)
        return replace(
            self,
            channel_names=self.channel_names[channel],
            channel_colors=self.channel_colors[channel],
            channel_dyes=self.channel_dyes[channel],
            times=() if "T" in position else self.times,
            data=self.data.without(places) if places else self.data,
            levels=tuple(level.without(places) for level in self.levels),
            axes="".join(letter for letter in self.axes if letter not in position),
        )

    def split(self, letters: str) -> Iterator["Series"]:
        """Yield the image at each position along some of its axes."""
        for position in self.layout.positions(letters):
            yield self.at(position)

    def squeezed(self) -> "Series":
        """Without the stack axes of length one."""
        single = (a for a in self.axes if a not in "YX" and self.layout.length(a) == 1)
        return self.at(dict.fromkeys(single, 0))


def distinct_axes(letters: str) -> str:
    """Give each axis a letter of its own. '?' stands for an axis that the file does not name."""
    others = (c for c in string.ascii_uppercase if c not in "TCSZYX" + UNNAMED)
    spare = (c for c in (*UNNAMED, *others) if c not in letters)
    return "".join(
        next(spare) if letter == "?" or letter in letters[at + 1 :] else letter
        for at, letter in enumerate(letters)
    )
