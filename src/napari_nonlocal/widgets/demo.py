"""A viewer that is ready for the first press of Denoise."""

import napari
from qtpy.QtWidgets import QApplication

PLUGIN = "napari-nonlocal"


def run_demo() -> None:
    """Open the sample and the widget, and run until the window is closed."""
    viewer = napari.Viewer(title=f"{PLUGIN} demo")
    viewer.open_sample(PLUGIN, "cells")
    viewer.window.add_plugin_dock_widget(PLUGIN, "Denoise")
    QApplication.processEvents()  # The dock takes its room from the canvas only now.
    viewer.reset_view()
    napari.run()
