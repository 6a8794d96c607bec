"""The editable values of a noise model, and the layers that hold a camera's calibration."""

from typing import Any

import numpy as np
from magicgui.widgets import LineEdit
from psygnal import Signal

from napari_nonlocal._settings import settings_of
from napari_nonlocal.noise import MODELS, NoiseModel, PoissonGaussian
from napari_nonlocal.noise.models import maps
from napari_nonlocal.widgets.controls.layer_choice import LayerChoice
from napari_nonlocal.widgets.controls.layout import Column, Fold, Form
from napari_nonlocal.widgets.controls.note import Note
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.layers.metadata import finest

_MAPS = {
    "sigma": ("σ map", "The noise's standard deviation at each pixel, in counts."),
    "gain": ("Gain map", "Each pixel's counts for one photon."),
    "offset": ("Offset map", "Each pixel's mean in dark frames."),
    "read_noise": ("Variance map", "Each pixel's variance in dark frames, in counts squared."),
}
_UNKNOWN = (
    "Offset and read noise cannot both be measured from one image. Type one to get the other."
)


class NoiseValues(Column):
    """A field for each value. It shows the model's own, and what is typed in overrides it.

    The owner places `calibration`, which holds the choices of maps.
    """

    #: Emitted when the user has changed a value or a map.
    edited = Signal()

    def __init__(self, panel: Panel) -> None:
        self.fields: dict[str, LineEdit] = {}
        for kind in MODELS.values():
            for name, _, description in settings_of(kind):
                if name not in self.fields:
                    self.fields[name] = LineEdit(label=description.label, tooltip=description.help)
        self.fields["correlation"] = LineEdit(
            label="Correlation",
            tooltip="The noise correlation of neighbours along Y, X or Z, Y, X; 0 for white noise.",
        )
        self.map_layers = {
            name: LayerChoice(panel, nothing="None", label=label, tooltip=tooltip)
            for name, (label, tooltip) in _MAPS.items()
        }
        self._rows = {name: Form(one) for name, one in self.fields.items()}
        self._map_rows = {name: Form(one) for name, one in self.map_layers.items()}
        self.hint = Note(panel)
        super().__init__(*self._rows.values(), self.hint)
        self.calibration = Fold(
            "Calibration maps",
            "Use layers that hold a value for each pixel, as from an sCMOS camera's calibration.",
            *self._map_rows.values(),
        )
        #: What was typed for the channel that is shown, by the field's name.
        self.typed: dict[str, Any] = {}
        self._shown = dict.fromkeys(self.fields, "")
        for name, one in self.fields.items():
            one.native.editingFinished.connect(lambda name=name: self._on_typed(name))
        for choice in self.map_layers.values():
            choice.changed.connect(lambda: self.edited.emit())
        self.show_model(None)

    def maps(self) -> dict[str, Any]:
        """The arrays of the layers that are chosen as maps."""
        chosen = {name: choice.value for name, choice in self.map_layers.items()}
        return {name: finest(layer) for name, layer in chosen.items() if layer is not None}

    def show_model(self, model: NoiseModel | None) -> None:
        """Show the fields that the model has, with its values where those are known."""
        names = [] if model is None else [name for name, _, _ in settings_of(model)]
        for name, row in self._rows.items():
            row.visible = model is not None and name in (*names, "correlation")
        for name, row in self._map_rows.items():
            row.visible = name in names
        self.calibration.visible = model is not None and model.takes_maps
        unknown = isinstance(model, PoissonGaussian) and not self._knows_offset(model)
        self.hint.say(_UNKNOWN if unknown and model and not model.is_noiseless else "")
        if model is None:
            return
        for name in names:
            value = getattr(model, name)
            hidden = unknown if name in ("offset", "read_noise") else model.is_noiseless
            is_map = not isinstance(value, float)
            self.fields[name].native.setPlaceholderText(
                maps.in_words(value) if is_map else "unknown"
            )
            self._show(name, "" if hidden or is_map else f"{value:.4g}")
        self._show("correlation", ", ".join(f"{one:.2g}" for one in model.correlation) or "0")

    def _knows_offset(self, model: PoissonGaussian) -> bool:
        is_given = {"offset", "read_noise"} & {*self.typed, *self.maps()}
        return bool(is_given or model.profile or np.any(model.read_noise))

    def _show(self, name: str, text: str) -> None:
        field = self.fields[name]
        is_being_typed = field.native.hasFocus() and field.value != self._shown[name]
        if not is_being_typed:
            field.value = self._shown[name] = text

    def _on_typed(self, name: str) -> None:
        text = self.fields[name].value
        if text == self._shown[name]:
            return
        self._shown[name] = text
        words = text.replace("−", "-").replace(",", " " if name == "correlation" else ".").split()
        try:
            numbers = tuple(map(float, words))
            self.typed[name] = numbers[0] if len(numbers) == 1 else numbers
        except ValueError:
            self.typed[name] = text  # The model's validation then reports it.
        if not words:
            del self.typed[name]
        self.edited.emit()
