import shlex

import numpy as np
import pytest
import tifffile
from click.testing import CliRunner
from gui import PATIENCE, answer_dialogs, follow_advice, noise_line, press, recipe_of
from qtpy.QtWidgets import QApplication

import napari_nonlocal as nl
from napari_nonlocal import samples
from napari_nonlocal.analysis.recipe_text import as_command, as_python
from napari_nonlocal.cli import main
from napari_nonlocal.widgets.layers.metadata import give_noise, record

STACK = samples.tissue(size=48, planes=5)


def click(qtbot, recipes, button):
    recipes.runner.message.say("")
    button.native.click()
    qtbot.waitUntil(lambda: not recipes.runner.busy, timeout=PATIENCE)
    return recipes.runner.message.value


def copied(qtbot, widget, title):
    assert "Copied" in click(qtbot, widget.recipes, widget.recipes.copy_buttons[title])
    return QApplication.clipboard().text()


@pytest.mark.parametrize("noise", [None, (nl.Gaussian(6), nl.PoissonGaussian(2, 100, 3))])
def test_copies_repeat_the_result_after_the_form_changed(
    qtbot, viewer, open_widget, tmp_path, noise
):
    give_noise(viewer.add_image(STACK, axis_labels=tuple("CZYX"), scale=(1, 2, 1, 1)), noise)
    widget = open_widget("Non-local means")
    widget.method.form.fill(nl.NLM(h=0.7, patch_size=(1, 3, 3), center_weight="james-stein"))
    press(qtbot, widget)
    result = viewer.layers[1].data
    widget.method.form.controls["h"].value = 3.0

    namespace = {"image": STACK}
    exec(copied(qtbot, widget, "Python"), namespace)
    np.testing.assert_array_equal(namespace["denoised"], result)

    tifffile.imwrite(tmp_path / "in.tif", STACK, photometric="minisblack")
    paths = {"INPUT": str(tmp_path / "in.tif"), "OUTPUT": str(tmp_path / "out.tif")}
    words = [paths.get(word, word) for word in shlex.split(copied(qtbot, widget, "Command"))]
    run = CliRunner().invoke(main, words[1:])
    assert run.exit_code == 0, run.output
    np.testing.assert_allclose(tifffile.imread(tmp_path / "out.tif"), result, atol=1e-3)

    prose = copied(qtbot, widget, "Methods text")
    for part in (f"napari-nonlocal {nl.__version__}", "h 0.7", "in 3D", "[1] A. Buades"):
        assert part in prose


def test_python_names_the_mask_and_the_slice_and_holds_maps():
    image, mask = STACK[0], np.indices((48, 48))[0] > 9
    context = {"mask": "Labels", "region": [[2, 3], [0, 48], [0, 48]]}
    for sigma in (5, np.full((48, 48), 5.0)):
        recipe = nl.plan(image, nl.NLM(), noise=nl.Gaussian(sigma))
        namespace = {"image": image, "mask": mask}
        exec(as_python(recipe, context), namespace)
        np.testing.assert_array_equal(namespace["denoised"], recipe.apply(image, mask=mask)[2:3])
    with pytest.raises(ValueError, match="save the recipe"):
        as_command(recipe, context)


def test_a_saved_recipe_runs_as_it_is_on_another_image(
    qtbot, viewer, open_widget, tmp_path, monkeypatch
):
    viewer.add_image(STACK[0], axis_labels=tuple("ZYX"), scale=(2, 1, 1))
    first = open_widget("Non-local means")
    first.method.form.fill(nl.NLM(h=0.87654, center_weight="james-stein"))
    first.form.run_options.dtype.value = "input"
    answer_dialogs(monkeypatch, tmp_path / "recipe.json")
    assert "Saved" in click(qtbot, first.recipes, first.recipes.save_button)
    recipe = nl.Recipe.from_json((tmp_path / "recipe.json").read_text())

    viewer.add_image(STACK[1])
    second = open_widget("Denoise")
    assert "Loaded" in click(qtbot, second.recipes, second.recipes.load_button)
    assert "from the recipe" in noise_line(qtbot, second)
    press(qtbot, second)
    assert nl.Recipe.from_dict(record(viewer.layers[-1])["recipe"]) == recipe
    np.testing.assert_array_equal(viewer.layers[-1].data, recipe.apply(STACK[1]))


def test_files_that_cannot_be_used_are_named(qtbot, viewer, open_widget, tmp_path, monkeypatch):
    viewer.add_image(STACK[0, 0])
    recipes = open_widget("Denoise").recipes
    path = tmp_path / "recipe.json"
    answer_dialogs(monkeypatch, path)
    path.write_text("{")
    assert "not valid JSON" in click(qtbot, recipes, recipes.load_button)
    path.write_text(nl.Recipe(nl.Auto(), nl.Gaussian(3), "ZYX").to_json())
    assert "do not fit this layer" in click(qtbot, recipes, recipes.load_button)
    answer_dialogs(monkeypatch, path / "inside a file.json")
    click(qtbot, recipes, recipes.save_button)
    assert recipes.runner.message.tone == "error"


def test_a_recipe_whose_noise_does_not_fit_is_warned_of(
    qtbot, viewer, open_widget, tmp_path, monkeypatch
):
    image, path = samples.cells(size=96), tmp_path / "recipe.json"
    viewer.add_image(image)
    widget = open_widget("Non-local means")
    answer_dialogs(monkeypatch, path)
    for recorded, fits in ((image, True), (3 * image, False)):
        path.write_text(nl.plan(recorded, nl.NLM(), noise="gaussian").to_json())
        click(qtbot, widget.recipes, widget.recipes.load_button)
        noise_line(qtbot, widget)
        assert ("does not fit this image" not in widget.form.noise.warning.value) == fits
    follow_advice(widget.form.noise.warning, "Measure this image")
    press(qtbot, widget)
    assert recipe_of(viewer.layers[-1]).noise == (nl.estimate_noise(image),)
