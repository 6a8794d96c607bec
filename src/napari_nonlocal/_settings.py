"""Dataclass fields that describe themselves, so forms, options and checks share one source."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from napari_nonlocal.errors import InputError, InputTypeError

Kind = Literal["float", "int", "size", "choice", "bool"]


@dataclasses.dataclass(frozen=True)
class Setting:
    """What a field accepts, and how to present it.

    A `size` is an odd width: one number, or a tuple with one for each filtered axis. A field whose
    default is None also accepts None, which means "choose for me". `per_phase` also accepts a
    tuple of values. A `measured` field is filled in by `plan`, and forms leave it out. `since`
    is the first version of the recipe format that has the field.
    """

    kind: Kind
    label: str
    help: str
    minimum: float = 0
    maximum: float = math.inf
    positive: bool = False
    choices: tuple[str, ...] = ()
    per_phase: bool = False
    advanced: bool = False
    measured: bool = False
    since: int = 1
    labels: Mapping[str, str] = dataclasses.field(default_factory=dict, hash=False)

    def label_of(self, choice: str) -> str:
        """What a form calls one of `choices`."""
        return self.labels.get(choice, choice.replace("-", " ").capitalize())


def setting(default: Any, kind: Kind, label: str, help: str, **limits: Any) -> Any:
    """Declare a field of a `Method` or a `NoiseModel`. Forms, options and checks follow from it.

    Parameters
    ----------
    default
        The field's default. With None, None means "choose for me".
    kind
        "float", "int", "bool", "choice", or "size" for an odd width.
    label, help
        Its name in a form, and a sentence for the tooltip and for `--help`.
    **limits
        `minimum` (0 by default), `maximum`, `positive`; `choices`, and `labels` for those that
        need a better name; `advanced` to fold it away in a form.

    Examples
    --------
    >>> import napari_nonlocal as nl
    >>> nl.setting(3, "size", "Width", "The width of the window.", maximum=15).default
    3
    """
    description = Setting(kind, label, help, **limits)
    return dataclasses.field(default=default, metadata={"setting": description})


def setting_like(owner: type, name: str, **changes: Any) -> Any:
    """Declare a field like the setting `name` of `owner`, with `changes` to its description."""
    default, description = next(found[1:] for found in settings_of(owner) if found[0] == name)
    return setting(default, **(vars(description) | changes))


def settings_of(owner: Any) -> Iterator[tuple[str, Any, Setting]]:
    """Yield the name, default and description of each setting of a dataclass or an instance."""
    for field in dataclasses.fields(owner):
        if "setting" in field.metadata:
            yield field.name, field.default, field.metadata["setting"]


def check_settings(instance: Any) -> None:
    """Check each setting of a frozen dataclass, and store it as a plain Python value."""
    for name, default, description in settings_of(instance):
        value = getattr(instance, name)
        if value is not None or default is not None:
            object.__setattr__(instance, name, checked(name, value, description))


def checked(name: str, value: Any, description: Setting) -> Any:
    """Return `value` as a plain Python value, or raise an error that says what is allowed."""
    takes_several = description.kind == "size" or description.per_phase
    if takes_several and isinstance(value, tuple | list | np.ndarray) and len(value):
        return tuple(_checked_one(name, item, description) for item in value)
    return _checked_one(name, value, description)


def _checked_one(name: str, value: Any, description: Setting) -> Any:
    if description.kind == "choice":
        if not isinstance(value, str) or value not in description.choices:
            options = ", ".join(map(repr, description.choices))
            raise InputError(f"{name}={value!r} is not known; use one of {options}.")
        return str(value)
    if description.kind == "bool":
        if not isinstance(value, bool | np.bool_):
            raise InputTypeError(f"{name}={value!r} must be True or False.")
        return bool(value)
    return _checked_number(name, value, description)


def _checked_number(name: str, value: Any, description: Setting) -> float:
    whole = description.kind != "float"
    if isinstance(value, bool) or not isinstance(value, Integral if whole else Real):
        raise InputTypeError(f"{name}={value!r} must be a {'whole number' if whole else 'number'}.")
    number = int(value) if isinstance(value, Integral) and whole else float(value)
    low = max(description.minimum, 1) if description.kind == "size" else description.minimum
    above = number > low if description.positive else number >= low
    if not (above and number <= description.maximum and abs(number) != math.inf):
        wanted = f"above {low:g}" if description.positive else f"of at least {low:g}"
        if math.isfinite(description.maximum):
            wanted += f" and at most {description.maximum:g}"
        raise InputError(f"{name}={value} is out of range; use a finite number {wanted}.")
    if description.kind == "size" and number % 2 == 0:
        raise InputError(
            f"{name}={value} is even, so it has no centre; use an odd width such as {number + 1}."
        )
    return number
