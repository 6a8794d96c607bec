"""Calibration, profiles and conversions, across widgets and files."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from cameras import scmos
from files import QUICK, only, run, summary_rows, write_tiff
from gui import (
    PATIENCE,
    answer_dialogs,
    click,
    items,
    noise_line,
    pick,
    press,
    recipe_of,
    type_into,
    unfold,
)
from noise_scenes import CAMERA, counts, light
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QFileDialog
from scenes import rmse
from scipy.ndimage import gaussian_filter

import napari_nonlocal as nl

SENSOR = scmos((128, 160), np.random.default_rng(0))
MAPS = nl.PoissonGaussian(SENSOR.gain, SENSOR.offset, SENSOR.read_noise)
PHOTONS = light(SENSOR.shape, 30)
RAW = SENSOR.record(PHOTONS, np.random.default_rng(1))


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def do(qtbot):
    def press_button(widget, button):
        runner = widget.conversions.runner
        unfold(widget)
        click(button)
        qtbot.waitUntil(lambda: not (runner.busy or widget.busy), timeout=PATIENCE)
        return runner.message.value

    return press_button


@pytest.fixture
def choose(monkeypatch):
    def choose_file(picker, path):
        answer_dialogs(monkeypatch, path)
        picker.choice.native.showPopup()
        view = picker.choice.native.view()
        view.setCurrentIndex(view.model().index(items(picker.choice).index("Choose a file…"), 0))
        QTest.keyClick(view, Qt.Key.Key_Enter)

    return choose_file


def test_from_calibration_through_another_tool_and_back(
    qtbot, viewer, make_napari_viewer, open_widget, do, choose, monkeypatch
):
    rng = np.random.default_rng(2)
    viewer.add_image(SENSOR.stack(0, 60, rng), name="dark")
    flats = [f"flat{n}.tif" for n in (50, 1000, 50000)]
    for name in flats:
        tifffile.imwrite(name, SENSOR.stack(int(name[4:-4]), 20, rng, drift=0.05))
    widget = open_widget("Noise model")
    assert "one stack of dark frames" in do(widget, widget.camera.button)
    click(widget.camera.dark.layers_button)
    monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_: (flats, ""))
    click(widget.camera.flats.files_button)
    do(widget, widget.camera.button)
    assert "flat50000.tif: 100% that is saturated" in widget.camera.report.value
    plot = widget.camera.plot
    qtbot.waitUntil(lambda: plot.figure is not None, timeout=PATIENCE)
    signals, variances = plot.figure.axes[0].lines[0].get_data()
    np.testing.assert_allclose(variances / signals, SENSOR.gain.mean(), rtol=0.05)
    pick(widget.camera.view, "Offset map")
    qtbot.waitUntil(lambda: plot.figure is not None, timeout=PATIENCE)
    assert rmse(plot.figure.axes[0].images[0].get_array(), SENSOR.offset) < 0.6
    answer_dialogs(monkeypatch, "camera.json")
    assert do(widget, widget.save_button) == "Saved as camera.json."
    viewer.window.remove_dock_widget("all")
    viewer.layers.clear()

    viewer = make_napari_viewer()
    viewer.add_image(RAW, name="cells")
    widget = viewer.window.add_plugin_dock_widget("napari-nonlocal", "Noise model")[1]
    pick(widget.profile.choice, "camera.json")
    assert "(from “camera.json”)" in do(widget, widget.conversions.stabilise_button)
    assert widget.warnings.value == ""
    viewer.layers[-1].save("stabilised.ome.tif", plugin="napari-nonlocal")
    viewer.layers.clear()
    pick(widget.profile.choice, "None")
    tifffile.imwrite("filtered.tif", gaussian_filter(tifffile.imread("stabilised.ome.tif"), 1))

    for reader in ("napari", "napari-nonlocal"):
        widget.layer.value = viewer.open("stabilised.ome.tif", plugin=reader)[0]
        assert "stored with the image" in do(widget, widget.conversions.restore_button)
    widget.layer.value = viewer.open("filtered.tif", plugin="napari-nonlocal")[0]
    assert "cannot be guessed" in do(widget, widget.conversions.restore_button)
    for name in ("camera.json", "stabilised.ome.tif"):
        choose(widget.profile, name)
        assert f"(from “{name}”)" in do(widget, widget.conversions.restore_button)
        restored, clean = viewer.layers[-1].data, MAPS.counts(PHOTONS)
        dark = SENSOR.offset.mean()
        assert restored.mean() - dark == pytest.approx(RAW.mean() - dark, rel=0.01)
        assert rmse(restored, clean) < rmse(RAW, clean) / 2
    viewer.window.remove_dock_widget("all")


def test_all_channels_are_converted_saved_and_restored(viewer, open_widget, do):
    image = np.stack([counts(), 10 * counts(seed=1)]).astype(np.uint16)
    viewer.open(write_tiff(Path("two.ome.tif"), image, "CYX"), plugin="napari-nonlocal")
    widget = open_widget("Noise model")
    do(widget, widget.conversions.stabilise_button)
    viewer.layers.selection = viewer.layers[2:]
    viewer.layers.save("stabilised.ome.tif", selected=True, plugin="napari-nonlocal")
    assert [m.gain for m in nl.load_noise("stabilised.ome.tif")] == pytest.approx([2, 20], 0.05)
    viewer.layers.clear()
    viewer.open("stabilised.ome.tif", plugin="napari-nonlocal")
    do(widget, widget.conversions.restore_button)
    assert [layer.data.mean() for layer in viewer.layers[2:]] == pytest.approx(
        image.mean(axis=(1, 2)), rel=1e-4
    )


def test_a_result_goes_to_photons_with_the_gain_in_its_recipe(viewer, open_widget, do):
    write_tiff(Path("raw.ome.tif"), np.stack([counts(), 10 * counts()]), "CYX")
    recipe = nl.Recipe((QUICK,), (CAMERA, nl.PoissonGaussian(20, 1000, 30)), "CYX")
    run("denoise", "raw.ome.tif", "-o", "result.ome.tif", "--recipe", recipe.to_json())
    viewer.open("result.ome.tif", plugin="napari-nonlocal")
    widget = open_widget("Noise model")
    do(widget, widget.conversions.photons_button)
    assert widget.warnings.value == ""
    means = [layer.data.mean() for layer in viewer.layers[2:]]
    assert means == pytest.approx([light().mean()] * 2, rel=0.01)


def test_a_stabilised_layer_is_denoised_and_restored(qtbot, viewer, open_widget, do):
    viewer.add_image(counts())
    widget, denoiser = open_widget("Noise model"), open_widget("Non-local means")
    do(widget, widget.conversions.stabilise_button)
    denoiser.layer.value = viewer.layers[-1]
    press(qtbot, denoiser)
    widget.layer.value = viewer.layers[-1]
    assert "stored with the image" in do(widget, widget.conversions.restore_button)
    clean = CAMERA.counts(light())
    assert rmse(viewer.layers[-1].data, clean) < rmse(counts(), clean) / 2


def test_denoising_with_the_profile_of_a_larger_sensor(qtbot, viewer, open_widget, choose):
    MAPS.save("camera.json")
    viewer.add_image(RAW[10:110, 40:140])
    widget, batch = open_widget("Non-local means"), open_widget("Batch")
    unfold(widget)
    picker = widget.form.run_options.profile
    choose(picker, "missing.json")
    assert ("missing.json" in picker.message.value, picker.models) == (True, ())
    choose(picker, "camera.json")
    assert "camera.json" in items(batch.profile.choice)
    assert "give its corner" in press(qtbot, widget)
    type_into(picker.corner, "ten")
    assert "row and a column" in picker.message.value
    type_into(picker.corner, "10, 40")
    assert "camera profile" in noise_line(qtbot, widget)
    assert widget.form.noise.warning.value == ""
    press(qtbot, widget)
    assert recipe_of(viewer.layers[-1]).noise == (MAPS.crop((10, 40), (100, 100)),)
    assert "fixed pattern" in noise_line(qtbot, widget)
    nl.PoissonGaussian(8, 100, 12).save("high gain.json")
    choose(picker, "high gain.json")
    noise_line(qtbot, widget)
    assert "another gain setting" in widget.form.noise.warning.value
    pick(picker.choice, "None")
    assert "profile" not in noise_line(qtbot, widget)


def test_batch_converts_and_denoises_with_a_profile(qtbot, open_widget, choose):
    MAPS.save("camera.json")
    write_tiff(Path("raw/a.tif"), RAW)
    widget = open_widget("Batch")
    choose(widget.profile, "camera.json")
    for task, folder, output in (("Stabilise", "raw", "even"), ("Restore", "even", "back")):
        pick(widget.task, task)
        widget.folder.line_edit.value, widget.output.line_edit.value = folder, output
        assert press(qtbot, widget).startswith("1 converted")
        pick(widget.profile.choice, "None")
    np.testing.assert_allclose(
        only("even/a_stabilized.ome.tif").data, MAPS.stabilize(RAW), atol=1e-4
    )
    assert np.mean(only("back/a_stabilized_counts.ome.tif").data[...]) == pytest.approx(
        RAW.mean(), rel=0.001
    )
    assert "stored with the image" in summary_rows("back/summary.csv")[0]["noise"]
    pick(widget.task, "Denoise")
    pick(widget.profile.choice, "camera.json")
    widget.folder.line_edit.value, widget.output.line_edit.value = "raw", "out"
    assert press(qtbot, widget).startswith("1 denoised")
    assert nl.load_noise("out/a_denoised.ome.tif") == MAPS
