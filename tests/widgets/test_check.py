import csv

import dask.array as da
import numpy as np
import pytest
from gui import answer_dialogs, follow_advice, items, pick, press
from scipy import ndimage as ndi

import napari_nonlocal as nl

LABELS = np.zeros((128, 128), int)
LABELS[20:30, 20:30], LABELS[80:90, 30:40], LABELS[60:70, 90:100] = 1, 2, 5
CLEAN = 20 + ndi.gaussian_filter(60.0 * (LABELS > 0), 1)
RAW = np.random.default_rng(0).poisson(CLEAN).astype(np.uint16)
#: The second object is gone.
DAMAGED = np.where(ndi.binary_dilation(LABELS == 2, iterations=4), 20, CLEAN)


def test_another_filters_result_gets_a_verdict_a_map_and_a_table(
    qtbot, viewer, open_widget, monkeypatch, tmp_path
):
    viewer.add_image(RAW, name="raw", scale=(0.5, 0.5))
    viewer.add_image(CLEAN, name="good", scale=(0.5, 0.5))
    widget = open_widget("Check")
    press(qtbot, widget)
    assert (widget.verdict.tone, widget.table_button.enabled) == ("good", False)
    assert "best blur" in widget.improvement.value
    assert not viewer.layers["good check"].data.any()

    viewer.add_image(DAMAGED, name="bad", scale=(0.5, 0.5))
    viewer.add_labels(LABELS, name="cells")
    assert items(widget.result) == ["raw", "good", "bad"]
    pick(widget.result, "bad")
    assert (widget.verdict.value, widget.report_button.enabled) == ("", False)
    pick(widget.objects, "cells")
    press(qtbot, widget)
    assert widget.verdict.tone == "warning"
    assert "noise model" not in widget.verdict.value
    assert "good check" not in viewer.layers
    shown = viewer.layers["bad check"]
    assert (shown.data[LABELS == 2].all(), shown.data[LABELS == 5].any()) == (True, False)
    assert tuple(shown.scale) == (0.5, 0.5)
    assert set(np.unique(viewer.layers["raw changed objects"].data)) == {0, 2}
    assert widget.table.data[0][:2] == ["2", "yes"]

    answer_dialogs(monkeypatch, tmp_path / "sums.csv")
    assert press(qtbot, widget, widget.table_button) == "Saved as sums.csv."
    rows = list(csv.DictReader((tmp_path / "sums.csv").read_text().splitlines()))
    assert [float(row["raw_sum"]) for row in rows] == [RAW[n == LABELS].sum() for n in (1, 2, 5)]
    (tmp_path / "page.html").write_text("mine")
    answer_dialogs(monkeypatch, tmp_path / "page")
    assert "exists" in press(qtbot, widget, widget.report_button)
    assert (tmp_path / "page.html").read_text() == "mine"
    follow_advice(widget.runner.message, "Replace it")
    qtbot.waitUntil(lambda: not widget.runner.busy, timeout=60_000)
    assert f"<td>{RAW[LABELS == 2].sum()}</td>" in (tmp_path / "page.html").read_text("utf-8")


def test_our_own_result_is_found_and_its_recipe_reported(
    qtbot, viewer, open_widget, monkeypatch, tmp_path
):
    viewer.add_image(CLEAN, name="other")
    viewer.add_image(RAW, name="raw")
    press(qtbot, open_widget("Denoise"))
    widget = open_widget("Check")
    assert (widget.layer.value.name, widget.result.value.name) == ("raw", "raw denoised (Auto)")
    press(qtbot, widget)
    assert widget.verdict.tone == "good"
    answer_dialogs(monkeypatch, tmp_path / "page.html")
    press(qtbot, widget, widget.report_button)
    assert nl.Auto.references[0][:20] in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.parametrize("kind", ["lazy movie", "colour"])
def test_other_kinds_of_layers(qtbot, viewer, open_widget, kind):
    axis, wrap = (-1, np.asarray) if kind == "colour" else (0, da.from_array)
    clean, damaged = (np.stack([one] * 3, axis) for one in (CLEAN, DAMAGED))
    widget = open_widget("Check")
    for data in (np.random.default_rng(1).poisson(clean), damaged):
        viewer.add_image(wrap(data), rgb=kind == "colour")
    viewer.add_labels(LABELS, name="cells")
    pick(widget.objects, "cells")
    assert press(qtbot, widget) == ""
    assert "3 of 9" in widget.legend.value
    assert np.asarray(viewer.layers[-2].data)[..., LABELS == 2].all()


def test_layers_that_do_not_belong_together_are_explained(qtbot, viewer, open_widget):
    widget = open_widget("Check")
    assert "no image yet" in press(qtbot, widget)
    viewer.add_image(RAW)
    assert "Choose two layers" in press(qtbot, widget)
    viewer.add_image(CLEAN[:100])
    assert "shape (100, 128)" in press(qtbot, widget)
