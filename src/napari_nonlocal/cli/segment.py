"""`napari-nonlocal segment`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click
import numpy as np
from tqdm import tqdm

from napari_nonlocal._settings import settings_of
from napari_nonlocal.batch.options import loaded_if_small, read_aligned
from napari_nonlocal.cli.options import (
    axes_option,
    chosen_noise,
    chosen_series,
    noise_option,
    overwrite_option,
    spacing_option,
)
from napari_nonlocal.io import save_series
from napari_nonlocal.io.names import output_format
from napari_nonlocal.io.staging import ProtectedFiles, check_replaceable
from napari_nonlocal.methods.snl.segmentation import ChanVese
from napari_nonlocal.pipeline.image.axes import Box
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.segmentation import plan_segmentation
from napari_nonlocal.pipeline.tiling.tile_map import TileMap

_HELP = {name: description.help for name, _, description in settings_of(ChanVese)}
_FILE = click.Path(path_type=Path)


@click.command("segment")
@click.argument("path", metavar="INPUT")
@click.option(
    "-o", "--output", required=True, type=_FILE, help="The labels: a .tif, .ome.zarr or .png file."
)
@click.option("--n-phases", type=int, default=2, show_default=True, help=_HELP["n_phases"])
@click.option(
    "--length-penalty", type=float, help=_HELP["length_penalty"] + " [default: automatic]"
)
@click.option("--presmooth", is_flag=True, help=_HELP["presmooth"])
@noise_option
@click.option("--mask", type=_FILE, help="A mask image. Pixels where it is 0 get label 0.")
@click.option("--series", type=click.IntRange(1), help="The series of INPUT, counted from 1.")
@axes_option
@spacing_option
@overwrite_option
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
    method, models = ChanVese(**settings), chosen_noise(noise, corner)
    output_format(output)
    ProtectedFiles(Path(name) for name in (path, mask) if name).check_output(output)
    check_replaceable(output, overwrite)
    chosen = chosen_series(path, series, axes).with_spacing(spacing)
    for note in chosen.notes:
        click.echo(note)

    image, inside = loaded_if_small(chosen.data), read_aligned(mask, "mask")
    source = Source.of(image, chosen.axes, inside)
    tile_map, measured = plan_segmentation(source, method, models, chosen.voxel_size)
    with tqdm(total=image.size, unit="voxel", unit_scale=True, disable=None, leave=False) as bar:
        labels = _Labels(tile_map, bar)
        save_series(replace(chosen, data=labels, record=None), output, overwrite=overwrite)
    counts = ", ".join(str(len(each.phase_means)) for each in measured)
    click.echo(f"Wrote {output}. Phases found: {counts}.")


@dataclass(frozen=True)
class _Labels:
    """An array whose chunks are segmented as the writer asks for them."""

    tile_map: TileMap
    bar: tqdm
    dtype = np.dtype(np.uint8)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.tile_map.source.layout.shape

    def __getitem__(self, box: Box) -> np.ndarray:
        labels = self.tile_map.compute(box)
        self.bar.update(labels.size)
        return labels
