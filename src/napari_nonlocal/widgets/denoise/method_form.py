"""The method and its settings."""

from typing import Any

from magicgui.widgets import CheckBox, ComboBox
from napari.layers import Labels

from napari_nonlocal._settings import settings_of
from napari_nonlocal.methods import METHODS, Method
from napari_nonlocal.methods.tnl import TNL
from napari_nonlocal.widgets.controls.layer_choice import LayerChoice
from napari_nonlocal.widgets.controls.layout import Column, Form
from napari_nonlocal.widgets.controls.panel import Panel
from napari_nonlocal.widgets.controls.settings_form import SettingsForm
from napari_nonlocal.widgets.layers.metadata import record

#: The settings that say how much to smooth; a method has at most one.
_AMOUNTS = ("strength", "h")


class MethodForm(Column):
    """All registered methods, and the chosen one's form. The owner places `advanced`."""

    def __init__(self, panel: Panel, first: type[Method]) -> None:
        self._forms: dict[str, SettingsForm] = {}
        self._loaded: tuple[Method, ...] = ()
        self.kind = ComboBox(
            choices=sorted((method.title, name) for name, method in METHODS.items()),
            value=first.name,
            label="Method",
            tooltip="Auto suits nearly all images. “Compare methods” shows the others beside it.",
        )
        self.phases = LayerChoice(
            panel,
            Labels,
            nothing="Automatic",
            label="Phases from",
            tooltip="Only pixels with the same label are averaged. Any Labels layer will do.",
        )
        self.shows_guide = CheckBox(
            text="Add the guide as a layer",
            tooltip="The guide is the pre-filtered image on which patches are compared.",
        )
        self._settings, self.advanced = Column(), Column()
        super().__init__(Form(self.kind), Form(self.phases), self._settings, Form(self.shows_guide))
        self.kind.changed.connect(self._show_chosen)
        self.phases.changed.connect(self._show_chosen)
        panel.listen(panel.viewer.layers.events.inserted, self._take_phases)
        for layer in panel.viewer.layers:
            if record(layer).get("phases"):
                self.phases.value = layer
        self._show_chosen()

    @property
    def chosen(self) -> type[Method]:
        return METHODS[self.kind.value]

    @property
    def form(self) -> SettingsForm:
        """The form of the chosen method. Each is built when it is first needed."""
        if self.kind.value not in self._forms:
            form = self._forms[self.kind.value] = SettingsForm(self.chosen)
            self._settings.append(form)
            self.advanced.append(form.advanced)
        return self._forms[self.kind.value]

    @property
    def labels_layer(self) -> Labels | None:
        return self.phases.value if self.chosen.takes_labels else None

    @property
    def wants_guide(self) -> bool:
        return issubclass(self.chosen, TNL) and self.shows_guide.value

    def build(self, *, as_loaded: bool) -> Method | tuple[Method, ...]:
        """The method. `as_loaded` keeps what a recipe had measured, if no setting changed."""
        method = self.form.build()
        if not (as_loaded and self._loaded and type(self._loaded[0]) is type(method)):
            return method
        same = all(getattr(self._loaded[0], n) == getattr(method, n) for n in self.form.controls)
        return self._loaded if same else method

    def load(self, methods: tuple[Method, ...]) -> None:
        """Show a recipe's method."""
        self._loaded = methods
        self.kind.value = methods[0].name
        self.form.fill(methods[0])

    def amount(self, used: Method) -> tuple[Any, float] | None:
        """The control for how much to smooth, and its value in `used`, if that is one number."""
        for name in _AMOUNTS:
            if type(used) is self.chosen and isinstance(value := getattr(used, name, None), float):
                return self.form.controls[name], value
        return None

    def summary(self) -> list[str]:
        """The method's short name, and each setting that the user changed."""
        changed = [
            f"{name.replace('_', ' ')} {self.form.text_of(name)}".strip()
            for name, default, _ in settings_of(self.chosen)
            if self.form.settings().get(name, default) != default
        ]
        return [self.chosen.__name__, *changed]

    def _show_chosen(self) -> None:
        chosen = self.form
        for form in self._forms.values():
            form.visible = form.advanced.visible = form is chosen
        self.phases.parent.visible = self.chosen.takes_labels
        self.shows_guide.parent.visible = issubclass(self.chosen, TNL)
        if "n_phases" in chosen.controls:
            chosen.controls["n_phases"].enabled = self.phases.value is None

    def _take_phases(self, event: Any) -> None:
        if record(event.value).get("phases"):
            self.phases.reset_choices()
            self.phases.value = event.value
