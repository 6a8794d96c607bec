"""Plates, formats, checks and reports."""

import errno
import os
import shutil
import sys
from collections import namedtuple
from pathlib import Path

import numpy as np
import pytest
import yaozarrs
import zarr
from files import (
    QUICK,
    QUICK_OPTIONS,
    counts,
    denoise,
    names_in,
    only,
    run,
    summary_rows,
    write_plate,
    write_tiff,
)

import napari_nonlocal as nl
from napari_nonlocal.batch.options import BatchOptions
from napari_nonlocal.batch.run import Batch
from napari_nonlocal.io import open_series
from napari_nonlocal.io.formats.zarr.writer import ZarrWriter

FIELDS = ["B/03/0", "B/03/1", "B/04/0", "B/04/1"]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("file_format", ["ome-zarr", "ome-zarr-0.4"])
def test_a_plate_gives_a_valid_plate(file_format):
    source = write_plate(Path("a.zarr"), fields=2)
    denoise(source, "-o", "out", "--format", file_format)
    assert names_in(Path("out")) == ["a_denoised.ome.zarr", "summary.csv"]
    path = Path("out/a_denoised.ome.zarr")
    yaozarrs.validate_zarr_store(str(path.absolute()))
    attributes = zarr.open_group(path).attrs.asdict()
    plate = attributes.get("ome", attributes)["plate"]
    plate.pop("version", None)
    assert plate == zarr.open_group(source).attrs["ome"]["plate"]
    for seed, series in enumerate(open_series(path)):
        assert (series.well.path, series.well.acquisition) == (FIELDS[seed], 7)
        np.testing.assert_allclose(
            series.data, nl.denoise(counts(40, 48, seed=seed), QUICK), atol=0.01
        )
    assert [(row["series"], Path(row["output"])) for row in summary_rows()] == [
        (f, path / f) for f in FIELDS
    ]
    assert "4 skipped" in denoise(source, "-o", "out", "--format", file_format)
    assert "4 failed" in denoise(
        source, "-o", "out", "--format", file_format, "--sigma", 3, fails=True
    )
    assert "4 denoised" in denoise(source, "-o", "out", "--sigma", 3, "--overwrite")


def test_a_plate_that_was_stopped_is_resumed_and_appears_only_whole():
    source = write_plate(Path("a.zarr"), fields=2)
    rows = Batch([source], "b.zarr", BatchOptions(QUICK), check=False).run()
    assert [next(rows).series for _ in range(2)] == FIELDS[:2]
    rows.close()
    assert names_in(Path()) == [".b.zarr.partial", "a.zarr"]
    assert denoise(source, "-o", "b.zarr").count("by an earlier run") == 2
    assert [series.well.path for series in open_series("b.zarr")] == FIELDS
    assert not list(Path().rglob("*.partial"))


def test_a_broken_field_is_named_and_the_rest_of_the_plate_is_written():
    source = write_plate(Path("a.zarr"), fields=2)
    Path("a.zarr/B/03/1/s0/c/0/0").write_bytes(b"damaged")
    assert "(series B/03/1): failed" in denoise(source, "-o", "b.zarr", fails=True)
    assert [series.well.path for series in open_series("b.zarr")] == ["B/03/0", *FIELDS[2:]]
    assert "(series B/03/1): failed" in denoise(source, "-o", "b.zarr", fails=True)
    assert "lacks B/03/1" in denoise(source, "-o", "b.zarr", "--sigma", 3, fails=True)


def test_a_plate_as_tiffs_has_the_wells_in_the_names():
    denoise(write_plate(Path("a.zarr")), "-o", "out", "--format", "imagej")
    assert names_in(Path("out"))[:2] == ["a_denoised_series1_B03.tif", "a_denoised_series2_B04.tif"]


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("b.zarr", "--format=ome-zarr", "--format=ome-zarr-0.4"),
        ("b.tif", "--format=ome-tiff", "--format=imagej"),
        ("b.tif", "--format=ome-tiff", "--compress"),
    ],
)
def test_another_format_is_not_already_done(name, first, second):
    source = write_tiff(Path("a.tif"))
    for ours, other in ((first, second), (second, first)):
        denoise(source, "-o", name, ours, "--overwrite")
        assert "already done" in denoise(source, "-o", name, ours)
        assert "--overwrite" in denoise(source, "-o", name, other, fails=True)


@pytest.mark.parametrize("file_format", ["imagej", "mrc"])
def test_a_format_without_compression_says_so(file_format):
    arguments = write_tiff(Path("a.tif")), "-o", "out", "--format", file_format, "--compress"
    assert "cannot be compressed" in denoise(*arguments, fails=True)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have only Unicode names")
@pytest.mark.parametrize("file_format", ["ome-zarr", "ome-tiff", "imagej", "mrc", "png"])
def test_a_latin_1_name(file_format):
    source = write_tiff(Path(os.fsdecode(b"in\xe9/10\xb5m.tif")))
    for _ in range(2):
        denoise(source, "-o", "out", "--format", file_format)
    assert [(row["file"], row["outcome"]) for row in summary_rows()] == [
        ("iné/10µm.tif", "skipped")
    ]
    if file_format.startswith("ome"):
        assert only(next(Path("out").glob("10*"))).name == "10µm.tif"


def test_the_disk_check_asks_for_what_a_zarr_takes(monkeypatch):
    source = write_tiff(Path("a.tif"), counts(600, 600))
    denoise(source, "-o", "b.zarr")
    taken = sum(path.stat().st_size for path in Path("b.zarr").rglob("*") if path.is_file())
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(taken - 1))
    assert "of disk space" in denoise(source, "-o", "c.zarr", fails=True)


def test_a_resumed_store_keeps_no_half_written_chunk():
    def killed(self, progress):
        (self.path / "0/c/0/0.1234.partial").write_bytes(b"half")
        raise OSError(errno.EIO, "Stopped")

    source = write_tiff(Path("a.tif"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ZarrWriter, "finish", killed)
        denoise(source, "-o", "b.zarr", fails=True)
    assert "Resumed" in denoise(source, "-o", "b.zarr")
    assert not list(Path().rglob("*.partial"))


@pytest.mark.parametrize("file_format", ["ome-tiff", "ome-zarr", "imagej"])
def test_the_summary_has_the_checks_verdict_and_gain(file_format):
    image = np.stack([counts(3, 96, 96, seed=seed) for seed in range(2)], axis=1)
    source = write_tiff(Path("a.tif"), image, "TCYX")
    arguments = "denoise", source, "-o", "out", "--format", file_format, *QUICK_OPTIONS
    printed = run(*arguments)
    (row,) = summary_rows()
    expected = nl.check(image, nl.denoise(image, QUICK, axes="TCYX"), axes="TCYX")
    assert (row["check"] == "ok", float(row["gain_db"])) == (
        expected.ok,
        pytest.approx(expected.gain_db, abs=0.5),
    )
    assert f"estimated gain {row['gain_db']} dB" in printed
    run(*arguments)
    assert [(r["outcome"], r["gain_db"]) for r in summary_rows()] == [("skipped", row["gain_db"])]


def test_a_smeared_result_is_called_out():
    source = write_tiff(Path("a.tif"), counts(128, 128))
    printed = run("denoise", source, "-o", "out", "--method", "nlm", "--h", "20")
    assert "lost-structure" in summary_rows()[0]["check"]
    assert "lower --strength or --h" in printed


def test_a_summary_with_the_first_columns_only_gets_the_others():
    Path("out").mkdir()
    header = "file,series,image,noise,seconds,outcome,output,message"
    Path("out/summary.csv").write_text(f"{header}\nold.tif,,,,1.0,denoised,x.tif,\n")
    denoise(write_tiff(Path("a.tif")), "-o", "out")
    assert [(row["file"], row["check"]) for row in summary_rows()] == [
        ("old.tif", ""),
        ("a.tif", ""),
    ]


def test_each_result_gets_a_report_and_none_is_overwritten():
    sources = [write_tiff(Path(name), counts(64, 64)) for name in ("a&b.tif", "c.tif")]
    assert "Report: r_2.html" in denoise(*sources, "-o", "out", "--report", "r.html")
    page = Path("r.html").read_text("utf-8")
    assert "a&amp;b.tif" in page
    assert "c.tif" in Path("r_2.html").read_text("utf-8")
    assert "--overwrite" in denoise(sources[1], "-o", "out", "--report", "r.html", fails=True)
    assert Path("r.html").read_text("utf-8") == page
    assert "already done" in denoise(sources[0], "-o", "out", "--report", "later.html")
    assert "Methods" in Path("later.html").read_text("utf-8")
    assert ".html" in denoise(
        sources[0], "-o", "out", "--report", "c.tif", "--overwrite", fails=True
    )


def test_a_batch_with_reports_can_be_continued():
    write_tiff(Path("in/b.tif"), counts(64, 64))
    denoise("in", "-o", "out", "--report", "r.html")
    write_tiff(Path("in/a.tif"), counts(64, 64))
    assert "1 denoised, 1 skipped" in denoise("in", "-o", "out", "--report", "r.html")
    assert "a.tif" in Path("r.html").read_text("utf-8")
    assert "b.tif" in Path("r_2.html").read_text("utf-8")


@pytest.mark.parametrize("summary", ["b.tif", "p.zarr", "p.zarr/zarr.json", "r.html", "folder"])
def test_the_summary_takes_the_place_of_nothing_else(summary):
    write_plate(Path("p.zarr"))
    Path("folder").mkdir()
    more = "--summary", summary, "--report", "r.html", "--overwrite"
    assert summary in denoise(write_tiff(Path("a.tif")), "-o", "b.tif", *more, fails=True).replace(
        "\\", "/"
    )
    assert (names_in(Path()), len(open_series("p.zarr"))) == (["a.tif", "folder", "p.zarr"], 2)


def test_wells_and_names_stay_text_in_a_spreadsheet():
    denoise(write_plate(Path("a.zarr"), ["+A/1", "3/4", "B/2"]), "-o", "out")
    assert [row["series"] for row in summary_rows()] == ["'+A/1/0", "'3/4/0", "B/2/0"]
    for name, is_marked in {"007": 1, "1E5": 1, "SEPT2": 1, "12": 0, "E5": 0, "day 2": 0}.items():
        write_tiff(Path("a.tif"), axes="YX", metadata={"Name": name})
        denoise("a.tif", "-o", "out", "--overwrite")
        assert summary_rows()[-1]["name"] == "'" * is_marked + name


def test_the_words_of_a_name_stay_apart():
    denoise(write_tiff(Path("well 1\u30002\xa0h.tif")), "-o", "b.tif")
    assert only("b.tif").name == "well 1 2 h.tif"
