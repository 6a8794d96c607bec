import logging
import pickle
import struct
import sys

import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from files import counts, denoise, only, write_ome_zarr, write_tiff
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from napari_nonlocal.io import open_series

STACK = counts(5, 37, 45)
COLOR = np.stack([counts(37, 45, seed=seed) for seed in range(4)], axis=-1).astype(np.uint8)
ENCODINGS = {
    "plain": {},
    "big-endian": {"byteorder": ">"},
    "bigtiff": {"bigtiff": True},
    "strips": {"compression": "lzw", "rowsperstrip": 7, "predictor": True, "byteorder": ">"},
    "tiles": {"compression": "zlib", "tile": (16, 32)},
    "raw tiles": {"tile": (16, 16)},
    "volume": {"compression": "zstd", "tile": (2, 16, 16), "volumetric": True},
    "packbits": {"compression": "packbits"},
}


@pytest.fixture(scope="module", params=[*ENCODINGS, "scattered"])
def stored(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("tiff") / "stack.tif"
    if request.param == "scattered":
        for plane in STACK:
            tifffile.imwrite(path, plane, append=True, metadata=None, byteorder=">")
    else:
        write_tiff(path, STACK, **ENCODINGS[request.param])
    return pickle.loads(pickle.dumps(only(path).data))


@given(st.tuples(*(st.slices(n) | st.integers(-n, n - 1) for n in STACK.shape)))
def test_any_part_of_a_tiff_equals_that_part_of_the_array(stored, index):
    part = stored[index]
    assert part.dtype == np.uint16
    np.testing.assert_array_equal(part, STACK[index], strict=True)


def test_imagej_hyperstack(tmp_path):
    image = counts(2, 3, 2, 20, 24)
    metadata = {"axes": "TZCYX", "unit": "um", "spacing": 0.5, "finterval": 2.5}
    metadata["Labels"] = ["DAPI", "GFP"] * 6
    write_tiff(tmp_path / "a.tif", image, imagej=True, resolution=(10, 5), metadata=metadata)
    series = only(tmp_path / "a.tif")
    assert series.axes == "TZCYX"
    assert series.spacing == {"T": 2.5, "Z": 0.5, "Y": 0.2, "X": 0.1}
    assert series.units == dict.fromkeys("ZYX", "micrometer") | {"T": "second"}
    assert series.channel_names == ("DAPI", "GFP")
    np.testing.assert_array_equal(series.data, image)


def test_voxel_size_is_in_one_unit_where_the_file_mixes_them(tmp_path):
    sizes = {"PhysicalSizeZ": 0.5, "PhysicalSizeX": 100, "PhysicalSizeXUnit": "nm"}
    series = only(write_tiff(tmp_path / "a.tif", STACK, "ZYX", metadata=sizes))
    assert series.voxel_size == pytest.approx({"Z": 0.5, "Y": 0.1, "X": 0.1})
    assert series.units == {"Z": "micrometer", "X": "nanometer"}


@pytest.mark.parametrize(
    ("resolution", "unit", "expected"),
    [(72, "INCH", None), (300, "INCH", None), (50000, "CENTIMETER", {"Y": 0.2, "X": 0.2})],
)
def test_print_resolution_is_no_voxel_size(tmp_path, resolution, unit, expected):
    path = write_tiff(tmp_path / "a.tif", resolution=(resolution,) * 2, resolutionunit=unit)
    assert only(path).voxel_size == expected


@pytest.mark.parametrize(
    ("image", "options", "axes"),
    [
        (STACK, {}, "QYX"),
        (STACK, {"metadata": None}, "QYX"),
        (counts(2, 5, 20, 24), {}, "QUYX"),
        (STACK[:4], {"photometric": "rgb", "planarconfig": "separate"}, "QYX"),
        (STACK[:3], {"photometric": "rgb", "planarconfig": "separate", "metadata": None}, "SYX"),
        (COLOR[..., :3], {"photometric": "rgb", "compression": "lzw"}, "YXS"),
        (COLOR, {"photometric": "rgb", "extrasamples": ["unassalpha"]}, "YXS"),
        (COLOR[..., :2], {"planarconfig": "contig"}, "YXC"),
        (STACK[:1, :, :, None], {"compression": "zlib"}, "QYXU"),
    ],
)
def test_axes_that_the_file_does_not_name_stay_unnamed(tmp_path, image, options, axes):
    series = only(write_tiff(tmp_path / "a.tif", image, **options))
    assert series.axes == axes
    np.testing.assert_array_equal(series.data, image)


def test_a_palette_gives_colours_but_a_lookup_table_keeps_intensities(tmp_path):
    indices = COLOR[..., 0]
    palette = np.random.default_rng(0).integers(0, 256, (3, 256), np.uint16)
    ramp = np.outer([0, 1, 0], np.arange(256)).astype(np.uint16)
    for name, table in (("palette", palette), ("ramp", ramp)):
        write_tiff(tmp_path / f"{name}.tif", indices, photometric="palette", colormap=table * 257)
    np.testing.assert_array_equal(only(tmp_path / "palette.tif").data, palette.T[indices])
    np.testing.assert_array_equal(only(tmp_path / "palette.tif", indices=True).data, indices)
    np.testing.assert_array_equal(only(tmp_path / "ramp.tif").data, indices)


@pytest.mark.parametrize(("reduced", "shapes"), [(0, [(40, 48), (20, 24)]), (1, [(40, 48)])])
def test_a_half_size_page_is_a_series_unless_marked_as_an_overview(tmp_path, reduced, shapes):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        tiff.write(counts(40, 48), metadata=None)
        tiff.write(counts(20, 24), metadata=None, subfiletype=reduced)
    found = open_series(tmp_path / "a.tif")
    assert [series.data.shape for series in found] == shapes
    assert bool(found[0].notes) == bool(reduced)


def test_each_ome_series_has_its_own_voxel_size(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        for size in (0.1, 0.4):
            tiff.write(STACK[0], metadata={"PhysicalSizeX": size})
    assert [series.spacing["X"] for series in open_series(tmp_path / "a.ome.tif")] == [0.1, 0.4]


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("samples", [0, slice(2), slice(3), slice(4)])
def test_png_keeps_all_its_bits(tmp_path, dtype, samples):
    image = COLOR[..., samples].astype(dtype) * dtype(np.iinfo(dtype).max // 255)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(np.ascontiguousarray(image)))
    np.testing.assert_array_equal(np.asarray(only(tmp_path / "a.png").data), image, strict=True)


@pytest.mark.parametrize(
    ("mode", "options", "shown"),
    [("P", {}, "RGB"), ("P", {"transparency": 3}, "RGBA"), ("1", {}, "L")],
)
def test_packed_png(tmp_path, mode, options, shown):
    Image.fromarray(COLOR[..., :3]).convert(mode).save(tmp_path / "a.png", **options)
    with Image.open(tmp_path / "a.png") as picture:
        np.testing.assert_array_equal(only(tmp_path / "a.png").data, picture.convert(shown))


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr(tmp_path, version):
    image = counts(1, 2, 3, 20, 24)
    omero = {
        "channels": [{"label": "DAPI", "color": "0000FF"}, {"label": "GFP", "color": "00FF00"}]
    }
    path = write_ome_zarr(tmp_path / "a", image, "tczyx", [3, 1, 2, 0.5, 0.5], version, omero=omero)
    series = only(path)
    assert (series.axes, series.channel_names) == ("TCZYX", ("DAPI", "GFP"))
    assert series.spacing == {"T": 3, "Z": 2, "Y": 0.5, "X": 0.5}
    np.testing.assert_array_equal(series.data, image)


def test_every_well_of_a_plate_is_a_series(tmp_path):
    plate = zarr.open_group(tmp_path / "plate.zarr", mode="w")
    for well in ("A/1", "A/10", "A/2"):
        plate.require_group(well)
        write_ome_zarr(tmp_path / "plate.zarr" / well / "0", STACK[0], "yx", [1, 1])
    assert [s.name for s in open_series(tmp_path / "plate.zarr")] == ["A/1/0", "A/2/0", "A/10/0"]


@pytest.mark.parametrize("ending", ["mrc", "czi", "nd2", "lif", "h5"])
def test_a_missing_reader_says_what_to_install(tmp_path, monkeypatch, ending):
    for module in ("mrcfile", "pylibCZIrw.czi", "nd2", "liffile", "h5py"):
        monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / f"a.{ending}").write_bytes(b"header")
    with pytest.raises(ValueError, match=r"pip install \"napari-nonlocal\[formats\]\""):
        open_series(tmp_path / f"a.{ending}")


@pytest.mark.parametrize("kept", [0.002, 0.3, 0.6, 0.9])
@pytest.mark.parametrize(
    "options",
    [{}, {"imagej": True}, {"ome": True}, {"compression": "zlib", "metadata": None}],
    ids=["shaped", "imagej", "ome", "zlib"],
)
def test_a_tiff_that_is_cut_short_is_never_read_as_a_smaller_one(tmp_path, options, kept):
    path = write_tiff(tmp_path / "a.tif", STACK, **options)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match="damaged"):
        np.asarray(only(path).data)


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_tiff_that_claims_a_huge_plane_is_refused(tmp_path, compression):
    path = write_tiff(tmp_path / "a.tif", compression=compression, metadata=None)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            tiff.pages[0].tags[tag].overwrite(1_000_000)
    with pytest.raises(ValueError, match=r"header describes|limit"):
        open_series(path)


def test_other_absurd_sizes_are_refused(tmp_path):
    ome = write_tiff(tmp_path / "a.tif", STACK, "TYX")
    tifffile.tiffcomment(ome, tifffile.tiffcomment(ome).replace('SizeT="5"', 'SizeT="999999999"'))
    png = bytearray(imagecodecs.png_encode(STACK[0]))
    png[16:24] = struct.pack(">II", 10**6, 10**6)
    (tmp_path / "a.png").write_bytes(png)
    zarr.create_array(tmp_path / "a.zarr", shape=(10**6,) * 3, chunks=(64,) * 3, dtype="u2")
    zarr.create_array(tmp_path / "b.zarr", shape=(10**5,) * 2, chunks=(10**5,) * 2, dtype="u2")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="limit"):
            open_series(path)


STEPPED = np.repeat(np.random.default_rng(0).integers(1, 256, (3, 8), np.uint16), 32, axis=1) * 257
RANDOM = np.random.default_rng(0).integers(0, 2**16, (3, 2**16), np.uint16)


@pytest.mark.parametrize(
    ("image", "table", "options"),
    [
        (STACK[0], RANDOM, {"metadata": None}),
        (STACK, RANDOM, {"ome": True}),
        (COLOR[..., 0], STEPPED, {"metadata": None}),
        (COLOR[..., 0], RANDOM[:, :256], {"imagej": True}),
        (COLOR[..., 0], RANDOM[:, :256], {"ome": True}),
        (STACK.astype("u1"), RANDOM[:, :256], {"metadata": None}),
    ],
)
def test_a_display_table_never_changes_intensities(tmp_path, image, table, options):
    path = write_tiff(tmp_path / "a.tif", image, photometric="palette", colormap=table, **options)
    np.testing.assert_array_equal(np.asarray(only(path).data), image, strict=True)


def test_a_png_with_a_lookup_table_keeps_its_intensities(tmp_path):
    picture = Image.fromarray(COLOR[..., 0])
    picture.putpalette((STEPPED.T >> 8).astype("u1").tobytes())
    picture.save(tmp_path / "a.png")
    np.testing.assert_array_equal(only(tmp_path / "a.png").data, COLOR[..., 0])


@pytest.mark.parametrize("name", ["b.png", "b.tif"])
def test_a_pngs_orientation_reaches_the_result(tmp_path, name):
    exif = Image.Exif()
    exif[274] = 3
    Image.fromarray(COLOR[..., 0]).save(tmp_path / "a.png", exif=exif)
    assert "cannot store" not in denoise(tmp_path / "a.png", "-o", tmp_path / name)
    with Image.open(tmp_path / name) as picture:
        assert picture.getexif()[274] == 3


@pytest.mark.parametrize(
    "options", [{"imagej": True}, {"imagej": True, "truncate": True}, {"metadata": None}]
)
def test_a_truncated_tiff_is_refused_with_logging_off(tmp_path, options):
    path = write_tiff(tmp_path / "a.tif", STACK, **options)
    path.write_bytes(path.read_bytes()[:9000])
    logging.disable()
    try:
        with pytest.raises(ValueError, match="truncated"):
            open_series(path)
    finally:
        logging.disable(logging.NOTSET)
