"""HDF5 as calcium imaging, Fiji and NWB write it."""

import pickle

import numpy as np
import pytest
from files import QUICK, counts, denoise, only

import napari_nonlocal as nl
from napari_nonlocal.io import open_series

h5py = pytest.importorskip("h5py")

MOVIE = counts(6, 20, 24)


def test_each_image_dataset_is_a_series_and_tables_are_not(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("mov", data=MOVIE.astype(">u2"), chunks=(1, 20, 24), compression="gzip")
        file["summary/mean"], file["summary/shifts"] = MOVIE[0], np.zeros((600, 2))
        file["rate"], file["names"], file["none"] = 30.0, np.full((9, 9), b"a"), h5py.Empty("f4")
    movie, mean = open_series(tmp_path / "a.h5")
    assert (movie.name, movie.axes, mean.name, mean.axes) == ("mov", "QYX", "summary/mean", "YX")
    assert movie.notes == ("Left out, as they are not images: names, summary/shifts.",)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(movie.data))[2:4, 5], MOVIE[2:4, 5])
    denoise(tmp_path / "a.h5", "-o", tmp_path / "b.tif", "--axes", "T", "--time-radius", "auto")
    expected = nl.denoise(MOVIE, QUICK, axes="TYX", time_radius="auto")
    np.testing.assert_allclose(only(tmp_path / "b.tif").data, expected, atol=0.01)


def test_a_dataset_larger_than_memory_is_read_in_parts(tmp_path):
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file.create_dataset("raw", (10**6, 512, 512), "u2", chunks=(1, 512, 512))[7, 3] = 5
    assert only(tmp_path / "a.hdf5").data[7, 2:4, 0].tolist() == [0, 5]


def test_dimension_labels_and_fijis_voxel_size(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", data=MOVIE).attrs["element_size_um"] = (2, 0.5, 0.25)
        file.create_dataset("b", data=MOVIE).dims[2].label = "time"
    stack, movie = open_series(tmp_path / "a.h5")
    assert (stack.axes, stack.voxel_size) == ("ZYX", {"Z": 2, "Y": 0.5, "X": 0.25})
    assert movie.axes == "YXT"


@pytest.mark.parametrize("is_volume", [False, True])
def test_nwb_gives_its_movies_but_not_its_traces(tmp_path, is_volume):
    pixels = counts(6, 20, 24, 3) if is_volume else MOVIE
    with h5py.File(tmp_path / "a.nwb", "w") as file:
        file.attrs["nwb_version"] = "2.7.0"
        file["general/plane/grid_spacing"] = (1e-6, 2e-6, 5e-6)[: pixels.ndim - 1]
        for name, kind in (("movie", "TwoPhotonSeries"), ("traces", "RoiResponseSeries")):
            file.create_group(name).attrs["neurodata_type"] = kind
        file["movie/data"], file["traces/data"] = pixels, np.zeros((600, 40))
        file["movie/imaging_plane"] = h5py.SoftLink("/general/plane")
        if is_volume:
            file["movie/timestamps"] = np.arange(6) / 4
        else:
            file.create_dataset("movie/starting_time", data=0.0).attrs["rate"] = 4.0
    series = only(tmp_path / "a.nwb")
    assert series.axes == "TYXZ"[: pixels.ndim]
    assert [series.spacing[a] for a in series.axes] == [0.25, 1e-6, 2e-6, 5e-6][: pixels.ndim]
    np.testing.assert_array_equal(series.data, pixels)
    assert "traces/data" in series.notes[0]


def test_a_truncated_file_is_damaged(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["mov"] = MOVIE
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(ValueError, match=r"damaged.*truncated"):
        open_series(path)
