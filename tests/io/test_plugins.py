"""Formats that other napari plugins read."""

from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from files import QUICK, counts, denoise, names_in, only
from npe2 import DynamicPlugin
from PIL import Image

import napari_nonlocal as nl
from napari_nonlocal.io import open_series

STACK = counts(2, 5, 20, 24)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    Path("in/a.scan").write_text("pixels")


@pytest.fixture
def layers():
    """What a plugin returns for any .scan file. It raises an exception that is put here."""
    given = []

    def read(path):
        if isinstance(given[0], Exception):
            raise given[0]
        return given

    with DynamicPlugin("scanner") as plugin:

        @plugin.contribute.reader(filename_patterns=["*.scan"])
        def get_reader(path):
            return read

        yield given


@pytest.mark.parametrize(
    ("data", "options", "axes", "spacing"),
    [
        (STACK[0], {}, "QYX", {}),
        (STACK[0], {"scale": (1, 0.5, 0.5)}, "QYX", {"Y": 0.5, "X": 0.5}),
        (STACK[0], {"scale": (-2, 1, 1)}, "ZYX", {"Z": 2, "Y": 1, "X": 1}),
        (STACK[0], {"scale": (1, 1, 1), "units": "mm"}, "ZYX", {"Z": 1, "Y": 1, "X": 1}),
        (STACK[0], {"scale": (2, 1, 1), "units": ("s", "", "")}, "TYX", {"T": 2}),
        (STACK[0], {"affine": np.diag([2, 1, 1, 1])}, "ZYX", {"Z": 2, "Y": 1, "X": 1}),
        (STACK[0], {"axis_labels": [*"zxy"], "scale": (3, 2, 1)}, "ZXY", {"Z": 3, "X": 2, "Y": 1}),
        (STACK, {"axis_labels": ("Time", "z", "y", "x")}, "TZYX", {}),
        (STACK, {"channel_axis": 1, "scale": [(3, 2, 2)] * 5}, "ZCYX", {"Z": 3, "Y": 2, "X": 2}),
        (STACK[0, ..., :3].swapaxes(0, 1), {"scale": (2, 2)}, "YXS", {"Y": 2, "X": 2}),
        (STACK[0, ..., :3], {"rgb": False}, "QYX", {}),
    ],
)
def test_axes_and_scale_are_kept(layers, data, options, axes, spacing):
    layers.append((data, options))
    series = only("in/a.scan")
    assert (series.axes, series.spacing) == (axes, spacing)
    np.testing.assert_array_equal(series.data, data)


def test_a_folder_with_a_lazy_pyramid_of_channels(layers):
    levels = [da.from_array(STACK[..., ::step, ::step], (1, 2, 10, 12)) for step in (1, 2)]
    options = {"channel_axis": 0, "name": ["DAPI", "GFP"], "scale": (2, 1, 1), "units": "um"}
    layers += [(levels, options, "image"), (np.zeros((4, 3)), {}, "points")]
    Path("in/areas.csv").write_text("area\n1\n")
    printed = denoise("in", "-o", "out")
    assert all(word in printed for word in ("plugin scanner", "points", "supported: areas.csv"))
    result = only("out/a_denoised.ome.tif")
    assert (result.axes, result.channel_names) == ("CZYX", ("DAPI", "GFP"))
    assert (result.spacing["Z"], result.units["Z"]) == (2, "micrometer")
    expected = nl.denoise(STACK, QUICK, axes="CZYX", spacing=(2, 1, 1))
    np.testing.assert_allclose(result.data, expected, atol=0.01)


def test_a_plugin_that_fails_is_named(layers):
    layers.append(KeyError("no header"))
    printed = denoise("in", "-o", "out", fails=True)
    assert "scanner failed on it: 'no header'" in printed
    assert "bug" not in printed


@pytest.mark.parametrize("given", ["in", "in/a.scan"])
def test_without_a_plugin_the_error_says_that_one_would_help(given):
    assert "plugin" in denoise(given, "-o", "out", fails=True)


def test_naparis_own_reader_takes_a_named_file_but_never_runs_a_script():
    Image.fromarray(STACK[0, 0].astype("u1")).save("a.bmp")
    np.testing.assert_array_equal(only("a.bmp").data, STACK[0, 0])
    Path("in/a.py").write_text("open('ran', 'w').close()")
    with pytest.raises(ValueError, match="no installed napari plugin"):
        open_series("in/a.py")
    assert names_in(Path()) == ["a.bmp", "in"]


@pytest.mark.filterwarnings("ignore")  # SimpleITK's, on import
def test_nifti_through_the_plugin_napari_nifti():
    pytest.importorskip("napari_nifti")
    nibabel = pytest.importorskip("nibabel")
    nibabel.save(nibabel.Nifti1Image(STACK[0].T, np.diag([0.5, 0.25, 3, 1])), "in/head.nii.gz")
    denoise("in", "-o", "out")
    result = only("out/head_denoised.ome.tif")
    assert (result.axes, result.voxel_size) == ("ZYX", {"Z": 3, "Y": 0.25, "X": 0.5})
    expected = nl.denoise(STACK[0], QUICK, axes="ZYX", spacing=(3, 0.25, 0.5))
    np.testing.assert_allclose(result.data, expected, atol=0.01)
