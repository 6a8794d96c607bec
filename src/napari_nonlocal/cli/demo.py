"""`napari-nonlocal demo`."""

import os
import sys
from pathlib import Path

import click
import numpy as np

from napari_nonlocal import samples
from napari_nonlocal.cli import options
from napari_nonlocal.io.staging import staged

_TITLE = "napari-nonlocal demo"
_WITHOUT_WINDOW = "or write a figure with: napari-nonlocal demo --save demo.png"


@click.command("demo")
@click.option(
    "--save",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FIGURE.png",
    help="Save a before-and-after figure instead of opening napari.",
)
@options.overwrite
def command(save: Path | None, overwrite: bool) -> None:
    """Open napari with a noisy sample and the Denoise widget."""
    if save is None:
        _open_viewer()
        return
    if save.suffix.lower() != ".png":
        raise click.BadParameter(f"{save.name!r} must end in .png.", param_hint="--save")
    with staged(save, overwrite or _is_replaceable(save)) as new:
        click.echo("Denoising the sample. The first run compiles the filter, and takes longer.")
        before, after = save_figure(new)
    click.echo(f"PSNR: {before:.1f} dB before, {after:.1f} dB after. Wrote {save}.")


def save_figure(path: Path) -> tuple[float, float]:
    """Write the sample, the result and the truth side by side. Returns the first two's PSNR."""
    from matplotlib.figure import Figure
    from skimage.metrics import peak_signal_noise_ratio

    from napari_nonlocal.pipeline.api import denoise

    noisy, clean = samples.cells(), samples.cells(clean=True)
    images = noisy.astype(np.float32), denoise(noisy), clean
    before, after = (
        peak_signal_noise_ratio(clean, image, data_range=np.ptp(clean)) for image in images[:2]
    )
    titles = f"Camera counts: {before:.1f} dB", f"Denoised: {after:.1f} dB", "Without noise"
    side, gap, heading = 400, 6, 34
    width, height = 3 * side + 2 * gap, side + heading
    figure = Figure((width / 100, height / 100), dpi=100, facecolor="black")
    limits = {"vmin": samples.OFFSET - samples.READ_NOISE, "vmax": np.percentile(clean, 99.9)}
    for column, (image, title) in enumerate(zip(images, titles, strict=True)):
        left = column * (side + gap)
        enlarged = image[170:370, 130:330].repeat(2, axis=0).repeat(2, axis=1)
        figure.figimage(enlarged, left, 0, cmap="gray", **limits)
        figure.text((left + side / 2) / width, 1 - 23 / height, title, color="white", ha="center")
    figure.savefig(path, format="png", metadata={"Title": _TITLE})
    return before, after


def _is_replaceable(path: Path) -> bool:
    """Whether the file is empty or an earlier demo figure, and so safe to overwrite."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(512)
    return not head or _TITLE.encode() in head


def _open_viewer() -> None:
    displays = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    if sys.platform == "linux" and not any(map(os.environ.get, displays)):
        raise click.ClickException(f"There is no display. Run this on a desktop, {_WITHOUT_WINDOW}")
    try:
        from napari_nonlocal.widgets.demo import run_demo
    except ImportError as error:
        raise click.ClickException(
            f"Qt cannot be loaded ({error}). Install this package with its [all] extra, "
            f"{_WITHOUT_WINDOW}"
        ) from error
    run_demo()
