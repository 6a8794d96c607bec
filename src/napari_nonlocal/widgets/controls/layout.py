"""Containers that make all of the plugin's widgets look alike."""

from collections.abc import Callable
from typing import Any

from magicgui.widgets import Container, Widget
from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtGui import QColor, QPalette
from qtpy.QtWidgets import (
    QAbstractSlider,
    QAbstractSpinBox,
    QComboBox,
    QSizePolicy,
    QStyle,
    QStyleOptionComboBox,
    QStylePainter,
)
from superqt import QCollapsible

_LABEL_WIDTH = 106
_ARROW_WIDTH = 40  # With the padding, in a combo box.
_ARROW_COLOR = "#868e93"  # Visible in both themes.


class Column(Container):
    """Controls one above the other, each as wide as the panel."""

    def __init__(self, *widgets: Widget, labels: bool = False, **options: Any) -> None:
        super().__init__(widgets=widgets, labels=labels, **options)
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(4)


class Row(Column):
    """Controls side by side."""

    def __init__(self, *widgets: Widget, **options: Any) -> None:
        super().__init__(*widgets, layout="horizontal", **options)


class Form(Column):
    """Controls with their labels to the left, lined up with those of every other form."""

    def __init__(self, *widgets: Widget, **options: Any) -> None:
        super().__init__(*widgets, labels=True, **options)
        for widget in widgets:
            if isinstance(widget.native, QComboBox):
                _narrow(widget.native)
            for part in (widget.native, *widget.native.children()):
                if isinstance(part, QComboBox | QAbstractSlider | QAbstractSpinBox):
                    part.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
                    EventHook(part, QEvent.Type.Wheel, _scroll_past)
            line = widget.native.parentWidget()
            if line is not self.native:  # Buttons and check boxes carry their own text.
                label = line.layout().itemAt(0).widget()
                label.setFixedWidth(_LABEL_WIDTH)
                label.setWordWrap(True)
                label.setToolTip(widget.tooltip or "")


def relabel(control: Widget, text: str) -> None:
    """Change the label of a control in a `Form`."""
    control.native.parentWidget().layout().itemAt(0).widget().setText(text)


class EventHook(QObject):
    """Passes one type of a Qt widget's events to `handler`, which returns true to end them."""

    def __init__(self, widget: Any, kind: QEvent.Type, handler: Callable[[Any, Any], Any]) -> None:
        super().__init__(widget)
        self._kind, self._handler = kind, handler
        widget.installEventFilter(self)

    def eventFilter(self, widget: Any, event: Any) -> bool:
        return event.type() == self._kind and bool(self._handler(widget, event))


def _scroll_past(control: Any, wheel: Any) -> bool:
    """Let the wheel scroll the panel, and not change whichever control passes under the mouse."""
    wheel.ignore()
    return not control.hasFocus()


def _paint_elided(box: Any, _: Any) -> bool:
    """Names of layers tend to differ at their ends, which Qt would cut off."""
    if box.isEditable():
        return False
    painter, option = QStylePainter(box), QStyleOptionComboBox()
    option.initFrom(box)
    option.currentText = elided(box, box.currentText(), box.width() - _ARROW_WIDTH)
    painter.drawComplexControl(QStyle.ComplexControl.CC_ComboBox, option)
    painter.drawControl(QStyle.ControlElement.CE_ComboBoxLabel, option)
    return True


def elided(widget: Any, text: str, width: int) -> str:
    """`text` cut in the middle to `width` pixels of a Qt widget's font."""
    return widget.fontMetrics().elidedText(text, Qt.TextElideMode.ElideMiddle, width)


class Fold(Column):
    """A heading that shows or hides the controls under it."""

    def __init__(self, title: str, tooltip: str, *widgets: Widget) -> None:
        self.body = Column(*widgets, visible=False)
        super().__init__(self.body)
        frame = QCollapsible(title)
        frame.setContent(self.body.native)
        frame.setDuration(0)
        layout: Any = frame.layout()
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        frame.toggled.connect(self._on_toggled)
        self.heading = frame.toggleButton()
        self.heading.setToolTip(tooltip)
        self.heading.setStyleSheet("text-align: left; font-weight: bold; background: none;")
        palette = self.heading.palette()
        palette.setColor(QPalette.ColorRole.WindowText, QColor(_ARROW_COLOR))
        self.heading.setPalette(palette)
        frame.setCollapsedIcon("▶")
        frame.setExpandedIcon("▼")
        self.native.layout().addWidget(frame)

    def _on_toggled(self, is_open: bool) -> None:
        # superqt fixes the height on opening, which would cut off text that appears later.
        self.body.native.setMaximumHeight(self.native.maximumHeight())
        self.body.visible = is_open


def _narrow(box: Any) -> None:
    """Keep a long entry in a combo box from widening the dock, and cut it in the middle."""
    EventHook(box, QEvent.Type.Paint, _paint_elided)
    box.view().setTextElideMode(Qt.TextElideMode.ElideMiddle)
    box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    box.setMinimumContentsLength(6)
    box.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
