"""Make the pictures in docs/images from the generated samples. Needs a display.

Run `python docs/screenshots.py`, under `xvfb-run -s "-screen 0 1600x1000x24"` on a server.
"""

from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import napari
import numpy as np
import tifffile
from PIL import Image
from qtpy.QtCore import QEventLoop, QTimer

from napari_nonlocal import PoissonGaussian, samples
from napari_nonlocal.cli.demo import save_figure
from napari_nonlocal.widgets.denoise.gallery import Gallery
from napari_nonlocal.widgets.denoise.plots import TIME

FOLDER = Path(__file__).parent / "images"
PLUGIN = "napari-nonlocal"


def wait(condition=lambda: True):
    """Run the GUI until `condition()` holds and the window has been drawn."""
    loop = QEventLoop()
    timer = QTimer(interval=400, timeout=lambda: condition() and loop.quit())
    timer.start()
    loop.exec()
    timer.stop()


def press(widget, button):
    button.native.click()
    wait(lambda: not widget.runner.busy)
    assert widget.runner.message.tone != "error", widget.runner.message.value


def shoot(viewer, name):
    wait()
    pixels = viewer.window.screenshot(flash=False)[..., :3]
    Image.fromarray(pixels).save(FOLDER / name, optimize=True)


def busiest_box():
    """The corners of a small box where the movie's light changes most."""
    change = samples.movie(clean=True).std(axis=0)[8:-8, 8:-8]
    centre = np.add(np.unravel_index(change.argmax(), change.shape), 8)
    return np.array([[0, *(centre - 1)], [0, *(centre + 1)]])


def batch(viewer):
    """The Batch widget after a small folder, with the first result opened."""
    viewer.layers.clear()
    viewer.window.remove_dock_widget("all")
    widget = viewer.window.add_plugin_dock_widget(PLUGIN, "Batch")[1]
    with TemporaryDirectory() as folder, chdir(folder):
        Path("experiment").mkdir()
        for seed, name in enumerate(("control_1", "control_2", "treated_1", "treated_2")):
            tifffile.imwrite(f"experiment/{name}.tif", samples.cells(size=256, seed=seed))
        widget.folder.line_edit.value, widget.output.line_edit.value = "experiment", "results"
        press(widget, widget.run_button)
        widget.results.value = [0]
        press(widget, widget.open_button)
        shoot(viewer, "batch.png")
        viewer.layers.clear()


def weighted_means(viewer):
    """The NLM, SNL and TNL widgets after one click, with the original left of the line."""
    rng = np.random.default_rng(0)
    y, x = np.indices((256, 256))
    shapes = (np.hypot(y - 70, x - 180) < 45) | ((abs(y - 70) < 40) & (abs(x - 70) < 35))
    glow = np.exp(-((y - 195) ** 2 / 2000 + (x - 128) ** 2 / 6000))
    bright = samples.cells(size=256, clean=True)
    for name, title, image in (
        ("nlm", "Non-local means", samples.cells(size=256)),
        ("snl", "Segmentation-guided (SNL)", rng.normal(60 + 100 * (shapes + glow), 30)),
        ("tnl", "Transform-guided (TNL)", rng.poisson((bright - 100).clip(0) / 30)),
    ):
        viewer.layers.clear()
        viewer.window.remove_dock_widget("all")
        guide = name == "tnl" and viewer.add_image(rng.poisson(bright * 20), name="bright channel")
        viewer.add_image(image, name="dim channel" if guide else "image")
        widget = viewer.window.add_plugin_dock_widget(PLUGIN, title)[1]
        widget.method.guide.value = guide or None
        wait(lambda widget=widget: not widget.form.warm_up.busy)
        press(widget, widget.run_button)
        viewer.layers[bool(guide)].contrast_limits = np.percentile(image, (1, 99)).tolist()
        widget.wipe.switch.native.click()
        shoot(viewer, f"{name}.png")


def noise(viewer):
    """The Noise model widget after calibrating a simulated sCMOS camera."""
    viewer.layers.clear()
    viewer.window.remove_dock_widget("all")
    rng, shape = np.random.default_rng(0), (256, 256)
    camera = PoissonGaussian(
        rng.normal(2, 0.05, shape), rng.normal(100, 2, shape), rng.lognormal(1, 0.3, shape)
    )

    def add(name, photons):
        counts = camera.simulate(camera.counts(photons), rng).round().clip(0, 4095)
        return viewer.add_image(counts.astype(np.uint16), name=name, visible=name == "cells")

    dark = add("dark", np.zeros((100, *shape)))
    vignetting = np.broadcast_to(1 - np.linspace(-0.6, 0.6, shape[1]) ** 2, (20, *shape))
    flats = [add(f"flat {n}", n * vignetting) for n in (10, 50, 300, 2200)]
    cells = add("cells", (samples.cells(clean=True, size=shape[0]) - 100).clip(0) / 2)
    widget = viewer.window.add_plugin_dock_widget(PLUGIN, "Noise model")[1]
    widget.camera_fold.heading.click()
    for choice, layers in ((widget.camera.dark, [dark]), (widget.camera.flats, flats)):
        viewer.layers.selection = layers
        choice.layers_button.native.click()
    viewer.layers.selection = [cells]
    widget.camera.button.native.click()
    wait(lambda: widget.camera.plot.figure is not None and not widget.busy)
    widget.native.scroller.ensureWidgetVisible(widget.camera.plot.native, 0, 4)
    shoot(viewer, "noise.png")


def main():
    FOLDER.mkdir(exist_ok=True)
    figure = FOLDER / "before-after.png"
    save_figure(figure)
    Image.open(figure).convert("L").save(figure, optimize=True)

    viewer = napari.Viewer()
    viewer.theme = "dark"
    viewer.window.resize(1280, 700)
    widget = viewer.window.add_plugin_dock_widget(PLUGIN, "Denoise")[1]
    wait()
    viewer.open_sample(PLUGIN, "cells")
    wait(lambda: not widget.form.warm_up.busy)
    press(widget, widget.run_button)
    widget.compare.heading.click()
    widget.wipe.switch.native.click()
    shoot(viewer, "denoise.png")

    widget.wipe.switch.native.click()
    viewer.scene.camera.zoom *= 2
    press(widget, widget.gallery_button)
    gallery = widget.native.findChild(Gallery)
    gallery.grab().save(str(FOLDER / "methods.png"))
    gallery.close()

    viewer.layers.clear()
    viewer.open_sample(PLUGIN, "movie")
    wait(lambda: not widget.form.warm_up.busy)
    press(widget, widget.run_button)
    plots = widget.compare.plots
    plots.kind.value = TIME
    plots.move_to(busiest_box())
    widget.wipe.switch.native.click()
    wait(lambda: plots.plot.figure is not None)
    widget.native.scroller.ensureWidgetVisible(plots.csv_button.native, 0, 4)
    shoot(viewer, "movie.png")

    weighted_means(viewer)
    noise(viewer)
    batch(viewer)
    viewer.close()


if __name__ == "__main__":
    main()
