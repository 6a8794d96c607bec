"""Shows what a layer's axes and voxel size are, and lets the user correct them in one step."""

from collections.abc import Callable
from functools import partial
from typing import Any

from magicgui.widgets import ComboBox, LineEdit, Widget
from napari.layers import Image
from psygnal import Signal

from napari_nonlocal.errors import UserError
from napari_nonlocal.widgets.controls.layer_choice import LayerChoice, LayerWatcher
from napari_nonlocal.widgets.controls.layout import Column, Form, relabel
from napari_nonlocal.widgets.controls.messages import Fix
from napari_nonlocal.widgets.controls.note import Advice
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.layers.axes import (
    UNNAMED,
    LayerAxes,
    axes_chosen,
    axes_of,
    choose_axes,
    description,
    inherit_from_stack,
    with_role,
)
from napari_nonlocal.widgets.layers.calibration import calibrate, parse_voxel_size, voxel_size_text
from napari_nonlocal.widgets.layers.channels import siblings
from napari_nonlocal.widgets.layers.metadata import finest
from napari_nonlocal.widgets.layers.results import results_of

ROLES = {UNNAMED: "Separate images", "Z": "Depth (Z)", "T": "Time (T)", "C": "Channels (C)"}
_LAYER_EVENTS = ("data", "scale", "units", "affine", "axis_labels")


class AxesControl(Column):
    """A choice for each axis of the chosen layer's stack, and a field for its voxel size.

    `for_time` is shown under the axis that is time. `channels()` gives the layers that share what
    the user says. `letters` is a field for any other order of axes, for the owner to place.
    """

    #: Emitted when another layer is chosen, or the chosen one's data, scale or axes change.
    updated = Signal()

    def __init__(
        self,
        panel: Panel,
        layer_choice: LayerChoice,
        for_time: Widget | None = None,
        channels: Callable[[], list[Image]] | None = None,
    ) -> None:
        self.question = Advice(panel)
        self.voxel_size = LineEdit(
            label="Voxel size",
            tooltip="The spacing along each axis, such as 0.5 × 0.1 × 0.1 µm. It is used for 3D "
            "denoising, and is saved with the result.",
        )
        self.voxel_size.native.setPlaceholderText("unknown")
        self._for_time = Column(*filter(None, [for_time]))
        self._stack = Column(self._for_time)
        super().__init__(self._stack, self.question, Form(self.voxel_size))
        self.letters = LineEdit(
            label="Axis order",
            tooltip="One letter per axis: X, Y, Z, T for time, C for channels, S for colours. "
            "Any other letter stands for separate images.",
        )
        self._viewer, self._layer_choice = panel.viewer, layer_choice
        self._channels = channels or (lambda: siblings(layer_choice.value, self._viewer.layers))
        self._roles: list[ComboBox] = []
        self._removed: dict[str, dict[str, Any]] = {}
        self._watcher = LayerWatcher(panel, layer_choice, _LAYER_EVENTS, self._refresh)
        self.letters.native.editingFinished.connect(partial(self._on_typed, self._take_letters))
        self.voxel_size.native.editingFinished.connect(partial(self._on_typed, self._take_size))
        layer_choice.changed.connect(self._refresh)
        panel.listen(axes_chosen, self._on_axes_chosen)
        panel.listen(self._viewer.layers.events.removed, self._on_layer_removed)
        panel.listen(self._viewer.layers.events.inserted, self._on_layer_inserted)
        self._refresh()

    def current(self) -> LayerAxes:
        """The axes of the chosen layer; an error if there is none."""
        return axes_of(self._layer_choice.required())

    def role_of(self, axis: int) -> ComboBox:
        """The choice for one of the layer's axes."""
        return self._roles[axis]

    def choose(self, axis: int, role: str) -> None:
        """Give an axis of the chosen layer one of `ROLES`."""
        choose_axes(self._channels(), with_role(self.current().letters, axis, role))

    def _refresh(self) -> None:
        layer = self._layer_choice.value
        axes = LayerAxes("", {}) if layer is None else axes_of(layer)
        answers = [Fix(ROLES[a], partial(self.choose, axes.asked, a)) for a in axes.answers]
        self.question.say(axes.question, fixes=answers)
        self.letters.value = axes.letters
        self.voxel_size.value = voxel_size_text(axes.steps, axes.letters)
        self.voxel_size.enabled = layer is not None
        relabel(self.voxel_size, "Voxel size" if "Z" in axes.letters else "Pixel size")
        self._show_roles(axes.letters, () if layer is None else finest(layer).shape)
        self.updated.emit()

    def _show_roles(self, letters: str, shape: tuple[int, ...]) -> None:
        stack = [i for i, length in enumerate(shape) if length > 1 and letters[i] not in "YXS"]
        while len(self._roles) <= max(stack, default=-1):
            self._add_role()
        self._for_time.visible = False
        for axis, role in enumerate(self._roles):
            role.parent.visible = role.visible = axis in stack
            if axis in stack:
                relabel(role, f"{shape[axis]} planes are")
                with role.changed.blocked():
                    role.value = letters[axis] if letters[axis] in ROLES else UNNAMED
                if letters[axis] == "T" and len(self._for_time):
                    layout = self._stack.native.layout()
                    layout.removeWidget(self._for_time.native)
                    layout.insertWidget(axis + 1, self._for_time.native)
                    self._for_time.visible = True
        self._stack.visible = bool(stack)

    def _add_role(self) -> None:
        role = ComboBox(
            choices=[(text, letter) for letter, text in ROLES.items()],
            tooltip="Depth is denoised in 3D, and time with neighbouring frames. Each channel "
            "gets its own noise model. Separate images are denoised one by one.",
        )
        axis = len(self._roles)
        # Choosing the role that was guessed changes nothing, but confirms the guess.
        role.changed.connect(lambda: self.choose(axis, role.value))
        role.native.activated.connect(lambda _: self.choose(axis, role.value))
        self._roles.append(role)
        self._stack.append(Form(role))

    def _on_typed(self, take: Callable[[LayerAxes], None]) -> None:
        if self._layer_choice.value is not None:
            try:
                take(self.current())
            except UserError as error:
                self._refresh()
                self.question.say(str(error), "error")

    def _take_letters(self, axes: LayerAxes) -> None:
        if self.letters.value != axes.letters:
            choose_axes(self._channels(), self.letters.value.strip())

    def _take_size(self, axes: LayerAxes) -> None:
        if self.voxel_size.value == voxel_size_text(axes.steps, axes.letters):
            return
        steps, channels = parse_voxel_size(self.voxel_size.value, axes.letters), self._channels()
        if not axes.question:
            choose_axes(channels, axes.letters)
        for channel in channels:
            for layer in (channel, *results_of(self._viewer, channel)):
                calibrate(layer, axes.letters, steps)
        self._viewer.reset_view()

    def _on_axes_chosen(self, layer: Image) -> None:
        if layer is self._layer_choice.value:
            self._refresh()

    def _on_layer_removed(self, event: Any) -> None:
        # Split Stack removes the stack first, and then adds its parts.
        if isinstance(event.value, Image) and event.value.ndim > 2:
            self._removed = {event.value.name: description(event.value)}

    def _on_layer_inserted(self, event: Any) -> None:
        if isinstance(part := event.value, Image):
            stacks = [
                one for one in self._viewer.layers if part.name.startswith(f"{one.name} layer")
            ]
            present = {one.name: description(one) for one in stacks if isinstance(one, Image)}
            inherit_from_stack(part, self._removed | present)
            self._on_axes_chosen(part)
