"""On worker processes, which listen on loopback only."""

import logging
import os
import socket
import threading

import dask.array as da
import numpy as np
import psutil
import pytest
import zarr
from files import QUICK, counts, denoise, only, write_ome_zarr, write_tiff

import napari_nonlocal as nl
from napari_nonlocal.batch import schedulers, streaming
from napari_nonlocal.batch.journal import Journal
from napari_nonlocal.io import open_series
from napari_nonlocal.io.writer import Writer

distributed = pytest.importorskip("distributed")

VOLUME = counts(192, 40, 44)


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def kill_a_worker(client):
    process = psutil.Process(min(client.run(lambda: psutil.Process().pid).values()))
    process.kill()


def test_a_lazy_result_survives_a_killed_worker(client):
    client.wait_for_workers(2)
    result = nl.denoise(da.from_array(VOLUME, (12, 40, 44)), QUICK, axes="ZYX")
    result = client.persist(result)
    futures = distributed.futures_of(result)
    next(distributed.as_completed(futures, loop=client.loop))
    assert not all(future.done() for future in futures)
    kill_a_worker(client)
    expected = nl.denoise(VOLUME, QUICK, axes="ZYX")
    np.testing.assert_allclose(client.compute(result).result(), expected, atol=0.01)


def test_the_command_survives_a_killed_worker(client, tmp_path, monkeypatch):
    client.wait_for_workers(2)
    source = write_ome_zarr(tmp_path / "in.zarr", VOLUME, "zyx", [1, 1, 1], chunks=(8, 20, 20))
    written, add = [], Journal.add

    def killing(self, number):
        if not written:
            kill_a_worker(client)
        written.append(number)
        add(self, number)

    monkeypatch.setattr(Journal, "add", killing)
    monkeypatch.setattr(Writer, "write", None)  # This process must write no pixels.
    monkeypatch.setattr(schedulers, "_CLUSTER_CHUNK_VOXELS", (1, 1))
    denoise(source, "-o", tmp_path / "out.zarr", "--scheduler", client.scheduler.address)
    assert len(written) == 12
    expected = nl.denoise(VOLUME, QUICK, axes="ZYX")
    np.testing.assert_allclose(open_series(tmp_path / "out.zarr")[0].data, expected, atol=0.01)


def received_bytes(monkeypatch):
    """The sizes of the messages that reach this process, which is the scheduler's too.

    Heartbeats and counts of the workers are left out, as they grow with the time, not the data.
    """
    sizes, decode = [], distributed.comm.tcp.from_frames

    async def counting(frames, **options):
        size, message = sum(map(distributed.utils.nbytes, frames)), await decode(frames, **options)
        if not (isinstance(message, dict) and message.get("op") in ("heartbeat_worker", "ncores")):
            sizes.append(size)
        return message

    monkeypatch.setattr(distributed.comm.tcp, "from_frames", counting)
    return sizes


def test_no_pixels_pass_through_the_command(client, tmp_path, monkeypatch):
    client.wait_for_workers(2)
    image = counts(16, 1100, 600)
    source = write_ome_zarr(tmp_path / "in.zarr", image, "zyx", [1, 1, 1], chunks=(16, 256, 256))
    sizes = received_bytes(monkeypatch)
    options = "--scheduler", client.scheduler.address, "--check"
    with pytest.MonkeyPatch.context() as patch:
        for name in ("_get_selection", "_set_selection"):
            patch.setattr(zarr.AsyncArray, name, None)  # This process may touch no stored pixel.
        assert "estimated gain" in denoise(source, "-o", tmp_path / "out.zarr", *options)
    assert 0 < sum(sizes) < 0.01 * image.nbytes
    denoise(source, "-o", tmp_path / "threads.zarr")
    ours, local = only(tmp_path / "out.zarr"), only(tmp_path / "threads.zarr")
    assert len(ours.levels) == 3
    for pair in zip((ours.data, *ours.levels), (local.data, *local.levels), strict=True):
        np.testing.assert_allclose(*pair, atol=0.01)


def test_a_stopped_run_is_resumed_and_its_tasks_cannot_write_into_the_next(
    client, tmp_path, monkeypatch
):
    client.wait_for_workers(2)
    source = write_ome_zarr(tmp_path / "in.zarr", VOLUME, "zyx", [1, 1, 1], chunks=(8, 20, 20))
    arguments = source, "-o", tmp_path / "out.zarr", "--scheduler", client.scheduler.address
    monkeypatch.setattr(schedulers, "_CLUSTER_CHUNK_VOXELS", (1, 1))
    stores = []

    def interrupted(self, tile_map, chunks, store, on_workers, done, progress):
        stores.append(store)
        run(self, tile_map, dict(list(chunks.items())[:3]), store, on_workers, done, progress)
        raise KeyboardInterrupt

    def with_a_late_task(self, *more):
        with pytest.raises(ValueError, match="cannot write"):
            stores[0](np.s_[:16, :40, :44], np.zeros((16, 40, 44)))
        run(self, *more)

    run = schedulers.Cluster.denoise
    monkeypatch.setattr(schedulers.Cluster, "denoise", interrupted)
    denoise(*arguments, fails=True)
    monkeypatch.setattr(schedulers.Cluster, "denoise", with_a_late_task)
    assert "Resumed an earlier run at 25%" in denoise(*arguments)
    expected = nl.denoise(VOLUME, QUICK, axes="ZYX")
    np.testing.assert_allclose(only(tmp_path / "out.zarr").data, expected, atol=0.01)


def test_the_command_writes_where_workers_cannot(client, tmp_path, monkeypatch):
    source = write_ome_zarr(tmp_path / "in.zarr", VOLUME, "zyx", [1, 1, 1])
    here = os.getpid()

    class Elsewhere(streaming._SharedWriter):
        def is_within_reach(self, progress=None):
            return os.getpid() == here and super().is_within_reach()

    monkeypatch.setattr(streaming, "_SharedWriter", Elsewhere)
    denoise(source, "-o", tmp_path / "out.zarr", "--scheduler", client.scheduler.address)
    expected = nl.denoise(VOLUME, QUICK, axes="ZYX")
    np.testing.assert_allclose(only(tmp_path / "out.zarr").data, expected, atol=0.01)


def test_a_task_starts_no_threads_of_its_own(monkeypatch):
    recipe = nl.plan(VOLUME, QUICK, axes="ZYX")
    threads, original = set(), nl.NLM.filter

    def noting(self, block):
        threads.add(threading.get_ident())
        return original(self, block)

    monkeypatch.setattr(nl.NLM, "filter", noting)
    recipe.apply(da.from_array(VOLUME, (96, 40, 44))).compute(scheduler="synchronous")
    assert threads == {threading.get_ident()}


def test_the_command_starts_a_cluster_of_its_own(tmp_path):
    source = write_tiff(tmp_path / "in.tif", VOLUME[:8], compression="zlib")
    denoise(source, "-o", tmp_path / "out.tif", "--scheduler", "processes", "--workers", 1)
    expected = nl.denoise(VOLUME[:8], QUICK)
    np.testing.assert_allclose(open_series(tmp_path / "out.tif")[0].data, expected, atol=0.01)


def test_a_scheduler_that_does_not_answer_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(schedulers, "CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        arguments = write_tiff(tmp_path / "in.tif"), "-o", tmp_path / "out.tif"
        assert address in denoise(*arguments, "--scheduler", address, fails=True)
