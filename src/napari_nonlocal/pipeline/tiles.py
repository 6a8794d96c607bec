"""Splits a box into tiles, and runs them on threads with progress and cancelling."""

import collections
import contextlib
import functools
import itertools
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from numbers import Integral
from typing import Any

from napari_nonlocal.pipeline.axes import Box

Progress = Callable[[int, int], object]
Spread = Callable[..., Iterator[Any]]
Checkpoint = Callable[..., Any]

_HEARTBEAT_SECONDS = 0.1
_GRACE_SECONDS = 0.5
_SMALLEST_SIDE = 48  # Halving anything narrower costs more in halo than a thread gains.


class _StoppedError(Exception):
    """Unwinds a tile after the run has ended."""


def checked_workers(workers: int | None) -> int:
    """The number of threads to use: by default, one for each core that this process may run on."""
    if workers is None:
        affinity = getattr(os, "sched_getaffinity", None)
        return len(affinity(0)) if affinity else os.cpu_count() or 1
    if isinstance(workers, bool) or not isinstance(workers, Integral):
        raise TypeError(f"workers={workers!r} must be a whole number, or None for all cores.")
    if workers < 1:
        raise ValueError(f"workers={workers} must be at least 1, or None for all cores.")
    return int(workers)


def split(box: Box, largest: tuple[int, ...], at_least: int = 1) -> list[Box]:
    """Cut `box` into equal tiles within `largest`; `at_least` of them, if they stay of use."""
    lengths = [span.stop - span.start for span in box]
    volume = math.prod(largest)
    counts = [math.ceil(length / side) for length, side in zip(lengths, largest, strict=True)]
    # What a thin image leaves unused of a tile goes to its other axes.
    for axis in reversed(range(len(box))):
        others = math.prod(n / count for n, count in zip(lengths, counts, strict=True))
        others /= lengths[axis] / counts[axis]
        counts[axis] = min(counts[axis], math.ceil(2 * lengths[axis] * others / volume))
    while math.prod(counts) < at_least or (
        math.prod(counts) < 4 * at_least and math.prod(counts) % at_least
    ):
        axis = max(range(len(box)), key=lambda i: lengths[i] / counts[i])
        if lengths[axis] / (counts[axis] + 1) < _SMALLEST_SIDE:
            break
        counts[axis] += 1
    edges = [
        [span.start + length * i // count for i in range(count + 1)]
        for span, length, count in zip(box, lengths, counts, strict=True)
    ]
    spans = [[slice(*ends) for ends in itertools.pairwise(axis)] for axis in edges]
    return list(itertools.product(*spans))


@contextlib.contextmanager
def helpers(count: int) -> Iterator[Spread]:
    """A `map` that runs on `count` threads, for tiles that share out their own work."""
    if not count:
        yield map
        return
    pool = ThreadPoolExecutor(count, thread_name_prefix="napari-nonlocal")

    def spread(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        # Unlike the pool's own map, this keeps only a few results waiting in memory.
        ahead: collections.deque[Future[Any]] = collections.deque()
        for item in items:
            ahead.append(pool.submit(function, item))
            if len(ahead) > 2 * count:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()

    try:
        yield spread
    except BaseException:
        pool.shutdown(wait=False, cancel_futures=True)
        raise
    pool.shutdown()


def run(
    tasks: Iterable[Callable[[Checkpoint], None]],
    total: int,
    workers: int,
    progress: Progress | None,
    steps: int = 1,
) -> None:
    """Run `total` tasks on `workers` threads. Each counts as `steps` in the progress.

    A task may pass to its checkpoint the share of its work that it has done since the last one.
    `progress` is called on this thread, at least every tenth of a second. If it or a task raises,
    the other tasks stop at their next checkpoint and the exception propagates.
    """
    if progress is None and min(workers, total) == 1:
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
    pool = ThreadPoolExecutor(workers, thread_name_prefix="napari-nonlocal")
    try:
        while True:
            if progress is not None:
                begun = sum(int(min(sum(shares), 0.99) * steps) for shares in running.values())
                progress(done * steps + begun, total * steps)
            for task in itertools.islice(waiting, 2 * workers - len(running)):
                shares: list[float] = []
                running[pool.submit(task, functools.partial(checkpoint, shares))] = shares
            if not running:
                break
            for future in wait(running, _HEARTBEAT_SECONDS, FIRST_COMPLETED).done:
                del running[future]
                future.result()
                done += 1
    finally:
        stopped.set()
        started = [future for future in running if not future.cancel()]
        pool.shutdown(wait=not started)
        # A thread that is compiling cannot be stopped; it ends by itself.
        wait(started, _GRACE_SECONDS)
