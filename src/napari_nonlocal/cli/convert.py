"""`napari-nonlocal convert`."""

from typing import Any

import click

from napari_nonlocal.batch.options import BatchOptions
from napari_nonlocal.batch.run import Batch
from napari_nonlocal.cli import denoise, settings
from napari_nonlocal.cli.options import axes_option, noise_option, overwrite_option
from napari_nonlocal.pipeline.conversions import INVERSES, STATES, Conversion


@click.command("convert")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option("--to", required=True, type=click.Choice(STATES), help="The values to write.")
@click.option(
    "--from",
    "state",
    type=click.Choice(STATES),
    help="What an input holds if it does not say. [default: counts; with --to counts, stabilized]",
)
@noise_option
@click.option(
    "--inverse",
    type=click.Choice(INVERSES),
    default="auto",
    help="How stabilised values are restored. [default: exact, or algebraic if not filtered]",
)
@axes_option
@overwrite_option
def command(**options: Any) -> None:
    """Convert files or folders between counts, photons and stabilised values.

    Stabilised values have a noise of 1 everywhere, as other denoisers expect. Each output stores
    its state and its model, and these count first when it is converted again. If another tool has
    dropped them, pass the stabilised file or the camera's profile as --noise.
    """
    shared = BatchOptions(
        conversion=Conversion(options["to"], options["state"], options["inverse"]),
        noise=settings.build_noise(options["noise"], options),
        axes=options["axes"],
        dtype=options["dtype"],
    )
    batch = Batch(
        options["inputs"],
        options["output"],
        shared,
        file_format=options["file_format"],
        overwrite=options["overwrite"],
        protected=settings.noise_files(options),
    )
    denoise.run_batch(batch)


command.params += [
    p for p in denoise.command.params if p.name in ("output", "dtype", "file_format")
]
command.params += settings.noise_options()
