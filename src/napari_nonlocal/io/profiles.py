"""Noise models in files: camera profiles, recipes, results and converted images."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from napari_nonlocal.errors import InputError
from napari_nonlocal.io.errors import USER_ERRORS, notice_of
from napari_nonlocal.io.names import looks_like_image
from napari_nonlocal.io.opening import open_series
from napari_nonlocal.io.recipes import read_json
from napari_nonlocal.noise import NoiseModel, model_from_dict
from napari_nonlocal.noise.models import profile_format
from napari_nonlocal.pipeline.conversions import stored_in
from napari_nonlocal.pipeline.profiles import Models


def load_noise(
    path: str | PathLike[str], *, corner: Sequence[int] | None = None
) -> NoiseModel | Models:
    """Read a camera profile, or the noise model of a recipe, a result or a converted file.

    `denoise` and `convert` check each image against it, and warn if the noise does not fit.

    Parameters
    ----------
    path
        The file; `NoiseModel.save` writes profiles.
    corner
        For images that are a crop of the sensor: the row and the column of their first pixel,
        from 0. `denoise` and `convert` then cut the maps to each image.

    Returns
    -------
    NoiseModel or tuple of NoiseModel
        A tuple, with one for each channel, if the file has several.

    Examples
    --------
    >>> import tempfile, napari_nonlocal as nl
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     nl.PoissonGaussian(gain=2, offset=100).save(f"{folder}/camera.json")
    ...     nl.load_noise(f"{folder}/camera.json")
    PoissonGaussian(gain=2.0, offset=100.0, read_noise=0.0)
    """
    models = read_models(Path(path), corner)
    return models if models[1:] else models[0]


def read_models(path: Path, corner: Sequence[int] | None = None) -> Models:
    """The same, always as a tuple."""
    path.stat()  # A missing file is the system's error.
    try:
        if looks_like_image(path):
            models = stored_in(open_series(path)[0].record or {})[1]
        elif (
            isinstance(stored := read_json(path), dict)
            and stored.get("format") == profile_format.FORMAT
        ):
            models = tuple(map(model_from_dict, profile_format.models_in(stored)))
        else:
            models = stored_in({"recipe": stored})[1]
        if not models:
            raise InputError("It holds none; use a profile, a result or a converted file.")
    except USER_ERRORS as error:
        cause = notice_of(error).text
        raise InputError(f"Cannot read a noise model from {path.name}. {cause}") from error
    return tuple(replace(model, profile=path.name, corner=corner) for model in models)


def read_stacks(dark: Mapping[str, Any], flats: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The one dark stack, and the flat ones by name, from arrays or paths."""
    if len(black := _opened(dark)) != 1:
        raise InputError(f"Give one stack of dark frames; there are {len(black)}.")
    return black.popitem()[1], _opened(flats)


def _opened(stacks: Mapping[str, Any]) -> dict[str, Any]:
    """Every series of a file is a stack, unless each is one frame.

    The first axis counts frames whatever its name, as files often call it depth or channels.
    """
    found: dict[str, Any] = {}
    for name, stack in stacks.items():
        is_file = isinstance(stack, Path)
        every = (
            [one.squeezed().data for one in open_series(stack, axes="T")] if is_file else [stack]
        )
        found |= {f"{name} ({n})" if every[1:] else name: one for n, one in enumerate(every, 1)}
    return found


def parsed_corner(text: str) -> tuple[int, ...] | None:
    """A corner as it is typed, such as "256, 128"; None if nothing is."""
    words = text.replace(",", " ").split()
    if words and not (len(words) == 2 and all(map(str.isdecimal, words))):
        raise InputError(f"The corner {text!r} must be a row and a column (Y, X), such as 256,128.")
    return tuple(map(int, words)) or None
