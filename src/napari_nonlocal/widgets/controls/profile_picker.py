"""Chooses a camera profile: a recent one, or any file that holds a noise model."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from magicgui.widgets import ComboBox, LineEdit
from psygnal import Signal, SignalInstance
from qtpy.QtCore import QSettings
from qtpy.QtWidgets import QFileDialog

from napari_nonlocal.io.errors import USER_ERRORS
from napari_nonlocal.io.profiles import parsed_corner, read_models
from napari_nonlocal.pipeline.profiles import Models
from napari_nonlocal.widgets.controls.layout import Column, Form
from napari_nonlocal.widgets.controls.messages import error_text
from napari_nonlocal.widgets.controls.note import Note
from napari_nonlocal.widgets.controls.panel import Panel

_OTHER = "Choose a file…"
_MOST_RECENT = 8
_recent_changed = SignalInstance()


class ProfilePicker(Column):
    """A list of profiles, and a field for the corner of a crop if the chosen one has maps.

    `models` are the profile's, or empty. `path` is None for a calibration that is not saved.
    """

    #: Emitted when `models` has changed.
    updated = Signal()

    def __init__(self, panel: Panel) -> None:
        self.models: Models = ()
        self.path: Path | None = None
        self.choice = ComboBox(
            choices=self._choices,
            label="Camera profile",
            tooltip="Take the noise from a profile, a result or a converted file, and not from the "
            "image. The Noise model widget makes profiles.",
        )
        self.corner = LineEdit(
            label="Crop's corner",
            tooltip="If the images are a crop of the sensor: the row and the column (Y, X) of "
            "their first pixel, counted from 0.",
        )
        self.corner.native.setPlaceholderText("whole sensor, or Y, X")
        self.message, self._corner_row = Note(panel), Form(self.corner, visible=False)
        super().__init__(Form(self.choice), self._corner_row, self.message)
        self.choice.changed.connect(self._on_chosen)
        self.corner.native.editingFinished.connect(lambda: self.use(self.models, self.path))
        panel.listen(_recent_changed, self.reset_choices)

    def reset_choices(self, *_: Any) -> None:
        with self.choice.changed.blocked():
            self.choice.reset_choices()
            self.choice.value = self._key

    def load(self, path: Path) -> None:
        """Use the models of a file. If it has none, say so, and keep those in use."""
        try:
            models = read_models(path)
        except USER_ERRORS as error:
            self.use(self.models, self.path, error_text(error))
        else:
            self.use(models, path.absolute())
            remember(path)

    def use(self, models: Models, path: Path | None = None, problem: str = "") -> None:
        """Show these models as the chosen ones, with the corner that is typed."""
        has_maps, corner = any(model.has_maps for model in models), None
        try:
            corner = parsed_corner(self.corner.value) if has_maps else None
        except USER_ERRORS as error:
            problem = error_text(error)
        before = self.models
        if any(model.corner != corner for model in models):
            models = tuple(replace(model, corner=corner) for model in models)
        self.models, self.path, self._corner_row.visible = models, path, has_maps
        self.message.say(problem, "error")
        self.reset_choices()
        if models is not before:
            self.updated.emit()

    @property
    def _key(self) -> str:
        return str(self.path or self.models[0].profile) if self.models else ""

    def _choices(self, _: Any) -> list[tuple[str, str]]:
        keys = [key for key in dict.fromkeys([*recent(), self._key]) if key]
        names = [Path(key).name for key in keys]
        titles = (n if names.count(n) == 1 else k for n, k in zip(names, keys, strict=True))
        return [("None", ""), *zip(titles, keys, strict=True), (_OTHER, _OTHER)]

    def _on_chosen(self, key: str) -> None:
        if key == _OTHER:
            kinds = "Profiles and images (*.json *.tif *.tiff *.mrc *.png);;All files (*)"
            key = QFileDialog.getOpenFileName(self.native, "Load a profile", "", kinds)[0]
            key = key or self._key
        if key == self._key:
            self.use(self.models, self.path)
        elif key:
            self.load(Path(key))
        else:
            self.use(())


def recent() -> list[str]:
    """The profiles that were last used in any widget or session, if they still exist."""
    return [name for name in _settings().value("recent", [], list) if Path(name).exists()]


def remember(path: Path) -> None:
    """Put a profile at the top of the recent ones, in every open widget."""
    names = dict.fromkeys([str(path.absolute()), *recent()])
    _settings().setValue("recent", list(names)[:_MOST_RECENT])
    _recent_changed.emit()


def _settings() -> QSettings:
    ini, user = QSettings.Format.IniFormat, QSettings.Scope.UserScope
    return QSettings(ini, user, "napari-nonlocal", "profiles")
