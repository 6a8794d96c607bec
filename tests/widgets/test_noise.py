import dask.array as da
import numpy as np
import pytest
from gui import PATIENCE, click, controls, follow_advice, items, noise_line, pick, type_into, unfold
from magicgui.widgets import Container, Label
from noise_scenes import CAMERA, counts, light
from scenes import rmse
from scipy.ndimage import gaussian_filter

import napari_nonlocal as nl
from napari_nonlocal.noise import ESTIMATES
from napari_nonlocal.widgets.layers.metadata import given_noise

COUNTS = counts().astype(np.uint16)


@pytest.fixture
def settled(qtbot):
    def wait(widget):
        qtbot.waitUntil(lambda: not widget.busy, timeout=PATIENCE)
        return widget.findings[widget.channel.value].model if widget.findings else None

    return wait


@pytest.fixture
def widget(viewer, open_widget, settled):
    viewer.add_image(COUNTS, name="cells", scale=(0.1, 0.1))
    widget = open_widget("Noise model")
    settled(widget)
    return widget


@pytest.fixture
def convert(qtbot):
    def press(widget, name):
        runner = widget.conversions.runner
        unfold(widget)
        click(getattr(widget.conversions, f"{name}_button"))
        qtbot.waitUntil(lambda: not runner.busy, timeout=PATIENCE)
        return runner.message.value

    return press


def type_in(widget, **texts):
    for name, text in texts.items():
        type_into(widget.values.fields[name], text)


def test_it_shows_the_estimate_and_its_plot(qtbot, widget):
    model = nl.estimate_noise(COUNTS)
    assert widget.summary.value == model.describe()
    shown = {name: field.value for name, field in widget.values.fields.items()}
    assert float(shown["gain"]) == pytest.approx(model.gain, rel=1e-3)
    assert (shown["offset"], shown["read_noise"], widget.warnings.value) == ("", "", "")
    qtbot.waitUntil(lambda: widget.plot.figure is not None, timeout=PATIENCE)
    points, curve = widget.plot.figure.axes[0].lines[:2]
    (found,) = widget.findings
    np.testing.assert_array_equal(points.get_ydata(), found.variances[found.fitted])
    np.testing.assert_allclose(curve.get_ydata(), model.variance(curve.get_xdata()))


def test_every_kind_of_noise_can_be_picked(widget, settled):
    for entry, name in zip(items(widget.kind), ESTIMATES, strict=True):
        pick(widget.kind, entry)
        assert settled(widget) == nl.estimate_noise(COUNTS, name)


def test_each_seed_gives_other_noise(viewer, widget, convert):
    convert(widget, "noise")
    type_into(widget.conversions.seed, "7")
    convert(widget, "noise")
    assert not np.array_equal(viewer.layers[1].data, viewer.layers[2].data)


def test_every_control_has_a_tooltip(widget):
    bare = [c for c in controls(widget) if not isinstance(c, Container | Label) and not c.tooltip]
    assert not bare


def test_offset_and_read_noise_imply_each_other(widget, settled):
    type_in(widget, offset="100")
    assert settled(widget).read_noise == pytest.approx(3, abs=0.4)
    type_in(widget, offset="", read_noise="3")
    assert settled(widget).offset == pytest.approx(100, abs=1)
    type_in(widget, gain="2", offset="102", correlation="0, 0.3")
    assert settled(widget) == nl.PoissonGaussian(2, 102, 3, correlation=(0, 0.3))
    widget.reset_button.native.click()
    assert settled(widget) == nl.estimate_noise(COUNTS)


def test_bad_values_are_named_and_can_be_mended(widget, settled):
    for text, words in (("-2", "gain=-2"), ("much", "gain='much'")):
        type_in(widget, gain=text)
        assert settled(widget) is None
        assert words in widget.summary.value
    type_in(widget, gain="6")
    assert settled(widget).gain == 6
    assert "Poor fit" in widget.warnings.value


def test_channels_keep_their_own_values(viewer, open_widget, settled):
    viewer.add_image(np.stack([COUNTS, 10 * COUNTS]), axis_labels=("c", "y", "x"))
    widget = open_widget("Noise model")
    settled(widget)
    pick(widget.channel, items(widget.channel)[1])
    assert settled(widget).gain == pytest.approx(20, rel=0.05)
    type_in(widget, gain="21")
    widget.channel.value = 0
    assert settled(widget).gain == pytest.approx(2, rel=0.05)
    assert widget.findings[1].model.gain == 21


def test_the_denoising_widgets_take_the_model(qtbot, viewer, widget, open_widget, settled):
    layer, denoiser = viewer.layers["cells"], open_widget("Denoise")
    click(widget.use)
    type_in(widget, gain="2", offset="100", read_noise="3")
    assert (settled(widget),) == given_noise(layer) == (CAMERA,)
    assert "Noise model widget" in noise_line(qtbot, denoiser)
    assert CAMERA.describe() in denoiser.form.noise.line.tooltip
    widget.layer.value = viewer.add_image(COUNTS // 2)
    assert not widget.use.value
    widget.layer.value = layer
    assert (settled(widget), widget.use.value) == (CAMERA, True)
    widget.use.value = False
    assert given_noise(layer) is None


def test_calibration_maps_come_from_layers(viewer, widget, settled):
    choices = widget.values.map_layers
    offset, variance = (viewer.add_image(np.full(COUNTS.shape, value)) for value in (100.0, 9.0))
    choices["offset"].value, choices["read_noise"].value = offset, variance
    model = settled(widget)
    assert (model.offset.mean(), model.read_noise.mean()) == (100, 3)
    cropped = viewer.add_image(np.ones((5, 5)))
    choices["offset"].value, choices["read_noise"].value = cropped, None
    assert settled(widget) is None
    assert "(5, 5)" in widget.summary.value


def test_stabilise_filter_elsewhere_and_restore(viewer, widget, convert):
    assert "cannot be guessed" in convert(widget, "restore")
    convert(widget, "stabilise")
    stabilised = viewer.layers["cells stabilised"]
    assert tuple(stabilised.scale) == (0.1, 0.1)
    pick(widget.conversions.stabilised_layer, "cells stabilised")
    assert "is the original" in convert(widget, "restore")
    widget.layer.value = viewer.add_image(gaussian_filter(stabilised.data, 1), name="smooth")
    assert "(from “cells stabilised”)" in convert(widget, "restore")
    clean, restored = 100 + 2 * light(), viewer.layers["smooth restored"].data
    assert rmse(restored, clean) < rmse(COUNTS, clean) / 2
    assert restored.mean() == pytest.approx(COUNTS.mean(), rel=0.003)
    pick(widget.conversions.inverse, "Asymptotic")
    convert(widget, "restore")
    assert not np.array_equal(viewer.layers[-1].data, restored)


def test_restore_never_takes_a_model_by_its_shape(viewer, widget, convert):
    convert(widget, "stabilise")
    other = nl.PoissonGaussian(20, 500).stabilize(500 + 10 * (COUNTS - 100.0))
    widget.layer.value = viewer.add_image(other, name="from another camera")
    assert "Restore as" in convert(widget, "restore")
    assert len(viewer.layers) == 3


def test_a_converted_layer_carries_its_model_and_its_state(viewer, widget, convert, settled):
    type_in(widget, gain="2", offset="100", read_noise="3")
    convert(widget, "photons")
    widget.layer.value = viewer.layers[-1]
    assert settled(widget) == CAMERA
    assert (widget.summary.value[:7], widget.warnings.value) == ("Photons", "")
    assert "already" in convert(widget, "photons")
    convert(widget, "stabilise")
    widget.layer.value = viewer.layers[-1]
    np.testing.assert_allclose(viewer.layers[-1].data, CAMERA.stabilize(COUNTS), atol=1e-3)
    assert f"{CAMERA.describe()} (stored with the image)" in convert(widget, "restore")
    np.testing.assert_allclose(viewer.layers[-1].data, np.maximum(COUNTS, 94.75), atol=1e-3)
    widget.layer.value = viewer.layers["cells photons"]
    convert(widget, "counts")
    np.testing.assert_allclose(viewer.layers[-1].data, COUNTS, atol=1e-3)


def test_typed_values_stay_with_their_layer(viewer, widget, open_widget, settled):
    type_in(widget, gain="2", offset="100", read_noise="3")
    widget.layer.value = viewer.add_image(COUNTS * 3, name="other")
    assert settled(widget).gain == pytest.approx(6, rel=0.05)
    pick(widget.kind, "Gaussian")
    settled(widget)
    type_in(widget, sigma="7")
    pick(widget.layer, "cells")
    assert settled(widget) == CAMERA
    viewer.window.remove_dock_widget("all")
    again = open_widget("Noise model")
    pick(again.layer, "other")
    assert (settled(again).sigma, again.values.fields["sigma"].value) == (7, "7")


def test_counts_to_photons(viewer, widget, convert):
    assert "Type the offset" in convert(widget, "photons")
    type_in(widget, gain="2", offset="100")
    assert "Type the offset" not in convert(widget, "photons")
    np.testing.assert_allclose(viewer.layers[-1].data, (COUNTS - 100.0) / 2)


def test_noise_is_added_to_a_clean_image_and_its_bias_corrected(viewer, widget, convert, settled):
    widget.layer.value = viewer.add_image(np.full((128, 128), 20.0), name="flat")
    pick(widget.kind, "Rician (MRI)")
    assert settled(widget).is_noiseless
    assert "enter the model's values" in convert(widget, "noise")
    type_in(widget, sigma="10")
    convert(widget, "noise")
    assert viewer.layers["flat noisy"].data.mean() == pytest.approx(22.7, abs=0.3)
    convert(widget, "rician")
    np.testing.assert_allclose(viewer.layers[-1].data, nl.Rician(10).correct_bias(20), rtol=1e-6)


def test_hot_pixels_are_repaired(qtbot, viewer, widget, convert, settled):
    assert convert(widget, "repair") == "No hot pixels were found."
    spoiled = COUNTS.copy()
    spoiled[10, 10] = spoiled[70, 200] = 9000
    viewer.layers["cells"].data = spoiled
    settled(widget)
    assert "hot pixels" in widget.warnings.value
    follow_advice(widget.warnings, "Repair hot pixels")
    qtbot.waitUntil(lambda: "2 hot pixels" in widget.conversions.runner.message.value)
    assert np.count_nonzero(viewer.layers[-1].data != spoiled) == 2


def test_a_lazy_layer_converts_lazily(viewer, widget, convert):
    widget.layer.value = viewer.add_image(da.from_array(COUNTS, 100))
    convert(widget, "stabilise")
    result = viewer.layers[-1].data
    assert isinstance(result, da.Array)
    np.testing.assert_allclose(result, nl.estimate_noise(COUNTS).stabilize(COUNTS), rtol=1e-6)


def test_without_an_image(viewer, widget, convert, settled):
    widget.use.value = True
    viewer.layers.clear()
    assert (settled(widget), widget.summary.value) == (None, "")
    assert "no image" in convert(widget, "stabilise")


def test_an_image_that_has_no_intensities_is_named(viewer, widget, convert):
    widget.layer.value = viewer.add_image(COUNTS > 200)
    assert "boolean" in widget.summary.value
    assert "boolean" in convert(widget, "stabilise")
