"""`napari-nonlocal denoise`."""

import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource
from tqdm import tqdm

from napari_nonlocal.batch.options import BatchOptions
from napari_nonlocal.batch.run import Batch
from napari_nonlocal.batch.schedulers import open_scheduler
from napari_nonlocal.batch.summary import SummaryRow, tally
from napari_nonlocal.cli import settings
from napari_nonlocal.cli.options import axes_option, noise_option, overwrite_option, spacing_option
from napari_nonlocal.cli.remedies import with_remedy
from napari_nonlocal.errors import InputError
from napari_nonlocal.io.errors import USER_ERRORS, notice_of
from napari_nonlocal.io.names import OUTPUT_FORMATS, Location
from napari_nonlocal.io.recipes import read_recipe
from napari_nonlocal.pipeline.recipe import (
    HOT_PIXELS,
    JOINT_CHANNELS,
    KEEP_INTENSITY,
    REMOVE_STRIPES,
    TIME_RADIUS,
    TUNE,
    Recipe,
)

_PATH = click.Path(path_type=Path, readable=False)
_DTYPES = ("float32", "float64", "input", "uint8", "uint16", "uint32", "int8", "int16", "int32")
_BAR = "{percentage:3.0f}%|{bar:20}| {elapsed}, {remaining} left  {desc}"
_EACH = "or a folder with a file of the same name for each input."
_PASSED_ON = (
    "time_radius",
    "joint_channels",
    "hot_pixels",
    "remove_stripes",
    "keep_intensity",
    "tune",
)
_IN_A_RECIPE = ("noise", "corner", *_PASSED_ON)


def _time_radius(ctx: click.Context, param: click.Parameter, text: str) -> int | str:
    if text.lower() == "auto":
        return "auto"
    if not (text.isdecimal() and int(text) <= TIME_RADIUS.maximum):
        raise click.BadParameter(f"{text!r} must be auto, or from 0 to {TIME_RADIUS.maximum}.")
    return int(text)


@click.command("denoise", cls=settings.SectionedCommand)
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="PATH",
    help="The output folder. For a single input it can be a .tif, .ome.zarr, .mrc or .png file.",
)
@noise_option
@click.option(
    "--recipe",
    metavar="FILE",
    help="Apply one recipe to every file: a JSON file, an earlier output, or the JSON text itself.",
)
@axes_option
@spacing_option
@click.option(
    "--time-radius",
    callback=_time_radius,
    default="0",
    metavar="auto|N",
    help="Use neighbouring frames to denoise a movie. Pass auto, or the number of frames to "
    "search on each side. With 0, each frame is denoised alone. [default: 0]",
)
@click.option("--joint-channels", is_flag=True, help=JOINT_CHANNELS.help)
@click.option("--hot-pixels", is_flag=True, help=HOT_PIXELS.help)
@click.option("--remove-stripes", is_flag=True, help=REMOVE_STRIPES.help)
@click.option(
    "--keep-intensity/--no-keep-intensity",
    default=None,
    help=f"{KEEP_INTENSITY.help} [default: with --tune or --method auto]",
)
@click.option("--mask", type=_PATH, help="A mask image. Pixels where it is 0 stay unchanged.")
@click.option("--labels", type=_PATH, help=f"The regions for --method snl: a label image, {_EACH}")
@click.option("--guide", type=_PATH, help=f"What guides --method tnl: an image, {_EACH}")
@click.option("--tune", is_flag=True, help=f"{TUNE.help} For nlm, snl and tnl.")
@click.option(
    "--dtype",
    type=click.Choice(_DTYPES),
    metavar="TYPE",
    help=f"The data type of the result. One of: {', '.join(_DTYPES)}. "
    "Integers are rounded and clipped. [default: float32; input for PNG]",
)
@click.option(
    "--format",
    "file_format",
    type=click.Choice(list(OUTPUT_FORMATS)),
    help="The output format. Choose imagej for File > Open in Fiji. [default: from the output's "
    "extension; in a folder, ome-zarr for Zarr inputs and ome-tiff for others]",
)
@click.option("--compress", is_flag=True, help="Compress OME-TIFF output losslessly.")
@overwrite_option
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
def command(ctx: click.Context, /, **options: Any) -> None:
    """Denoise image files, folders or an OME-Zarr URL.

    Folders are searched recursively. TIFF, PNG and OME-Zarr files of any size can be read; MRC,
    CZI, ND2 and LIF need the formats extra. If you run a command again, it skips finished files
    and resumes an unfinished OME-Zarr.
    """
    recipe_file = [Path(options["recipe"])] if _names_a_file(options["recipe"]) else []
    batch = Batch(
        options["inputs"],
        options["output"],
        _batch_options(ctx, options),
        file_format=options["file_format"],
        compress=options["compress"],
        overwrite=options["overwrite"],
        summary=options["summary"],
        check=options["check"],
        report=options["report"],
        protected=[*recipe_file, *settings.noise_files(options)],
    )
    run_batch(batch, options["scheduler"], options["workers"], options["quiet"])


def run_batch(
    batch: Batch, scheduler: str = "threads", workers: int | None = None, quiet: bool = False
) -> None:
    """Run a batch and print its outcome. The exit code is 1 if any file fails."""
    rows = _run(batch, scheduler, workers, quiet)
    if not quiet:
        if batch.passed_over:
            names = ", ".join(path.name for path in batch.passed_over[:5])
            more = ", ..." * (len(batch.passed_over) > 5)
            click.echo(f"Ignored, because the file type is not supported: {names}{more}")
        for path in batch.reports:
            click.echo(f"Report: {path}")
        if batch.summary:
            click.echo(f"{tally(rows)} Summary: {batch.summary}")
    if any(row.status == "failed" for row in rows):
        sys.exit(1)


def _batch_options(ctx: click.Context, options: dict[str, Any]) -> BatchOptions:
    shared = {
        name: options[name] for name in ("axes", "spacing", "dtype", "mask", "labels", "guide")
    }
    if options["recipe"] is None:
        return BatchOptions(
            method=settings.build_method(ctx),
            noise=settings.build_noise(options["noise"], options),
            **{name: options[name] for name in _PASSED_ON},
            **shared,
        )
    for param in ctx.command.params:
        is_given = ctx.get_parameter_source(str(param.name)) is ParameterSource.COMMANDLINE
        if is_given and (param.name in _IN_A_RECIPE or isinstance(param, settings.SectionOption)):
            raise click.UsageError(
                f"{param.opts[0]} cannot be used with --recipe, which sets the method and "
                "the noise; leave one out, or edit the recipe."
            )
    return BatchOptions(recipe=_recipe(options["recipe"]), **shared)


def _names_a_file(recipe: str | None) -> bool:
    return recipe is not None and not (recipe.lstrip().startswith("{") and ":" in recipe)


def _recipe(text: str) -> Recipe:
    if not _names_a_file(text):
        return Recipe.from_json(text if '"' in text else text.replace("'", '"'))  # as on Windows
    try:
        return read_recipe(text)
    except USER_ERRORS as error:
        raise InputError(f"Cannot use {text} as the recipe: {notice_of(error).text}") from error


def _run(batch: Batch, scheduler: str, workers: int | None, quiet: bool) -> list[SummaryRow]:
    rows = []
    # Update rarely when the output is a log file.
    interval = 0.1 if sys.stderr.isatty() else 30
    with (
        warnings.catch_warnings(action="ignore"),  # Readers warn about quirks that they handle.
        _terminating_cleanly(),
        open_scheduler(scheduler, workers) as runner,
        tqdm(total=1.0, bar_format=_BAR, disable=quiet, mininterval=interval, miniters=0) as bar,
    ):

        def progress(share: float, file: Location) -> None:
            bar.set_description_str(file.name, refresh=False)
            bar.update(min(share, 1.0) - bar.n)

        for row in batch.run(runner, progress):
            rows.append(row)
            if row.status == "failed" or not quiet:
                bar.clear()
                click.echo(_described(row, batch.options), err=row.status == "failed")
    return rows


def _described(row: SummaryRow, options: BatchOptions) -> str:
    notices = [with_remedy(notice, row.axes) for notice in row.notices]
    if row.status in ("skipped", "failed"):
        return f"{row.label}: {row.status}. {' '.join(notices)}"
    if options.time_radius and "T" not in row.axes:
        notices.append("No axis is time, so --time-radius has no effect. For a movie, use --axes.")
    heading = f"{row.label} -> {row.output} ({row.seconds:.1f} s)"
    lines = [heading, f"Image: {row.image}", f"Noise: {row.noise}"]
    if row.check:
        verdict = "OK" if row.check == "ok" else "problems, see below"
        lines.append(f"Check: {verdict}; estimated gain {row.gain_db:.1f} dB")
    return "\n  ".join(lines + notices)


@contextmanager
def _terminating_cleanly() -> Iterator[None]:
    """Treat a queueing system's SIGTERM as Ctrl-C, so that no working folder is left behind."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
