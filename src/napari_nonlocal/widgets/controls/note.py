"""Text in the colours of napari's theme."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

from magicgui.widgets import Label, PushButton
from napari.utils.theme import get_system_theme, get_theme
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QSizePolicy

from napari_nonlocal.errors import Notice
from napari_nonlocal.widgets.controls.layout import Column, Row
from napari_nonlocal.widgets.controls.messages import Fix, Fixes, error_text, with_remedy
from napari_nonlocal.widgets.controls.panel import Panel

_MOST_NOTICES = 2

Tone = Literal["plain", "good", "warning", "error"]

# napari's own warning and error colours are for icons, and too faint as text in one theme each.
_TONES = {
    "dark": {"good": "#7fd18b", "warning": "#e3b617", "error": "#ff8a80"},
    "light": {"good": "#1b6b2a", "warning": "#855a00", "error": "#b3261e"},
}


def theme_of(panel: Panel) -> Any:
    """The napari theme that the panel is shown in."""
    name = panel.viewer.theme
    return get_theme(get_system_theme() if name == "system" else name)


class Note(Label):
    """Plain text that wraps, can be copied, and takes no room while it is empty."""

    def __init__(self, panel: Panel, text: str = "", **options: Any) -> None:
        super().__init__(**options)
        self._panel = panel
        self.native.setWordWrap(True)
        self.native.setTextFormat(Qt.TextFormat.PlainText)
        self.native.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        policy = QSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        policy.setHeightForWidth(True)
        self.native.setSizePolicy(policy)
        self.tone: Tone = "plain"
        self.value = text
        if not text:
            self.visible = False
        panel.listen(panel.viewer.events.theme, self._paint)

    def say(self, text: str, tone: Tone = "plain") -> None:
        """Show `text`, or nothing if it is empty."""
        self.value, self.tone = text, tone
        self._paint()
        if not text or self.native.parent() is not None:
            self.visible = bool(text)

    def fail(self, error: Exception, tone: Tone = "error") -> None:
        """Show an error, with its remedy."""
        self.say(error_text(error), tone)

    def _paint(self, *_: Any) -> None:
        color = _TONES[theme_of(self._panel).type].get(self.tone)
        self.native.setStyleSheet(f"QLabel {{ color: {color}; }}" if color else "")


class Advice(Column):
    """A note, and under it a button for each thing that the user can do about it."""

    def __init__(self, panel: Panel) -> None:
        self.note, self.buttons = Note(panel), Row(visible=False)
        super().__init__(self.note, self.buttons, visible=False)
        self._actions: list[Callable[[], object]] = []

    @property
    def value(self) -> str:
        return self.note.value

    @property
    def tone(self) -> Tone:
        return self.note.tone

    def say(self, text: str, tone: Tone = "plain", fixes: Sequence[Fix] = ()) -> None:
        """Show `text`, or nothing if it is empty."""
        self.note.say(text, tone)
        self._actions = [fix.action for fix in fixes]
        while len(self.buttons) < len(fixes):
            button = PushButton(tooltip="Follow this advice.")
            button.clicked.connect(partial(self._act, len(self.buttons)))
            self.buttons.append(button)
        for at, button in enumerate(self.buttons):
            button.text = fixes[at].label if at < len(fixes) else ""
            button.visible = at < len(fixes)
        self.buttons.visible = bool(fixes)
        if not text or self.native.parent() is not None:
            self.visible = bool(text)

    def _act(self, number: int, *_: Any) -> None:
        self._actions[number]()

    def tell(
        self, notices: Sequence[Notice], fixes: Fixes, tone: Tone = "warning", opening: str = ""
    ) -> None:
        """Show the most serious notices, each with a button that fixes it or with advice."""
        shown = notices[:_MOST_NOTICES]
        texts = [one.text if fixes.get(one.kind) else with_remedy(one) for one in shown]
        if more := len(notices) - len(shown):
            texts.append(f"({more} more in the tooltip.)")
        offered = {fix.label: fix for one in shown for fix in fixes.get(one.kind, ())}
        self.say(" ".join([opening, *texts]).strip(), tone, list(offered.values()))
        self.note.tooltip = "\n".join(map(with_remedy, notices))


def accent(panel: Panel, button: PushButton) -> None:
    """Make a panel's main button stand out."""

    def paint(*_: Any) -> None:
        color = theme_of(panel).current.as_hex()
        button.native.setStyleSheet(
            "QPushButton { font-weight: bold; padding: 7px; }"
            f"QPushButton:enabled:!hover {{ background-color: {color}; }}"
        )

    paint()
    panel.listen(panel.viewer.events.theme, paint)
