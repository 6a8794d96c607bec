"""Which layers the widget takes, what it knows of their axes, and where it sits."""

import threading
from dataclasses import dataclass

import numpy as np
import pytest
import tifffile
from gui import (
    PATIENCE,
    click,
    follow_advice,
    items,
    noise_line,
    pick,
    press,
    reachable,
    recipe_of,
    settle,
    type_into,
    unfold,
)
from napari.layers._layer_actions import _split_stack
from qtpy.QtCore import QPoint

import napari_nonlocal as nl
from napari_nonlocal import samples
from napari_nonlocal.io import Series, save_series
from napari_nonlocal.methods import METHODS
from napari_nonlocal.widgets.layers.axes import axes_of
from napari_nonlocal.widgets.layers.view import visible_region

NOISY = samples.cells(size=64)
STACK = samples.tissue(size=40, planes=6)
VOXEL = {"Z": 0.5, "Y": 0.1, "X": 0.1}


def assert_same(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=0.01)


def test_it_follows_what_is_opened_or_selected_but_not_its_own_result(qtbot, viewer, open_widget):
    old = viewer.add_image(NOISY, name="old")
    widget = open_widget("Non-local means")
    press(qtbot, widget)
    assert (widget.layer.value, widget.form.is_result.value) == (old, "")
    new = viewer.add_image(NOISY.T, name="new")
    assert (widget.layer.value, widget.saving.save_button.enabled) == (new, False)
    press(qtbot, widget)
    viewer.add_labels(np.zeros(NOISY.shape, int))
    assert widget.layer.value is new

    viewer.layers.selection.active = viewer.layers["old denoised (NLM)"]
    assert "already denoised" in widget.form.is_result.value
    follow_advice(widget.form.is_result, "Use the original")
    assert (widget.layer.value, widget.form.is_result.value) == (old, "")
    click(widget.flip_button)
    assert [layer.name for layer in viewer.layers[:-1] if layer.visible] == ["old"]


def test_an_image_that_opens_out_of_view_is_brought_into_it(qtbot, viewer, open_widget):
    viewer.add_image(STACK[0])
    open_widget("Denoise")
    far = viewer.add_image(STACK[1], translate=(50, 4000, -900))
    qtbot.waitUntil(
        lambda: visible_region(viewer, far) == (slice(3, 4), slice(0, 40), slice(0, 40))
    )


def test_selected_layers_are_previewed_and_denoised_together(qtbot, viewer, open_widget):
    widget = open_widget("Non-local means")
    sources = viewer.add_image(STACK, channel_axis=0, name=["nuclei", "membranes"])
    viewer.add_image(NOISY, name="of another size")
    viewer.layers.selection = sources
    follow_advice(widget.axes.question, "Depth (Z)")
    assert noise_line(qtbot, widget).count("±") == 2
    expected = [nl.denoise(source.data, nl.NLM(), tune=True, axes="ZYX") for source in sources]
    click(widget.preview.switch)
    settle(qtbot, widget)
    for source, full in zip(sources, expected, strict=True):
        assert_same(widget.preview.layers[source].data[0], full[viewer.dims.current_step[0]])
    press(qtbot, widget)
    for source, full in zip(sources, expected, strict=True):
        result = viewer.layers[f"{source.name} denoised (NLM, 3D)"]
        assert_same(result.data, full)
        assert_same(recipe_of(result).apply(source.data), full)
    shown = [layer.name for layer in viewer.layers if layer.visible]
    assert shown == ["nuclei", "nuclei denoised (NLM, 3D)", "membranes denoised (NLM, 3D)"]
    press(qtbot, widget, widget.compare.residual_button)
    assert [0.5 < layer.data.std() < 1.3 for layer in viewer.layers[-2:]] == [True, True]


def test_the_channels_of_a_file_are_ticked_and_can_be_left_out(
    qtbot, viewer, open_widget, tmp_path
):
    save_series(Series(STACK[:, 0], "CYX", channel_names=("DAPI", "GFP")), tmp_path / "a.tif")
    widget = open_widget("Non-local means")
    for _ in range(2):
        dapi, gfp = viewer.open(tmp_path / "a.tif", plugin="napari-nonlocal")
    assert widget.form.others.layers == [dapi, gfp]
    click(widget.form.others[0])
    press(qtbot, widget)
    assert [source for source, _ in widget.pairs()] == [gfp]


def test_colours_help_each_other_by_default_and_channels_on_request(qtbot, viewer, open_widget):
    rgb = np.random.default_rng(0).poisson(
        samples.cells(size=48, clean=True)[..., None] * [1, 2, 1]
    )
    widget = open_widget("Denoise")
    joint = widget.form.run_options.joint
    viewer.add_image(rgb.astype(np.uint16), rgb=True)
    press(qtbot, widget)
    assert_same(viewer.layers[-1].data, nl.denoise(rgb, joint_channels=True))
    click(joint)
    press(qtbot, widget)
    assert not recipe_of(viewer.layers[-1]).joint_channels
    viewer.layers.clear()
    viewer.layers.selection = viewer.add_image(rgb, channel_axis=2)
    assert not joint.value
    click(joint)
    press(qtbot, widget)
    expected = nl.denoise(np.moveaxis(rgb, 2, 0), axes="CYX", joint_channels=True)
    assert_same([result.data for _, result in widget.pairs()], expected)


def test_an_unnamed_stack_is_asked_about_and_time_is_then_used(qtbot, viewer, open_widget):
    movie = np.random.default_rng(0).poisson(samples.cells(size=32, clean=True), (40, 32, 32))
    source, widget = viewer.add_image(movie), open_widget("Denoise")
    options = widget.form.run_options
    assert widget.axes.question.value == "Depth or time?"
    assert not options.use_time.native.isVisibleTo(widget.native)
    follow_advice(widget.axes.question, "Time (T)")
    expected = nl.denoise(movie, axes="TYX", time_radius="auto")
    click(widget.preview.switch)
    preview = settle(qtbot, widget)
    first = round(preview.translate[0])
    assert_same(preview.data, expected[first : first + len(preview.data)])
    assert len(preview.data) > 9
    press(qtbot, widget)
    assert_same(viewer.layers[f"{source.name} denoised (Auto, time)"].data, expected)
    unfold(widget)
    type_into(options.time_radius.text, "1")
    press(qtbot, widget)
    click(options.use_time)
    press(qtbot, widget)
    assert [recipe_of(layer).time_radius for layer in viewer.layers[1:]] == ["auto", 1, 0]


@pytest.mark.parametrize("role", ["Separate images", "Depth (Z)", "Time (T)", "Channels (C)"])
def test_each_role_of_a_stack_reaches_the_recipe(qtbot, viewer, open_widget, role):
    viewer.add_image(STACK[0])
    widget = open_widget("Non-local means")
    pick(widget.axes.role_of(0), role)
    press(qtbot, widget)
    assert recipe_of(viewer.layers[1]).axes == (role[-2] if "(" in role else "Q") + "YX"
    assert widget.axes.question.value == ""


@pytest.mark.parametrize("reader", ["napari", "napari-nonlocal"])
def test_split_layers_keep_depth_and_voxel_size(qtbot, viewer, open_widget, tmp_path, reader):
    """napari's reader gives one layer with channels; ours, one with time points."""
    axes, path = "CZYX" if reader == "napari" else "TZYX", tmp_path / "a.ome.tif"
    sizes = {f"PhysicalSize{letter}": step for letter, step in VOXEL.items()}
    tifffile.imwrite(path, STACK, metadata={"axes": axes, **sizes})
    if reader == "napari":
        open_widget("Non-local means")
    viewer.open(path, plugin=reader)
    _split_stack(viewer.layers)
    widget = open_widget("Non-local means")
    assert (widget.axes.voxel_size.value, widget.axes.question.value) == ("0.5 × 0.1 × 0.1 µm", "")
    press(qtbot, widget)
    recipes = [recipe_of(result) for _, result in widget.pairs()]
    assert [(one.axes, one.spacing) for one in recipes] == [("ZYX", VOXEL)] * 2


def test_a_typed_voxel_size_goes_to_the_layers_and_the_recipe(qtbot, viewer, open_widget):
    sources = viewer.layers.selection = viewer.add_image(STACK, channel_axis=0)
    widget = open_widget("Non-local means")
    follow_advice(widget.axes.question, "Depth (Z)")
    type_into(widget.axes.voxel_size, "0 x 1 x 1")
    assert "such as 0.5 × 0.1 × 0.1 µm" in widget.axes.question.value
    type_into(widget.axes.voxel_size, "500 100 nm")
    assert [axes_of(source).spacing for source in sources] == [VOXEL, VOXEL]
    press(qtbot, widget)
    assert recipe_of(viewer.layers[-1]).spacing == VOXEL
    type_into(widget.axes.voxel_size, "0,4 x 0,2 x 0,2")
    assert {tuple(layer.scale) for layer in viewer.layers} == {(0.4, 0.2, 0.2)}


def test_results_are_named_by_what_made_them(qtbot, viewer, open_widget):
    viewer.add_image(NOISY, name="a")
    widget = open_widget("Denoise")
    press(qtbot, widget)
    pick(widget.method.kind, nl.NLM.title)
    press(qtbot, widget)
    type_into(widget.method.form.controls["h"].text, "0.7")
    press(qtbot, widget)
    names = [layer.name for layer in viewer.layers[1:]]
    assert names == ["a denoised (Auto)", "a denoised (NLM)", "a denoised (NLM, h 0.7)"]


def test_long_names_can_be_told_apart_by_their_ends(viewer, open_widget):
    widget, pictures = open_widget("Denoise"), []
    for name in ("{0} one", "{0} two", "{0} and {0} two"):
        viewer.add_image(NOISY, name=name.format("a very long file name " * 4))
        pictures.append(widget.layer.native.grab().toImage())
    assert pictures[0] != pictures[1] == pictures[2]


def test_a_warning_has_a_button_for_its_remedy(qtbot, viewer, open_widget):
    spoiled = samples.cells(size=128).copy()
    spoiled[5::20, 5::20] = 9000
    viewer.add_image(spoiled)
    widget = open_widget("Non-local means")
    noise_line(qtbot, widget)
    follow_advice(widget.form.noise.warning, "Repair hot pixels")
    assert "hot" not in widget.form.noise.warning.value
    press(qtbot, widget)
    assert viewer.layers[1].data.max() < 1000


def test_stripes_are_named_and_a_button_removes_them(qtbot, viewer, open_widget):
    rng = np.random.default_rng(0)
    viewer.add_image(100 + rng.normal(0, 5, (256, 256)) + rng.normal(0, 4, 256))
    widget = open_widget("Non-local means")
    noise_line(qtbot, widget)
    follow_advice(widget.form.noise.warning, "Remove stripes")
    assert widget.form.noise.warning.value == ""
    press(qtbot, widget)
    assert viewer.layers[1].data.mean(axis=0).std() < 1


def test_a_slice_of_a_layer_with_channels_has_them_all(qtbot, viewer, open_widget):
    viewer.add_image(STACK, axis_labels=tuple("CZYX"))
    widget = open_widget("Non-local means")
    unfold(widget)
    pick(widget.form.run_options.extent, "Current slice")
    press(qtbot, widget)
    assert viewer.layers[1].data.shape == (2, 1, 40, 40)
    assert press(qtbot, widget, widget.gallery_button) == ""


def test_widgets_are_tabs_whose_run_button_fits_a_small_screen(qtbot, viewer, open_widget):
    viewer.open_sample("napari-nonlocal", "tissue")
    viewer.window.resize(1366, 700)
    viewer.window.show()
    names = ["Segmentation-guided (SNL)", "Denoise", "Batch", "Chan-Vese segmentation"]
    for count, name in enumerate(names):
        widget = open_widget(name)
        unfold(widget)
        qtbot.wait(50)
        button, dock = reachable(widget.run_button), widget.native.parent()
        assert len(dock.window().tabifiedDockWidgets(dock)) == count
        qtbot.waitUntil(lambda b=button: b.visibleRegion().boundingRect() == b.rect())
        assert button.mapTo(dock.window(), QPoint(0, button.height())).y() <= 700


def test_the_warm_up_copes_with_a_movie_in_depth_and_colour(qtbot, viewer, open_widget, warm_up):
    viewer.add_image(np.zeros((2, 2, 40, 40, 3), np.uint8), rgb=True, axis_labels=tuple("TZYX"))
    note = open_widget("Denoise").form.warm_up
    assert note.busy
    qtbot.waitUntil(lambda: not note.busy, timeout=PATIENCE)
    assert note.value == ""


def test_a_new_method_is_offered_with_its_form_and_is_compiled_unasked(
    qtbot, viewer, open_widget, warm_up, request
):
    compiled = threading.Event()
    request.addfinalizer(lambda: (METHODS.pop("copy"), compiled.set()))

    @dataclass(frozen=True)
    class Copy(nl.Method):
        name, title = "copy", "Plain copy"
        flavour: str = nl.setting("mild", "choice", "Flavour", "Unused.", choices=("mild", "hot"))

        def reach(self, geometry, has_labels=False):
            return 0, 0, 0

        def filter(self, block):
            compiled.wait()
            return block.values[block.frame][block.core]

    viewer.add_image(NOISY, name="a")
    widget = open_widget("Denoise")
    pick(widget.method.kind, "Plain copy")
    qtbot.waitUntil(lambda: "Compiling" in widget.form.warm_up.value, timeout=PATIENCE)
    compiled.set()
    qtbot.waitUntil(lambda: widget.form.warm_up.value == "", timeout=PATIENCE)
    assert items(widget.method.form.controls["flavour"]) == ["Mild", "Hot"]
    pick(widget.method.form.controls["flavour"], "Hot")
    press(qtbot, widget)
    assert recipe_of(viewer.layers["a denoised (Copy, flavour hot)"]).method == Copy("hot")
