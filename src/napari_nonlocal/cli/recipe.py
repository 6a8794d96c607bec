"""`napari-nonlocal recipe`."""

from pathlib import Path

import click

from napari_nonlocal.io import read_recipe


@click.command("recipe")
@click.argument("file", type=click.Path(exists=True, path_type=Path))
def command(file: Path) -> None:
    """Print, as JSON, the recipe that a denoised file was made with."""
    click.echo(read_recipe(file).to_json())
