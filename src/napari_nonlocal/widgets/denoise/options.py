"""The options that every method shares."""

from collections.abc import Sequence
from typing import Any

from magicgui.widgets import CheckBox, ComboBox
from napari.layers import Image, Labels, Shapes
from psygnal import Signal

from napari_nonlocal.noise import ESTIMATES, NoiseModel
from napari_nonlocal.pipeline.image.axes import Layout
from napari_nonlocal.pipeline.recipe import TIME_RADIUS, Recipe
from napari_nonlocal.widgets.controls.layer_choice import LayerChoice
from napari_nonlocal.widgets.controls.layout import Column, Form
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.controls.profile_picker import ProfilePicker
from napari_nonlocal.widgets.controls.settings_form import control_for
from napari_nonlocal.widgets.controls.switches import (
    joint_switch,
    noise_title,
    repair_switches,
    time_switch,
)
from napari_nonlocal.widgets.layers.metadata import given_noise

#: The sources of a noise model that is not estimated, as the noise line shows them.
GIVEN, LOADED = "from the Noise model widget", "from the recipe"
PROFILE = "from the camera profile"


class RunOptions(Column):
    """The noise model, the mask, how much to denoise, and the result's type.

    The owner places `use_time` and `joint`.
    """

    #: Emitted when one of the `keywords` changes.
    updated = Signal()

    def __init__(self, panel: Panel) -> None:
        self._given: list[tuple[NoiseModel, ...] | None] = []
        self._loaded: Recipe | None = None
        self._is_rgb = False
        self._dtypes = {"float32": "32-bit float", "input": "Same as input"}
        self.profile = ProfilePicker(panel)
        self.noise = ComboBox(
            choices=self._noise_choices,
            label="Noise model",
            tooltip="Which kind of noise to measure. Set values in the Noise model widget.",
        )
        self.mask = LayerChoice(
            panel,
            (Labels, Shapes),
            nothing="None",
            label="Mask",
            tooltip="A Labels or Shapes layer. Pixels outside it are left as they are.",
        )
        self.extent = ComboBox(
            choices=[("Whole stack", "stack"), ("Current slice", "slice")],
            label="Apply to",
            tooltip="The current slice gets the same result as in a run on the whole stack.",
        )
        self.dtype = ComboBox(
            choices=lambda _: [(title, name) for name, title in self._dtypes.items()],
            label="Result type",
            tooltip="Floats keep fractions of a count. Integers are rounded, and take less memory.",
        )
        self.time_radius = control_for("time_radius", None, TIME_RADIUS)
        self.repairs: dict[str, CheckBox] = repair_switches()
        self.use_time, self.joint = time_switch(), joint_switch()
        fields = (self.dtype, self.time_radius, *self.repairs.values())
        super().__init__(Form(self.noise), self.profile, Form(self.mask, self.extent, *fields))
        for control in (*fields, self.use_time, self.joint):
            control.changed.connect(lambda: self.updated.emit())
        self.profile.updated.connect(self._on_profile_changed)
        self.use_time.changed.connect(lambda is_on: setattr(self.time_radius, "enabled", is_on))

    def follow(self, layers: Sequence[Image], layout: Layout) -> None:
        """Offer what suits the chosen layers, and take a noise model that they were just given."""
        given = [given_noise(layer) for layer in layers]
        if list(map(id, given)) != list(map(id, self._given)):
            self._given = given
            self.noise.reset_choices()
            if any(given):
                self.noise.value = GIVEN
        if self._is_rgb != ("S" in layout.axes):
            self._is_rgb = self.joint.value = "S" in layout.axes
        self.joint.visible = len(layout.channels) > 1
        self.time_radius.visible = layout.length("T") > 1
        self.extent.visible = any(layer.ndim > 2 for layer in layers)

    @property
    def estimate(self) -> str:
        """The kind of noise to measure."""
        return self.noise.value if self.noise.value in ESTIMATES else "auto"

    @property
    def recipe(self) -> Recipe | None:
        """The loaded recipe while its noise is chosen. All else that it measured holds as long."""
        return self._loaded if self.noise.value == LOADED else None

    @property
    def given(self) -> tuple[NoiseModel | None, ...]:
        """The models to use instead of measured ones, by channel."""
        if self.noise.value == GIVEN:
            return tuple(model for models in self._given for model in models or [None])
        if self.noise.value == PROFILE:
            return self.profile.models
        return self.recipe.noise if self.recipe else ()

    def keywords(self, layout: Layout) -> dict[str, Any]:
        """The further fields of the recipe, as far as they are not its defaults."""
        chosen: dict[str, Any] = {name: switch.value for name, switch in self.repairs.items()}
        chosen["joint_channels"] = self.joint.value and len(layout.channels) > 1
        if chosen["joint_channels"] and self.recipe:
            chosen["mixing"] = self.recipe.mixing
        if self.use_time.value and layout.length("T") > 1:
            radius = self.time_radius.value
            chosen["time_radius"] = "auto" if radius is None else radius
        return {"dtype": self.dtype.value} | {name: v for name, v in chosen.items() if v}

    def load(self, recipe: Recipe) -> None:
        """Take a recipe's noise model and options."""
        self._loaded = recipe
        self._dtypes.setdefault(recipe.dtype, recipe.dtype)
        self.reset_choices()
        self.noise.value, self.dtype.value = LOADED, recipe.dtype
        self.joint.value = recipe.joint_channels
        if "T" in recipe.axes:
            radius = recipe.time_radius
            self.use_time.value = bool(radius)
            self.time_radius.value = None if radius in (0, "auto") else radius
        for name, switch in self.repairs.items():
            switch.value = getattr(recipe, name)

    def _on_profile_changed(self) -> None:
        with self.noise.changed.blocked():
            self.noise.reset_choices()
            self.noise.value = PROFILE if self.profile.models else "auto"
        self.noise.changed.emit(self.noise.value)

    def _noise_choices(self, _: Any) -> list[tuple[str, str]]:
        names = [*ESTIMATES, *[GIVEN] * any(self._given), *[LOADED] * bool(self._loaded)]
        names += [PROFILE] * bool(self.profile.models)
        return [(noise_title(name), name) for name in names]
