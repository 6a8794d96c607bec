"""Options that several commands share, as decorators, and the functions that read them."""

import re
from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import click

from napari_nonlocal.errors import InputError
from napari_nonlocal.io import Series, open_series
from napari_nonlocal.io.names import OUTPUT_FORMATS, location_of
from napari_nonlocal.io.profiles import parsed_corner, read_models
from napari_nonlocal.io.staging import ProtectedFiles, check_replaceable
from napari_nonlocal.io.units import as_step
from napari_nonlocal.noise import ESTIMATES
from napari_nonlocal.pipeline.image.axes import SPATIAL
from napari_nonlocal.pipeline.profiles import Models

FILE = click.Path(path_type=Path)
_DTYPES = ("float32", "float64", "input", "uint8", "uint16", "uint32", "int8", "int16", "int32")


def _axes(ctx: click.Context, param: click.Parameter, text: str | None) -> str | None:
    if text is None:
        return None
    if not (text.isascii() and text.isalpha()) or len(set(text.upper())) < len(text):
        raise click.BadParameter(f"{text!r} must have one distinct letter per axis, such as ZYX.")
    return text.upper()


def _spacing(
    ctx: click.Context, param: click.Parameter, text: str | None
) -> dict[str, float] | None:
    if text is None:
        return None
    items = [item.strip().upper() for item in text.split(",")]
    if "=" not in text and len(items) in (2, 3):
        items = [f"{a}={item}" for a, item in zip(SPATIAL[-len(items) :], items, strict=True)]
    steps = {}
    for item in items:
        match = re.fullmatch(r"([ZYX])\s*=\s*([^-].*)", item)
        step = match and as_step(match[2])
        if not (match and step) or match[1] in steps:
            raise click.BadParameter(
                f"{text!r} must give sizes above 0 in micrometres, such as Z=0.5,Y=0.1,X=0.1."
            )
        steps[match[1]] = step
    return steps


def _noise(ctx: click.Context, param: click.Parameter, text: str) -> str | Path:
    if text.lower() in ESTIMATES:
        return text.lower()
    if not (Path(text).suffix or Path(text).exists()):
        raise click.BadParameter(f"{text!r} is not a file, nor one of {', '.join(ESTIMATES)}.")
    return Path(text)


def noise(command: Any, aliases: Sequence[str] = ()) -> Any:
    """Adds --noise and --corner, which `chosen_noise` reads."""
    model = click.option(
        "--noise",
        *aliases,
        default="auto",
        metavar="NAME|FILE",
        callback=_noise,
        help=f"The noise model to estimate for each file: {', '.join(ESTIMATES)}. Or a file with "
        "a model: a camera profile, a result or a converted image. [default: auto]",
    )
    text = "For images that are a crop of the profile's sensor: their first row and column."
    return model(click.option("--corner", default="", metavar="Y,X", help=text)(command))


def chosen_noise(noise: str | Path, corner: str) -> str | Models:
    """The name of what to estimate, or the models of a file."""
    if isinstance(noise, Path):
        return read_models(noise, parsed_corner(corner))
    if corner:
        raise click.UsageError("--corner needs a camera profile; pass it as --noise FILE.")
    return noise


def chosen_series(path: str | PathLike[str], number: int | None, axes: str | None = None) -> Series:
    """The series of a file that --series names; it may be left out if there is only one."""
    found = open_series(path, axes=axes)
    if (number is None and len(found) > 1) or (number or 1) > len(found):
        name = location_of(path)
        raise InputError(f"{name} holds {len(found)} series; choose one of them with --series.")
    return found[(number or 1) - 1].with_axes(axes)


def check_output(path: Path, inputs: Iterable[Path], overwrite: bool) -> None:
    """Refuse, before any work is done, an output that is an input or that may not be replaced."""
    ProtectedFiles(inputs).check_output(path)
    check_replaceable(path, overwrite)


axes = click.option(
    "--axes",
    metavar="LETTERS",
    callback=_axes,
    help="The axis order, such as TZYX: T is time, C channels, and Z, Y and X are space. A single "
    "Z, T or C applies only to files that do not say what their stack axis is. "
    "[default: from the file]",
)
spacing = click.option(
    "--spacing",
    metavar="Z=..,Y=..,X=..",
    callback=_spacing,
    help="The voxel size in micrometres. [default: from the file]",
)
overwrite = click.option(
    "--overwrite", is_flag=True, help="Replace outputs that exist. Inputs are never replaced."
)
series = click.option(
    "--series", type=click.IntRange(1), help="The series of INPUT, counted from 1."
)
output = click.option(
    "-o",
    "--output",
    required=True,
    metavar="PATH",
    help="The output folder. For a single input it can be a .tif, .ome.zarr, .mrc or .png file.",
)
dtype = click.option(
    "--dtype",
    type=click.Choice(_DTYPES),
    metavar="TYPE",
    help=f"The data type of the result. One of: {', '.join(_DTYPES)}. "
    "Integers are rounded and clipped. [default: float32; input for PNG]",
)
file_format = click.option(
    "--format",
    "file_format",
    type=click.Choice(list(OUTPUT_FORMATS)),
    help="The output format. Choose imagej for File > Open in Fiji. [default: from the output's "
    "extension; in a folder, ome-zarr for Zarr inputs and ome-tiff for others]",
)
