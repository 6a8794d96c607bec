"""The stored form of a recipe.

Every released version of the format must stay readable. A recipe is written in the lowest version
that can hold it, so that older releases read all that they understand.
"""

import dataclasses
import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

from napari_nonlocal._settings import settings_of
from napari_nonlocal._version import __version__
from napari_nonlocal.errors import InputError
from napari_nonlocal.methods import METHODS, Method
from napari_nonlocal.noise import model_from_dict

FORMAT = "napari-nonlocal recipe"
VERSION = 3

_HEADER = ("format", "format_version", "package_version")
_REQUIRED = ("methods", "noise", "axes")
#: The fields that came later, with their version. Each is left out while it has this value.
_NEW_FIELDS = {
    "joint_channels": (2, False),
    "mixing": (2, None),
    "remove_stripes": (2, False),
    "keep_intensity": (3, None),
    "tune": (3, False),
}
_OPTIONAL = ("spacing", "time_radius", "dtype", "hot_pixels", *_NEW_FIELDS)
#: The fields of noise models that came with version 2. Models leave out those at their default.
_NEW_NOISE_FIELDS = {"adaptive", "cutoff", "interpolated", "inverted", "knee", "noisy_pixels"}


def encode(fields: Mapping[str, Any]) -> dict[str, Any]:
    """The stored form of a recipe's fields."""
    noise = [model.to_dict() for model in fields["noise"]]
    new = {name: fields[name] for name, (_, off) in _NEW_FIELDS.items() if fields[name] != off}
    versions = [1, *(_NEW_FIELDS[name][0] for name in new)]
    if fields["time_radius"] == "auto" or any(_NEW_NOISE_FIELDS & one.keys() for one in noise):
        versions.append(2)
    for method in fields["methods"]:
        settings = settings_of(method)
        versions += [one.since for name, off, one in settings if getattr(method, name) != off]
    return {
        **dict(zip(_HEADER, (FORMAT, max(versions), __version__), strict=True)),
        **{name: value for name, value in fields.items() if name not in _NEW_FIELDS},
        "methods": [_encode_method(method, max(versions)) for method in fields["methods"]],
        "noise": noise,
        "spacing": fields["spacing"] and dict(fields["spacing"]),
        **json.loads(json.dumps(new)),
    }


def parse(text: str | bytes) -> Any:
    """Read JSON as editors save it: with or without a byte-order mark, in any UTF."""
    try:
        return json.loads(
            text.removeprefix("\ufeff") if isinstance(text, str) else text,
            object_pairs_hook=_without_repeats,
            parse_float=_number,
        )
    except json.JSONDecodeError as error:
        if not error.doc.strip():
            raise InputError("The recipe is empty.") from error
        stray_comma = re.match(r",\s*[}\]]", error.doc[error.doc.rfind(",", 0, error.pos + 1) :])
        raise InputError(
            f"The recipe is not valid JSON: {error.msg}, at line {error.lineno}, "
            f"column {error.colno}{'; remove the comma after the last entry' * bool(stray_comma)}."
        ) from error
    except (UnicodeDecodeError, RecursionError) as error:
        raise InputError("The recipe is not JSON text; save it as UTF-8.") from error


def decode(stored: Any) -> dict[str, Any]:
    """A recipe's fields, from its stored form."""
    if not isinstance(stored, Mapping) or stored.get("format") != FORMAT:
        raise InputError(f'This is not a recipe: it lacks the entry "format": "{FORMAT}".')
    version = stored.get("format_version")
    if isinstance(version, bool) or not isinstance(version, int) or version < 1:
        raise InputError(f"The recipe's format_version is {version!r}; use 1 to {VERSION}.")
    if version > VERSION:
        raise InputError(
            f"The recipe has format version {version}, which is newer than this napari-nonlocal "
            f"({__version__}, format {VERSION}) reads; upgrade the package."
        )
    _refuse_unknown(stored, _HEADER + _REQUIRED + _OPTIONAL, "The recipe")
    for name in _REQUIRED:
        if name not in stored:
            raise InputError(f"The recipe lacks the field {name!r}.")
    return {
        **{name: value for name, value in stored.items() if name not in _HEADER},
        "methods": tuple(map(_decode_method, _entries(stored, "methods"))),
        "noise": tuple(map(model_from_dict, _entries(stored, "noise"))),
    }


def _encode_method(method: Method, version: int) -> dict[str, Any]:
    later = {name for name, _, setting in settings_of(method) if setting.since > version}
    fields = {name: v for name, v in dataclasses.asdict(method).items() if name not in later}
    # Through JSON, so that tuples are lists here as they will be when read back.
    return {"name": method.name, **json.loads(json.dumps(fields))}


def _decode_method(stored: Mapping[str, Any]) -> Method:
    fields = dict(stored)
    name = fields.pop("name", None)
    if name not in METHODS:
        raise InputError(f"The recipe's method {name!r} is unknown; use one of {list(METHODS)}.")
    known = [field.name for field in dataclasses.fields(METHODS[name])]
    _refuse_unknown(fields, known, f"The recipe's method {name!r}")
    return METHODS[name](**fields)


def _entries(stored: Mapping[str, Any], name: str) -> list[Any]:
    entries = stored[name]
    if not isinstance(entries, list) or not all(isinstance(entry, Mapping) for entry in entries):
        raise InputError(f"The recipe's {name!r} must be a list with an object for each channel.")
    return entries


def _refuse_unknown(stored: Iterable[str], known: Iterable[str], owner: str) -> None:
    for name in stored:
        if name not in known:
            raise InputError(
                f"{owner} has an unknown field {name!r}; remove it, or upgrade the package. "
                f"Known fields: {', '.join(known)}."
            )


def _number(text: str) -> float:
    """JSON has one kind of number, and some programs write a size of 7 as 7.0."""
    number = float(text)
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for name, value in pairs:
        if name in entries:
            raise InputError(f"The recipe gives the field {name!r} twice; keep one.")
        entries[name] = value
    return entries
