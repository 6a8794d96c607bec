"""`napari-nonlocal noise`."""

import json
import textwrap
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click

from napari_nonlocal.cli.options import axes_option, chosen_noise, noise_option, overwrite_option
from napari_nonlocal.cli.remedies import with_remedy
from napari_nonlocal.errors import InputError
from napari_nonlocal.io import open_series
from napari_nonlocal.io.names import location_of
from napari_nonlocal.io.series import Series
from napari_nonlocal.io.staging import ProtectedFiles, check_replaceable
from napari_nonlocal.noise.estimation.findings import NoiseFindings
from napari_nonlocal.noise.models.base import save_models
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.noise_estimate import channel_names
from napari_nonlocal.pipeline.planning import Noise, noise_of
from napari_nonlocal.pipeline.profiles import findings_under, misfits


@click.command("noise")
@click.argument("path", metavar="INPUT")
@partial(noise_option, aliases=["--model"])
@axes_option
@click.option(
    "-o", "--output", type=click.Path(path_type=Path), help="Save the models as a profile (.json)."
)
@overwrite_option
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with the measured points.")
def command(path: str, output: Path | None, as_json: bool, **options: Any) -> None:
    """Measure the noise of each channel of an image.

    Only a sample of the pixels is read, so it is quick on large files too. With a camera profile
    as --noise, it says whether the image fits that.
    """
    axes, overwrite = options["axes"], options["overwrite"]
    noise = chosen_noise(options["noise"], options["corner"])
    pairs = (_surveyed(series.with_axes(axes), noise) for series in open_series(path, axes=axes))
    every, surveys = zip(*pairs, strict=True)
    if output:
        if every[1:]:
            raise InputError(f"{path} holds {len(every)} series, and a profile describes one.")
        ProtectedFiles(every[0].files).check_output(output)
        check_replaceable(output, overwrite)
        save_models([found.model for found in surveys[0]], output, overwrite)
    if as_json:
        described = [_as_dict(*pair) for pair in zip(every, surveys, strict=True)]
        click.echo(json.dumps({"file": str(location_of(path)), "series": described}, indent=2))
        return
    for number, (series, survey) in enumerate(zip(every, surveys, strict=True), 1):
        which = f", series {series.name or number}" if len(every) > 1 else ""
        click.echo(
            f"{location_of(path)}{which}: {' × '.join(map(str, series.data.shape))} ({series.axes})"
        )
        for line in _as_lines(series, survey):
            indent = " " * (len(line) - len(line.lstrip()) + 2)
            click.echo(textwrap.fill(line, 100, subsequent_indent=indent))


def _surveyed(series: Series, noise: Noise) -> tuple[Series, Sequence[NoiseFindings]]:
    source = Source.of(series.data, series.axes)
    models, findings = noise_of(source, noise)
    unfit = [] if findings else misfits(models, source, "of the profile")
    return series.with_notes(*(one.text for one in unfit)), findings or findings_under(
        models, source
    )


def _named(
    series: Series, survey: tuple[NoiseFindings, ...]
) -> Iterator[tuple[str, NoiseFindings]]:
    return zip(
        channel_names(series.layout.for_models(len(survey)), series.channel_names),
        survey,
        strict=True,
    )


def _as_lines(series: Series, survey: tuple[NoiseFindings, ...]) -> Iterator[str]:
    yield from (f"  Note: {note}" for note in series.notes)
    for name, found in _named(series, survey):
        yield f"  {name}: {found.summary}" if len(survey) > 1 else f"  {found.summary}"
        yield f"    {found.details}"
        yield from (f"    Warning: {with_remedy(warning)}" for warning in found.warnings)


def _as_dict(series: Series, survey: tuple[NoiseFindings, ...]) -> dict[str, Any]:
    return {
        "name": series.name,
        "shape": list(series.data.shape),
        "axes": series.axes,
        "notes": list(series.notes),
        "channels": [{"name": name, **found.to_dict()} for name, found in _named(series, survey)],
    }
