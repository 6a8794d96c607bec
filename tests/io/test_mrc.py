import io
import struct

import numpy as np
import pytest
from files import QUICK, counts, denoise, names_in, only, write_tiff

import napari_nonlocal as nl
from napari_nonlocal.io import read_recipe

mrcfile = pytest.importorskip("mrcfile")

STACK = counts(5, 37, 45)
BYTES = np.broadcast_to(np.arange(100, 164, dtype="u1"), (4, 64, 64)).copy()
IMOD = 1146047817


def write_mrc(path, data=STACK, patches=(), **fields):
    with mrcfile.new(path, data) as file:
        file.voxel_size = 2.5
        for name, value in fields.items():
            file.header[name] = value
    with path.open("r+b") as file:
        for offset, form, *values in patches:
            file.seek(offset)
            file.write(struct.pack(form, *values))
    return path


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("group", "axes"), [(1, "ZYX"), (0, "QYX")])
def test_volumes_and_stacks(tmp_path, group, axes, order):
    series = only(write_mrc(tmp_path / "a.mrc", STACK.astype(order + "u2"), ispg=group))
    assert (series.axes, series.spacing["X"], series.units["X"]) == (axes, 2.5, "angstrom")
    np.testing.assert_array_equal(series.data, STACK)


@pytest.mark.parametrize(
    ("imod", "limits", "dtype", "is_noted"),
    [
        ((IMOD, 0), (100, 163), "u1", False),
        ((IMOD, 0), (0, -1), "u1", False),
        ((IMOD, 1), (-128, 127), "i1", False),
        ((0, 0), (100, 163), "u1", False),
        ((0, 0), (-128, 127), "i1", False),
        ((0, 0), (0, 0), "i1", True),
    ],
)
def test_bytes_are_signed_or_not_as_the_header_says(tmp_path, imod, limits, dtype, is_noted):
    patches = [(76, "<2f", *limits), (152, "<2i", *imod)]
    series = only(write_mrc(tmp_path / "a.rec", BYTES.view("i1"), patches, nversion=0))
    np.testing.assert_array_equal(np.asarray(series.data), BYTES.view(dtype), strict=True)
    assert bool(series.notes) == is_noted


@pytest.mark.parametrize(
    ("patch", "named"),
    [
        ((12, "<i", 101), "4-bit"),
        ((12, "<i", 4), "complex"),
        ((96, "<h", -16224), "DeltaVision"),
        ((8, "<i", 500), "truncated"),
        ((0, "<3i", -1, -1, -1), "not an MRC"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(tmp_path, patch, named):
    with pytest.raises(ValueError, match=named):
        only(write_mrc(tmp_path / "a.mrc", patches=[patch]))


def test_a_version_from_the_future_is_noted(tmp_path):
    assert "20300" in only(write_mrc(tmp_path / "a.mrc", nversion=20300)).notes[0]


@pytest.mark.parametrize(
    ("options", "x"),
    [
        ({"origin": (10, 0, 0)}, 10),
        ({"nxstart": 4}, 10),
        ({"origin": (10, 0, 0), "patches": [(152, "<2i", IMOD, 1)]}, -10),
    ],
)
def test_the_origin(tmp_path, options, x):
    assert only(write_mrc(tmp_path / "a.mrc", **options)).origin == {"X": x}


def test_an_mrc_keeps_its_header_and_its_tilt_angles(tmp_path):
    path = write_mrc(tmp_path / "a.mrc", origin=(1, 2, 3), mapc=2, mapr=1, nystart=-4)
    angles = np.arange(5, dtype="f4")
    with mrcfile.open(path, "r+") as file:
        file.set_extended_header(angles)
        file.header.exttyp = b"AGAR"
    denoise(path, "-o", tmp_path / "b.mrc")
    assert mrcfile.validate(tmp_path / "b.mrc", io.StringIO())
    with mrcfile.open(path) as before, mrcfile.open(tmp_path / "b.mrc") as after:
        for name in ("origin", "mapc", "mapr", "nystart", "cella", "ispg", "exttyp", "nlabl"):
            assert after.header[name] == before.header[name]
        assert after.extended_header.tobytes().startswith(angles.tobytes())
        np.testing.assert_allclose(after.data, nl.denoise(STACK, QUICK, axes="ZXY"), atol=0.01)
    assert read_recipe(tmp_path / "b.mrc").axes == "ZXY"


@pytest.mark.parametrize(("axes", "group"), [("ZYX", 1), ("TYX", 0)])
@pytest.mark.parametrize("dtype", ["float32", "uint8"])
def test_a_tiff_becomes_a_valid_mrc(tmp_path, axes, group, dtype):
    sizes = {f"PhysicalSize{a}": size for a, size in zip("ZYX", (0.4, 0.1, 0.1), strict=True)}
    path = write_tiff(tmp_path / "a.tif", STACK, axes, metadata=sizes)
    denoise(path, "-o", tmp_path / "b.mrc", "--dtype", dtype)
    assert mrcfile.validate(tmp_path / "b.mrc", io.StringIO())
    with mrcfile.open(tmp_path / "b.mrc") as file:
        assert file.header.ispg == group
        assert file.voxel_size.item() == pytest.approx((1000, 1000, 4000))
        expected = nl.denoise(STACK, QUICK, axes=axes, spacing=(4, 1, 1), dtype=dtype)
        np.testing.assert_allclose(file.data, expected, atol=0.01)


def test_each_channel_gets_a_file(tmp_path):
    path = write_tiff(tmp_path / "a.tif", STACK[:2], "CYX")
    denoise(path, "-o", tmp_path / "out", "--format", "mrc")
    assert names_in(tmp_path / "out") == ["a_denoised_c1.mrc", "a_denoised_c2.mrc", "summary.csv"]
