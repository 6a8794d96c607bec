"""The stored form of a camera profile: a header, and the models as recipes store them.

    {"format": "napari-nonlocal profile", "format_version": 1, "noise": [{"model": ...}]}

`noise` has one model for all channels, or one for each. A Poisson-Gaussian model whose `gain` is
null comes from dark frames alone. A map is an object with its `shape`, its `dtype`, and its `data`:
the bytes in C order, deflated and in base 64.

A converted image has the entry `conversion` in its record, with the same `format_version` and
`noise`, and its `state`: "counts", "photons" or "stabilized".

Every released version of the format must stay readable.
"""

import json
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from napari_nonlocal.errors import InputError

FORMAT = "napari-nonlocal profile"
VERSION = 1


def write(models: Sequence[Mapping[str, Any]], path: Path, overwrite: bool = False) -> None:
    """Write a profile atomically. Without `overwrite`, only another profile is replaced."""
    text = json.dumps({"format": FORMAT, "format_version": VERSION, "noise": models}, indent=2)
    if path.exists() and not overwrite:
        with path.open("rb") as file:
            if FORMAT.encode() not in file.readline() + file.readline():
                raise InputError(f"{path} exists, and is not a camera profile.", "exists")
    path.parent.mkdir(parents=True, exist_ok=True)
    new = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        new.write_text(text + "\n", encoding="utf-8")
        new.replace(path)
    finally:
        new.unlink(missing_ok=True)


def models_in(stored: Mapping[str, Any]) -> list[Any]:
    """The stored models of a profile, or of the record of a conversion."""
    version, models = stored.get("format_version"), stored.get("noise")
    if version not in range(1, VERSION + 1):
        raise InputError(
            f"Its format_version is {version!r}, and this napari-nonlocal reads up to {VERSION}; "
            "upgrade the package."
        )
    if not (models and isinstance(models, list)):
        raise InputError('Its "noise" must be a list of noise models.')
    return models
