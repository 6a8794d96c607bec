"""The calibration of a camera from layers or files, with its transfer curve and its maps."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import ComboBox, PushButton
from napari.layers import Image
from qtpy.QtWidgets import QFileDialog

from napari_nonlocal.io.profiles import read_stacks
from napari_nonlocal.widgets.controls.layout import Column, Form, Row
from napari_nonlocal.widgets.controls.note import Note
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.controls.plot import Plot
from napari_nonlocal.widgets.controls.profile_picker import ProfilePicker
from napari_nonlocal.widgets.controls.runner import Run, Runner
from napari_nonlocal.widgets.layers.metadata import finest

_MAPS = {"offset": "Offset", "read_noise": "Read noise", "gain": "Gain"}


class StackChoice(Column):
    """Stacks of frames by name: the arrays of the layers that were selected, or files."""

    def __init__(self, panel: Panel, title: str, tooltip: str) -> None:
        self._viewer, self._title = panel.viewer, title
        self.names = Note(panel, f"{title}: none", tooltip=tooltip)
        self.layers_button = PushButton(text="Use selected layers", tooltip=tooltip)
        self.files_button = PushButton(text="Choose files…", tooltip=tooltip)
        super().__init__(self.names, Row(self.layers_button, self.files_button))
        self.stacks: dict[str, Any] = {}
        self.layers_button.clicked.connect(self._take_layers)
        self.files_button.clicked.connect(self._ask_for_files)

    def _take_layers(self) -> None:
        selected = (one for one in self._viewer.layers if one in self._viewer.layers.selection)
        self._take({one.name: finest(one) for one in selected if isinstance(one, Image)})

    def _ask_for_files(self) -> None:
        if names := QFileDialog.getOpenFileNames(self.native, self._title, "", "All files (*)")[0]:
            self._take({name: Path(name) for name in names})

    def _take(self, stacks: dict[str, Any]) -> None:
        self.stacks = stacks
        self.names.say(f"{self._title}: {', '.join(Path(name).name for name in stacks) or 'none'}")


class CameraCalibration(Column):
    """Measures a camera, and makes its model the `picker`'s profile."""

    def __init__(self, panel: Panel, runner: Runner, picker: ProfilePicker) -> None:
        self._picker, self._found = picker, None
        self.dark = StackChoice(panel, "Dark frames", "One stack that was taken without light.")
        self.flats = StackChoice(
            panel,
            "Flat frames",
            "A stack of an evenly lit field for each light level. Without any, the gain is "
            "measured in each image.",
        )
        self.button = runner.button(
            "Calibrate", "Measure the offset, read noise and gain of each pixel.", self._prepare
        )
        self.report = Note(panel)
        self.view = ComboBox(
            choices=[("Transfer curve", ""), *((f"{t} map", name) for name, t in _MAPS.items())],
            label="Plot",
            tooltip="The variance at each light level, or a value for each pixel.",
        )
        self.plot = Plot(panel, tooltip="The calibration's result.")
        self._result = Column(self.report, Form(self.view), self.plot, visible=False)
        super().__init__(self.dark, self.flats, self.button, self._result)
        self.view.changed.connect(self._draw)

    def _prepare(self) -> Run:
        dark, flats = self.dark.stacks, self.flats.stacks

        def work(progress: Any) -> Any:
            from napari_nonlocal.pipeline import calibration  # SciPy is slow to load.

            return calibration.calibration_of(*read_stacks(dark, flats), progress)

        def done(found: Any) -> str:
            self._found, self._result.visible = found, True
            self.report.say("\n".join([f"{found.model.describe()}.", *found.notes]))
            self._picker.use((found.model,))
            self._draw()
            return "Calibrated. Press “Save profile…” to keep it."

        return Run(work, done)

    def _draw(self) -> None:
        name = self.view.value
        self.plot.draw(partial(partial(_draw_map, name) if name else _draw_curve, self._found))


def _draw_curve(found: Any, axes: Any) -> None:
    if found.model.lacks_gain:
        _draw_map("read_noise", found, axes)
        return
    signals, variances, used = found.signals, found.variances, found.used
    axes.loglog(signals[used], variances[used], "o", markersize=3.5, label="Measured")
    ends, gain = np.array([signals[used].min(), signals.max()]), np.mean(found.model.gain)
    axes.plot(ends, gain * ends, zorder=1, label=f"Gain {gain:.3g}")
    if not used.all():
        axes.plot(signals[~used], variances[~used], "x", markersize=4, label="Left out")
    axes.set(xlabel="Mean above the dark", ylabel="Variance above the dark")


def _draw_map(name: str, found: Any, axes: Any) -> None:
    values = getattr(found.model, name)
    if np.ndim(values):
        low, high = np.percentile(values, (0.5, 99.5))
        axes.imshow(values, vmin=low, vmax=high)
        axes.set_title(f"{_MAPS[name]}: {low:.4g} (dark) to {high:.4g} (bright)")
    else:
        axes.set_axis_off()
        axes.set_title(f"{_MAPS[name]}: " + (f"{values:.4g} in all pixels" if values else "none"))
