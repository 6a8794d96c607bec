"""`napari-nonlocal noise`."""

import json
import textwrap
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import click

from napari_nonlocal.cli import options
from napari_nonlocal.cli.remedies import with_remedy
from napari_nonlocal.errors import InputError
from napari_nonlocal.io import Series, open_series
from napari_nonlocal.io.names import location_of
from napari_nonlocal.noise.estimation.findings import NoiseFindings
from napari_nonlocal.noise.models.base import save_models
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.noise_estimate import channel_names
from napari_nonlocal.pipeline.planning import Noise, noise_of
from napari_nonlocal.pipeline.profiles import findings_under, misfits

#: The name and the noise of each channel.
Channels = list[tuple[str, NoiseFindings]]


@click.command("noise")
@click.argument("path", metavar="INPUT")
@partial(options.noise, aliases=["--model"])
@options.axes
@click.option("-o", "--output", type=options.FILE, help="Save the models as a profile (.json).")
@options.overwrite
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with the measured points.")
def command(path: str, output: Path | None, as_json: bool, **given: Any) -> None:
    """Measure the noise of each channel of an image.

    Only a sample of the pixels is read, so it is quick on large files too. With a camera profile
    as --noise, it says whether the image fits that.
    """
    axes, overwrite = given["axes"], given["overwrite"]
    noise = options.chosen_noise(given["noise"], given["corner"])
    surveys = [_surveyed(series.with_axes(axes), noise) for series in open_series(path, axes=axes)]
    if output:
        if surveys[1:]:
            raise InputError(f"{path} holds {len(surveys)} series, and a profile describes one.")
        series, channels = surveys[0]
        options.check_output(output, series.files, overwrite)
        save_models([found.model for _, found in channels], output, overwrite)
    if as_json:
        described = [_as_dict(*survey) for survey in surveys]
        click.echo(json.dumps({"file": str(location_of(path)), "series": described}, indent=2))
        return
    for number, (series, channels) in enumerate(surveys, 1):
        which = f", series {series.name or number}" if surveys[1:] else ""
        shape = " × ".join(map(str, series.data.shape))
        click.echo(f"{location_of(path)}{which}: {shape} ({series.axes})")
        for line in _as_lines(series, channels):
            indent = " " * (len(line) - len(line.lstrip()) + 2)
            click.echo(textwrap.fill(line, 100, subsequent_indent=indent))


def _surveyed(series: Series, noise: Noise) -> tuple[Series, Channels]:
    """Given models have no findings of their own. The series gets a note if they do not fit."""
    source = Source.of(series.data, series.axes)
    models, findings = noise_of(source, noise)
    if not findings:
        unfit = misfits(models, source, "of the profile")
        series = series.with_notes(*(notice.text for notice in unfit))
        findings = findings_under(models, source)
    names = channel_names(series.layout.for_models(len(findings)), series.channel_names)
    return series, list(zip(names, findings, strict=True))


def _as_lines(series: Series, channels: Channels) -> Iterator[str]:
    yield from (f"  Note: {note}" for note in series.notes)
    for name, found in channels:
        yield f"  {name}: {found.summary}" if channels[1:] else f"  {found.summary}"
        yield f"    {found.details}"
        yield from (f"    Warning: {with_remedy(warning)}" for warning in found.warnings)


def _as_dict(series: Series, channels: Channels) -> dict[str, Any]:
    return {
        "name": series.name,
        "shape": list(series.data.shape),
        "axes": series.axes,
        "notes": list(series.notes),
        "channels": [{"name": name, **found.to_dict()} for name, found in channels],
    }
