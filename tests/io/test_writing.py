import tempfile
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
import yaozarrs
import zarr
from files import counts, names_in, write_tiff
from hypothesis import given
from hypothesis import strategies as st

from napari_nonlocal.io import Series, open_series, save_series
from napari_nonlocal.io.formats.tiff import writer as tiff_writer
from napari_nonlocal.io.names import OUTPUT_FORMATS
from napari_nonlocal.io.staging import staged
from napari_nonlocal.io.writer import writer_class
from napari_nonlocal.pipeline.image.axes import Layout
from napari_nonlocal.pipeline.tiling.chunks import chunk_boxes, chunk_shape

HYPERSTACK = Series(
    counts(2, 3, 2, 20, 24).astype(np.float32),
    "TZCYX",
    spacing={"T": 30.0, "Z": 0.5, "Y": 110.0, "X": 100.0},
    units={"T": "minute", "Z": "micrometer", "Y": "nanometer", "X": "nanometer"},
    channel_names=("α-tubulin <&>", "DAPI"),
    channel_colors=("FF8000", "0000FF"),
    record={"note": 'é "quoted" {braces}'},
)


def write(series, folder, file_format, size=None):
    path = folder / f"a{OUTPUT_FORMATS[file_format].ending}"
    writer = writer_class(file_format)(path, series, series.data.dtype)
    writer.open(size or series.data.shape)
    for box in reversed(list(chunk_boxes(series.layout.whole, size or series.data.shape))):
        writer.write(box, series.data[box])
    for steps in writer.later_passes():
        for step in reversed(steps):
            writer.do(step)
    writer.finish(lambda done, total: None)
    return path


@pytest.mark.parametrize("file_format", ["ome-tiff", "ome-zarr", "ome-zarr-0.4"])
def test_the_description_survives(tmp_path, file_format):
    (read,) = open_series(write(HYPERSTACK, tmp_path, file_format))
    for name in ("spacing", "units", "channel_names", "channel_colors"):
        assert getattr(read, name) == getattr(HYPERSTACK, name)
    assert read.record["note"] == HYPERSTACK.record["note"]
    assert read.axes == ("TZCYX" if file_format == "ome-tiff" else "TCZYX")


def test_the_tiff_is_valid_ome(tmp_path):
    ome_types = pytest.importorskip("ome_types")
    pixels = ome_types.from_tiff(write(HYPERSTACK, tmp_path, "ome-tiff")).images[0].pixels
    assert (pixels.size_t, pixels.size_z, pixels.size_c) == (2, 3, 2)
    assert (pixels.physical_size_x, pixels.physical_size_x_unit.value) == (100, "nm")
    assert pixels.channels[0].color.as_hex(format="long") == "#ff8000"


@pytest.mark.parametrize("file_format", ["ome-zarr", "ome-zarr-0.4"])
def test_the_zarr_is_a_valid_pyramid_of_means(tmp_path, file_format):
    image = counts(1031, 600).astype(np.float32)
    series = Series(image, "YX", {"Y": 0.5, "X": 0.5}, origin={"Y": 10.0})
    group = zarr.open_group(write(series, tmp_path, file_format, (512, 512)), mode="r")
    attributes = group.attrs.asdict()
    model = yaozarrs.v05 if "ome" in attributes else yaozarrs.v04
    (multiscale,) = model.Image.model_validate(attributes.get("ome", attributes)).multiscales
    assert [group[d.path].shape for d in multiscale.datasets] == [
        (1031, 600),
        (516, 300),
        (258, 150),
        (129, 75),
    ]
    scale, shift = multiscale.datasets[2].coordinateTransformations
    assert (scale.scale, shift.translation) == ([2, 2], [10.75, 0.75])
    means = image[:1024].reshape(128, 8, 75, 8).mean(axis=(1, 3))
    np.testing.assert_allclose(group["3"][:128], means, rtol=1e-6)


@given(st.data(), st.sampled_from(["ome-tiff", "ome-zarr", "imagej", "mrc"]))
def test_any_axes_in_any_order_and_any_boxes_come_back(data, file_format):
    stack = data.draw(st.lists(st.sampled_from("TZCQRS"), max_size=4, unique=True))
    axes = "".join(data.draw(st.permutations([*stack, "Y", "X"])))
    surplus = writer_class(file_format).surplus_axes(Layout((2,) * len(axes), axes))
    axes = "".join(a for a in axes if a not in surplus)
    shape = [{"S": 3, "Y": 5, "X": 6}.get(a) or data.draw(st.integers(1, 3)) for a in axes]
    image = np.arange(np.prod(shape), dtype=np.float32).reshape(shape)
    size = [data.draw(st.integers(1, length)) for length in shape]
    series = Series(image, axes, record={"note": "tells RGB from channels in OME-Zarr"})
    with tempfile.TemporaryDirectory() as folder:
        (read,) = open_series(write(series, Path(folder), file_format, size))
        read, long = read.squeezed(), [a for a, n in zip(axes, shape, strict=True) if n > 1]
        assert sorted(read.axes) == sorted(long)
        ordered = np.asarray(read.data).transpose([read.axes.index(a) for a in long])
    np.testing.assert_array_equal(ordered, image.squeeze())


@pytest.mark.parametrize("axes", ["QTZCYX", "TRQZYX", "QUYX", "MCYX", "QRTYX"])
def test_a_tiff_holds_further_axes(tmp_path, axes):
    shape = (*range(2, len(axes)), 7, 8)
    image = np.arange(np.prod(shape), dtype=np.uint16).reshape(shape)
    read = tifffile.imread(write(Series(image, axes), tmp_path, "ome-tiff"))
    np.testing.assert_array_equal(read.transpose(np.argsort(read.shape)), image)


@pytest.mark.parametrize("samples", [1, 2, 3, 4, 5])
def test_a_tiff_holds_any_number_of_samples(tmp_path, samples):
    image = counts(8, 9, samples)
    (read,) = open_series(write(Series(image, "YXS"), tmp_path, "ome-tiff"))
    np.testing.assert_array_equal(read.data, image.squeeze())


def test_a_step_without_a_unit_gets_none(tmp_path):
    series = Series(counts(3, 8, 9), "ZYX", {"Z": 5.0})
    (read,) = open_series(write(series, tmp_path, "ome-tiff"))
    assert (read.spacing, read.units) == ({"Z": 5.0}, {})


@pytest.mark.parametrize(
    ("series", "cause"),
    [(HYPERSTACK, "float32"), (Series(counts(3, 8, 9), "ZYX"), "one greyscale or RGB image")],
)
def test_a_png_refuses_what_it_cannot_hold(tmp_path, series, cause):
    with pytest.raises(ValueError, match=cause):
        save_series(series, tmp_path / "a.png")
    assert names_in(tmp_path) == []


def test_saving_spares_the_source_and_what_exists(tmp_path):
    (series,) = open_series(write_tiff(tmp_path / "a.tif"))
    with pytest.raises(ValueError, match="never overwritten"):
        save_series(series, tmp_path / "a.tif", overwrite=True)
    save_series(series, tmp_path / "b.zarr")
    doubled = replace(series, data=series.data[...] * 2)
    with pytest.raises(ValueError, match="exists"):
        save_series(doubled, tmp_path / "b.zarr")
    save_series(doubled, tmp_path / "b.zarr", overwrite=True)
    np.testing.assert_array_equal(open_series(tmp_path / "b.zarr")[0].data, doubled.data)
    assert names_in(tmp_path) == ["a.tif", "b.zarr"]


def test_two_runs_do_not_write_one_output(tmp_path):
    with staged(tmp_path / "a.tif", overwrite=True) as new:
        new.write_text("first")
        with pytest.raises(ValueError, match="Another run"):
            save_series(HYPERSTACK, tmp_path / "a.tif", overwrite=True)
    assert (tmp_path / "a.tif").read_text() == "first"


def test_boxes_follow_the_chunks_of_the_input_and_the_grain_of_the_output():
    layout = Layout((1000, 1024, 1024), "ZYX")
    grain, halo = (16, 512, 512), (4, 4, 4)
    assert chunk_shape(layout.shape, (1, 1024, 1024), halo, grain) == (32, 1024, 1024)
    assert chunk_shape(layout.shape, (128, 32, 32), halo, grain) == (128, 512, 512)


@pytest.mark.parametrize("shape", [(3, 700, 2100), (4200, 1100)])
def test_no_stored_chunk_is_written_twice_and_every_level_is_right(tmp_path, monkeypatch, shape):
    keys, store = [], zarr.storage.LocalStore.set

    async def noting(self, key, value):
        keys.append(key)
        await store(self, key, value)

    monkeypatch.setattr(zarr.storage.LocalStore, "set", noting)
    image = np.random.default_rng(0).random(shape, np.float32)
    size = (16, 512, 512)[-len(shape) :]
    (read,) = open_series(write(Series(image, "ZYX"[-len(shape) :]), tmp_path, "ome-zarr", size))
    chunks = [key for key in keys if "/c/" in key]
    assert len(chunks) == len(set(chunks))
    assert len(read.levels) >= 4
    for level in read.levels:
        odd = [(0, 0)] * (image.ndim - 2) + [(0, n % 2) for n in image.shape[-2:]]
        even = np.pad(image, odd, "edge")
        image = sum(even[..., y::2, x::2] for y in (0, 1) for x in (0, 1)) / 4
        np.testing.assert_allclose(level, image, atol=1e-6)


@pytest.mark.parametrize("is_tiled", [False, True])
@pytest.mark.parametrize("series", [HYPERSTACK, Series(counts(40, 50, 3), "YXS")])
def test_a_compressed_tiff_has_the_same_pixels(tmp_path, monkeypatch, series, is_tiled):
    if is_tiled:
        monkeypatch.setattr(tiff_writer, "CHUNK_VOXELS", 0)
        monkeypatch.setattr(tiff_writer, "_TILE", (16, 16))
    save_series(series, tmp_path / "a.tif", compress=True)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert (tiff.is_ome, tiff.pages[0].is_tiled) == (True, is_tiled)
        assert tiff.pages[0].compression == tifffile.COMPRESSION.ADOBE_DEFLATE
        np.testing.assert_array_equal(tiff.asarray(), series.data)
    assert names_in(tmp_path) == ["a.tif"]


def test_saving_a_lazy_image_reports_progress_and_can_be_cancelled(tmp_path, monkeypatch):
    monkeypatch.setattr("napari_nonlocal.pipeline.tiling.chunks.CHUNK_VOXELS", 1000)
    lazy, calls = replace(HYPERSTACK, data=da.from_array(HYPERSTACK.data, (1, 1, 1, 20, 24))), []

    def stop(done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        save_series(lazy, tmp_path / "a.tif", progress=stop)
    assert names_in(tmp_path) == []
    save_series(lazy, tmp_path / "a.tif", progress=lambda done, total: calls.append(done / total))
    assert (calls[0], calls[-1]) == (0, 1)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), HYPERSTACK.data)


def test_an_origin_follows_a_new_voxel_size_into_its_unit():
    series = replace(HYPERSTACK, origin={"X": 2000.0}).with_spacing({"X": 0.3})
    assert (series.origin, series.units["X"]) == ({"X": 2.0}, "micrometer")
