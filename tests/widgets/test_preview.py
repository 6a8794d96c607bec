import numpy as np
import pytest
from gui import Store, click, press, preview_of, settle
from napari.utils.key_bindings import coerce_keybinding

import napari_nonlocal as nl
from napari_nonlocal import samples
from napari_nonlocal.widgets.layers.view import camera_of

NOISY = samples.cells(size=160)
STACK = samples.tissue(size=64, planes=6)[0]


def assert_shows(preview, source, full):
    """The preview's pixels are those of `full` at the place where it is drawn."""
    corner = source.world_to_data(preview.data_to_world(np.zeros(source.ndim)))
    np.testing.assert_allclose(corner, np.round(corner), atol=1e-3)
    box = tuple(
        slice(round(a), round(a) + n) for a, n in zip(corner, preview.data.shape, strict=False)
    )
    np.testing.assert_allclose(preview.data, full[box], atol=0.02)
    return box


def start(qtbot, widget):
    widget.preview.switch.value = True
    return settle(qtbot, widget)


@pytest.mark.parametrize(("name", "method"), [("Denoise", nl.Auto), ("Non-local means", nl.NLM)])
def test_it_follows_pan_and_zoom_and_equals_the_full_run(qtbot, viewer, open_widget, name, method):
    source = viewer.add_image(NOISY, scale=(2, 2), rotate=30, affine=np.diag([1.5, 1, 1]))
    widget, full = open_widget(name), nl.denoise(NOISY, method(), tune=True, spacing=_steps(source))
    camera_of(viewer).zoom *= 8
    first = assert_shows(start(qtbot, widget), source, full)
    assert preview_of(widget).data.size < NOISY.size / 4
    camera_of(viewer).center = source.data_to_world((20, 140))
    rows, columns = assert_shows(settle(qtbot, widget), source, full)
    assert (rows, columns) != first
    assert rows.start <= 20 < rows.stop
    assert columns.start <= 140 < columns.stop


def _steps(layer):
    origin = np.array(layer.data_to_world((0, 0)))
    return [np.linalg.norm(layer.data_to_world(step) - origin) for step in np.eye(2)]


def test_it_follows_sliders_and_rolled_axes(qtbot, viewer, open_widget):
    source = viewer.add_image(STACK, axis_labels=tuple("ZYX"))
    widget, full = (
        open_widget("Non-local means"),
        nl.denoise(STACK, nl.NLM(), tune=True, axes="ZYX"),
    )
    start(qtbot, widget)
    viewer.dims.set_point(0, 5)
    assert assert_shows(settle(qtbot, widget), source, full)[0] == slice(5, 6)
    assert viewer.dims.point[0] == 5
    viewer.dims.order = (1, 0, 2)
    viewer.reset_view()
    assert settle(qtbot, widget).data.shape == (6, 1, 64)
    assert_shows(preview_of(widget), source, full)
    viewer.dims.ndisplay = 3
    assert settle(qtbot, widget) is None
    assert "2D" in widget.preview.status.value


def test_only_the_latest_setting_is_shown(qtbot, viewer, open_widget):
    source = viewer.add_image(NOISY)
    widget = open_widget("Non-local means")
    preview, shown = start(qtbot, widget), []
    preview.events.data.connect(lambda event: shown.append(event.value))
    form = widget.method.form.controls
    assert form["h"].text.native.placeholderText().startswith("automatic: ")
    form["search_size"].value = 101
    qtbot.wait(40)
    shown.clear()
    form["search_size"].value, form["h"].value = 9, 2.0
    assert_shows(
        settle(qtbot, widget), source, nl.denoise(NOISY, nl.NLM(h=2, search_size=9), tune=True)
    )
    assert len(shown) == 1
    form["search_size"].text.value = "10"
    assert settle(qtbot, widget) is None
    assert "is even" in widget.preview.status.value


def test_it_follows_the_painting_of_a_mask(qtbot, viewer, open_widget):
    source = viewer.add_image(NOISY)
    mask = viewer.add_labels(np.ones(NOISY.shape, np.uint8))
    widget = open_widget("Non-local means")
    widget.form.run_options.mask.value = mask
    start(qtbot, widget)
    mask.brush_size = 40
    mask.paint((80, 80), 0)
    assert_shows(
        settle(qtbot, widget), source, nl.denoise(NOISY, nl.NLM(), tune=True, mask=mask.data)
    )


def test_it_reads_little_of_a_huge_layer(qtbot, viewer, open_widget):
    store = Store((100_000, 1024, 1024), (1, 256, 256))
    viewer.add_image(store, contrast_limits=(0, 60))
    camera_of(viewer).zoom *= 8
    widget = open_widget("Non-local means")
    click(widget.method.paper_button)  # Restoring the intensity takes a wide margin.
    start(qtbot, widget)
    store.read_by_workers = 0
    viewer.dims.set_point(0, 77)
    preview = settle(qtbot, widget)
    assert preview.data.size <= store.read_by_workers < 4 * preview.data.size


@pytest.mark.parametrize("ending", ["switch", "delete", "close", "run"])
def test_it_cleans_up_after_itself(qtbot, viewer, open_widget, ending):
    source = viewer.add_image(NOISY, blending="additive", name="cells")
    widget = open_widget("Non-local means")
    preview = start(qtbot, widget)
    assert (source.visible, viewer.layers.selection.active) == (False, source)
    assert widget.layer.choices == (source,)
    source.contrast_limits = (105, 130)
    assert list(preview.contrast_limits) == [105, 130]
    if ending == "switch":
        widget.preview.switch.value = False
    elif ending == "delete":
        viewer.layers.remove(preview)
    elif ending == "close":
        viewer.window.remove_dock_widget(widget.native)
    else:
        press(qtbot, widget)
        viewer.layers.remove("cells denoised (NLM)")
    settle(qtbot, widget)
    assert (list(viewer.layers), source.visible) == ([source], True)
    assert not widget.preview.switch.value
    assert coerce_keybinding("B") not in viewer.keymap


def test_deleting_the_source_takes_the_preview_along(qtbot, viewer, open_widget):
    source = viewer.add_image(NOISY)
    widget = open_widget("Non-local means")
    start(qtbot, widget)
    viewer.layers.remove(source)
    settle(qtbot, widget)
    assert not viewer.layers


def test_the_button_and_the_key_flip_past_earlier_results(qtbot, viewer, open_widget):
    source = viewer.add_image(NOISY)
    widget = open_widget("Non-local means")
    assert not widget.flip_button.enabled
    press(qtbot, widget)
    result = viewer.layers[1]
    preview = start(qtbot, widget)
    assert (preview.visible, result.visible) == (True, False)
    widget.flip_button.native.click()
    assert [layer for layer in viewer.layers if layer.visible] == [source]
    assert "result" in widget.flip_button.text
    widget.preview.switch.value = False
    assert result.visible
    viewer.keymap[coerce_keybinding("B")](viewer)
    assert not result.visible


def test_a_key_that_the_user_bound_is_left_alone(qtbot, viewer, open_widget):
    def theirs(viewer):
        viewer.title = "theirs"

    viewer.add_image(NOISY)
    viewer.bind_key("B", theirs)
    press(qtbot, open_widget("Non-local means"))
    assert viewer.keymap[coerce_keybinding("B")] is theirs
