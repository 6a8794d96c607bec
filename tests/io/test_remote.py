"""OME-Zarr by URL, from a server of the test's own on loopback."""

import functools
import http.server
import pickle
import socket
import threading

import numpy as np
import pytest
import zarr
from files import QUICK, counts, denoise, only, run, summary_rows, write_ome_zarr, write_plate

import napari_nonlocal as nl
from napari_nonlocal.errors import InputError
from napari_nonlocal.io import open_series
from napari_nonlocal.io.formats.zarr import remote

IMAGE = counts(4, 40, 48)


class Handler(http.server.SimpleHTTPRequestHandler):
    """Serves files as a bucket would. `fault` may give a status for a path, or "drop"."""

    def do_GET(self):
        fault = self.server.fault(self.path)
        if fault == "drop":
            self.send_response(200)
            self.send_header("Content-Length", "999")
            self.end_headers()
        elif fault:
            self.send_error(fault)
        else:
            super().do_GET()

    def list_directory(self, path):
        self.send_error(404)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setattr(remote, "_RETRY_SECONDS", (0, 0))
    handler = functools.partial(Handler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.fault, server.url = lambda path: None, f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        write_ome_zarr(tmp_path / "a.zarr", IMAGE, "zyx", [2, 1, 1], chunks=(2, 20, 48))
        yield server
        server.shutdown()


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_the_command_reads_a_url(server, tmp_path, version):
    write_ome_zarr(tmp_path / "my cells.zarr", IMAGE, "zyx", [2, 1, 1], version)
    url = f"{server.url}/my%20cells.zarr/"
    denoise(url, "-o", tmp_path / "out")
    expected = nl.denoise(IMAGE, QUICK, axes="ZYX", spacing=(2, 1, 1))
    np.testing.assert_allclose(
        only(tmp_path / "out/my cells_denoised.ome.zarr").data, expected, atol=0.01
    )
    assert "already done" in denoise(url, "-o", tmp_path / "out")
    assert "4 × 40 × 48" in run("noise", url)


def test_a_plate_needs_no_listing_and_its_arrays_can_go_to_workers(server, tmp_path):
    write_plate(tmp_path / "plate.zarr", fields=2)
    found = open_series(f"{server.url}/plate.zarr")
    assert [series.well.path for series in found] == ["B/03/0", "B/03/1", "B/04/0", "B/04/1"]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(found[3].data)), counts(40, 48, seed=3))


def test_shards_from_a_server_that_ignores_ranges(server, tmp_path):
    zarr.create_array(tmp_path / "b.zarr", data=IMAGE, chunks=(1, 20, 24), shards=(4, 40, 48))
    np.testing.assert_array_equal(only(f"{server.url}/b.zarr").data[2, 20:], IMAGE[2, 20:])


@pytest.mark.parametrize("fault", [500, 503, 429, "drop"])
def test_passing_faults_are_retried(server, fault):
    tries = []
    server.fault = lambda path: tries.append(path) or (fault if tries.count(path) <= 2 else None)
    tries += ["/a.zarr/labels/zarr.json"] * 2
    np.testing.assert_array_equal(only(f"{server.url}/a.zarr").data, IMAGE)


@pytest.mark.parametrize("status", [403, 500])
def test_a_chunk_that_cannot_be_fetched_is_never_taken_for_zeros(server, tmp_path, status):
    server.fault = lambda path: status if path.endswith("c/1/0/0") else None
    url = server.url.replace("://", "://me:secret@") + "/a.zarr"
    printed = denoise(url, "-o", tmp_path / "out", fails=True)
    assert f"Cannot read s0/c/1/0/0 from {server.url}/a.zarr" in printed
    assert f"status {status}" in printed
    assert "secret" not in printed + str(summary_rows(tmp_path / "out/summary.csv"))
    assert not list((tmp_path / "out").glob("*.zarr"))


def test_a_bucket_that_forbids_what_it_lacks(server, tmp_path):
    server.fault = lambda path: None if (tmp_path / path[1:]).is_file() else 403
    np.testing.assert_array_equal(only(f"{server.url}/a.zarr").data, IMAGE)


@pytest.mark.parametrize(
    ("url", "named"),
    [
        ("{}/gone.zarr", "no Zarr store at"),
        ("{}/a.zarr?key=1", "query"),
        ("ftp://127.0.0.1/a.zarr", "ftp"),
    ],
)
def test_a_bad_url_is_named(server, url, named):
    with pytest.raises(InputError, match=named):
        open_series(url.format(server.url))


def test_a_server_that_is_down(server):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="Cannot read") as raised:
            open_series(f"http://127.0.0.1:{deaf.getsockname()[1]}/a.zarr")
    assert raised.value.kind == "network"


def test_s3(server, tmp_path, monkeypatch):
    pytest.importorskip("s3fs")
    settings = {
        "ACCESS_KEY_ID": "dummy",
        "SECRET_ACCESS_KEY": "dummy",
        "DEFAULT_REGION": "us-east-1",
    }
    settings |= {"ENDPOINT_URL": server.url, "EC2_METADATA_DISABLED": "true"}
    settings |= dict.fromkeys(("CONFIG_FILE", "SHARED_CREDENTIALS_FILE"), str(tmp_path / "none"))
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setitem(remote.fsspec.config.conf, "s3", {"endpoint_url": server.url})
    write_ome_zarr(tmp_path / "bucket/a.zarr", IMAGE, "zyx", [2, 1, 1])
    np.testing.assert_array_equal(only("s3://bucket/a.zarr").data, IMAGE)


@pytest.mark.parametrize("name", ["b.tif", "b.zarr"])
def test_a_chunk_that_the_server_lacks_gets_a_note(server, tmp_path, name):
    arguments = f"{server.url}/a.zarr", "-o", tmp_path / name, "--overwrite"
    assert "lacks" not in denoise(*arguments)
    (tmp_path / "a.zarr/s0/c/1/0/0").unlink()
    assert "server lacks some chunks" in denoise(*arguments)


def test_a_shard_that_fails_after_its_index_is_a_network_error(server, tmp_path):
    zarr.create_array(tmp_path / "b.zarr", data=IMAGE, chunks=(1, 20, 24), shards=(4, 40, 48))
    data, answers = only(f"{server.url}/b.zarr").data, [None]
    server.fault = lambda path: answers.pop() if answers else 502
    with pytest.raises(InputError, match="status 502") as raised:
        data[:2]
    assert raised.value.kind == "network"


def test_a_later_run_adds_the_field_that_the_server_failed_on(server, tmp_path):
    write_plate(tmp_path / "plate.zarr", ("B/03", "B/04", "C/03"))
    arguments = f"{server.url}/plate.zarr", "-o", tmp_path / "out"
    server.fault = lambda path: 500 if "B/04/0/s0/c" in path else None
    assert "2 denoised, 1 failed" in denoise(*arguments, fails=True)
    server.fault = lambda path: None
    assert "1 denoised, 2 skipped" in denoise(*arguments)
    found = open_series(tmp_path / "out/plate_denoised.ome.zarr")
    assert [series.well.path for series in found] == ["B/03/0", "B/04/0", "C/03/0"]
    np.testing.assert_allclose(found[1].data, nl.denoise(counts(40, 48, seed=1), QUICK), atol=0.01)


def test_a_cluster_reports_the_missing_chunk_too(server, tmp_path):
    pytest.importorskip("distributed")
    (tmp_path / "a.zarr/s0/c/1/0/0").unlink()
    cluster = "--scheduler", "processes", "--workers", 1, "--sigma", 9
    assert "server lacks" in denoise(f"{server.url}/a.zarr", "-o", tmp_path / "b.zarr", *cluster)
