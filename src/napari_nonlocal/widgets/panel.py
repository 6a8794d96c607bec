"""What all of the plugin's dock widgets are built on."""

from collections.abc import Callable
from typing import Any

from magicgui.widgets import Container, Widget
from napari.components import ViewerModel
from qtpy.QtCore import QEvent, QObject, QSize, Qt, QTimer
from qtpy.QtWidgets import QFrame, QScrollArea

from napari_nonlocal.widgets.tasks import Task, Work

_WIDTH = 330
_POLL_MILLISECONDS = 15


class Panel(Container):
    """A column of controls that scrolls on a small screen, and stops its work when closed."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(labels=False)
        # napari's proxy swaps the process's warning filters at every attribute access, which is
        # unsafe beside threads, and hides the identity of layers.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.is_open = self.has_widgets = True
        self._links: list[tuple[Any, Callable[..., Any]]] = []
        self._cleanups: list[Callable[[], None]] = []
        self._scroller = _Scroller(self)
        self._scroller.destroyed.connect(lambda: self._on_destroyed())
        self.margins = (8, 6, 8, 6)
        self.listen(self.viewer.layers.events.inserted, self.reset_choices)
        self.listen(self.viewer.layers.events.removed, self.reset_choices)
        self.listen(self.viewer.layers.events.renamed, self.reset_choices)

    @property
    def native(self) -> Any:
        """The scroll area. napari docks `native`, which would drop magicgui's own scroll area."""
        return vars(self).get("_scroller") or super().native

    def listen(self, emitter: Any, callback: Callable[..., Any]) -> None:
        """Connect to an event of the viewer for as long as the panel is open."""
        self._links.append((emitter, callback))
        emitter.connect(callback)

    def on_close(self, cleanup: Callable[[], None]) -> None:
        """Call `cleanup` when the panel or the viewer closes; `has_widgets` may be false then."""
        self._cleanups.append(cleanup)

    def reset_choices(self, *_: Any) -> None:
        if self.is_open:  # napari never disconnects this.
            super().reset_choices()

    def show(self, run: bool = False) -> Widget:
        self._scroller.show()
        return super().show(run)

    def close(self) -> None:
        self._set_open(False)
        self._scroller.close()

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


class _Scroller(QScrollArea):
    def __init__(self, panel: Panel) -> None:
        super().__init__()
        self._magic_widget = panel
        column = self._column = panel.native
        column.layout().setAlignment(Qt.AlignmentFlag.AlignTop)
        self.setWidget(column)
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setMinimumWidth(_WIDTH - 30)

    def sizeHint(self) -> QSize:
        return QSize(_WIDTH, self._column.sizeHint().height())

    def event(self, event: Any) -> bool:
        # napari removes a dock widget by taking its parent away, with no close event.
        if event.type() == QEvent.Type.ParentChange:
            self._magic_widget._set_open(self.parent() is not None)
        elif event.type() in (QEvent.Type.Close, QEvent.Type.Show):
            self._magic_widget._set_open(event.type() == QEvent.Type.Show)
        return super().event(event)


class Background(QObject):
    """Runs one piece of work at a time off the GUI thread, and answers only the latest request."""

    def __init__(self, panel: Panel, tick: Callable[[Task], None] | None = None) -> None:
        super().__init__(panel.native)
        self._tick = tick
        self._task: Task | None = None
        self._waiting: Task | None = None
        self._callbacks: tuple[Callable[[Any], None], Callable[[Exception], None]] | None = None
        self._timer = QTimer(self)
        self._timer.setInterval(_POLL_MILLISECONDS)
        self._timer.timeout.connect(self._poll)
        panel.on_close(self.cancel)

    @property
    def busy(self) -> bool:
        """Whether an answer is still to come."""
        return self._callbacks is not None

    def start(
        self, work: Work, done: Callable[[Any], None], failed: Callable[[Exception], None]
    ) -> None:
        """Run `work(progress)`; then call `done(result)` or `failed(error)` on the GUI thread."""
        self.cancel()
        self._waiting, self._callbacks = Task(work), (done, failed)
        self._timer.start()

    def cancel(self) -> None:
        """Stop the work at its next call of `progress`. Neither callback will be called."""
        self._waiting = self._callbacks = None
        if self._task is not None:
            self._task.cancelled = True

    def _poll(self) -> None:
        task = self._task
        if task is not None and task.is_alive():
            if self._tick is not None and not task.cancelled:
                self._tick(task)
            return
        self._task, self._waiting = self._waiting, None
        if self._task is not None:
            self._task.start()
            return
        self._timer.stop()
        callbacks, self._callbacks = self._callbacks, None
        if task is not None and callbacks is not None:
            done, failed = callbacks
            if task.error is None:
                done(task.result)
            else:
                failed(task.error)
