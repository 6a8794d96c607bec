"""Infers the meaning of a layer's axes from its labels, metadata, file and scale."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

from napari.layers import Image
from psygnal import SignalInstance

from napari_nonlocal.pipeline.image.axes import Layout, default_axes
from napari_nonlocal.widgets.layers.calibration import Steps, header, steps_of, voxel_size
from napari_nonlocal.widgets.layers.metadata import finest, note, of_channel, record

UNNAMED = "?"
_WORDS = {
    "X": ("x", "col", "column", "columns", "width"),
    "Y": ("y", "row", "rows", "height"),
    "Z": ("z", "depth", "pln", "slice", "slices"),
    "T": ("t", "time", "frame", "frames", "timepoint"),
    "C": ("c", "ch", "channel", "channels", "wavelength"),
}
_METADATA_KEYS = ("axes", "dims", "dimension_order", "DimensionOrder")
_MOST_CHANNELS = 4

_chosen: WeakKeyDictionary[Image, str] = WeakKeyDictionary()
#: Emitted with the layer when the user names its axes, so that all widgets agree.
axes_chosen = SignalInstance((object,))


@dataclass(frozen=True)
class LayerAxes:
    """A letter and, where it is known, a step for each axis of a layer's array.

    The user should answer `question`, if there is one, with one of `answers` for the axis `asked`.
    """

    letters: str
    steps: Steps
    question: str = ""
    asked: int = 0
    answers: str = ""

    @property
    def spacing(self) -> dict[str, float] | None:
        return voxel_size(self.steps, self.letters)


def choose_axes(layers: Sequence[Image], letters: str) -> None:
    """Remember what the user says the axes are. The layers themselves are left as they are."""
    for layer in layers:
        _chosen[layer] = Layout.of(finest(layer).shape, letters).axes
    for layer in layers:
        axes_chosen.emit(layer)


def with_role(letters: str, axis: int, role: str) -> str:
    """`letters` with one axis given a role, which any other axis then loses."""
    roles = [UNNAMED if letter == role else letter for letter in letters]
    roles[axis] = role
    return _completed(roles)


def axes_of(layer: Image) -> LayerAxes:
    """Read the axes from the user's choice, or the layer's labels, metadata, file and scale."""
    shape, letters = finest(layer).shape, _chosen.get(layer, "")
    if len(letters) == len(shape):
        return LayerAxes(letters, steps_of(layer, letters))
    return _guessed(layer, shape)


def description(layer: Image) -> dict[str, Any]:
    """A layer's axes, calibration and source file, as entries for a derived layer's record."""
    axes, noted = axes_of(layer), header(layer) | record(layer)
    entries = {
        "axes": axes.letters,
        "shape": list(finest(layer).shape),
        "steps": axes.steps,
        **{name: noted.get(name) for name in ("channels", "dyes", "times", "stage", "shift")},
        "conversion": noted.get("conversion"),
        "path": path_of(layer),
    }
    return {name: value for name, value in entries.items() if value}


def path_of(layer: Image) -> str | None:
    """The file that a layer, or the one that it was derived from, was read from."""
    return layer.source.path or record(layer).get("path")


def inherit_from_stack(part: Image, stacks: Mapping[str, dict[str, Any]]) -> None:
    """Give a layer from napari's Split Stack the `description` of its stack, found by name."""
    if (split := re.fullmatch(r"(.*) layer (\d+)", part.name)) and split[1] in stacks:
        entries = dict(stacks[split[1]])
        if letters := _axes_left(entries, finest(part).shape):
            if "C" not in letters:
                entries["channels"] = entries.get("channels", [])[int(split[2]) :][:1]
                entries |= of_channel(entries, int(split[2]))
            note(part, **entries)


def _axes_left(entries: Mapping[str, Any], shape: tuple[int, ...]) -> str:
    """The recorded axes that a layer of this shape has: all, or all but one that was split."""
    letters, whole = entries.get("axes", ""), tuple(entries.get("shape", ()))
    if len(letters) == len(shape):
        return letters
    fitting = [at for at in range(len(whole)) if whole[:at] + whole[at + 1 :] == shape]
    split = min(fitting, key=lambda at: letters[at] != "C", default=None)
    return "" if split is None else letters[:split] + letters[split + 1 :]


def _guessed(layer: Image, shape: tuple[int, ...]) -> LayerAxes:
    roles = [UNNAMED] * layer.ndim + ["S"] * layer.rgb
    for names in _descriptions(layer):
        for axis, name in enumerate(names if len(names) in (layer.ndim, len(shape)) else ()):
            letter = _letter(name)
            if roles[axis] == UNNAMED and letter not in roles:
                roles[axis] = letter
    free = [axis for axis, role in enumerate(roles) if role == UNNAMED]
    if len(free) > 2 and "C" not in roles and _ends_in_channels([shape[axis] for axis in free]):
        roles[free.pop()] = "C"
    for letter in "XY":
        if letter not in roles and free:
            roles[free.pop()] = letter
    # An axis with a label such as "position" is known to be none of ours.
    free = [axis for axis in free if shape[axis] > 1 and _is_placeholder(layer.axis_labels[axis])]
    for letter, unit in (("T", "s"), ("Z", "m")):
        fitting = [axis for axis in free if layer.units[axis].is_compatible_with(unit)]
        if letter not in roles and len(fitting) == 1:
            roles[fitting[0]] = letter
            free.remove(fitting[0])
    asked, question = max(free, key=shape.__getitem__, default=None), "Depth or time?"
    scaled = [axis for axis in free if abs(layer.scale[axis]) != 1]
    if "Z" not in roles and len(scaled) == 1:
        asked, question = scaled[0], "Depth or time? Depth is a guess from the layer's scale."
        roles[asked] = "Z"
    letters = _completed(roles)
    steps = steps_of(layer, letters)
    if _has_depth_by_default(layer, letters, steps):
        asked, question = (
            letters.index("Z"),
            "Depth or time? The file says depth, but has no Z step.",
        )
    if asked is None:
        return LayerAxes(letters, steps)
    possible = "ZTC" if shape[asked] <= _MOST_CHANNELS else "ZT"
    answers = "".join(a for a in possible if a not in letters or a == letters[asked])
    if answers != "ZT" and letters[asked] != "Z":
        question = f"What are these {shape[asked]} planes?"
    return LayerAxes(letters, steps, question if answers else "", asked, answers)


def _has_depth_by_default(layer: Image, letters: str, steps: Steps) -> bool:
    """ImageJ calls the planes of any stack depth, movies included, unless it is told otherwise."""
    noted = header(layer) or record(layer)
    if "Z" not in noted.get("axes", "") or "source" in noted or "Z" in steps or "T" in letters:
        return False
    return Layout(finest(layer).shape, letters).length("Z") > 1


def _descriptions(layer: Image) -> Iterator[Sequence[Any]]:
    """Yield each naming of the axes that the layer carries, the most trusted first."""
    yield _axes_left(record(layer), finest(layer).shape)
    yield layer.axis_labels
    for key in _METADATA_KEYS:
        if isinstance(names := layer.metadata.get(key), str | list | tuple):
            yield names
    yield header(layer).get("axes", "")


def _letter(name: Any) -> str:
    """The letter for an axis label such as 'Time (s)', or for an OME-Zarr axis."""
    text = str(name.get("name", "") if isinstance(name, Mapping) else name)
    word = "".join(c if c.isalpha() else " " for c in text.lower()).split()[:1]
    return next((letter for letter, words in _WORDS.items() if set(word) & set(words)), UNNAMED)


def _is_placeholder(label: str) -> bool:
    return re.fullmatch(r"((axis|dim)[ _]?)?-?\d*|[QUVW]", label, re.IGNORECASE) is not None


def _ends_in_channels(shape: Sequence[int]) -> bool:
    return shape[-1] <= _MOST_CHANNELS < min(shape[-3:-1])


def _completed(roles: Sequence[str]) -> str:
    """Give each unnamed axis a letter that stands for independent planes."""
    spare = (letter for letter in default_axes((9,) * (len(roles) + 2)) if letter not in roles)
    return "".join(next(spare) if role == UNNAMED else role for role in roles)
