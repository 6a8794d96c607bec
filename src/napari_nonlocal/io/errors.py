"""Distinguishes errors that the user can correct from bugs, and formats both as one line.

A reader validates the metadata that it uses with `check_json` and `integer_attribute`, so that a
bad value is reported as a damaged file, and any other exception in our code as a bug.
"""

import errno
import importlib
import re
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import ModuleType
from typing import Any
from xml.etree.ElementTree import Element

from napari_nonlocal.errors import InputError, Notice, UserError

#: What bad input, a bad file or a lack of memory or disk space raises. Anything else is a bug.
USER_ERRORS = (UserError, OSError, MemoryError)
#: The packages that parse or decode the bytes of a file for us.
_PARSERS = (
    *("aicspylibczi", "h5py", "imagecodecs", "json", "liffile", "nd2"),
    *("PIL", "pylibCZIrw", "tifffile", "xml", "zarr"),
)
_CONTAINERS: dict[type, Any] = {dict: Mapping, list: list | tuple}


def notice_of(error: BaseException) -> Notice:
    """Why something failed. The kind is "bug" if the user can do nothing about it."""
    text = " ".join(str(error).split())
    if isinstance(error, UserError):
        return Notice(error.kind, text)
    if isinstance(error, MemoryError):
        return Notice("memory", "There is not enough memory.")
    if not isinstance(error, OSError):
        return Notice("bug", f"Unexpected {type(error).__name__}: {text}".rstrip(": .") + ".")
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return Notice("", f"{error.strerror}; free some space and run this again.")
    return Notice("", f"{error.strerror or text}{f': {error.filename}' if error.filename else '.'}")


def optional_module(name: str, purpose: str, extra: str = "formats") -> ModuleType:
    """Import a library that comes with an extra, or say how to get it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        text = f'{purpose} needs the {extra} extra: pip install "napari-nonlocal[{extra}]".'
        raise InputError(text, "missing-extra") from error


def damaged(cause: str) -> InputError:
    """The error for a file whose content is not what its format requires."""
    return InputError(f"The file is damaged or not supported ({cause}).")


def truncated(cause: str) -> InputError:
    """The error for a file that lacks a part, as after an interrupted copy."""
    return InputError(
        f"The file is truncated or damaged: {cause}. Copy it again from the original."
    )


@contextmanager
def broken_file_errors() -> Iterator[None]:
    """Report a file as damaged if a parser or a codec fails on it. They raise all kinds of errors.

    An exception in our own code is a bug and passes through, so readers must validate the values
    that they take from a file.
    """
    try:
        yield
    except Exception as error:
        while isinstance(error, ExceptionGroup):  # Zarr reads the parts of a shard at once.
            error = error.exceptions[0]
        # No content of a file causes the last two. An OSError without a number is a parser's own.
        is_plain = isinstance(error, (UserError, MemoryError, ImportError, NameError))
        if is_plain or getattr(error, "errno", None) or not _is_from_parser(error):
            raise error from error.__cause__
        raise damaged(" ".join(f"{type(error).__name__}: {error}".split()).rstrip(": .")) from error


def _is_from_parser(error: Exception) -> bool:
    """Whether a parser was running when the error was raised, and had not called back into us."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    for frame in reversed(frames):
        # A Cython frame has no module name, but its source file's path starts with the package.
        module = frame.f_globals.get("__name__", frame.f_code.co_filename)
        package = re.split(r"[./\\]", module)[0]
        if package in (*_PARSERS, "napari_nonlocal"):
            return package in _PARSERS
    return False


def integer_attribute(element: Element, name: str, default: int | None = None) -> int:
    """An XML attribute that holds an integer. Without a default, it is required."""
    text = element.get(name, default)
    try:
        return int("" if text is None else text)
    except ValueError:
        cause = "is missing" if text is None else f"is {text!r}, not an integer"
        raise damaged(f"the XML attribute {name} {cause}") from None


def check_json(value: Any, schema: Any, name: str) -> None:
    """Raise an error that names the first entry of `value` that does not match a schema.

    A schema is a type, a list with the schema of every item, or a dictionary with a schema for
    each key. A key that ends in "!" is required, and one that ends in "?" may be empty or null.
    Keys that are not in the schema are ignored.
    """
    if not isinstance(value, _CONTAINERS.get(type(schema), schema)):
        raise damaged(f"{name} has the wrong type")
    if isinstance(schema, list):
        for index, item in enumerate(value):
            check_json(item, schema[0], f"{name}[{index}]")
    elif isinstance(schema, dict):
        for marked, inner in schema.items():
            key = marked.rstrip("!?")
            if key not in value and marked.endswith("!"):
                raise damaged(f"{name}.{key} is missing")
            if key in value and (value[key] or not marked.endswith("?")):
                check_json(value[key], inner, f"{name}.{key}")
