"""`napari-nonlocal check`."""

from pathlib import Path
from typing import Any

import click

from napari_nonlocal.analysis.check import check_source
from napari_nonlocal.analysis.check.objects import as_csv, count_changed
from napari_nonlocal.cli import options
from napari_nonlocal.cli.remedies import with_remedy
from napari_nonlocal.errors import InputError
from napari_nonlocal.io import Series, open_series
from napari_nonlocal.pipeline.image.source import Source

#: The exit code. 1 means bad input, and 2 bad options.
_FOUND_PROBLEMS = 3


def _output(flag: str, ending: str, text: str) -> Any:
    file = click.Path(dir_okay=False, path_type=Path)
    return click.option(flag, type=file, metavar=f"FILE{ending}", help=text)


@click.command("check")
@click.argument("path", metavar="INPUT")
@click.argument("result_path", metavar="RESULT")
@options.noise
@options.series
@click.option("--labels", metavar="FILE", help="A label image. Each object's sum is compared.")
@_output("--table", ".csv", "Write the raw and the denoised sum of each object of --labels.")
@_output("--report", ".html", "Write a page with pictures, the verdict and the table.")
@options.axes
@options.overwrite
def command(
    path: str,
    result_path: str,
    noise: str | Path,
    corner: str,
    series: int | None,
    labels: str | None,
    table: Path | None,
    report: Path | None,
    axes: str | None,
    overwrite: bool,
) -> None:
    """Check a denoised RESULT against its raw INPUT.

    It looks for lost and for false detail, a change in total intensity and remaining noise, and
    estimates the gain in signal-to-noise ratio. No clean image is needed, and the result may come
    from any denoiser. The exit code is 3 if a problem is found.
    """
    if table and not labels:
        raise click.UsageError("--table needs --labels, which says where the objects are.")
    for output, ending in ((table, ".csv"), (report, ".html")):
        # The ending also keeps an image from being replaced.
        if output and output.suffix.lower() != ending:
            raise click.UsageError(f"The name {output} must end in {ending}.")
        if output and output.exists() and not overwrite:
            raise InputError(f"{output} exists already.", "exists")
    raw, result = options.chosen_series(path, series, axes), _same_series(result_path, series)
    if axes is None and raw.unnamed_axes and raw.data.shape == result.data.shape:
        raw = raw.with_axes(result.axes)  # The axes were named when it was denoised.
    raw = raw.squeezed()
    found = check_source(
        Source.of(raw.data, raw.axes),
        _in_axes_of(raw, result),
        options.chosen_noise(noise, corner),
        labels and _in_axes_of(raw, _same_series(labels, series)),
        names=raw.channel_names,
    )
    click.echo("OK: what was removed looks like noise." if found.ok else "Problems:")
    for notice in found.notices:
        click.echo(f"  {with_remedy(notice, raw.axes)}")
    click.echo(f"Estimated gain: {found.gain_text}")
    if found.objects is not None:
        click.echo(count_changed(found.objects))
    if table or report:
        from napari_nonlocal.analysis.report import check_page, write_text  # It loads Matplotlib.

        if table:
            write_text(table, as_csv(found.objects), overwrite=overwrite)
        if report:
            write_text(report, check_page(found, title=result.name), overwrite=overwrite)
    if not found.ok:
        raise click.exceptions.Exit(_FOUND_PROBLEMS)


def _same_series(path: str, number: int | None) -> Series:
    """A file's only series, or else the one with the input's number."""
    found = open_series(path)
    return found[0] if len(found) == 1 else options.chosen_series(path, number)


def _in_axes_of(raw: Series, result: Series) -> object:
    """A format may store the same axes in another order."""
    result = result.squeezed()
    if result.axes == raw.axes or sorted(result.axes) != sorted(raw.axes):
        return result.data
    return result.data.rearranged([result.axes.index(letter) for letter in raw.axes])
