"""`napari-nonlocal convert`."""

from typing import Any

import click

from napari_nonlocal.batch.options import BatchOptions
from napari_nonlocal.batch.run import Batch
from napari_nonlocal.cli import options, settings
from napari_nonlocal.cli.running import run_batch
from napari_nonlocal.pipeline.conversions import INVERSES, STATES, Conversion


@click.command("convert")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@options.output
@click.option("--to", required=True, type=click.Choice(STATES), help="The values to write.")
@click.option(
    "--from",
    "state",
    type=click.Choice(STATES),
    help="What an input holds if it does not say. [default: counts; with --to counts, stabilized]",
)
@options.noise
@click.option(
    "--inverse",
    type=click.Choice(INVERSES),
    default="auto",
    help="How stabilised values are restored. [default: exact, or algebraic if not filtered]",
)
@options.axes
@options.dtype
@options.file_format
@options.overwrite
def command(**given: Any) -> None:
    """Convert files or folders between counts, photons and stabilised values.

    Stabilised values have a noise of 1 everywhere, as other denoisers expect. Each output stores
    its state and its model, and these count first when it is converted again. If another tool has
    dropped them, pass the stabilised file or the camera's profile as --noise.
    """
    shared = BatchOptions(
        conversion=Conversion(given["to"], given["state"], given["inverse"]),
        noise=settings.build_noise(given),
        axes=given["axes"],
        dtype=given["dtype"],
    )
    batch = Batch(
        given["inputs"],
        given["output"],
        shared,
        file_format=given["file_format"],
        overwrite=given["overwrite"],
        protected=settings.noise_files(given),
    )
    run_batch(batch)


command.params += settings.noise_options()
