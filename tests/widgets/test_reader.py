import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from files import counts, denoise, write_tiff
from gui import PATIENCE
from napari.settings import get_settings
from npe2 import PluginManager
from qtpy.QtWidgets import QInputDialog

from napari_nonlocal.errors import InputError
from napari_nonlocal.io import Series, open_series, read_recipe, save_series
from napari_nonlocal.io.names import INPUT_FORMATS
from napari_nonlocal.widgets.layers.axes import axes_of
from napari_nonlocal.widgets.layers.metadata import record
from napari_nonlocal.widgets.layers.series import series_of
from napari_nonlocal.widgets.reader import read_layers

METADATA = {
    "PhysicalSizeZ": 0.5,
    "PhysicalSizeY": 0.1,
    "PhysicalSizeX": 0.1,
    "Channel": {"Name": ["DAPI", "GFP"], "Color": [0x0000FFFF, 0x10FF20FF]},
}


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("ending", [".ome.tif", ".ome.zarr"])
def test_a_result_opens_with_scale_units_and_channels(
    viewer, open_widget, tmp_path, monkeypatch, ending, lazy
):
    source = write_tiff(tmp_path / "a.tif", counts(5, 2, 30, 300), "ZCYX", metadata=METADATA)
    output = tmp_path / f"a_denoised{ending}"
    denoise(source, "-o", output)
    if lazy:
        monkeypatch.setattr("napari_nonlocal.batch.options._SMALL_BYTES", 0)
    dapi, gfp = viewer.open(output, plugin="napari-nonlocal")
    assert (dapi.name, gfp.name) == ("a_denoised DAPI", "a_denoised GFP")
    assert (dapi.colormap.name, gfp.blending) == ("blue", "additive")
    np.testing.assert_allclose(gfp.colormap.colors[-1] * 255, [0x10, 0xFF, 0x20, 0xFF], atol=0.1)
    assert gfp.data.shape == (5, 30, 300)
    assert gfp.multiscale == ("zarr" in ending)
    assert list(gfp.scale) == [0.5, 0.1, 0.1]
    assert [str(unit) for unit in gfp.units] == ["micrometer"] * 3
    assert gfp.axis_labels == ("Z", "Y", "X")
    assert record(gfp)["recipe"] == read_recipe(output).to_dict()
    (plain,) = viewer.open(output, plugin="napari")
    assert np.prod(plain.data.shape) == 5 * 2 * 30 * 300


@pytest.mark.parametrize("ending", [".tif", ".zarr"])
def test_a_float_rgb_result_opens_in_colour_with_its_range(tmp_path, ending):
    source = write_tiff(tmp_path / "a.tif", counts(30, 40, 3), photometric="rgb")
    denoise(source, "-o", tmp_path / f"b{ending}")
    ((data, options, _),) = read_layers(tmp_path / f"b{ending}")
    assert (data.shape, options["rgb"]) == ((30, 40, 3), True)
    assert options["contrast_limits"] == [data.min(), data.max()]


@pytest.fixture
def remembered(open_widget):
    """The user has ticked "Remember this choice" for a TIFF."""
    get_settings().plugins.extension2reader = {"*.tif": "napari-nonlocal"}


def test_any_tiff_opens_once_the_choice_is_remembered(viewer, remembered, tmp_path):
    paths = [write_tiff(tmp_path / name, counts(20, 24)) for name in ("a.tif", "b.tif")]
    (layer,) = viewer.open(paths[0], plugin=None)
    assert layer.source.reader_plugin == "napari-nonlocal"
    np.testing.assert_array_equal(layer.data, counts(20, 24))
    (stack,) = viewer.open(paths, stack=True, plugin=None)
    assert stack.data.shape == (2, 20, 24)


def test_a_tiff_that_only_napari_can_read_still_opens(viewer, remembered, tmp_path, monkeypatch):
    def refuse(path):
        raise InputError("The file is of an unknown version.")

    monkeypatch.setattr("napari_nonlocal.io.open_series", refuse)
    monkeypatch.setattr("napari_nonlocal.widgets.reader.show_warning", (said := []).append)
    (layer,) = viewer.open(write_tiff(tmp_path / "a.tif", counts(20, 24)), plugin=None)
    assert layer.data.shape == (20, 24)
    assert "unknown version" in said[0]


def test_every_ending_that_can_be_read_is_claimed(open_widget):
    for suffix in set(INPUT_FORMATS) - {".png"}:  # napari's own reader loses nothing of a PNG.
        readers = PluginManager.instance().iter_compatible_readers([f"a{suffix}"])
        assert "napari-nonlocal" in [reader.plugin_name for reader in readers], suffix


@pytest.mark.parametrize(
    "name",
    [
        "example-zstack.nd2",
        "CD_s_1_t_3_c_2_z_5.czi",
        "xz-example.lif",
        "EMD-3197.map",
        "image-02.zarr",
    ],
)
def test_instruments_files_open_calibrated(viewer, open_widget, data_folder, name):
    path = data_folder / "formats" / name
    series = open_series(path)[0]
    layers = viewer.open(path, plugin="napari-nonlocal")
    assert axes_of(layers[0]).spacing == pytest.approx(series.voxel_size)
    for layer, channel in zip(layers, series.channel_names, strict=False):
        assert len(series.channel_names) == 1 or layer.name.endswith(channel)
    if series.channel_colors:
        assert (
            series_of(layers[: len(series.channel_colors)]).channel_colors == series.channel_colors
        )


def test_without_the_extra_the_error_says_how_to_get_it(viewer, open_widget, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "nd2", None)
    (tmp_path / "a.nd2").write_bytes(b"\xda\xce\xbe\x0a")
    with pytest.raises(ValueError, match=r"pip install .*\[formats\]"):
        viewer.open(tmp_path / "a.nd2", plugin="napari-nonlocal")


def test_an_ome_zarr_opens_by_url(qtbot, viewer, open_widget, tmp_path, monkeypatch):
    pixels = counts(3, 20, 24)
    save_series(Series(pixels, "ZYX").with_spacing({"Z": 2, "Y": 1, "X": 1}), tmp_path / "a.zarr")
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            url = f"http://127.0.0.1:{server.server_port}/a.zarr"
            viewer.open(url, plugin="napari-nonlocal")
            monkeypatch.setattr(QInputDialog, "getText", lambda *_: (url, True))
            PluginManager.instance().commands.execute("napari-nonlocal.open_url")
            qtbot.waitUntil(lambda: len(viewer.layers) == 2, timeout=PATIENCE)
        finally:
            server.shutdown()
    for layer in viewer.layers:
        np.testing.assert_array_equal(layer.data, pixels)
        assert (layer.name[0], list(layer.scale)) == ("a", [2, 1, 1])
