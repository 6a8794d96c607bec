import csv

import dask.array as da
import numpy as np
import pytest
import tifffile
from click.testing import CliRunner
from scipy import ndimage as ndi

import napari_nonlocal as nl
from napari_nonlocal.analysis.check.windows import ImagePair
from napari_nonlocal.cli import main

ROWS, COLUMNS = np.indices((192, 192))
#: 256 squares of 6 × 6 pixels, with gaps in their numbers.
LABELS = (1 + 3 * (ROWS // 12 * 16 + COLUMNS // 12)) * (ROWS % 12 < 6) * (COLUMNS % 12 < 6)
NUMBERS = np.unique(LABELS)[1:]
CLEAN = 110 + 80 * ndi.gaussian_filter(1.0 * (LABELS > 0), 1.5) * (1 + ROWS / 50)
CAMERA = nl.PoissonGaussian(2, 100, 3)
RAW = CAMERA.simulate(CLEAN, 0)


@pytest.mark.parametrize(
    ("model", "is_given"),
    [(CAMERA, True), (CAMERA, False), (nl.Gaussian(9, correlation=0.5), True)],
)
def test_the_standard_error_is_the_scatter_of_the_raw_sums(model, is_given):
    image = model.simulate(CLEAN, 1)
    table = nl.check(image, CLEAN, noise=model if is_given else "auto", labels=LABELS).objects
    np.testing.assert_array_equal(table["label"], NUMBERS)
    np.testing.assert_allclose(table["raw_sum"], ndi.sum_labels(image, LABELS, NUMBERS))
    np.testing.assert_allclose(table["denoised_sum"], ndi.sum_labels(CLEAN, LABELS, NUMBERS))
    scores = (table["raw_sum"] - table["denoised_sum"]) / table["standard_error"]
    assert scores.std() == pytest.approx(1, abs=0.12)
    assert table["changed"].sum() <= 3


def test_an_erased_object_is_marked_and_keeps_its_standard_error():
    result = np.where(LABELS == 301, 110, np.where(LABELS == 4, np.nan, CLEAN))
    before, after = (nl.check(RAW, r, noise=CAMERA, labels=LABELS).objects for r in (CLEAN, result))
    assert set(after["label"][after["changed"] & ~before["changed"]]) == {4, 301}
    np.testing.assert_array_equal(after["raw_sum"], before["raw_sum"])
    erased = NUMBERS == 301
    assert after["standard_error"][erased] == pytest.approx(before["standard_error"][erased], 0.05)


def test_each_channel_and_frame_has_its_row_however_the_image_is_read(monkeypatch):
    clean = np.stack([[CLEAN[:48, :48] + 10 * t + 50 * c for c in range(2)] for t in range(3)])
    image, labels = CAMERA.simulate(clean, 0), LABELS[:48, :48]
    table = nl.check(image, clean, axes="TCYX", noise=CAMERA, labels=labels).objects
    assert len(table) == 16 * 2 * 3
    (row,) = table[(table["label"] == 4) & (table["channel"] == "Channel 1") & (table["T"] == 2)]
    assert row["raw_sum"] == pytest.approx(image[2, 1][labels == 4].sum())
    monkeypatch.setattr(ImagePair, "chunk_shape", (2, 2, 27, 16))
    lazy = nl.check(da.from_array(image), clean, axes="QCYX", noise=CAMERA, labels=labels).objects
    for name in ("pixels", "raw_sum", "standard_error"):
        np.testing.assert_allclose(lazy[name], table[name], rtol=1e-3)
    np.testing.assert_array_equal(lazy["Q"], table["T"])


@pytest.mark.parametrize(
    ("labels", "words"),
    [(LABELS[1:], "does not fit"), (0 * LABELS, "no object"), (LABELS / 2, "fractions")],
)
def test_bad_labels_are_refused(labels, words):
    with pytest.raises(ValueError, match=words):
        nl.check(RAW, CLEAN, noise=CAMERA, labels=labels)


def test_the_command_writes_the_table_and_the_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, data in {"raw": RAW, "result": 0.9 * CLEAN, "cells": np.uint16(LABELS)}.items():
        tifffile.imwrite(f"{name}.tif", data)

    def run(options):
        return CliRunner().invoke(main, f"check raw.tif result.tif {options}")

    assert "needs --labels" in run("--table sums.csv").output
    assert "must end in .csv" in run("--labels cells.tif --table raw.tif --overwrite").output
    first = run(options := "--labels cells.tif --table sums.csv --report page.html")
    assert (first.exit_code, "objects changed" in first.output) == (3, True)
    rows = list(csv.DictReader((tmp_path / "sums.csv").read_text().splitlines()))
    assert [int(row["label"]) for row in rows] == list(NUMBERS)
    assert float(rows[0]["raw_sum"]) == pytest.approx(RAW[LABELS == 1].sum())
    assert (tmp_path / "page.html").read_text("utf-8").count("<tr>") == 1 + len(NUMBERS)
    assert "--overwrite" in run(options).output
    assert run(f"{options} --overwrite").exit_code == 3
