"""Tuning, phases and guides, as a user meets them."""

import numpy as np
import pytest
import tifffile
from gui import (
    PATIENCE,
    answer_dialogs,
    click,
    items,
    pick,
    press,
    preview_of,
    recipe_of,
    type_into,
    unfold,
)
from napari.layers import Labels
from phantoms import rings, two_phases
from scenes import noisy

import napari_nonlocal as nl
from napari_nonlocal.io import read_recipe, write_recipe

CELLS = nl.samples.cells(size=96)
SHAPES = noisy(100 + 40.0 * two_phases((96, 96)))
SNL, TNL = "Segmentation-guided (SNL)", "Transform-guided (TNL)"


def assert_same(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=0.01)


def last_result(widget):
    return widget.pairs()[0][1]


def test_the_chosen_values_show_and_one_click_gives_the_papers(qtbot, viewer, open_widget):
    viewer.add_image(SHAPES, name="shapes")
    widget = open_widget(SNL)
    press(qtbot, widget)
    chosen, controls = recipe_of(last_result(widget)).method, widget.method.form.controls
    assert controls["h"].text.native.placeholderText() == f"automatic: {chosen.h:g}"
    assert f"Window σ: {chosen.window_sigma:g}." in widget.method.tuned.value
    assert items(controls["boundaries"])[0] == "Automatic: count at edges"

    type_into(controls["h"].text, "3")
    assert (widget.method.tuned.value, items(controls["boundaries"])[0]) == ("", "Automatic")
    click(widget.method.paper_button)
    press(qtbot, widget)
    assert last_result(widget).name == "shapes denoised (SNL, not tuned)"
    assert_same(last_result(widget).data, nl.denoise(SHAPES, nl.SNL()))


def test_a_field_that_is_set_is_not_tuned(qtbot, viewer, open_widget):
    viewer.add_image(CELLS)
    widget = open_widget("Non-local means")
    unfold(widget)
    pick(widget.method.form.controls["center_weight"], "Bounded James-Stein")
    press(qtbot, widget)
    expected = nl.plan(CELLS, nl.NLM(center_weight="bounded-james-stein"), tune=True)
    assert recipe_of(last_result(widget)) == expected
    click(widget.method.paper_button)
    click(widget.method.keep)
    press(qtbot, widget)
    assert_same(last_result(widget).data, nl.denoise(CELLS, nl.NLM(), keep_intensity=True))


def test_phases_are_used_once_painted_and_only_on_their_image(qtbot, viewer, open_widget):
    viewer.add_image(SHAPES, name="shapes")
    widget = open_widget(SNL)
    press(qtbot, widget)
    phases = viewer.layers["shapes phases"]
    assert isinstance(phases, Labels)
    assert np.mean(phases.data == two_phases((96, 96))) > 0.99
    assert widget.method.phases.value is None

    phases.visible, phases.brush_size = True, 30
    phases.paint((60, 40), 0)
    assert widget.method.phases.value is phases
    press(qtbot, widget)
    expected = nl.denoise(SHAPES, nl.SNL(), labels=phases.data, tune=True)
    assert_same(last_result(widget).data, expected)

    viewer.add_image(SHAPES.T, name="other")
    assert widget.method.phases.value is None


def test_a_segmentation_of_another_image_is_not_taken(qtbot, viewer, open_widget):
    first = viewer.add_image(SHAPES)
    press(qtbot, open_widget("Chan-Vese segmentation"))
    labels = viewer.layers[-1]
    viewer.add_image(SHAPES.T)
    widget = open_widget(SNL)
    assert widget.method.phases.value is None
    pick(widget.layer, first.name)
    assert widget.method.phases.value is labels


def test_a_recipe_asks_for_its_labels(qtbot, viewer, open_widget, tmp_path, monkeypatch):
    labels = two_phases((96, 96)).astype(int)
    recipe = nl.plan(SHAPES, nl.SNL(), labels=labels, tune=True)
    write_recipe(recipe, tmp_path / "recipe.json")
    viewer.add_image(SHAPES)
    layer, widget = viewer.add_labels(labels), open_widget(SNL)
    answer_dialogs(monkeypatch, tmp_path / "recipe.json")
    widget.recipes.load_button.native.click()
    qtbot.waitUntil(lambda: "Phases from" in widget.recipes.runner.message.value)
    assert "made with your own labels" in press(qtbot, widget)
    pick(widget.method.phases, layer.name)
    press(qtbot, widget)
    assert_same(last_result(widget).data, recipe.apply(SHAPES, labels=labels))


def test_any_layer_can_be_the_guide(qtbot, viewer, open_widget):
    bright = 1000.0 * two_phases((96, 96))
    viewer.add_image(bright, name="bright")
    viewer.add_image(SHAPES, name="dim")
    widget = open_widget(TNL)
    pick(widget.method.guide, "bright")
    press(qtbot, widget)
    assert last_result(widget).name == "dim denoised (TNL, guide)"
    assert_same(last_result(widget).data, nl.denoise(SHAPES, nl.TNL(), guide=bright, tune=True))


@pytest.mark.parametrize("end", ["untick", "segment", "close"])
def test_the_segmentation_has_a_live_preview(qtbot, viewer, open_widget, end):
    stack = noisy(100 + 60.0 * np.stack([rings(3), rings(3).T[::-1] // 2]))
    viewer.add_image(stack, name="rings")
    widget = open_widget("Chan-Vese segmentation")

    def wait_for(phases, plane):
        expected = nl.segment(stack, phases)[plane : plane + 1]
        qtbot.waitUntil(
            lambda: np.array_equal(getattr(preview_of(widget), "data", 0), expected),
            timeout=PATIENCE,
        )
        assert preview_of(widget).translate[0] == plane

    click(widget.preview.switch)
    wait_for(2, 0)
    type_into(widget.form.controls["n_phases"], "3")
    wait_for(3, 0)
    viewer.dims.set_point(0, 1)
    wait_for(3, 1)
    if end == "untick":
        click(widget.preview.switch)
    elif end == "segment":
        press(qtbot, widget)
    else:
        viewer.window.remove_dock_widget("all")
    assert [one.name for one in viewer.layers] == ["rings", *["rings phases"] * (end == "segment")]


def test_batch_tunes_each_file_with_its_own_labels(qtbot, open_widget, tmp_path):
    images = {"a": SHAPES, "b": 3 * SHAPES.T}
    labels = {name: nl.segment(image) for name, image in images.items()}
    for folder in ("in", "labels"):
        (tmp_path / folder).mkdir()
    for name, image in images.items():
        tifffile.imwrite(tmp_path / "in" / f"{name}.tif", image)
        tifffile.imwrite(tmp_path / "labels" / f"{name} phases.tif", labels[name])
    widget = open_widget("Batch")
    widget.folder.value, widget.output.value = tmp_path / "in", tmp_path / "out"
    pick(widget.method.kind, nl.SNL.title)
    type_into(widget.labels_path.line_edit, str(tmp_path / "labels"))
    assert press(qtbot, widget).startswith("2 denoised.")
    for name, image in images.items():
        path = tmp_path / "out" / f"{name}_denoised.ome.tif"
        assert read_recipe(path).tune
        assert_same(
            tifffile.imread(path), nl.denoise(image, nl.SNL(), labels=labels[name], tune=True)
        )
