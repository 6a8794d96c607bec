"""Validates the metadata that readers take from a file, so that bad values get a clear error."""

from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import Element

from napari_nonlocal.io.errors import damaged

_CONTAINERS: dict[type, Any] = {dict: Mapping, list: list | tuple}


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
