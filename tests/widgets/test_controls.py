"""Every setting is worked by clicks and keys, and found again in the result's recipe."""

import numpy as np
import pytest
from gui import click, items, pick, press, recipe_of, type_into, unfold
from magicgui.widgets import CheckBox
from qtpy.QtWidgets import QLineEdit

import napari_nonlocal as nl
from napari_nonlocal import samples
from napari_nonlocal._settings import settings_of
from napari_nonlocal.methods import METHODS
from napari_nonlocal.methods.tuning import tunable
from napari_nonlocal.noise import ESTIMATES

TINY = samples.cells(size=64)[:40, :40]
WIDGETS = {
    "auto": "Denoise",
    "nlm": "Non-local means",
    "thresholded": "Non-local means",
    "snl": "Segmentation-guided (SNL)",
    "tnl": "Transform-guided (TNL)",
}


def recipe_of_a_run(qtbot, widget):
    assert press(qtbot, widget).startswith("Done")
    return recipe_of(widget.pairs()[0][1])


def another_value(default, description):
    if description.kind == "size":
        return 5 if "search" in description.label.lower() else 3
    if description.kind == "int":
        return 9 if default is None else default + 1
    return 0.25


def set_by_hand(control, default, description):
    if isinstance(control, CheckBox):
        click(control)
        return not default
    value = another_value(default, description)
    type_into(control.native.findChild(QLineEdit), str(value))
    return value


@pytest.fixture
def open_method(viewer, open_widget):
    def open_it(name):
        viewer.add_image(TINY)
        widget = open_widget(WIDGETS[name])
        if widget.method.kind.value != name:
            pick(widget.method.kind, METHODS[name].title)
        unfold(widget)
        return widget

    return open_it


@pytest.mark.parametrize("name", WIDGETS)
def test_every_entry_of_every_list_reaches_the_recipe(qtbot, open_method, name):
    widget = open_method(name)
    lists = {key: one for key, _, one in settings_of(METHODS[name]) if one.choices}
    controls = widget.method.form.controls
    for key, description in lists.items():
        assert items(controls[key])[key in tunable(METHODS[name]) :] == [
            description.label_of(c) for c in description.choices
        ]
    # The lists move on together, so that the longest one sets the number of runs.
    for turn in range(max((len(one.choices) for one in lists.values()), default=1)):
        wanted = {key: one.choices[min(turn, len(one.choices) - 1)] for key, one in lists.items()}
        for key, choice in wanted.items():
            pick(controls[key], lists[key].label_of(choice))
        method = recipe_of_a_run(qtbot, widget).method
        assert {key: getattr(method, key) for key in ("name", *wanted)} == {"name": name, **wanted}


@pytest.mark.parametrize("name", WIDGETS)
def test_every_field_and_box_reaches_the_recipe(qtbot, open_method, name):
    widget = open_method(name)
    wanted = {
        key: set_by_hand(widget.method.form.controls[key], default, description)
        for key, default, description in settings_of(METHODS[name])
        if not description.measured and not description.choices
        if (name, key) != ("snl", "window_sigma")  # The block-wise form has none.
    }
    assert widget.method.form.settings().items() >= wanted.items()
    method = recipe_of_a_run(qtbot, widget).method
    wanted.pop("tolerance", None)  # A recipe holds the number of rounds that this came to.
    assert {key: np.unique(getattr(method, key)).item() for key in wanted} == wanted


def test_a_weight_for_each_phase_can_be_typed(qtbot, open_method):
    widget = open_method("snl")
    type_into(widget.method.form.controls["weight"], "Cauchy, tukey")
    assert recipe_of_a_run(qtbot, widget).method.weight == ("cauchy", "tukey")


def test_every_shared_option_reaches_the_recipe(qtbot, open_method):
    widget = open_method("nlm")
    options = widget.form.run_options
    models = []
    for entry in items(options.noise):
        pick(options.noise, entry)
        models.append(recipe_of_a_run(qtbot, widget).noise[0])
    assert models == [nl.estimate_noise(TINY, name) for name in ESTIMATES]
    pick(options.noise, "Automatic")
    for entry, dtype in zip(items(options.dtype), ["float32", "input"], strict=True):
        pick(options.dtype, entry)
        assert recipe_of_a_run(qtbot, widget).dtype == dtype
    for name, switch in options.repairs.items():
        click(switch)
        assert getattr(recipe_of_a_run(qtbot, widget), name)
