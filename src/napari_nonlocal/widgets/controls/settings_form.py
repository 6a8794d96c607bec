"""A form built from the settings of a dataclass."""

import math
from collections.abc import Collection
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, FloatSlider, LineEdit, PushButton, SpinBox, Widget
from magicgui.widgets.bases import ValuedContainerWidget
from qtpy.QtWidgets import QAbstractSpinBox

from napari_nonlocal._settings import Setting, checked, settings_of
from napari_nonlocal.errors import UserError
from napari_nonlocal.widgets.controls.layout import Column, Form

_AUTOMATIC = "automatic"
_LARGEST_INTEGER = 10**6
_SLIDER_END = 3.0


class SettingsForm(Column):
    """One control per setting. The owner places `advanced`, which holds the rarely needed ones.

    The settings in `automatic` can be left out, whatever their default, and start so.
    """

    def __init__(
        self, owner: type, *, leave_out: Collection[str] = (), automatic: Collection[str] = ()
    ) -> None:
        self.owner, self._automatic = owner, automatic
        self.controls: dict[str, Any] = {}
        groups: dict[bool, list[Widget]] = {False: [], True: []}
        for name, default, description in settings_of(owner):
            if not description.measured and name not in leave_out:
                self.controls[name] = control_for(
                    name, None if name in automatic else default, description
                )
                groups[description.advanced].append(self.controls[name])
        super().__init__(Form(*groups[False]))
        self.advanced = Form(*groups[True])
        self.advanced.changed.connect(lambda: self.changed.emit(self))

    def settings(self) -> dict[str, Any]:
        """The value of each control that is not left out, by the name of its field."""
        values = {name: control.value for name, control in self.controls.items()}
        return {n: v for n, v in values.items() if v is not None or n not in self._automatic}

    def text_of(self, name: str) -> str:
        """A setting's value in short; nothing for a box that is ticked."""
        value = self.controls[name].value
        return "" if value is True else _as_text(value).replace(", ", "/")

    def build(self) -> Any:
        """The dataclass with these settings; its own checks raise for bad ones."""
        return self.owner(**self.settings())

    def fill(self, instance: Any) -> None:
        """Set every control from an instance."""
        for name, control in self.controls.items():
            is_left_out = name in self._automatic and not instance.is_given(name)
            value: Any = None if is_left_out else getattr(instance, name)
            if isinstance(control, FloatSlider):
                control.range = min(control.min, value), max(control.max, value)
            control.value = value

    def show_resolved(self, instance: Any) -> None:
        """Show, in the fields left automatic, what was chosen for them."""
        for name, control in self.controls.items():
            if isinstance(control, Numbers | Choice):
                control.suggest(getattr(instance, name, None))


def control_for(name: str, default: Any, description: Setting) -> Any:
    """The control that suits a setting."""
    options: dict[str, Any] = {"name": name, "label": description.label}
    options["tooltip"] = description.help
    if description.kind == "bool":
        return CheckBox(value=default, **options)
    if description.kind == "choice":
        return Choice(default, description, **options)
    if default is None or description.kind == "size" or description.per_phase:
        return Numbers(default, description, **options)
    if description.kind == "int":
        low = int(description.minimum) + description.positive
        high = int(min(description.maximum, _LARGEST_INTEGER))
        return SpinBox(value=default, min=low, max=high, **options)
    if name == "strength":
        start = description.minimum + 0.05 * description.positive
        end = min(description.maximum, _SLIDER_END)
        slider = FloatSlider(value=default, min=start, max=end, step=0.05, **options)
        slider.native.findChild(QAbstractSpinBox).setStyleSheet("min-width: 38px; padding: 0;")
        return slider
    return Numbers(default, description, **options)


class Choice(ComboBox):
    """One of a setting's choices. A comma-separated list gives one per phase."""

    def __init__(self, default: Any, description: Setting, **options: Any) -> None:
        self._description = description
        self._labels: dict[Any, str] = {None: _AUTOMATIC.capitalize()} if default is None else {}
        self._labels |= {choice: description.label_of(choice) for choice in description.choices}
        super().__init__(choices=[(text, key) for key, text in self._labels.items()], **options)
        self.value = default
        if description.per_phase:
            self.native.setEditable(True)
            self.tooltip = f"{self.tooltip} A comma-separated list gives one per phase."

    def reset_choices(self, *_: Any) -> None:
        """Fill the list once. It does not depend on the layers, and what was typed must stay."""
        if not self.native.count():
            super().reset_choices()

    def suggest(self, value: Any) -> None:
        """Name the automatic choice."""
        if None in self._labels:
            is_named = value is not None and self.value is None
            named = f": {in_short(value, self._description)}" if is_named else ""
            self._labels[None] = _AUTOMATIC.capitalize() + named
            self.native.setItemText(0, self._labels[None])

    def get_value(self) -> Any:
        by_label = {text.lower(): key for key, text in self._labels.items()}
        words = [word.strip().lower() for word in self.native.currentText().split(",")]
        values = tuple(by_label.get(word, word) for word in words)
        return values[0] if len(values) == 1 else values

    @property
    def value(self) -> Any:
        return self.get_value()

    @value.setter
    def value(self, value: Any) -> None:
        text = ", ".join(map(self._labels.__getitem__, value if type(value) is tuple else [value]))
        if self.native.findText(text) < 0:
            self.set_choice(text)
        self.native.setCurrentIndex(self.native.findText(text))


class Numbers(ValuedContainerWidget):
    """A number, or a comma-separated list. Left empty, it is chosen automatically."""

    def __init__(self, default: Any, description: Setting, **options: Any) -> None:
        self._description, self._default, self._suggested = description, default, default
        self._exact: Any = None
        self.text = LineEdit(tooltip=description.help)
        self.text.min_width = 40
        steppers = []
        for sign, text, tooltip in ((-1, "−", "Less"), (1, "+", "More")):
            stepper = PushButton(text=text, tooltip=tooltip)
            stepper.native.setFixedWidth(24)
            stepper.clicked.connect(lambda *_, sign=sign: self.step(sign))
            steppers.append(stepper)
        widgets: list[Widget] = [steppers[0], self.text, steppers[1]]
        super().__init__(default, widgets=widgets, layout="horizontal", labels=False, **options)
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(2)
        self.text.changed.connect(lambda: self.changed.emit(self.value))
        self.suggest(None)

    def get_value(self) -> Any:
        """What was typed. Invalid text is passed on, so that validation can report it."""
        if self.text.value == _as_text(self._exact) and self._exact is not None:
            return self._exact
        several = self._description.kind == "size" or self._description.per_phase
        words = self.text.value.replace(",", " " if several else ".").split()
        numbers = tuple(_as_number(word) for word in words)
        return (numbers[0] if len(numbers) == 1 else numbers) if numbers else self._default

    def set_value(self, value: Any) -> None:
        self._exact = value  # The text is rounded, but a loaded recipe must run as it was saved.
        self.text.value = _as_text(value)

    def suggest(self, value: Any) -> None:
        """Name the automatic choice, from which the + and − buttons then start."""
        if self._default is None and self.value is None:
            self._suggested = value
        hint = (
            _AUTOMATIC if self._suggested is None else f"{_AUTOMATIC}: {_as_text(self._suggested)}"
        )
        self.text.native.setPlaceholderText(
            hint if self._default is None else _as_text(self._default)
        )

    def step(self, sign: int) -> None:
        """Go one step up or down, unless that leaves the allowed range."""
        kind = self._description.kind
        start = self._suggested if self.value is None else self.value
        if start is None:
            start = 5 if kind == "size" else max(1, math.ceil(self._description.minimum))
        step = sign * {"size": 2, "int": 1}.get(kind, 0.1)
        try:
            values = [round(v + step, 2) for v in (start if isinstance(start, tuple) else [start])]
            self.value = checked(self.name, values if values[1:] else values[0], self._description)
        except UserError:
            return


def in_short(value: Any, description: Setting) -> str:
    """A setting's value, to follow its label."""
    if isinstance(value, str):
        return description.label_of(value).lower()
    return _as_text(value).replace(", ", "/")


def _as_text(value: Any) -> str:
    values = () if value is None else value if isinstance(value, tuple) else (value,)
    return ", ".join(f"{item:.3g}" if isinstance(item, float) else str(item) for item in values)


def _as_number(word: str) -> Any:
    for kind in (int, float):
        try:
            return kind(word)
        except ValueError:
            continue
    return word
