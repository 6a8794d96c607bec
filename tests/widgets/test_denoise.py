import json

import dask.array as da
import numpy as np
import pytest
from gui import Store, click, controls, noise_line, pick, press, type_into, unfold
from magicgui.widgets import ComboBox, Container, Label, PushButton
from magicgui.widgets.bases import BaseContainerWidget
from napari.layers import Image

import napari_nonlocal as nl
from napari_nonlocal import samples
from napari_nonlocal.widgets.layers.metadata import give_noise, record

NOISY, CLEAN = samples.cells(size=128), samples.cells(size=128, clean=True)
STACK = samples.tissue(size=48, planes=6)
METHODS = {
    "Denoise": nl.Auto,
    "Non-local means": nl.NLM,
    "Segmentation-guided (SNL)": nl.SNL,
    "Transform-guided (TNL)": nl.TNL,
}


def assert_same(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=0.01)


@pytest.mark.parametrize("name", METHODS)
def test_one_click_gives_what_the_function_gives(qtbot, viewer, open_widget, name):
    widget = open_widget(name)
    source = viewer.add_image(NOISY.copy(), name="cells")
    assert isinstance(widget, Container)
    assert next(c for c in controls(widget) if isinstance(c, ComboBox)).value is source
    buttons = [c.text for c in controls(widget) if isinstance(c, PushButton)]
    assert buttons.count("Denoise") == buttons.count("Cancel") == 1

    assert press(qtbot, widget).startswith("Done")

    assert [layer.name for layer in viewer.layers] == [
        "cells",
        f"cells denoised ({METHODS[name].__name__})",
        *["cells phases"] * (METHODS[name] is nl.SNL),
    ]
    result = viewer.layers[1]
    assert_same(result.data, nl.denoise(NOISY, METHODS[name](), tune=True))
    assert np.std(result.data - CLEAN) < 0.7 * np.std(NOISY - CLEAN)
    np.testing.assert_array_equal(source.data, NOISY)
    assert widget.layer.value is source
    stored = json.loads(json.dumps(result.metadata))["napari-nonlocal"]
    assert stored["version"] == nl.__version__
    assert_same(nl.Recipe.from_dict(stored["recipe"]).apply(NOISY), result.data)


@pytest.mark.parametrize("name", METHODS)
def test_every_control_has_a_tooltip_and_all_fit_a_narrow_dock(qtbot, viewer, open_widget, name):
    for channel in STACK:
        viewer.add_image(channel, name="a very long file name " * 5)
    widget = open_widget(name)
    noise_line(qtbot, widget)
    column = widget.native.scroller.widget()
    assert column.heightForWidth(330) < 480
    for fold in (widget.more, widget.compare, widget.recipes):
        assert fold.body.native.isHidden()
        click(fold.heading)
    leaves = [c for c in controls(widget) if not isinstance(c, BaseContainerWidget | Label)]
    assert [leaf for leaf in leaves if not leaf.tooltip] == []
    scroll_bar = widget.native.scroller.verticalScrollBar().sizeHint().width()
    assert column.minimumSizeHint().width() + scroll_bar <= 350
    assert widget.native.minimumSizeHint().width() <= 350


def test_result_has_the_geometry_and_appearance_of_its_source(qtbot, viewer, open_widget):
    source = viewer.add_image(
        NOISY,
        **{"scale": (0.2, 0.3), "translate": (5, -7), "rotate": 20, "shear": [0.1]},
        affine=[[1, 0.2, 3], [0, 1.5, 4], [0, 0, 1]],
        **{"units": ("um", "um"), "axis_labels": ("y", "x"), "metadata": {"objective": "60x"}},
        **{"colormap": "magma", "gamma": 0.7, "opacity": 0.8, "interpolation2d": "linear"},
    )
    source.contrast_limits = (110, 150)
    press(qtbot, open_widget("Non-local means"))
    result = viewer.layers[1]
    assert_same(result.data_to_world((17, 90)), source.data_to_world((17, 90)))
    for name in ("units", "axis_labels", "gamma", "opacity", "interpolation2d", "colormap"):
        assert getattr(result, name) == getattr(source, name)
    assert list(result.contrast_limits) == [110, 150]
    assert list(result.contrast_limits_range) == list(source.contrast_limits_range)
    assert result.metadata["objective"] == "60x"
    assert source.metadata == {"objective": "60x"}


def test_rgba_keeps_its_alpha_and_its_dtype(qtbot, viewer, open_widget):
    rgba = np.stack([NOISY, NOISY.T, NOISY[::-1], np.indices(NOISY.shape)[0]], axis=-1).astype(
        np.uint8
    )
    viewer.add_image(rgba, rgb=True)
    widget = open_widget("Non-local means")
    widget.form.run_options.dtype.value = "input"
    press(qtbot, widget)
    result = viewer.layers[1]
    assert result.rgb
    np.testing.assert_array_equal(
        result.data, nl.denoise(rgba, nl.NLM(), tune=True, dtype="uint8", joint_channels=True)
    )
    np.testing.assert_array_equal(result.data[..., 3], rgba[..., 3])


@pytest.mark.parametrize("wrap", [np.asarray, lambda level: da.from_array(level, chunks=50)])
def test_the_finest_level_of_a_pyramid_is_denoised(qtbot, viewer, open_widget, wrap):
    viewer.add_image([wrap(NOISY), wrap(NOISY[::2, ::2])], multiscale=True)
    press(qtbot, open_widget("Non-local means"))
    assert_same(viewer.layers[1].data, nl.denoise(NOISY, nl.NLM(), tune=True))


def test_a_100_gb_layer_is_sampled_and_gives_a_lazy_result(qtbot, viewer, open_widget):
    store = Store((200_000, 512, 512), (1, 512, 512))
    viewer.add_image(store, contrast_limits=(0, 60))
    widget = open_widget("Non-local means")
    assert "Save…" in press(qtbot, widget)
    assert 0 < store.read_by_workers < 100 * 512**2
    result = viewer.layers[1]
    assert (result.data.shape, result.visible) == (store.shape, False)
    assert np.asarray(result.data[777, :64, :64]).std() < store[777, :64, :64].std() / 2


def test_the_current_slice_alone_lies_where_it_came_from(qtbot, viewer, open_widget):
    source = viewer.add_image(
        STACK[0], axis_labels=tuple("zyx"), scale=(2, 1, 1), translate=(9, 1, 1)
    )
    widget = open_widget("Non-local means")
    unfold(widget)
    pick(widget.form.run_options.extent, "Current slice")
    viewer.dims.set_point(0, 9 + 2 * 4)
    press(qtbot, widget)
    full = nl.denoise(STACK[0], nl.NLM(), tune=True, axes="ZYX", spacing=(2, 1, 1))
    assert_same(viewer.layers[1].data, full[4:5])
    assert_same(viewer.layers[1].data_to_world((0, 3, 3)), source.data_to_world((4, 3, 3)))


@pytest.mark.parametrize("kind", ["labels", "shapes"])
def test_a_flat_mask_holds_for_every_plane(qtbot, viewer, open_widget, kind):
    viewer.add_image(STACK[0])
    inside = np.zeros((48, 48), bool)
    inside[4:41, 10:44] = True
    if kind == "labels":
        mask = viewer.add_labels(inside * 7)
    else:
        mask = viewer.add_shapes([[[3.5, 9.5], [40.5, 43.5]]], shape_type="rectangle")
    widget = open_widget("Non-local means")
    unfold(widget)
    pick(widget.form.run_options.mask, mask.name)
    press(qtbot, widget)
    assert_same(viewer.layers[1].data, nl.denoise(STACK[0], nl.NLM(), tune=True, mask=inside))
    assert record(viewer.layers[1])["mask"] == mask.name


def test_widgets_agree_on_the_axes_and_a_guess_can_be_confirmed(viewer, open_widget):
    viewer.add_image(STACK[0], scale=(3, 1, 1))
    first, second = open_widget("Denoise"), open_widget("Non-local means")
    assert "Depth is a guess" in second.axes.question.value
    pick(first.axes.role_of(0), "Depth (Z)")
    assert (second.axes.current().letters, second.axes.question.value) == ("ZYX", "")
    unfold(first)
    type_into(first.axes.letters, "YX")
    assert "names 2 axes" in first.axes.question.value
    assert first.axes.letters.value == "ZYX"


def test_snl_takes_its_phases_from_a_labels_layer(qtbot, viewer, open_widget):
    viewer.add_image(NOISY)
    widget = open_widget("Segmentation-guided (SNL)")
    phases = np.digitize(CLEAN, [112, 130])
    pick(widget.method.phases, viewer.add_labels(phases).name)
    assert not widget.method.form.controls["n_phases"].enabled
    press(qtbot, widget)
    assert_same(viewer.layers[1].data, nl.denoise(NOISY, nl.SNL(), tune=True, labels=phases))


def test_tnl_can_add_its_guide(qtbot, viewer, open_widget):
    viewer.add_image(NOISY, name="cells")
    widget = open_widget("Transform-guided (TNL)")
    unfold(widget)
    click(widget.method.shows_guide)
    press(qtbot, widget)
    guide, result = viewer.layers["cells contourlet guide"], viewer.layers["cells denoised (TNL)"]
    assert np.std(guide.data - CLEAN) < 0.8 * np.std(NOISY - CLEAN)
    assert np.std(guide.data - result.data) > 0.1


def test_a_noise_model_that_is_handed_over_is_used_until_taken_back(qtbot, viewer, open_widget):
    source = viewer.add_image(NOISY)
    widget = open_widget("Non-local means")
    measured = noise_line(qtbot, widget)
    sigma = measured.removeprefix("±").removesuffix(" per pixel")
    assert float(sigma) == pytest.approx(np.std(NOISY - CLEAN), rel=0.15)
    assert nl.estimate_noise(NOISY).describe() in widget.form.noise.line.tooltip
    give_noise(source, [nl.Gaussian(3)])
    assert "Noise model widget" in noise_line(qtbot, widget)
    press(qtbot, widget)
    assert_same(viewer.layers[1].data, nl.denoise(NOISY, nl.NLM(), tune=True, noise=nl.Gaussian(3)))
    give_noise(source, None)
    assert noise_line(qtbot, widget) == measured


def test_the_choice_starts_at_the_selected_layer_and_survives_renaming(viewer, open_widget):
    viewer.add_layer(Image(NOISY))
    second = viewer.add_image(CLEAN)
    widget = open_widget("Denoise")
    second.name = "renamed"
    assert (widget.layer.value, widget.layer.current_choice) == (second, "renamed")
