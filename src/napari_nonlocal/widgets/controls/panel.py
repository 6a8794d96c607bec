"""The base class of the plugin's dock widgets."""

from collections.abc import Callable
from typing import Any

from magicgui.widgets import Container, Widget
from napari.components import ViewerModel
from qtpy.QtCore import QCoreApplication, QEvent, QSize, Qt, QTimer
from qtpy.QtWidgets import (
    QDockWidget,
    QFrame,
    QMainWindow,
    QScrollArea,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from napari_nonlocal.widgets.layers.results import make_canvas_current

_WIDTH = 330
_MARGINS = (8, 6, 8, 6)


class Panel(Container):
    """A column of controls that scrolls on a small screen, and stops its work when closed."""

    #: The garbage collector may empty a removed panel before Qt reports that it is destroyed.
    is_open = False

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(labels=False)
        # napari's proxy swaps the process's warning filters at every attribute access, which is
        # unsafe beside threads, and hides the identity of layers.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.is_open = self.has_widgets = True
        self._links: list[tuple[Any, Callable[..., Any]]] = []
        self._cleanups: list[Callable[[], object]] = []
        self._frame = _Frame(self)
        self._frame.destroyed.connect(lambda: self._on_destroyed())
        self.margins = _MARGINS
        self.listen(self.viewer.layers.events.inserted, self.reset_choices)
        # Never disconnected, because result layers can be deleted after the widget has closed.
        self.viewer.layers.events.removing.connect(make_canvas_current)
        self.listen(self.viewer.layers.events.removed, self.reset_choices)
        self.listen(self.viewer.layers.events.renamed, self.reset_choices)

    @property
    def native(self) -> Any:
        """What napari docks: the controls in a scroll area, and under it those that are pinned."""
        return vars(self).get("_frame") or super().native

    def pin(self, *widgets: Widget) -> None:
        """Add the last controls, below the part that scrolls, where they are always in sight."""
        self.extend(widgets)
        for widget in widgets:
            self._frame.footer.addWidget(widget.native)

    def let_window_respond(self) -> None:
        """Call between the steps of building a large panel: magicgui takes 1 ms a control."""
        QCoreApplication.processEvents()

    def listen(self, emitter: Any, callback: Callable[..., Any]) -> None:
        """Connect to an event of the viewer for as long as the panel is open."""
        self._links.append((emitter, callback))
        emitter.connect(callback)

    def on_close(self, cleanup: Callable[[], object]) -> None:
        """Call `cleanup` when the panel or the viewer closes; `has_widgets` may be false then."""
        self._cleanups.append(cleanup)

    def set_on_close(self, control: Any, value: Any) -> None:
        """Reset a control when the panel closes, so that its helper layers are removed."""
        self.on_close(lambda: setattr(control, "value", value) if self.has_widgets else None)

    def reset_choices(self, *_: Any) -> None:
        if self.is_open:  # napari never disconnects this.
            super().reset_choices()

    def show(self, run: bool = False) -> Widget:
        self._frame.show()
        return super().show(run)

    def close(self) -> None:
        self._set_open(False)
        self._frame.close()

    def _on_destroyed(self) -> None:
        self.has_widgets = False
        self._set_open(False)

    def _set_open(self, is_open: bool) -> None:
        if is_open == self.is_open:
            return
        self.is_open = is_open
        for emitter, callback in self._links:
            (emitter.connect if is_open else emitter.disconnect)(callback)
        if is_open:
            self.reset_choices()
        else:
            for cleanup in self._cleanups:
                cleanup()


class _Frame(QWidget):
    def __init__(self, panel: Panel) -> None:
        super().__init__()
        self._magic_widget = panel
        column = panel.native
        column.layout().setAlignment(Qt.AlignmentFlag.AlignTop)
        self.scroller = QScrollArea()
        self.scroller.setWidget(column)
        self.scroller.setWidgetResizable(True)
        self.scroller.setFrameShape(QFrame.Shape.NoFrame)
        self.footer = QVBoxLayout()
        self.footer.setContentsMargins(*_MARGINS)
        self.footer.setSpacing(4)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        layout.addWidget(self.scroller, stretch=1)
        layout.addLayout(self.footer)
        self.setMinimumWidth(_WIDTH - 30)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self._docked = QTimer(self)
        self._docked.setSingleShot(True)
        self._docked.timeout.connect(self._join_tabs)

    def sizeHint(self) -> QSize:
        return QSize(_WIDTH, super().sizeHint().height())

    def _join_tabs(self) -> None:
        """Become a tab beside another of our widgets; napari would squeeze both into one column."""
        dock, window = self.parent(), self.window()
        if not isinstance(dock, QDockWidget) or not isinstance(window, QMainWindow):
            return
        for other in window.findChildren(QDockWidget):
            is_ours = other is not dock and isinstance(other.widget(), _Frame)
            if is_ours and not other.isFloating() and not other.isHidden():
                window.tabifyDockWidget(other, dock)
                dock.show()
                dock.raise_()
                return

    def event(self, event: Any) -> bool:
        # napari removes a dock widget by taking its parent away, with no close event.
        if event.type() == QEvent.Type.ParentChange:
            self._magic_widget._set_open(self.parent() is not None)
            self._docked.start(0)
        elif event.type() in (QEvent.Type.Close, QEvent.Type.Show):
            self._magic_widget._set_open(event.type() == QEvent.Type.Show)
        return super().event(event)
