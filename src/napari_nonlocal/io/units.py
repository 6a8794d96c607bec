"""Units of length and time. They have their OME-Zarr names, which napari accepts too."""

import math
import unicodedata
from typing import Any, NamedTuple


class Unit(NamedTuple):
    symbol: str  # as OME-XML spells it
    size: float  # in micrometres or seconds
    spellings: tuple[str, ...] = ()


LENGTHS = {
    "picometer": Unit("pm", 1e-6),
    "angstrom": Unit("Å", 1e-4, ("a", "\\u00c5", "\\u212b")),
    "nanometer": Unit("nm", 1e-3),
    "micrometer": Unit("µm", 1.0, ("um", "micron", "\\u00b5m", "\\u03bcm")),
    "millimeter": Unit("mm", 1e3),
    "centimeter": Unit("cm", 1e4),
    "inch": Unit("in", 25400.0, ("inches",)),
    "meter": Unit("m", 1e6),
}
TIMES = {
    "nanosecond": Unit("ns", 1e-9),
    "microsecond": Unit("µs", 1e-6, ("us", "usec")),
    "millisecond": Unit("ms", 1e-3, ("msec",)),
    "second": Unit("s", 1.0, ("sec",)),
    "minute": Unit("min", 60.0),
    "hour": Unit("h", 3600.0, ("hr",)),
    "day": Unit("d", 86400.0),
}
UNITS = LENGTHS | TIMES
_NO_UNIT = ("", "pixel", "px", "voxel", "frame", "reference frame", "none")


def _folded(text: Any) -> str:
    return unicodedata.normalize("NFKC", str(text).strip()).casefold()  # there are two µ and two Å


_SPELLED = {_folded(word): name for name, unit in UNITS.items() for word in (name, *unit.spellings)}
_SPELLED |= {_folded(unit.symbol): name for name, unit in UNITS.items()}


def unit_named(spelling: Any, letter: str) -> str | None:
    """The standard name for a file's spelling of a unit, or None if it does not suit the axis."""
    text = _folded(spelling).replace("metre", "meter")
    name = _SPELLED.get(text) or _SPELLED.get(text.removesuffix("s") if len(text) > 3 else "")
    return name if name in (TIMES if letter == "T" else LENGTHS) else None


def is_unitless(spelling: Any) -> bool:
    """Whether a spelling, such as 'pixel', means that there is no unit."""
    return _folded(spelling or "").removesuffix("s") in _NO_UNIT


def as_number(value: Any) -> float | None:
    """A finite number, or None for whatever else a file has in its place."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    return number if math.isfinite(number) else None


def in_base_unit(value: Any, spelling: Any, letter: str) -> float | None:
    """A position along an axis in micrometres or seconds, if it and its unit are understood."""
    number, unit = as_number(value), unit_named(spelling, letter)
    return None if number is None or unit is None else number * UNITS[unit].size


def as_step(value: Any) -> float | None:
    """A usable step between voxels or frames; files write 0 or NaN where they have none."""
    return abs(as_number(value) or 0) or None
