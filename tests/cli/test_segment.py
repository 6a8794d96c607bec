from pathlib import Path

import numpy as np
import pytest
import tifffile
from files import run
from phantoms import rings, two_phases
from scenes import noisy

import napari_nonlocal as nl
from napari_nonlocal.io import open_series

IMAGE = noisy(100 + 60.0 * rings(3)).astype(np.uint16)


def read(path):
    return np.asarray(open_series(path)[0].data).squeeze()


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("in.tif", IMAGE)


@pytest.mark.parametrize("output", ["labels.tif", "labels.png", "labels.ome.zarr"])
def test_labels_are_those_of_segment_and_guide_snl(output):
    assert "Phases found: 3" in run("segment", "in.tif", "-o", output, "--n-phases", "3")
    labels = nl.segment(IMAGE, 3)
    np.testing.assert_array_equal(read(output), labels)
    options = ["--method", "snl", "--labels", output, "--weight", "cauchy"]
    run("denoise", "in.tif", "-o", "out.tif", *options)
    expected = nl.denoise(IMAGE, nl.SNL(weight="cauchy"), labels=labels)
    np.testing.assert_allclose(read("out.tif"), expected, atol=1e-3)


def test_a_volume_keeps_its_axes_and_voxel_size_and_takes_a_mask():
    volume = noisy(100 + 15.0 * two_phases((10, 32, 36))).astype(np.uint16)
    mask = np.tri(32, 36, 20, dtype=np.uint8)
    tifffile.imwrite("volume.tif", volume, photometric="minisblack")
    tifffile.imwrite("mask.tif", mask)
    options = ["--axes", "ZYX", "--spacing", "Z=2,Y=0.5,X=0.5", "--mask", "mask.tif"]
    run("segment", "volume.tif", "-o", "labels.tif", *options)
    assert open_series("labels.tif")[0].voxel_size == pytest.approx({"Z": 2, "Y": 0.5, "X": 0.5})
    expected = nl.segment(volume, axes="ZYX", spacing=(4, 1, 1), mask=mask)
    np.testing.assert_array_equal(read("labels.tif"), expected)


def test_one_of_several_series_must_be_chosen():
    tifffile.imwrite("in.tif", IMAGE[:50], append=True)
    assert "holds 2 series" in run("segment", "in.tif", "-o", "labels.tif", fails=True)
    run("segment", "in.tif", "-o", "labels.tif", "--series", "2")
    assert read("labels.tif").shape == (50, 96)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["in.tif", "-o", "in.tif", "--overwrite"], "in.tif"),
        (["in.tif", "-o", "old.tif"], "--overwrite"),
        (["in.tif", "-o", "new.tif", "--n-phases", "9"], "n_phases=9"),
        (["in.tif", "-o", "new.jpg"], "new.jpg"),
        (["absent.tif", "-o", "new.tif"], "absent.tif"),
    ],
)
def test_bad_input_is_named_and_no_file_changes(arguments, named):
    Path("old.tif").write_bytes(b"old")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert named in run("segment", *arguments, fails=True)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
