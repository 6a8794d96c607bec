"""Runs work on a background thread, with progress and cancellation.

superqt's workers share a pool with one thread a core, where a long run would hold up the preview,
and they change the process's warning filters while they run.
"""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from time import monotonic
from typing import Any

from qtpy.QtCore import QObject, QTimer

from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.widgets.controls.panel import Panel

Work = Callable[[Progress], Any]

# Threads finish their tiles in bursts, so a shorter interval gives an unstable rate.
_SHORTEST_SAMPLE_SECONDS = 0.4

_POLL_MILLISECONDS = 15


class Task(threading.Thread):
    """Runs `work(progress)`. The GUI polls it, so no Qt object is ever touched from here."""

    def __init__(self, work: Work) -> None:
        super().__init__(target=self._do, args=(work,), name="napari-nonlocal")
        self.result: Any = None
        self.error: Exception | None = None
        self.cancelled = False
        self.fraction = 0.0
        self._first_step: tuple[float, float] | None = None
        self._end: float | None = None

    def _do(self, work: Work) -> None:
        try:
            self.result = work(self._progress)
        except Exception as error:
            self.error = error

    @property
    def seconds_left(self) -> float | None:
        """None until a while after the first step, which includes planning and compilation."""
        return None if self._end is None else max(self._end - monotonic(), 0.0)

    def _progress(self, done: float, total: float) -> None:
        if self.cancelled or not threading.main_thread().is_alive():
            raise CancelledError
        fraction, now = done / total if total else 0.0, monotonic()
        if fraction <= self.fraction:
            return
        self.fraction = fraction
        if self._first_step is None:
            self._first_step = now, fraction
        elif now - self._first_step[0] >= _SHORTEST_SAMPLE_SECONDS:
            then, earlier = self._first_step
            self._end = now + (now - then) * (1 - fraction) / (fraction - earlier)


class Background(QObject):
    """Runs one piece of work at a time off the GUI thread, and drops outdated results."""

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
        """Whether a result is pending."""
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
