"""`napari-nonlocal segment`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np
from tqdm import tqdm

from napari_nonlocal._settings import settings_of
from napari_nonlocal.batch.options import loaded_if_small, read_aligned
from napari_nonlocal.cli import options
from napari_nonlocal.cli.options import FILE
from napari_nonlocal.io import save_series
from napari_nonlocal.io.arrays import FileArray
from napari_nonlocal.io.names import output_format
from napari_nonlocal.methods.snl.segmentation import ChanVese
from napari_nonlocal.pipeline.image.axes import Box
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.segmentation import plan_segmentation

_HELP = {name: description.help for name, _, description in settings_of(ChanVese)}


@click.command("segment")
@click.argument("path", metavar="INPUT")
@click.option(
    "-o", "--output", required=True, type=FILE, help="The labels: a .tif, .ome.zarr or .png file."
)
@click.option("--n-phases", type=int, default=2, show_default=True, help=_HELP["n_phases"])
@click.option(
    "--length-penalty", type=float, help=_HELP["length_penalty"] + " [default: automatic]"
)
@click.option("--presmooth", is_flag=True, help=_HELP["presmooth"])
@options.noise
@click.option("--mask", type=FILE, help="A mask image. Pixels where it is 0 get label 0.")
@options.series
@options.axes
@options.spacing
@options.overwrite
def command(
    path: str,
    output: Path,
    noise: str | Path,
    corner: str,
    mask: Path | None,
    series: int | None,
    axes: str | None,
    spacing: dict[str, float] | None,
    overwrite: bool,
    **settings: Any,
) -> None:
    """Segment an image by brightness (Chan-Vese).

    Each class, or phase, gets a label. Pass the output to denoise --method snl --labels.
    """
    method, models = ChanVese(**settings), options.chosen_noise(noise, corner)
    output_format(output)
    options.check_output(output, [Path(name) for name in (path, mask) if name], overwrite)
    chosen = options.chosen_series(path, series, axes).with_spacing(spacing)
    for note in chosen.notes:
        click.echo(note)

    image, inside = loaded_if_small(chosen.data), read_aligned(mask, "mask")
    source = Source.of(image, chosen.axes, inside)
    tile_map, measured = plan_segmentation(source, method, models, chosen.voxel_size)
    with tqdm(total=image.size, unit="voxel", unit_scale=True, disable=None, leave=False) as bar:

        def segmented(box: Box) -> np.ndarray:
            chunk = tile_map.compute(box)
            bar.update(chunk.size)
            return chunk

        # Each chunk is segmented when the writer asks for it.
        labels = FileArray(image.shape, tile_map.dtype, (1,) * image.ndim, segmented)
        save_series(replace(chosen, data=labels, record=None), output, overwrite=overwrite)
    counts = ", ".join(str(len(each.phase_means)) for each in measured)
    click.echo(f"Wrote {output}. Phases found: {counts}.")
