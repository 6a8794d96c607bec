import errno
import os
import shutil
import subprocess
import sys
import unicodedata
from collections import namedtuple
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from files import (
    QUICK,
    QUICK_OPTIONS,
    counts,
    denoise,
    names_in,
    summary_rows,
    write_ome_zarr,
    write_tiff,
)
from hypothesis import given
from hypothesis import strategies as st

import napari_nonlocal as nl
from napari_nonlocal.batch import schedulers
from napari_nonlocal.batch.inputs import Input, output_stems
from napari_nonlocal.batch.options import BatchOptions
from napari_nonlocal.batch.run import Batch
from napari_nonlocal.io import limits, open_series
from napari_nonlocal.io.writer import Writer

MOVIE = counts(80, 32, 36)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(schedulers, "CHUNK_VOXELS", 4000)
    monkeypatch.setattr("napari_nonlocal.batch.options._SMALL_BYTES", 0)


def fail_at_chunk(monkeypatch, number, error):
    """Count the chunks that are written, and raise at one of them."""
    written, write = [], Writer.write

    def counted(self, box, block):
        if len(written) == number:
            raise error
        written.append(box)
        write(self, box, block)

    monkeypatch.setattr(Writer, "write", counted)
    return written


@pytest.mark.parametrize("name", ["out.tif", "out.ome.zarr"])
@pytest.mark.parametrize("axes", ["ZYX", "TYX"])
def test_a_streamed_file_equals_the_result_in_memory(small_chunks, name, axes):
    write_tiff(Path("in.tif"), MOVIE, axes, compression="zlib")
    radius = int(axes == "TYX")
    denoise("in.tif", "-o", name, "--time-radius", radius)
    expected = nl.denoise(MOVIE, QUICK, axes=axes, time_radius=radius)
    np.testing.assert_allclose(open_series(name)[0].data, expected, atol=0.01)


def test_a_broken_file_is_named_and_the_rest_go_on():
    write_tiff(Path("in/b.tif"))
    write_tiff(Path("in/c.tif"), counts(9, 9) > 100)
    Path("in/a.tif").write_text("not an image")
    Path("in/d.png").touch()
    Path("in/._b.tif").write_text("left by macOS")
    Path("in/notes.txt").touch()
    printed = denoise("in", "gone.tif", "-o", "out", fails=True)
    assert names_in(Path("out")) == ["b_denoised.ome.tif", "summary.csv"]
    assert "notes.txt" in printed
    causes = ["damaged", "", "boolean", "empty", os.strerror(errno.ENOENT)]
    for row, cause in zip(summary_rows(), causes, strict=True):
        assert row["outcome"] == ("failed" if cause else "denoised")
        assert cause in row["message"]
        assert f"{row['file']}: failed. {row['message']}" in printed or "Gaussian" in row["noise"]


def test_a_second_run_skips_what_is_finished():
    for name in "ab":
        write_tiff(Path(f"in/{name}.tif"))
    denoise("in", "-o", "out")
    noise = summary_rows()[0]["noise"]
    Path("out/b_denoised.ome.tif").unlink()
    before = Path("out/a_denoised.ome.tif").stat().st_mtime_ns
    denoise("in", "-o", "out")
    assert [(row["outcome"], row["noise"]) for row in summary_rows()] == [
        ("skipped", noise),
        ("denoised", noise),
    ]
    assert Path("out/a_denoised.ome.tif").stat().st_mtime_ns == before


def test_an_output_that_is_not_this_runs_is_neither_skipped_nor_replaced():
    write_tiff(Path("a.tif"))
    denoise("a.tif", "-o", "out.tif")
    first = Path("out.tif").read_bytes()
    assert "other settings" in denoise("a.tif", "-o", "out.tif", "--sigma", 3, fails=True)
    write_tiff(Path("a.tif"), counts(30, 30))
    assert "input changed" in denoise("a.tif", "-o", "out.tif", fails=True)
    assert Path("out.tif").read_bytes() == first
    Path("mine.tif").write_text("mine")
    assert "--overwrite" in denoise("a.tif", "-o", "mine.tif", fails=True)
    denoise("a.tif", "-o", "mine.tif", "--overwrite")
    assert tifffile.imread("mine.tif").shape == (30, 30)


@pytest.mark.parametrize(
    "arguments",
    [
        ("a.tif", "-o", "a.tif"),
        ("a.tif", "-o", "sub/../a.tif"),
        ("a.tif", "-o", "link.tif"),
        ("a.tif", "-o", "mask.tif", "--mask", "mask.tif"),
        ("a.tif", "-o", "out.tif", "--summary", "a.tif"),
        ("b.zarr", "-o", "b.zarr"),
        ("b.zarr", "-o", "b.zarr/inside"),
        ("b.zarr/s0", "-o", "b.zarr"),
        ("a.tif", "a_denoised.ome.tif", "-o", "."),
    ],
)
def test_an_input_is_never_overwritten(arguments):
    for name in ("a.tif", "mask.tif", "a_denoised.ome.tif"):
        write_tiff(Path(name))
    write_ome_zarr(Path("b.zarr"), counts(20, 20), "yx", [1, 1])
    os.link("a.tif", "link.tif")
    Path("sub").mkdir()
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    assert "never overwritten" in denoise(*arguments, "--overwrite", fails=True)
    assert {path: path.read_bytes() for path in before} == before


def test_a_folder_of_other_things_is_never_replaced():
    write_tiff(Path("thesis.zarr/figure.tif"))
    write_tiff(Path("a.tif"))
    denoise("a.tif", "-o", "thesis.zarr", "--overwrite", fails=True)
    assert names_in(Path("thesis.zarr")) == ["figure.tif"]


@pytest.mark.parametrize("output", ["in", "in/results"])
def test_results_among_the_inputs_are_not_denoised_again(output):
    write_tiff(Path("in/a.tif"))
    denoise("in", "-o", output)
    assert "1 skipped." in denoise("in", "-o", output)
    assert len(list(Path("in").rglob("*.tif"))) == 2


def test_namesakes_get_outputs_of_their_own():
    for seed, name in enumerate(["x/a.tif", "x/a.tiff", "y/b.tif", "z/b.tif", "x/deep/a.tif"]):
        write_tiff(Path(name), counts(20, 20, seed=seed))
    denoise("x", "y", "z", "y/b.tif", "-o", "out")
    stems = ["a_tif", "a_tiff", "deep/a", "y/b", "z/b"]
    assert [Path(row["output"]) for row in summary_rows()] == [
        Path(f"out/{stem}_denoised.ome.tif") for stem in stems
    ]


@given(
    st.sets(
        st.tuples(
            st.sampled_from(["x", "X", "y/x"]),
            st.sampled_from(["a", "A", "a_2", "a_tif", "é", "e\u0301", "x/a", "é" * 120]),
            st.sampled_from([".tif", ".ome.tif", ".png"]),
        ),
        min_size=6,
    )
)
def test_no_file_system_confuses_two_output_names(parts):
    inputs = [Input(Path(folder, stem + end), Path(stem + end)) for folder, stem, end in parts]
    stems = output_stems(inputs)
    assert len({unicodedata.normalize("NFD", str(stem).lower()) for stem in stems}) == len(inputs)
    assert max(len(stem.name.encode()) for stem in stems) < 230


def test_every_series_gets_an_output():
    with tifffile.TiffWriter("a.ome.tif") as tiff:
        tiff.write(counts(20, 24))
        tiff.write(counts(30, 32))
    assert "out_series2.tif" in denoise("a.ome.tif", "-o", "out.tif")
    assert [tifffile.imread(f"out{end}.tif").shape for end in ("", "_series2")] == [
        (20, 24),
        (30, 32),
    ]


def test_an_axis_that_ome_zarr_has_no_place_for_is_split():
    image = counts(2, 3, 2, 20, 24)
    write_tiff(Path("a.tif"), image, "TRCYX")
    denoise("a.tif", "-o", "out", "--format", "ome-zarr", "--sigma", 10)
    (last,) = open_series("out/a_denoised_r3.ome.zarr")
    expected = nl.denoise(image[:, 2], QUICK, noise=nl.Gaussian(10), axes="TCYX")
    assert len(summary_rows()) == 3
    np.testing.assert_allclose(last.data, expected, atol=0.01)


def test_only_the_files_own_positions_get_outputs_of_their_own():
    write_tiff(Path("tiles.tif"), counts(2, 20, 24), "RYX")
    write_tiff(Path("stack.tif"), counts(2, 20, 24))
    assert "2 denoised" in denoise("tiles.tif", "-o", "out")
    assert "1 denoised" in denoise("stack.tif", "-o", "out", "--axes", "RYX")


def test_a_series_spread_over_files_is_denoised_once():
    planes = "".join(
        f'<TiffData FirstT="{t}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="t{t}.ome.tif">urn:uuid:{t}</UUID></TiffData>'
        for t in range(2)
    )
    for t in range(2):
        xml = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{t}"><Image ID="Image:0"><Pixels DimensionOrder="XYCZT" SizeX="36" '
            f'SizeY="32" SizeC="1" SizeZ="1" SizeT="2" Type="uint16">{planes}</Pixels>'
            "</Image></OME>"
        )
        write_tiff(Path(f"in/t{t}.ome.tif"), MOVIE[t], description=xml, metadata=None)
    assert "part of t0.ome.tif" in denoise("in", "-o", "out")
    expected = nl.denoise(MOVIE[:2], QUICK, axes="TYX")
    np.testing.assert_allclose(tifffile.imread("out/t0_denoised.ome.tif"), expected, atol=0.01)


def test_names_stay_text_in_a_spreadsheet():
    names = ["=1+1.tif", "@SUM(1).tif", "+é, ;µ.tif", "-x.tif"]
    for name in names:
        write_tiff(Path(name))
    write_ome_zarr(Path("1-2"), counts(20, 20), "yx", [1, 1])
    denoise(*(f"./{name}" for name in names), "1-2", "-o", "out")
    assert [row["file"] for row in summary_rows()] == [f"'{name}" for name in (*names, "1-2")]


def test_the_summary_keeps_other_runs_rows_and_other_peoples_tables():
    Path("out").mkdir()
    Path("out/summary.csv").write_text("cell,area\n")
    for name in ("a.tif", "b.tif"):
        denoise(write_tiff(Path(name)), "-o", "out")
    assert Path("out/summary.csv").read_text() == "cell,area\n"
    assert [row["file"] for row in summary_rows("out/summary-2.csv")] == ["a.tif", "b.tif"]


def test_a_summary_that_is_locked_for_a_while_loses_no_rows():
    run = Batch(
        [write_tiff(Path(f"{name}.tif")) for name in "abc"], "out", BatchOptions(QUICK)
    ).run()
    next(run)
    table = Path("out/summary.csv").rename("held")
    Path("out/summary.csv").mkdir()
    assert next(run).status == "denoised"
    Path("out/summary.csv").rmdir()
    table.rename("out/summary.csv")
    list(run)
    assert [row["file"] for row in summary_rows()] == ["a.tif", "b.tif", "c.tif"]


def test_the_report_says_how_the_file_was_read_and_what_is_amiss():
    saturated = np.minimum(counts(3, 64, 64), 130)
    write_tiff(Path("a.tif"), saturated, "ZYX", metadata={"PhysicalSizeX": 0.25})
    printed = denoise("a.tif", "-o", "b.tif")
    assert "ZYX 3 × 64 × 64; X 0.25 µm" in printed
    assert "no Z and Y spacing" in printed
    assert "saturated" in printed
    assert "denoised before" in denoise("b.tif", "-o", "c.tif")


def test_a_full_disk_leaves_the_old_output_and_no_new_one(small_chunks, monkeypatch):
    write_tiff(Path("a.tif"), MOVIE)
    Path("out.tif").write_text("old")
    fail_at_chunk(monkeypatch, 2, OSError(errno.ENOSPC, "No space left on device"))
    assert "free some space" in denoise("a.tif", "-o", "out.tif", "--overwrite", fails=True)
    assert Path("out.tif").read_text() == "old"
    assert names_in(Path()) == ["a.tif", "out.tif"]


def test_a_job_too_large_for_the_disk_or_the_memory_is_refused_at_once(monkeypatch):
    zarr.create_array("huge.zarr", shape=(10**4,) * 3, chunks=(64,) * 3, dtype="u2")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(10**9))
    assert "needs 4 TB of disk" in denoise("huge.zarr", "-o", "out.tif", fails=True)
    memory = namedtuple("Memory", "available")(100_000)
    monkeypatch.setattr(limits.psutil, "virtual_memory", lambda: memory)
    assert "of memory" in denoise(write_tiff(Path("a.tif"), MOVIE), "-o", "out.tif", fails=True)
    assert names_in(Path()) == ["a.tif", "huge.zarr"]


@pytest.mark.parametrize(("change", "redone"), [((), 2), (("--sigma", 4), 5)])
def test_an_unfinished_zarr_is_resumed_only_by_the_same_job(small_chunks, change, redone):
    write_tiff(Path("a.tif"), MOVIE, "ZYX")
    with pytest.MonkeyPatch.context() as patch:
        fail_at_chunk(patch, 3, OSError(errno.ENOSPC, "No space left on device"))
        denoise("a.tif", "-o", "out.zarr", fails=True)
    assert not Path("out.zarr").exists()
    with pytest.MonkeyPatch.context() as patch:
        written = fail_at_chunk(patch, None, None)
        denoise("a.tif", "-o", "out.zarr", *change)
    assert len(written) == redone
    expected = nl.denoise(MOVIE, QUICK, axes="ZYX", noise=nl.Gaussian(4) if change else "auto")
    np.testing.assert_allclose(zarr.open("out.zarr")["0"], expected, atol=0.01)
    assert names_in(Path()) == ["a.tif", "out.zarr"]


DIES_IN_ITS_THIRD_CHUNK = """
import psutil
from napari_nonlocal.cli import main
from napari_nonlocal.batch import schedulers
from napari_nonlocal.io import writer
schedulers.CHUNK_VOXELS, write, factors = 4000, writer.Writer.write, [1, 1, 0]
def dying(self, box, block):
    write(self, box, block * factors.pop(0))
    if not factors:
        psutil.Process().kill()
writer.Writer.write = dying
main()
"""


@pytest.mark.parametrize("name", ["out.tif", "out.zarr"])
def test_a_killed_run_leaves_no_output_and_the_next_one_finishes(name):
    write_tiff(Path("a.tif"), MOVIE, "ZYX")
    command = [sys.executable, "-c", DIES_IN_ITS_THIRD_CHUNK, "denoise", "a.tif", "-o", name]
    subprocess.run([*command, *QUICK_OPTIONS], check=False)
    assert names_in(Path()) == [f".{name}.partial", "a.tif"]
    assert ("Resumed an earlier run at 40%" in denoise("a.tif", "-o", name)) == ("zarr" in name)
    expected = nl.denoise(MOVIE, QUICK, axes="ZYX")
    np.testing.assert_allclose(open_series(name)[0].data, expected, atol=0.01)
    assert names_in(Path()) == ["a.tif", name]


def test_progress_rises_to_one_and_can_cancel(small_chunks):
    for name in "ab":
        write_tiff(Path(f"in/{name}.tif"), MOVIE)
    shares = []

    def stop_in_second_file(share, file):
        shares.append(share)
        if share > 0.5:
            raise ValueError("enough")

    with pytest.raises(ValueError, match="enough"):
        list(Batch(["in"], "out", BatchOptions(QUICK)).run(progress=stop_in_second_file))
    assert names_in(Path("out")) == ["a_denoised.ome.tif", "summary.csv"]
    list(
        Batch(["in"], "out", BatchOptions(QUICK)).run(
            progress=lambda share, _: shares.append(share)
        )
    )
    assert shares[-1] == pytest.approx(1)
    assert any(0 < share < 0.5 for share in shares)
