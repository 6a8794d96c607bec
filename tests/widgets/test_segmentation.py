import dask.array as da
import numpy as np
import pytest
from gui import Store, click, pick, press, type_into, unfold
from napari.layers import Labels
from phantoms import rings, two_phases
from scenes import noisy

import napari_nonlocal as nl

NAME = "Chan-Vese segmentation"
IMAGE = noisy(100 + 60.0 * rings(3)).astype(np.uint16)


def test_labels_lie_on_the_image_and_guide_snl_once_corrected(viewer, open_widget, qtbot):
    source = viewer.add_image(IMAGE, name="rings", scale=(0.5, 0.5), translate=(3, 4))
    snl, widget = open_widget("Segmentation-guided (SNL)"), open_widget(NAME)
    type_into(widget.form.controls["n_phases"], "3")
    assert press(qtbot, widget).startswith("3 phases")
    labels = viewer.layers["rings phases"]
    assert isinstance(labels, Labels)
    np.testing.assert_array_equal(labels.data, nl.segment(IMAGE, 3))
    np.testing.assert_array_equal(labels.extent.world, source.extent.world)

    labels.paint((20, 20), 7)
    assert labels.data[20, 20] == 7
    press(qtbot, snl)
    expected = nl.denoise(IMAGE, nl.SNL(), tune=True, labels=labels.data)
    np.testing.assert_allclose(
        viewer.layers["rings denoised (SNL, labels)"].data, expected, atol=1e-3
    )


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_rgb_gives_one_paintable_plane_of_labels(viewer, open_widget, qtbot, wrap):
    truth = two_phases((64, 64))
    viewer.add_image(wrap(noisy(60 + truth[..., None] * [120, 60, 90]).astype(np.uint8)), rgb=True)
    press(qtbot, open_widget(NAME))
    assert isinstance(viewer.layers[-1].data, np.ndarray)
    np.testing.assert_array_equal(viewer.layers[-1].data, truth)


def test_a_volume_is_segmented_with_its_spacing_and_mask(viewer, open_widget, qtbot):
    volume, mask = noisy(15.0 * two_phases((10, 32, 36))), np.zeros((10, 32, 36), np.uint8)
    mask[:, 5:] = 1
    viewer.add_image(volume, scale=(4, 1, 1), axis_labels=("z", "y", "x"))
    inside = viewer.add_labels(mask, scale=(4, 1, 1))
    widget = open_widget(NAME)
    unfold(widget)
    pick(widget.mask, inside.name)
    click(widget.form.controls["presmooth"])
    type_into(widget.form.controls["length_penalty"].text, "1")
    press(qtbot, widget)
    expected = nl.segment(
        volume, axes="ZYX", spacing=(4, 1, 1), mask=mask, presmooth=True, length_penalty=1
    )
    np.testing.assert_array_equal(viewer.layers[-1].data, expected)


def test_errors_and_cancelling_leave_no_layer_and_a_working_button(viewer, open_widget, qtbot):
    widget = open_widget(NAME)
    assert "image" in press(qtbot, widget).lower()
    slow = viewer.add_image(
        Store((8, 512, 512), (1, 256, 256), delay=0.05), contrast_limits=(0, 60)
    )
    widget.run_button.native.click()
    assert widget.runner.busy
    widget.runner.cancel_button.native.click()
    assert (widget.runner.message.value, len(viewer.layers)) == ("Cancelled.", 1)

    viewer.layers.remove(slow)
    viewer.add_image(np.full((32, 32), 5))
    assert press(qtbot, widget).startswith("Nothing stands out")
    assert len(viewer.layers) == 2
