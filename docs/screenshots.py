"""Make the pictures in docs/images from the generated samples. Needs a display.

Run `python docs/screenshots.py`, under `xvfb-run -s "-screen 0 1600x1000x24"` on a server.
"""

from pathlib import Path

import napari
from PIL import Image
from qtpy.QtCore import QEventLoop, QTimer

from napari_nonlocal import samples
from napari_nonlocal.cli.demo import save_figure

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


def main():
    FOLDER.mkdir(exist_ok=True)
    figure = FOLDER / "before-after.png"
    save_figure(figure)
    Image.open(figure).convert("L").save(figure, optimize=True)

    viewer = napari.Viewer()
    viewer.theme = "dark"
    viewer.window.resize(1180, 620)
    widget = viewer.window.add_plugin_dock_widget(PLUGIN, "Denoise")[1]
    wait()
    (cells,) = viewer.open_sample(PLUGIN, "cells")
    press(widget, widget.run_button)
    shoot(viewer, "denoise.png")

    checks = widget.checks
    checks.set_open()
    checks.reference.value = viewer.add_image(
        samples.cells(clean=True), name="clean", scale=cells.scale, units=cells.units, visible=False
    )
    press(widget, checks.residual_button)
    press(widget, checks.score_button)
    viewer.layers[-1].visible = False
    viewer.scene.camera.zoom *= 2.5
    checks.profile.switch.value = True
    wait(lambda: checks.profile.plot.figure is not None)
    widget.native.verticalScrollBar().setValue(checks.native.y())
    shoot(viewer, "checks.png")

    viewer.window.remove_dock_widget("all")
    viewer.layers.clear()
    viewer.theme = "light"
    viewer.open_sample(PLUGIN, "tissue")
    widget = viewer.window.add_plugin_dock_widget(PLUGIN, "Denoise")[1]
    wait()
    viewer.reset_view()
    widget.preview.switch.value = True
    wait(lambda: widget.preview.is_settled)
    shoot(viewer, "stack.png")
    viewer.theme = "dark"
    viewer.close()


if __name__ == "__main__":
    main()
