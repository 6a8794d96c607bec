"""Files are written, and read a second time, with Zeiss's own library."""

import os
import sys

import numpy as np
import pytest
import tifffile
from files import counts, denoise, only

from napari_nonlocal.io import open_series

czi = pytest.importorskip("pylibCZIrw.czi")


def write_czi(path, *planes, **options):
    with czi.create_czi(str(path), **options) as file:
        for data, where in planes:
            file.write(np.atleast_3d(data).copy(), **where)
        file.write_metadata(scale_x=1e-7, scale_y=1e-7)
    return path


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_colour_is_rgb(tmp_path, dtype):
    bgr = counts(20, 24, 3).astype(dtype)
    series = only(write_czi(tmp_path / "a.czi", (bgr, {})))
    assert series.axes == "YXS"
    np.testing.assert_array_equal(np.asarray(series.data), bgr[..., ::-1], strict=True)


@pytest.mark.parametrize("compression", [None, "zstd1:ExplicitLevel=1;PreProcess=HiLoByteUnpack"])
@pytest.mark.parametrize("dtypes", [("u1", "u2"), ("u2", "u1"), ("u2", "f4")])
def test_channels_of_different_depths_keep_their_values(tmp_path, dtypes, compression):
    planes = [counts(20, 24).astype(dtype) * (1 if dtype == "u1" else 9) for dtype in dtypes]
    where = ({"plane": {"C": channel}} for channel in range(2))
    path = write_czi(
        tmp_path / "a.czi", *zip(planes, where, strict=True), compression_options=compression
    )
    np.testing.assert_array_equal(only(path).data, planes)


def test_a_colour_channel_beside_a_grey_one_is_a_series_of_its_own(tmp_path):
    planes = [(counts(20, 24), {"plane": {"C": 0}}), (counts(20, 24, 3), {"plane": {"C": 1}})]
    assert [s.axes for s in open_series(write_czi(tmp_path / "a.czi", *planes))] == ["YX", "YXS"]


def test_every_scene_is_read_whatever_its_number_and_size(tmp_path):
    images = {0: counts(20, 24), 2: counts(30, 16), 5: counts(20, 24, seed=1)}
    planes = [(image, {"scene": n, "location": (100 * n, 0)}) for n, image in images.items()]
    found = open_series(write_czi(tmp_path / "a.czi", *planes))
    for series, (number, image) in zip(found, images.items(), strict=True):
        np.testing.assert_array_equal(series.data, image)
        assert series.origin["X"] == pytest.approx(10 * number)


def test_overlapping_tiles_are_denoised_apart_and_keep_their_places(tmp_path):
    tiles = {(x, c): counts(40, 48, seed=x + c) for c in (0, 1) for x in (0, 40)}
    planes = [(tile, {"location": (x, -8), "plane": {"C": c}}) for (x, c), tile in tiles.items()]
    path = write_czi(tmp_path / "a.czi", *planes)
    for series, x in zip(open_series(path), (0, 40), strict=True):
        np.testing.assert_array_equal(series.data, [tiles[x, 0], tiles[x, 1]])
        assert "mosaic" in series.notes[0]
    for name in ("ome-zarr", "ome-tiff", "imagej"):
        denoise(path, "-o", tmp_path / name, "--format", name)
        first, second = map(only, sorted((tmp_path / name).glob("a_*")))
        assert (first.axes, second.axes) == ("CYX", "CYX")
        assert second.origin == pytest.approx({"Y": -0.8, "X": 4.0})
    with tifffile.TiffFile(tmp_path / "ome-tiff/a_denoised_series2.ome.tif") as tiff:
        plane = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]["Plane"][0]
    assert (plane["PositionX"], plane["PositionXUnit"]) == (pytest.approx(4), "µm")


def test_a_stack_that_was_stopped_early_says_what_is_missing(tmp_path):
    places = [(t, z) for t in range(2) for z in range(3)][:-1]
    planes = [(counts(20, 24) + z, {"plane": {"T": t, "Z": z}}) for t, z in places]
    series = only(write_czi(tmp_path / "a.czi", *planes))
    assert series.notes == ("1 of its 6 planes are missing, and are read as zeros.",)
    np.testing.assert_array_equal(
        series.data[1, 1:, 3:9], [counts(20, 24)[3:9] + 1, np.zeros((6, 24))]
    )


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have only Unicode names")
def test_a_latin_1_name(tmp_path):
    path = write_czi(tmp_path / "a.czi", (counts(20, 24), {}))
    path = path.rename(tmp_path / os.fsdecode(b"10\xb5m.czi"))
    np.testing.assert_array_equal(only(path).data, counts(20, 24))


@pytest.mark.parametrize("kept", [0.1, 0.5])
def test_a_file_that_is_cut_short_is_refused(tmp_path, kept):
    path = write_czi(tmp_path / "a.czi", (counts(200, 240), {}))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match="damaged"):
        np.asarray(only(path).data)


@pytest.mark.parametrize("name", ["formats/CD_s_1_t_3_c_2_z_5.czi", "more_formats/RGB-8bit.czi"])
def test_real_planes_equal_those_of_the_stitching_reader(data_folder, name):
    series = only(data_folder / name)
    with czi.open_czi(str(data_folder / name)) as file:
        for at in series.layout.positions("TCZ"):
            plane = np.atleast_3d(series.at(at).data[...])
            np.testing.assert_array_equal(plane, file.read(plane=at)[..., ::-1])


def test_an_unusual_space_in_a_name_needs_no_symbolic_link(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "symlink")
    path = write_czi(tmp_path / "a.czi", (counts(20, 24), {})).rename(tmp_path / "a\u3000\xa0.czi")
    np.testing.assert_array_equal(only(path).data, counts(20, 24))
