"""Runs tasks on threads, with progress and cancelling."""

import collections
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from numbers import Integral
from typing import Any

from napari_nonlocal.errors import InputError, InputTypeError
from napari_nonlocal.pipeline.progress import Progress

Map = Callable[..., Iterator[Any]]
Checkpoint = Callable[..., Any]

#: How often waiting work reports its progress, and so can be cancelled.
HEARTBEAT_SECONDS = 0.1
_GRACE_SECONDS = 0.5


class _StoppedError(Exception):
    """Unwinds a task after the run has ended."""


def checked_workers(workers: int | None) -> int:
    """The number of threads to use: by default, one for each core that this process may run on."""
    if workers is None:
        affinity = getattr(os, "sched_getaffinity", None)
        return len(affinity(0)) if affinity else os.cpu_count() or 1
    if isinstance(workers, bool) or not isinstance(workers, Integral):
        raise InputTypeError(f"workers={workers!r} must be a whole number, or None for all cores.")
    if workers < 1:
        raise InputError(f"workers={workers} must be at least 1, or None for all cores.")
    return int(workers)


class ThreadPool:
    """The threads of one `run`. Those without a task help with what the others `map`."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._pool = ThreadPoolExecutor(workers, thread_name_prefix="napari-nonlocal")

    def run(
        self,
        tasks: Iterable[Callable[[Checkpoint], None]],
        total: int,
        progress: Progress | None,
        steps: int = 1,
        at_once: int | None = None,
    ) -> None:
        """Run `total` tasks, no more than `at_once` at a time. Each counts as `steps` of progress.

        A task may pass to its checkpoint the share of its work that it has done since the last one.
        `progress` is called on this thread, at least every tenth of a second. If it or a task
        raises, the other tasks stop at their next checkpoint and the exception propagates.
        """
        if progress is None and self._workers == 1:
            for task in tasks:
                task(lambda share=0.0: None)
            return
        stopped = threading.Event()

        def checkpoint(shares: list[float], share: float = 0.0) -> None:
            if stopped.is_set():
                raise _StoppedError
            if share:
                shares.append(share)

        waiting = iter(tasks)
        running: dict[Future[None], list[float]] = {}
        done = 0
        try:
            while True:
                if progress is not None:
                    begun = sum(int(min(sum(shares), 0.99) * steps) for shares in running.values())
                    progress(done * steps + begun, total * steps)
                room = (at_once or 2 * self._workers) - len(running)
                for task in itertools.islice(waiting, room):
                    shares: list[float] = []
                    running[self._pool.submit(task, functools.partial(checkpoint, shares))] = shares
                if not running:
                    break
                for future in wait(running, HEARTBEAT_SECONDS, FIRST_COMPLETED).done:
                    del running[future]
                    future.result()
                    done += 1
        finally:
            stopped.set()
            started = [future for future in running if not future.cancel()]
            # A thread that is compiling cannot be stopped; it ends by itself.
            wait(started, _GRACE_SECONDS)
            self._pool.shutdown(wait=done == total)

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Like `map`. The caller makes the first call, and any that no idle thread has taken.

        So calls may use `map` in turn, and a thread seldom sleeps: on waking, it would often be
        put on the core of the one that woke it. Only a few results wait in memory.
        """
        calls = (functools.partial(function, item) for item in items)
        offers = (_Offer(call, self._pool if n else None) for n, call in enumerate(calls))
        ahead: collections.deque[_Offer] = collections.deque()
        while True:
            ahead.extend(itertools.islice(offers, 2 * self._workers - len(ahead)))
            if not ahead:
                return
            for offer in ahead:
                if ahead[0].future.done():
                    break
                offer.take_back()
            yield ahead.popleft().future.result()


class _Offer:
    """A call that a thread of the pool may make, until its owner takes it back."""

    def __init__(self, call: Callable[[], Any], pool: ThreadPoolExecutor | None) -> None:
        # A cancelled future stays in the pool's queue, and must not keep the call's arrays alive.
        self._unmade = unmade = [call]
        self.future: Future[Any] = pool.submit(lambda: unmade.pop()()) if pool else Future()

    def take_back(self) -> None:
        if self.future.cancel():
            self.future = Future()
            self.future.set_result(self._unmade.pop()())
