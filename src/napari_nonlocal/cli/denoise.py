"""`napari-nonlocal denoise`."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from napari_nonlocal.batch.options import BatchOptions
from napari_nonlocal.batch.run import Batch
from napari_nonlocal.cli import options, settings
from napari_nonlocal.cli.running import run_batch
from napari_nonlocal.errors import InputError
from napari_nonlocal.io.errors import USER_ERRORS, notice_of
from napari_nonlocal.io.recipes import read_recipe
from napari_nonlocal.pipeline import recipe

_PATH = click.Path(path_type=Path, readable=False)
_EACH = "or a folder with a file of the same name for each input."
#: The options that go with a recipe as well, and those that a recipe sets instead.
_BESIDE_A_RECIPE = {"axes", "spacing", "dtype", "mask", "labels", "guide"}
_IN_A_RECIPE = {field.name for field in fields(recipe.Recipe)} - _BESIDE_A_RECIPE


def _time_radius(ctx: click.Context, param: click.Parameter, text: str) -> int | str:
    if text.lower() == "auto":
        return "auto"
    most = recipe.TIME_RADIUS.maximum
    if not (text.isdecimal() and int(text) <= most):
        raise click.BadParameter(f"{text!r} must be auto, or from 0 to {most}.")
    return int(text)


@click.command("denoise", cls=settings.SectionedCommand)
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@options.output
@options.noise
@click.option(
    "--recipe",
    metavar="FILE",
    help="Apply one recipe to every file: a JSON file, an earlier output, or the JSON text itself.",
)
@options.axes
@options.spacing
@click.option(
    "--time-radius",
    callback=_time_radius,
    default="0",
    metavar="auto|N",
    help="Use neighbouring frames to denoise a movie. Pass auto, or the number of frames to "
    "search on each side. With 0, each frame is denoised alone. [default: 0]",
)
@click.option("--joint-channels", is_flag=True, help=recipe.JOINT_CHANNELS.help)
@click.option("--hot-pixels", is_flag=True, help=recipe.HOT_PIXELS.help)
@click.option("--remove-stripes", is_flag=True, help=recipe.REMOVE_STRIPES.help)
@click.option(
    "--keep-intensity/--no-keep-intensity",
    default=None,
    help=f"{recipe.KEEP_INTENSITY.help} [default: with --tune or --method auto]",
)
@click.option("--mask", type=_PATH, help="A mask image. Pixels where it is 0 stay unchanged.")
@click.option("--labels", type=_PATH, help=f"The regions for --method snl: a label image, {_EACH}")
@click.option("--guide", type=_PATH, help=f"What guides --method tnl: an image, {_EACH}")
@click.option("--tune", is_flag=True, help=f"{recipe.TUNE.help} For nlm, snl and tnl.")
@options.dtype
@options.file_format
@click.option("--compress", is_flag=True, help="Compress OME-TIFF output losslessly.")
@options.overwrite
@click.option(
    "--summary", type=_PATH, help="The CSV summary. [default: summary.csv in an output folder]"
)
@click.option(
    "--check/--no-check",
    default=True,
    help="Check each result for lost detail and remaining noise. [default: check]",
)
@click.option(
    "--report",
    type=_PATH,
    metavar="FILE.html",
    help="Write a report with pictures, the check, the recipe and a methods paragraph. Further "
    "results get FILE_2.html and so on.",
)
@click.option(
    "--workers",
    type=click.IntRange(1),
    metavar="N",
    help="The number of threads or processes. [default: one for each core]",
)
@click.option(
    "--scheduler",
    default="threads",
    show_default=True,
    metavar="NAME",
    help="Where the work runs: threads, processes (a local Dask cluster), or the address or "
    "scheduler file of a Dask cluster.",
)
@click.option("-q", "--quiet", is_flag=True, help="Print only failures.")
@click.pass_context
def command(ctx: click.Context, /, **given: Any) -> None:
    """Denoise image files, folders or an OME-Zarr URL.

    Folders are searched recursively. Files of any size can be read. A format that is not built in
    is read by a napari plugin, if one is installed. If you run a command again, it skips finished
    files and resumes an unfinished OME-Zarr.
    """
    recipe_file = [Path(given["recipe"])] if _names_a_file(given["recipe"]) else []
    batch = Batch(
        given["inputs"],
        given["output"],
        _batch_options(ctx),
        file_format=given["file_format"],
        compress=given["compress"],
        overwrite=given["overwrite"],
        summary=given["summary"],
        check=given["check"],
        report=given["report"],
        protected=[*recipe_file, *settings.noise_files(given)],
    )
    run_batch(batch, given["scheduler"], given["workers"], given["quiet"])


def _batch_options(ctx: click.Context) -> BatchOptions:
    given = ctx.params
    shared = {name: given[name] for name in _BESIDE_A_RECIPE}
    if given["recipe"] is None:
        shared |= {name: given[name] for name in _IN_A_RECIPE & given.keys()}
        shared |= {"method": settings.build_method(ctx), "noise": settings.build_noise(given)}
        return BatchOptions(**shared)
    for param in ctx.command.params:
        is_given = ctx.get_parameter_source(str(param.name)) is ParameterSource.COMMANDLINE
        is_setting = isinstance(param, settings.SectionOption)
        if is_given and (is_setting or param.name in (*_IN_A_RECIPE, "corner")):
            raise click.UsageError(
                f"{param.opts[0]} cannot be used with --recipe, which sets the method and "
                "the noise; leave one out, or edit the recipe."
            )
    return BatchOptions(recipe=_recipe(given["recipe"]), **shared)


def _names_a_file(text: str | None) -> bool:
    return text is not None and not (text.lstrip().startswith("{") and ":" in text)


def _recipe(text: str) -> recipe.Recipe:
    if not _names_a_file(text):
        return recipe.Recipe.from_json(
            text if '"' in text else text.replace("'", '"')
        )  # as on Windows
    try:
        return read_recipe(text)
    except USER_ERRORS as error:
        raise InputError(f"Cannot use {text} as the recipe: {notice_of(error).text}") from error
