"""Buttons that start long work, with its progress, the time left, Cancel and the outcome."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.widgets import ProgressBar, PushButton
from napari.layers import Layer
from psygnal import Signal

from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.widgets.controls.background import Background, Task, Work
from napari_nonlocal.widgets.controls.dialogs import SaveTarget, ask_where_to_save
from napari_nonlocal.widgets.controls.layout import Column, Row
from napari_nonlocal.widgets.controls.messages import Fix, Fixes, duration, error_notice
from napari_nonlocal.widgets.controls.note import Advice, accent
from napari_nonlocal.widgets.controls.panel import Panel

Write = Callable[[SaveTarget, Progress], Sequence[str] | None]

_END = object()


@dataclass(frozen=True)
class Run:
    """One press of a button.

    `work(progress)` runs off the GUI thread and must not touch layers. `done(result)` runs on it,
    and may return a line to show, or be a generator that yields to let the GUI catch up.
    Deleting any of `layers` cancels the run. `fixes` are offered if it fails.
    """

    work: Work
    done: Callable[[Any], str | Iterator[None] | None]
    layers: Sequence[Layer] = ()
    fixes: Fixes = field(default_factory=dict)


class Runner(Column):
    """The progress bar, Cancel button and message that a panel's buttons share."""

    #: Emitted many times a second during a run, and when it starts and ends.
    ticked = Signal()

    def __init__(self, panel: Panel) -> None:
        self.bar = ProgressBar(tooltip="The progress of the run.")
        self.cancel_button = PushButton(text="Cancel", tooltip="Stop the work.")
        self.message = Advice(panel)
        self._running = Row(self.bar, self.cancel_button)
        super().__init__(self.message, self._running)
        self._panel = panel
        self._is_usable: dict[PushButton, bool] = {}
        self._layers: Sequence[Layer] = ()
        self._fixes: Fixes = {}
        self._background = Background(panel, self._show_progress)
        self.cancel_button.min_width = 70
        self.cancel_button.clicked.connect(lambda: self.cancel())
        panel.listen(panel.viewer.layers.events.removed, self._on_layer_removed)
        panel.on_close(self._on_close)
        self._set_running(False)

    @property
    def busy(self) -> bool:
        """Whether a run is under way."""
        return self._background.busy

    def button(
        self, text: str, tooltip: str, prepare: Callable[[], Run | None], *, main: bool = False
    ) -> PushButton:
        """A button, for the caller to place, that starts what `prepare` returns."""
        button = PushButton(text=text, tooltip=tooltip)
        button.clicked.connect(lambda: self.start(prepare))
        self._is_usable[button] = True
        if main:
            accent(self._panel, button)
        return button

    def set_usable(self, button: PushButton, is_usable: bool) -> None:
        """Grey out one of the buttons, or let it be used between runs."""
        self._is_usable[button] = is_usable
        button.enabled = is_usable and not self.busy

    def start(self, prepare: Callable[[], Run | None]) -> None:
        """Start a run. An error in any of its three steps is shown. `prepare` may decline."""
        self._fixes = {}
        try:
            run = prepare()
        except Exception as error:
            self.fail(error)
            return
        if run is None:
            return
        self._layers, self._fixes = run.layers, run.fixes
        self.message.say("")
        self._set_running(True)
        self._background.start(
            run.work, lambda result: self._finish(lambda: run.done(result)), self.fail
        )

    def saving(
        self, title: str, suggested: Path, endings: Mapping[str, str], write: Write
    ) -> Run | None:
        """Ask where to save, and return the run that does it. `write` may return remarks."""

        def run(target: SaveTarget) -> Run:
            again = partial(self.start, lambda: run(target._replace(overwrite=True)))
            return Run(
                partial(write, target),
                lambda remarks: " ".join([f"Saved as {target.path.name}.", *(remarks or ())]),
                fixes={"exists": [Fix("Replace it", again)]},
            )

        target = ask_where_to_save(self.native, title, suggested, endings)
        return target and run(target)

    def cancel(self, reason: str = "Cancelled.") -> None:
        """Stop the run, if there is one."""
        if self.busy:
            self._background.cancel()
            self._set_running(False)
            self.message.say(reason)

    def fail(self, error: Exception) -> None:
        """Show an error."""
        self._set_running(self.busy)
        self.message.tell([error_notice(error)], self._fixes, "error")

    def _finish(self, step: Callable[[], Any]) -> None:
        try:
            outcome = step()
            if isinstance(outcome, Iterator) and next(outcome, _END) is not _END:
                # An empty task is a turn of the event loop that Cancel and closing can stop.
                self._background.start(
                    lambda _: None, lambda _: self._finish(lambda: outcome), self.fail
                )
                return
        except Exception as error:
            self.fail(error)
            return
        self._set_running(self.busy)
        if isinstance(outcome, str) and outcome:
            self.message.say(outcome)

    def _set_running(self, running: bool) -> None:
        for button, is_usable in self._is_usable.items():
            button.enabled = is_usable and not running
        self.cancel_button.enabled = self._running.visible = running
        self.bar.value = 0
        self.bar.native.setFormat("Preparing (slow on first use)…")
        if not running:
            self._layers = ()
        self.ticked.emit()

    def _show_progress(self, task: Task) -> None:
        self.ticked.emit()
        self.bar.value = int(min(task.fraction, 1) * self.bar.max)
        if task.fraction >= 1:
            self.bar.native.setFormat("Finishing…")
        elif (left := task.seconds_left) is not None:
            self.bar.native.setFormat(f"%p%, {duration(math.ceil(left) or 1)} left")
        elif task.fraction:
            self.bar.native.setFormat("%p%")

    def _on_layer_removed(self, event: Any) -> None:
        if event.value in self._layers:
            self.cancel(f"Stopped, because “{event.value.name}” was deleted.")

    def _on_close(self) -> None:
        if self._panel.has_widgets:
            self._set_running(False)
