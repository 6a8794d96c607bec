"""`napari-nonlocal calibrate`."""

from pathlib import Path

import click
from tqdm import tqdm

from napari_nonlocal.cli import options
from napari_nonlocal.cli.options import FILE
from napari_nonlocal.io.profiles import read_stacks
from napari_nonlocal.noise.models.base import save_models
from napari_nonlocal.pipeline.calibration import calibration_of


@click.command("calibrate")
@click.option("--dark", required=True, type=FILE, help="A stack of frames taken without light.")
@click.option(
    "--flat",
    multiple=True,
    type=FILE,
    metavar="FILE...",
    help="Stacks of an evenly lit, still field: one file for each light level.",
)
@click.argument("more", nargs=-1, type=FILE, metavar="")
@click.option("-o", "--output", required=True, type=FILE, help="The profile, as camera.json.")
@options.overwrite
def command(
    dark: Path, flat: tuple[Path, ...], more: tuple[Path, ...], output: Path, overwrite: bool
) -> None:
    """Measure a camera's offset, read noise and gain, and save them as a profile.

    Pass the profile to other commands with --noise. Without flat frames, they measure the gain
    in each image. Stacks of any size are read a few frames at a time.
    """
    if more and not flat:  # An option takes one value, so the other flats arrive as arguments.
        raise click.UsageError(f"Give one --dark stack; put --flat before {more[0]}.")
    options.check_output(output, [dark, *flat, *more], overwrite)
    black, flats = read_stacks({str(dark): dark}, {str(path): path for path in (*flat, *more)})
    frames = sum(stack.shape[0] for stack in (black, *flats.values()))
    with tqdm(total=frames, unit="frame", disable=None, leave=False) as bar:
        found = calibration_of(black, flats, lambda *_: bar.update())
    save_models([found.model], output, overwrite)
    click.echo("\n".join([f"{found.model.describe()}.", *found.notes, f"Wrote {output}."]))
