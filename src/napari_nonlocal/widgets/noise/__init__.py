"""The `Noise model` widget."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import napari.viewer
import numpy as np
from magicgui.widgets import CheckBox, ComboBox, PushButton
from napari.layers import Image

from napari_nonlocal.errors import Notice, UserError
from napari_nonlocal.noise import ESTIMATES
from napari_nonlocal.noise.estimation.findings import NoiseFindings, variance_at
from napari_nonlocal.noise.models.base import save_models
from napari_nonlocal.pipeline.image.source import Source
from napari_nonlocal.pipeline.noise_estimate import channel_names
from napari_nonlocal.widgets.controls.axes import AxesControl
from napari_nonlocal.widgets.controls.background import Background
from napari_nonlocal.widgets.controls.dialogs import ask_where_to_save
from napari_nonlocal.widgets.controls.layer_choice import LayerChoice
from napari_nonlocal.widgets.controls.layout import Fold, Form, Row
from napari_nonlocal.widgets.controls.messages import Fix
from napari_nonlocal.widgets.controls.note import Advice, Note
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.controls.plot import Plot
from napari_nonlocal.widgets.controls.profile_picker import ProfilePicker, remember
from napari_nonlocal.widgets.controls.runner import Run
from napari_nonlocal.widgets.controls.switches import noise_title
from napari_nonlocal.widgets.layers.axes import axes_of
from napari_nonlocal.widgets.layers.calibration import header
from napari_nonlocal.widgets.layers.metadata import finest, give_noise, given_noise, note, record
from napari_nonlocal.widgets.noise.calibration import CameraCalibration
from napari_nonlocal.widgets.noise.conversions import NoiseConversions
from napari_nonlocal.widgets.noise.layer_noise import LayerNoise, Survey
from napari_nonlocal.widgets.noise.values import NoiseValues

_VALUES = {"photons": "Photons", "stabilized": "Stabilised values"}


class NoiseWidget(Panel):
    """Measure a layer's noise or calibrate a camera, correct the model, and convert with it."""

    def __init__(self, napari_viewer: napari.viewer.Viewer) -> None:
        super().__init__(napari_viewer)
        #: The findings for each channel, with the user's changes; empty until they are known.
        self.findings: Survey = ()
        self._subject: LayerNoise | None = None
        self._background = Background(self)
        self.layer = LayerChoice(self, label="Image", tooltip="The layer to measure or convert.")
        self.axes = AxesControl(self, self.layer)
        self.kind = ComboBox(
            choices=[(noise_title(name), name) for name in ESTIMATES],
            label="Noise model",
            tooltip="Automatic chooses between Gaussian and Poisson-Gaussian, the noise of cameras "
            "and photomultipliers.",
        )
        self.profile = ProfilePicker(self)
        self._channel_names = ["Channel 0"]
        self.channel = ComboBox(
            choices=lambda _: [(name, at) for at, name in enumerate(self._channel_names)],
            label="Channel",
            tooltip="Each channel has a model of its own.",
        )
        self._channel_row = Form(self.channel)
        self.summary = Note(self, tooltip="The model that is in use.")
        self.plot = Plot(self, 170, tooltip="The noise's variance at each brightness.")
        self.warnings = Advice(self)
        self.values = NoiseValues(self)
        self.use = CheckBox(
            text="Denoise with this model",
            tooltip="Make the denoising widgets use these values for this layer.",
        )
        self.reset_button = PushButton(
            text="Reset", tooltip="Forget what was typed for this layer."
        )
        self.conversions = NoiseConversions(self, self.layer, self._noise_of)
        runner = self.conversions.runner
        self.save_button = runner.button(
            "Save profile…", "Save this model for other images, Batch and scripts.", self._save
        )
        self.camera = CameraCalibration(self, runner, self.profile)
        self.camera_fold = Fold("Calibrate a camera", "From dark and flat frames.", self.camera)
        self.convert_fold = Fold("Convert", "Make new layers with this model.", self.conversions)
        self.extend([Form(self.layer), self.axes, Form(self.kind), self.profile, self._channel_row])
        self.extend([self.summary, self.plot, self.warnings, self.values, self.use])
        self.append(Row(self.save_button, self.reset_button))
        self.extend([self.convert_fold, self.camera_fold, self.values.calibration])
        self.pin(self.conversions.runner)
        self.axes.updated.connect(self._on_image_changed)
        self.kind.changed.connect(self._on_edited)
        self.profile.updated.connect(self._on_profile_changed)
        self.channel.changed.connect(self._on_channel_changed)
        self.values.edited.connect(self._on_edited)
        self.use.changed.connect(self._on_use_changed)
        self.reset_button.clicked.connect(self._reset)
        self._on_image_changed()
        self.let_window_respond()

    @property
    def busy(self) -> bool:
        """Whether the findings are still being worked out."""
        return self._background.busy

    def _noise_of(self, layer: Image) -> LayerNoise:
        """The layer with the values that were typed for it, and the widget's profile and maps."""
        noted, profile, known = header(layer) | record(layer), self.profile.models, self._subject
        if known is None or layer is not self.layer.value:
            source = Source.of(finest(layer), axes_of(layer).letters)
            known = LayerNoise(source, noted, "", (), {}, (), given_noise(layer) or ())
        kind, typed = noted.get("typed_noise", (self.kind.value, ()))
        count = len(known.source.layout.channels)
        if count == 1 < len(profile) and "channel" in noted:
            profile = profile[noted["channel"] :][:1] or profile
        typed = typed if len(typed) == count else [{}] * count
        return replace(known, kind=kind, typed=typed, maps=self.values.maps(), profile=profile)

    def _on_image_changed(self) -> None:
        layer, self._subject, self._channel_names = self.layer.value, None, ["Channel 0"]
        self._show(None)
        try:
            self._subject = layer and self._noise_of(layer)
        except UserError as error:
            self._on_failed(error)
        if self._subject is not None:
            self._channel_names = channel_names(self._subject.source.layout)
            self.summary.say("Measuring…")
            with self.kind.changed.blocked():
                self.kind.value = self._subject.kind
        is_raw = self._subject is not None and self._subject.state == "counts"
        self.values.enabled = self.use.enabled = is_raw
        self.conversions.offer(is_raw)
        with self.use.changed.blocked(), self.channel.changed.blocked():
            self.use.value = layer is not None and given_noise(layer) is not None
            self.channel.reset_choices()
        self._channel_row.visible = len(self._channel_names) > 1
        self._on_channel_changed()

    def _on_channel_changed(self) -> None:
        if self._subject is not None:
            self.values.typed = dict(self._noise_of(self.layer.value).typed[self.channel.value])
        self._update()

    def _on_edited(self) -> None:
        """Typed values and the kind of model are kept in the layer, so they outlast the widget."""
        if self._subject is not None:
            before = self._noise_of(self.layer.value)
            typed = list(before.typed)
            typed[self.channel.value] = dict(self.values.typed)
            note(self.layer.value, typed_noise=(self.kind.value, typed))
            if before.kind != self.kind.value:
                self._subject = replace(before, given=())
        self._update()

    def _on_profile_changed(self) -> None:
        self._subject = self._subject and replace(self._subject, given=())
        self.kind.enabled = not self.profile.models
        self._update()

    def _reset(self) -> None:
        for choice in self.values.map_layers.values():
            choice.value = None
        if self._subject is not None:
            note(self.layer.value, typed_noise=None)
            self._subject = replace(self._subject, given=())
        self._on_channel_changed()

    def _on_use_changed(self) -> None:
        if self.use.value:
            self._update()
        elif self.layer.value is not None:
            give_noise(self.layer.value, None)

    def _save(self) -> Run | None:
        """A profile that nobody has changed is saved whole, and not as it fits this image."""
        whole = self.profile.models
        noise = None if whole and not self._subject else self._noise_of(self.layer.required())
        if noise and whole and not (noise.maps or any(noise.typed)):
            noise = None
        target = ask_where_to_save(self.native, "Save", Path("camera"), {"Camera profile": ".json"})
        if target is None:
            return None
        path, _, overwrite = target

        def done(_: None) -> str:
            remember(path)
            if whole and self.profile.path is None:
                self.profile.load(path)
            return f"Saved as {path.name}."

        return Run(lambda _: save_models(noise.models() if noise else whole, path, overwrite), done)

    def _update(self) -> None:
        if self._subject is None:
            self._background.cancel()
            return
        noise, channel = self._noise_of(self.layer.value), self.channel.value
        self._background.start(lambda _: noise.survey(channel), self._on_surveyed, self._on_failed)

    def _on_surveyed(self, outcome: tuple[Survey, Sequence[Notice]]) -> None:
        survey, warnings = outcome
        self._show(survey[self.channel.value])
        self.findings = survey
        if self._subject and (state := self._subject.state) != "counts":
            self.summary.say(f"{_VALUES[state]}, made with: {self.summary.value}")
        repair = Fix("Repair hot pixels", self.conversions.repair_button.native.click)
        self.warnings.tell(warnings, {"hot-pixels": [repair]})
        if self.use.value:
            give_noise(self.layer.value, [found.model for found in survey])

    def _on_failed(self, error: Exception) -> None:
        self.findings = ()
        self.summary.fail(error)

    def _show(self, found: NoiseFindings | None) -> None:
        self.findings = ()
        self.summary.say("" if found is None else found.summary)
        self.summary.tooltip = "The model that is in use." if found is None else found.details
        self.warnings.say("")
        self.values.show_model(None if found is None else found.model)
        self.plot.draw(None if found is None or found.fit is None else partial(_draw, found))


def _draw(found: NoiseFindings, axes: Any) -> None:
    levels, variances, fitted = found.levels, found.variances, found.fitted
    axes.plot(levels[fitted], variances[fitted], "o", markersize=3.5, label="Measured")
    low, high = levels[fitted].min(), levels[fitted].max()
    margin = max((high - low) / 8, np.sqrt(variances.min()) / 4)
    along = np.linspace(max(low - 2 * margin, levels.min() - margin / 3), high + margin, 100)
    curve = variance_at(found.model, along)
    axes.plot(along, curve, zorder=1, label="Model")
    top = 1.2 * max(variances[fitted].max(), curve.max())
    others = ~fitted & (variances < top) & (along[0] < levels) & (levels < along[-1])
    if others.any():
        axes.plot(levels[others], variances[others], "x", markersize=4, label="Clipped or textured")
    axes.set(xlabel="Mean", ylabel="Variance", ylim=(0, top))
    axes.locator_params(nbins=5)
