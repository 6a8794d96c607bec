"""The Save button, the writers in napari's File menu, and the report."""

import shutil
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import tifffile
from gui import PATIENCE, answer_dialogs, click, follow_advice, press

from napari_nonlocal import samples
from napari_nonlocal.io import Series, open_series, read_recipe, save_series
from napari_nonlocal.widgets.layers import request

STACK = samples.tissue(size=40, planes=5)
VOXEL = {"Z": 0.5, "Y": 0.1, "X": 0.1}
CHANNELS = {"channel_names": ("DAPI", "GFP"), "channel_colors": ("0000FF", "10FF20")}
ENDINGS = {"OME-TIFF": ".ome.tif", "ImageJ TIFF": ".tif", "OME-Zarr": ".ome.zarr"}


@pytest.fixture
def opened(viewer, open_widget, tmp_path):
    save_series(Series(STACK, "CZYX", **CHANNELS).with_spacing(VOXEL), tmp_path / "a.ome.tif")
    viewer.open(tmp_path / "a.ome.tif", plugin="napari-nonlocal")
    return open_widget("Non-local means")


def pixels(series, axes):
    series = series.squeezed()
    return np.asarray(series.data).transpose([series.axes.index(letter) for letter in axes])


def assert_whole(path, widget):
    (saved,) = open_series(path)
    assert saved.voxel_size == pytest.approx(VOXEL)
    assert {name: getattr(saved, name) for name in CHANNELS} == CHANNELS
    results = [np.asarray(result.data) for _, result in widget.pairs()]
    np.testing.assert_allclose(pixels(saved, "CZYX"), results, atol=0.01)
    np.testing.assert_allclose(read_recipe(path).apply(STACK), results, atol=0.01)


def test_save_writes_all_channels_beside_the_source(qtbot, opened, tmp_path, monkeypatch):
    press(qtbot, opened)
    for kind, ending in ENDINGS.items():
        answer_dialogs(monkeypatch, kind=kind)
        assert f"Saved as a_denoised{ending}." in press(qtbot, opened, opened.saving.save_button)
        assert_whole(tmp_path / f"a_denoised{ending}", opened)
    with tifffile.TiffFile(tmp_path / "a_denoised.tif") as file:
        assert file.imagej_metadata["spacing"] == 0.5


def test_naparis_own_save_keeps_everything_too(qtbot, viewer, opened, tmp_path):
    press(qtbot, opened)
    for ending in ENDINGS.values():
        viewer.layers.save(tmp_path / f"b{ending}", selected=True)
        assert_whole(tmp_path / f"b{ending}", opened)
    result = viewer.layers[-1]
    result.save(str(tmp_path / "one.ome.tif"))
    assert read_recipe(tmp_path / "one.ome.tif").axes == "ZYX"
    assert open_series(tmp_path / "one.ome.tif")[0].channel_names == ("GFP",)
    result.save(str(tmp_path / "b.tif"), plugin="napari-nonlocal")  # napari's writers replace.
    assert open_series(tmp_path / "b.tif")[0].axes == "ZYX"
    result.save(str(tmp_path / "plain.tif"))
    assert open_series(tmp_path / "plain.tif")[0].record is None  # Left to napari, as ever.


def test_a_script_saves_as_it_would_without_the_plugin(viewer, open_widget, tmp_path):
    path = str(tmp_path / "a.ome.tif")
    viewer.add_image(STACK[0]).save(path)
    (layer,) = viewer.open(path, plugin="napari")
    layer.data = layer.data + 1
    layer.save(path)
    np.testing.assert_array_equal(tifffile.imread(path), STACK[0] + 1)
    assert layer.save(str(tmp_path / "bare")) == [str(tmp_path / "bare.tif")]


OPENED_LAZILY = {
    "ours": ("a.ome.tif", lambda viewer, path: viewer.open(path, plugin="napari-nonlocal")),
    "napari's": ("a.zarr", lambda viewer, path: viewer.open(path, plugin="napari")),
    "dask": ("a.zarr", lambda viewer, path: viewer.add_image(da.from_zarr(path / "0") + 1)),
    "memory map": ("a.ome.tif", lambda viewer, path: viewer.add_image(tifffile.memmap(path))),
}


@pytest.mark.parametrize("kind", OPENED_LAZILY)
def test_a_file_that_a_layer_reads_from_is_kept(viewer, open_widget, tmp_path, monkeypatch, kind):
    monkeypatch.setattr("napari_nonlocal.batch.options._SMALL_BYTES", 0)
    name, open_lazily = OPENED_LAZILY[kind]
    path = tmp_path / name
    save_series(Series(STACK[0], "ZYX"), path)
    open_lazily(viewer, path)
    other = viewer.add_image(STACK[1])
    for layer in viewer.layers:
        with pytest.raises(OSError, match="never overwritten"):
            layer.save(str(path))
    np.testing.assert_array_equal(open_series(path)[0].data, STACK[0])
    del viewer.layers[0]
    other.save(str(path))
    np.testing.assert_array_equal(open_series(path)[0].data, STACK[1])


def test_a_stage_position_is_kept_but_not_drawn(qtbot, viewer, open_widget, tmp_path, monkeypatch):
    stage = {"Z": 8000.0, "Y": -300.0, "X": 52000.0}
    save_series(
        replace(Series(STACK[0], "ZYX").with_spacing(VOXEL), origin=stage), tmp_path / "a.ome.tif"
    )
    (layer,) = viewer.open(tmp_path / "a.ome.tif", plugin="napari-nonlocal")
    assert not layer.translate.any()
    widget = open_widget("Non-local means")
    press(qtbot, widget)
    answer_dialogs(monkeypatch)
    press(qtbot, widget, widget.saving.save_button)
    assert open_series(tmp_path / "a_denoised.ome.tif")[0].origin == pytest.approx(stage)


def test_nothing_is_replaced_unasked(qtbot, opened, tmp_path, monkeypatch):
    press(qtbot, opened)
    (tmp_path / "mine.ome.tif").write_text("precious")
    answer_dialogs(monkeypatch, tmp_path / "mine")  # So the dialog had no reason to ask.
    assert "exists" in press(qtbot, opened, opened.saving.save_button)
    assert (tmp_path / "mine.ome.tif").read_text() == "precious"
    follow_advice(opened.runner.message, "Replace it")
    qtbot.waitUntil(lambda: not opened.runner.busy, timeout=PATIENCE)
    assert_whole(tmp_path / "mine.ome.tif", opened)
    answer_dialogs(monkeypatch, tmp_path / "a.ome.tif")
    press(qtbot, opened, opened.saving.save_button)
    assert opened.runner.message.tone == "error"
    np.testing.assert_array_equal(pixels(open_series(tmp_path / "a.ome.tif")[0], "CZYX"), STACK)


def test_a_lazy_result_streams_with_progress(qtbot, viewer, opened, tmp_path, monkeypatch):
    monkeypatch.setattr(request, "is_in_memory", lambda _: False)
    monkeypatch.setattr(request, "LAZY_ABOVE_BYTES", 0)
    assert "too large" in press(qtbot, opened)
    answer_dialogs(monkeypatch)
    shares = []
    opened.runner.bar.changed.connect(shares.append)
    monkeypatch.setattr("napari_nonlocal.pipeline.tiling.chunks.CHUNK_VOXELS", 1600)
    press(qtbot, opened, opened.saving.save_button)
    assert any(0 < share < opened.runner.bar.max for share in shares)
    assert_whole(tmp_path / "a_denoised.ome.tif", opened)


def test_what_naparis_reader_dropped_is_saved(qtbot, viewer, open_widget, tmp_path, monkeypatch):
    metadata = {"axes": "TYX", "unit": "um", "finterval": 0.25}
    tifffile.imwrite(
        tmp_path / "a.tif", STACK[0], imagej=True, resolution=(5, 5), metadata=metadata
    )
    viewer.open(tmp_path / "a.tif", plugin="napari")
    widget = open_widget("Non-local means")
    press(qtbot, widget)
    answer_dialogs(monkeypatch)
    press(qtbot, widget, widget.saving.save_button)
    saved = open_series(tmp_path / "a_denoised.ome.tif")[0].squeezed()
    assert (saved.axes, saved.spacing) == ("TYX", pytest.approx({"T": 0.25, "Y": 0.2, "X": 0.2}))


def test_the_report_keeps_a_layers_name_as_text(qtbot, viewer, open_widget, tmp_path, monkeypatch):
    viewer.add_image(STACK[0, 0], name="<b>cells</b>")
    widget = open_widget("Non-local means")
    press(qtbot, widget)
    answer_dialogs(monkeypatch, tmp_path / "report")
    assert press(qtbot, widget, widget.saving.report_button) == "Saved as report.html."
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "&lt;b&gt;cells" in page
    assert "Buades" in page


def test_from_a_dropped_nd2_to_a_calibrated_file_in_six_clicks(
    qtbot, viewer, open_widget, data_folder, tmp_path, monkeypatch
):
    path = shutil.copy(data_folder / "formats" / "example-zstack.nd2", tmp_path)
    viewer.open(path, plugin=None)  # As a drop does. No dialog asks for a reader.
    widget = open_widget("Denoise")  # Layers, Filter, Denoise
    press(qtbot, widget)  # The fourth click
    answer_dialogs(monkeypatch)
    click(widget.saving.save_button)  # The fifth, and Save in the dialog
    qtbot.waitUntil(lambda: not widget.runner.busy, timeout=PATIENCE)
    source, saved = (
        open_series(p)[0] for p in (path, tmp_path / "example-zstack_denoised.ome.tif")
    )
    assert saved.voxel_size == pytest.approx(source.voxel_size)
    assert (saved.channel_names, saved.data.size) == (source.channel_names, source.data.size)
