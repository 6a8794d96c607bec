"""From layers to arrays, with no Qt."""

import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from napari.components import ViewerModel
from napari.layers import Image, Labels, Shapes

from napari_nonlocal.widgets.layers.axes import axes_of, choose_axes, with_role
from napari_nonlocal.widgets.layers.overlays import mask_on_grid, on_grid
from napari_nonlocal.widgets.layers.results import part_layer
from napari_nonlocal.widgets.layers.view import camera_of, current_slice, visible_region, whole


def image(*shape, **options):
    return Image(np.zeros(shape, np.uint8), **options)


@pytest.mark.parametrize(
    ("shape", "options", "letters", "answers"),
    [
        ((9, 20, 20), {}, "QYX", "ZT"),
        ((2, 20, 20), {}, "QYX", "ZTC"),
        ((40, 40, 3), {"rgb": True}, "YXS", ""),
        ((20, 20, 2), {}, "YXC", ""),
        ((9, 20, 20), {"scale": (1, 0.1, 0.1)}, "QYX", "ZT"),
        ((9, 20, 20), {"scale": (0.5, 0.1, 0.1)}, "ZYX", "ZT"),
        ((9, 20, 20), {"scale": (0.5, 0.1, 0.1), "units": ("s", "um", "um")}, "TYX", ""),
        ((9, 20, 20), {"units": ("um", "um", "um")}, "ZYX", ""),
        ((9, 20, 20), {"scale": (5, 1, 1), "axis_labels": ("Time (s)", "y", "x")}, "TYX", ""),
        ((9, 20, 20), {"axis_labels": ("position", "y", "x"), "units": "um"}, "QYX", ""),
        ((20, 20, 9), {"axis_labels": ("row", "col", "z")}, "YXZ", ""),
        ((9, 2, 20, 20), {"metadata": {"axes": "ZCYX"}}, "ZCYX", ""),
        ((9, 20, 20), {"metadata": {"axes": [{"name": n} for n in "tyx"]}}, "TYX", ""),
        ((9, 20, 20), {"metadata": {"axes": "TZCYX"}}, "QYX", "ZT"),
    ],
)
def test_axes_are_read_from_what_the_layer_has(shape, options, letters, answers):
    axes = axes_of(image(*shape, **options))
    assert (axes.letters, axes.answers) == (letters, answers)


def test_spacing_is_in_one_unit_and_includes_the_affine():
    options = {"scale": (500, -0.1, 0.1), "units": ("nm", "um", "um"), "rotate": 30}
    axes = axes_of(image(9, 20, 20, affine=np.diag([2, 1, 1, 1]), **options))
    assert axes.spacing == pytest.approx({"Z": 1.0, "Y": 0.1, "X": 0.1})


@pytest.mark.parametrize("calibrated", [True, False])
def test_axes_that_napari_drops_are_read_from_the_file(open_widget, viewer, tmp_path, calibrated):
    calibration = {"spacing": 0.5, "unit": "um"} if calibrated else {}
    tifffile.imwrite(
        tmp_path / "stack.tif",
        np.zeros((9, 2, 20, 20), np.uint16),
        imagej=True,
        resolution=(10, 10) if calibrated else None,
        metadata={"axes": "ZCYX", **calibration},
    )
    (layer,) = viewer.open(tmp_path / "stack.tif", plugin="napari")
    axes = axes_of(layer)
    assert (axes.letters, bool(axes.question)) == ("ZCYX", not calibrated)
    assert axes.spacing == ({"Z": 0.5, "Y": 0.1, "X": 0.1} if calibrated else None)


def test_a_role_moves_and_a_choice_lapses_with_the_shape():
    assert with_role("ZQYX", 1, "Z") == "QZYX"
    layer = image(9, 20, 20)
    choose_axes([layer], "tyx")
    assert (axes_of(layer).letters, layer.metadata) == ("TYX", {})
    layer.data = np.zeros((20, 20))
    assert axes_of(layer).letters == "YX"


def test_the_current_slice_counts_in_the_layers_own_units_and_axes():
    viewer = ViewerModel()
    viewer.add_layer(image(3, 40, 8, 8, scale=(1, 250, 1, 1), units=("s", "nm", "nm", "nm")))
    layer = viewer.add_layer(image(5, 8, 8, translate=(1, 0, 0), units="um"))
    per_micrometre = (1 * layer.units[0]).to(viewer.dims.units[1]).magnitude
    viewer.dims.set_point(1, 3 * per_micrometre)
    assert current_slice(viewer, layer)[0] == slice(2, 3)
    viewer.dims.set_point(1, 9 * per_micrometre)
    assert current_slice(viewer, layer) is None


def test_the_visible_region_is_the_one_that_napari_draws(qtbot, make_napari_viewer):
    viewer = make_napari_viewer(show=True)
    layer = viewer.add_layer(image(500, 600, scale=(2, 1), translate=(30, -20), rotate=15))
    camera_of(viewer).zoom *= 6
    viewer.screenshot(flash=False)
    found = [[span.start, span.stop - 1] for span in visible_region(viewer, layer)]
    np.testing.assert_allclose(found, layer.corner_pixels.T, atol=1)
    camera_of(viewer).center = (1e5, 0)
    assert visible_region(viewer, layer) is None


@given(st.floats(-180, 180), st.floats(0.1, 5), st.integers(0, 9), st.integers(0, 9))
def test_a_part_lies_on_its_source_under_any_transform(angle, scale, row, column):
    affine = [[1, 0.3, 2], [0, scale, -4], [0, 0, 1]]
    source = image(20, 20, rotate=angle, scale=(scale, 1), translate=(3, 4), affine=affine)
    region = slice(row, 20), slice(column, 20)
    part = part_layer(source, source.data[region], region, "part")
    expected = source.data_to_world((row + 2, column + 5))
    np.testing.assert_allclose(part.data_to_world((2, 5)), expected, atol=1e-6)


def test_a_wide_result_of_a_pyramid_is_a_pyramid():
    data = np.zeros((16, 5000), np.uint8)
    source = Image([data, data[::2, ::2], data[::4, ::4]])
    assert part_layer(source, data, whole(source), "x").data.shapes == source.data.shapes
    lazy = part_layer(source, da.ones(data.shape), whole(source), "x")
    assert [int(level.max()) for level in lazy.data] == [1, 0, 0]


def test_labels_on_a_coarser_grid_are_resampled():
    coarse = np.arange(1, 17).reshape(4, 4)
    labels = Labels(coarse, scale=(2, 2), translate=(0.5, 0.5))
    values = on_grid(labels, image(3, 8, 10))()
    np.testing.assert_array_equal(
        values[0], np.pad(coarse.repeat(2, 0).repeat(2, 1), [(0, 0), (0, 2)])
    )
    with pytest.raises(ValueError, match="3 axes"):
        on_grid(Labels(np.zeros((2, 8, 8), int)), image(8, 8))


def test_labels_of_the_images_shape_that_lack_its_scale_are_taken_pixel_by_pixel():
    values = np.arange(1600).reshape(40, 40)
    np.testing.assert_array_equal(
        on_grid(Labels(values), image(40, 40, scale=(0.1, 0.1)))(), values
    )


def test_a_shape_masks_the_plane_that_it_was_drawn_on():
    box = [[4, 10, 10], [4, 10, 30], [4, 30, 30], [4, 30, 10]]
    source = image(5, 80, 80, 3, rgb=True, scale=(2, 0.5, 0.5))
    mask = mask_on_grid(Shapes([box], shape_type="ellipse"), source)()
    assert mask.shape == (5, 80, 80, 1)
    assert mask.sum() == mask[2].sum() == pytest.approx(np.pi * 20**2, rel=0.02)


def test_the_logic_of_the_widgets_loads_no_qt():
    modules = "before_after, drawing, overlays, picture, results, series"
    code = f"from napari_nonlocal.widgets.layers import {modules}; import sys; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "qtpy.QtWidgets" not in loaded.stdout.split()
