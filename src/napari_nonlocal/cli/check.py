"""`napari-nonlocal check`."""

import click

from napari_nonlocal.analysis.check import check
from napari_nonlocal.cli.options import axes_option, chosen_series
from napari_nonlocal.cli.remedies import with_remedy
from napari_nonlocal.io import Series, open_series
from napari_nonlocal.noise import ESTIMATES

#: The exit code. 1 means bad input, and 2 bad options.
_FOUND_PROBLEMS = 3


@click.command("check")
@click.argument("path", metavar="INPUT")
@click.argument("result_path", metavar="RESULT")
@click.option(
    "--noise",
    type=click.Choice(ESTIMATES, case_sensitive=False),
    default="auto",
    show_default=True,
    help="The noise model to estimate.",
)
@click.option("--series", type=click.IntRange(1), help="The series of INPUT, counted from 1.")
@axes_option
def command(path: str, result_path: str, noise: str, series: int | None, axes: str | None) -> None:
    """Check a denoised RESULT against its raw INPUT.

    It looks for lost detail, a change in total intensity and remaining noise, and estimates the
    gain in signal-to-noise ratio. No clean image is needed, and the result may come from any
    denoiser. The exit code is 3 if a problem is found.
    """
    raw = chosen_series(path, series, axes)
    results = open_series(result_path)
    result = results[0] if len(results) == 1 else chosen_series(result_path, series)
    if axes is None and raw.unnamed_axes and raw.data.shape == result.data.shape:
        raw = raw.with_axes(result.axes)  # The axes were named when it was denoised.
    found = check(raw.data, _in_axes_of(raw, result), axes=raw.axes, noise=noise)
    click.echo("OK: what was removed looks like noise." if found.ok else "Problems:")
    for notice in found.notices:
        click.echo(f"  {with_remedy(notice, raw.axes)}")
    click.echo(f"Estimated gain: {found.gain_db:.1f} dB.")
    if not found.ok:
        raise click.exceptions.Exit(_FOUND_PROBLEMS)


def _in_axes_of(raw: Series, result: Series) -> object:
    """A format may store the same axes in another order."""
    if result.axes == raw.axes or sorted(result.axes) != sorted(raw.axes):
        return result.data
    return result.data.rearranged([result.axes.index(letter) for letter in raw.axes])
