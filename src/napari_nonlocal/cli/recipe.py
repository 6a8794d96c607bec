"""`napari-nonlocal recipe`."""

from pathlib import Path

import click

from napari_nonlocal.io import read_recipe


@click.command("recipe")
@click.argument("file", type=click.Path(exists=True, path_type=Path))
def command(file: Path) -> None:
    """Print the recipe (all settings) of a denoised file as JSON."""
    click.echo(read_recipe(file).to_json())
