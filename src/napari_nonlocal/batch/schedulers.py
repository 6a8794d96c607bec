"""Where the chunks of an image are denoised: on this process's threads, or on a Dask cluster."""

import contextlib
import functools
import itertools
import logging
import queue
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from napari_nonlocal.errors import InputError
from napari_nonlocal.io.errors import optional_module
from napari_nonlocal.io.limits import CONNECT_SECONDS
from napari_nonlocal.pipeline.image.axes import Box
from napari_nonlocal.pipeline.progress import Progress
from napari_nonlocal.pipeline.tiling.chunks import CHUNK_VOXELS
from napari_nonlocal.pipeline.tiling.thread_pool import (
    HEARTBEAT_SECONDS,
    Checkpoint,
    ThreadPool,
    checked_workers,
)
from napari_nonlocal.pipeline.tiling.tile_map import TileMap

Task = Callable[[Any, Progress], Any]
Store = Callable[[Box, np.ndarray], object]
#: Called with the finished fraction of each running chunk, by chunk number.
ChunkProgress = Callable[[Mapping[int, float]], None]

_CLUSTER_CHUNK_VOXELS = (2**20, 2**23)
#: Tasks in the cluster for each of its threads, so that none waits for its next one.
_TASKS_PER_THREAD = 2


class Threads:
    """One chunk is denoised, on all threads, while another is written and the next read."""

    #: Whether the pixels are read in this process.
    is_local = True

    def __init__(self, workers: int | None = None) -> None:
        self._workers = checked_workers(workers)

    def chunk_voxels(self, voxels: int) -> int:
        """How large chunks should be, for an image of this many voxels."""
        return CHUNK_VOXELS

    def map(self, function: Task, items: Iterable[Any], progress: Progress) -> Iterator[Any]:
        """Yield each item with the function's result for it. A cluster does so in any order."""
        for item in items:
            progress(0, 1)
            yield item, function(item, progress)

    def denoise(
        self,
        tile_map: TileMap,
        chunks: Mapping[int, Box],
        store: Store,
        on_workers: bool,
        done: Callable[[int], None],
        progress: ChunkProgress,
    ) -> None:
        """Compute and store some numbered chunks, and call `done` with the number of each.

        With `on_workers`, `store` may be called wherever a chunk was computed.
        """
        computing, storing = threading.Lock(), threading.Lock()
        begun: dict[int, float] = {}

        def process(number: int, checkpoint: Checkpoint) -> None:
            def tile_progress(tiles_done: int, total: int) -> None:
                checkpoint()
                begun[number] = tiles_done / total

            loaded = tile_map.loaded(chunks[number])
            with computing:
                block = loaded.compute(chunks[number], self._workers, tile_progress)
            with storing:
                checkpoint()
                store(chunks[number], block)
                begun.pop(number, None)
                done(number)

        tasks = (functools.partial(process, number) for number in chunks)
        try:
            pool = ThreadPool(min(self._workers, 2))
            pool.run(tasks, len(chunks), lambda *_: progress(dict(begun)))
        finally:
            with storing:
                pass  # Wait for the chunk that is being written; no other starts afterwards.


class Cluster:
    """Each chunk is one task on one thread. Dask gives those of a dead worker to the others."""

    is_local = False

    def __init__(self, client: Any) -> None:
        self._client = client

    def _room(self) -> int:
        return _TASKS_PER_THREAD * max(sum(self._client.nthreads().values()), 1)

    def chunk_voxels(self, voxels: int) -> int:
        return int(np.clip(voxels // (2 * self._room()), *_CLUSTER_CHUNK_VOXELS))

    def map(self, function: Task, items: Iterable[Any], progress: Progress) -> Iterator[Any]:
        from distributed import KilledWorker

        from napari_nonlocal.pipeline.tiling.dask_graph import submitter

        submit = submitter(self._client, lambda item: function(item, lambda *_: None))
        waiting, room, counted = iter(items), 0, 0
        running: dict[Any, Any] = {}
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        try:
            while True:
                if counted >= room:  # Workers can join and leave, so recount them periodically.
                    room, counted = self._room(), 0
                for item in itertools.islice(waiting, max(room - len(running), 0)):
                    future = submit(item)
                    running[future] = item
                    future.add_done_callback(ended.put)
                if not running:
                    return
                progress(0, 1)
                counted += 1
                try:
                    future = ended.get(timeout=HEARTBEAT_SECONDS)
                except queue.Empty:
                    continue
                yield running.pop(future), future.result()
        except KilledWorker as error:
            text = "One task has killed several workers, most likely by filling their memory."
            raise InputError(text, "memory") from error
        finally:
            for future in running:
                future.release()

    def denoise(
        self,
        tile_map: TileMap,
        chunks: Mapping[int, Box],
        store: Store,
        on_workers: bool,
        done: Callable[[int], None],
        progress: ChunkProgress,
    ) -> None:
        def task(chunk: tuple[int, Box], _: Progress) -> tuple[Any, set[str]]:
            block = tile_map.compute(chunk[1], workers=1)
            return store(chunk[1], block) if on_workers else block, tile_map.source.image.notes

        for (number, box), (block, notes) in self.map(
            task, chunks.items(), lambda *_: progress({})
        ):
            tile_map.source.image.notes.update(notes)
            if not on_workers:
                store(box, block)
            done(number)


Scheduler = Threads | Cluster


def call(scheduler: Scheduler, function: Callable[[Progress], Any], progress: Progress) -> Any:
    """Call one function where a scheduler does its work."""
    ((_, result),) = scheduler.map(lambda _, report: function(report), [None], progress)
    return result


@contextlib.contextmanager
def open_scheduler(name: str = "threads", workers: int | None = None) -> Iterator[Scheduler]:
    """Yield the scheduler for "threads", "processes", or a cluster's address or scheduler file."""
    if name == "threads":
        yield Threads(workers)
        return
    if name != "processes" and ":" not in name and not Path(name).is_file():
        raise InputError(
            f"--scheduler {name} is not known; use threads, processes, an address such as "
            "tcp://HOST:8786, or a scheduler file."
        )
    distributed = optional_module("distributed", f"--scheduler {name}", "distributed")
    target: dict[str, Any] = {"scheduler_file" if Path(name).is_file() else "address": name}
    if name == "processes":  # The client then starts a cluster, on loopback, and closes it too.
        target = {
            "n_workers": checked_workers(workers),
            "threads_per_worker": 1,
            "host": "127.0.0.1",
            "dashboard_address": None,
            "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},
            "silence_logs": logging.CRITICAL,
        }
    try:
        client = distributed.Client(**target, timeout=CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        text = f"No Dask scheduler answers at {name}; start one, or leave out --scheduler."
        raise InputError(text) from error
    with contextlib.closing(client):
        yield Cluster(client)
